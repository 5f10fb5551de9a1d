"""What the user is told about the data and the result: one message for each cause."""

import numpy as np

from tmac_cli.columns import schema
from tmac_cli.core.options import Options
from tmac_cli.core.parsing import interval
from tmac_cli.core.problem import Problem
from tmac_cli.core.sizes import format_size
from tmac_cli.core.sources import block_ranges, is_tensor
from tmac_cli.result import StopReason
from tmac_cli.solver.fitting.run import Run
from tmac_cli.solver.holdout.draw import sample_gaps
from tmac_cli.solver.holdout.weights import EMPTY_SLICES
from tmac_cli.solver.prepare.checks import NOTABLE_FIBRE_SHARE
from tmac_cli.solver.prepare.order import SHORTEST_ORDERED
from tmac_cli.solver.prepare.outliers import Outliers
from tmac_cli.solver.prepare.preparation import Preparation
from tmac_cli.solver.prepare.survey import Survey

# A squared error within this share of the mean's is no gain worth having.
_LEAST_SKILL = 0.05
# Empty fibres that lie together this far along two other axes make an area.
_WIDE_RUN = 8
_WILD_OVERSHOOT = 10


def about_preparation(
    preparation: Preparation, given: Options, resolved: Options
) -> tuple[list[str], list[str]]:
    """Warnings and notes. Nothing is said of what the user chose."""
    problem, warnings, notes = preparation.problem, [], []
    if preparation.mixed and given.standardize in (None, "auto"):
        axis, jump = preparation.mixed
        pair = problem.axes.slices(axis, sorted([jump.small, jump.large]))
        found = (
            f"The slices of {problem.axes.name(axis)} are on very different scales, as with "
            f"mixed units (compare {pair})"
        )
        if resolved.standardize == "none":
            number = problem.axes.number(axis)
            warnings.append(f"{found}, and the large swamp the small. Add --standardize {number}.")
        else:
            notes.append(
                f"{found}, so each got its own centre and spread. "
                "--standardize none turns that off."
            )
    if (gross := preparation.gross).count and resolved.outliers == "keep" and not given.outliers:
        warnings.append(
            f"{_outliers(gross.count)} found far beyond all the other values, and can spoil the "
            f"fit. {gross.describe(problem)} --outliers exclude leaves them out."
        )
    return warnings, notes


def about_outliers(found: Outliers, problem: Problem, options: Options) -> list[str]:
    if not found.count:
        return []
    is_replaced = options.outliers == "replace" or options.denoise
    fate = "replaced" if is_replaced else "written back unchanged; --outliers replace fills them"
    return [
        f"{_outliers(found.count)} left out of the fit, and {fate}. {found.describe(problem)} "
        "If they are real, add --outliers keep."
    ]


def about_memory(stages: list[str], enough: int) -> str:
    return (
        f"The memory limit leaves no room for the later stages ({', '.join(stages)}), so the "
        f"result may be much less accurate. --memory-limit {format_size(enough)} would keep them."
    )


def about_result(run: Run, reason: StopReason, fills_slices: bool) -> tuple[list[str], list[str]]:
    """Warnings and notes.

    `fills_slices` says whether the stages fill empty slices from the others.
    """
    kind, share = (run.held_out and run.held_out.uncovered) or ("", 0.0)
    warnings = _about_slices(run, fills_slices, kind == EMPTY_SLICES)
    # A series has stages of its own for rows with no observation, and their error is estimated.
    empty = [n for n, each in enumerate(run.survey.slices_to_fill) if len(each)]
    is_routine = (
        fills_slices and run.is_series and empty == [run.problem.long_axis] and kind != EMPTY_SLICES
    )
    warnings, notes = ([], warnings) if is_routine else (warnings, [])
    if area := _about_area(run):
        warnings.append(area + (" The error estimate does not cover it." if kind else ""))
    elif kind and kind != EMPTY_SLICES:
        warnings.append(
            f"The error estimate does not cover {share:.0%} of the gaps, which lie in {kind}. "
            "Their error may be much larger."
        )
    if (excess := run.overshoot()) > _WILD_OVERSHOOT:
        warnings.append(
            f"Some fills lie {excess:.3g} times further from the mean than any observation does, "
            "so the fit has probably run away where the data does not hold it. Do not rely on "
            "those; try other ranks, or bound them with --clip."
        )
    if run.fill.estimate and not run.problem.encoded:  # columns are judged one by one
        warnings += about_skill(run.fill.estimate.skill, reason)
    return warnings, notes if is_tensor(run.survey.shape) else []


def about_skill(skill: float | None, reason: StopReason) -> list[str]:
    if skill is None or skill >= _LEAST_SKILL:
        return []
    cause = (
        "The data has too little structure, or too few observations"
        if reason.converged
        else "A limit ended the run early"
    )
    return [
        "The result is no better than filling in the mean, judged on held-out entries. "
        f"{cause}: do not rely on it."
    ]


def about_bounds(problem: Problem, options: Options, survey: Survey) -> list[str]:
    low, high = interval("bounds", (options.bounds or [":"])[-1])
    if not (survey.low < low or survey.high > high):
        return []
    cut = problem.data.axis or 0
    blocks = (problem.read(cut, *rows) for rows in block_ranges(problem.shape, cut))
    count = sum(np.count_nonzero(seen & ((each < low) | (each > high))) for each, seen in blocks)
    return [schema.about_bounds(f"{count:,} of them")]


def _about_slices(run: Run, fills_slices: bool, is_uncovered: bool) -> list[str]:
    axes = run.problem.axes
    found = {n: e for n, e in enumerate(run.survey.slices_to_fill) if len(e)}
    if not found:
        return []
    places = ", and ".join(
        f"{axes.name(n)} has no observation at {axes.slices(n, empty)}"
        for n, empty in found.items()
    )
    fate = "such a slice is not recovered from data"
    if fills_slices:
        ways = {
            "interpolated from its neighbours"
            if run.is_ordered(n)
            else "given the mean of the others"
            for n in found
        }
        fate += f", but {' or '.join(sorted(ways))}"
    cover = " The error estimate does not cover the empty slices." if is_uncovered else ""
    estimate = run.fill.estimate
    if (
        estimate
        and estimate.rmse
        and (outside := estimate.outside_slices)
        and 2 * outside < estimate.rmse
    ):
        cover = (
            f" They hold most of the estimated error: the other gaps err by about {outside:.3g}."
        )
    return [f"{places[0].upper()}{places[1:]}: {fate}.{cover}"]


def _about_area(run: Run) -> str | None:
    """A wide area that is missing at every step, as land is from an ocean field."""
    survey, problem, axis = run.survey, run.problem, run.survey.fibre_axis
    is_field = survey.shape[axis] >= SHORTEST_ORDERED and problem.data.dtype.kind != "c"
    if (
        problem.region
        or problem.encoded
        or not is_field
        or survey.fibre_share(axis) <= NOTABLE_FIBRE_SHARE
    ):
        return None
    if not (gaps := sample_gaps(run.engine, problem, survey, run.options.seed)):
        return None
    is_wide = (np.delete(gaps.lengths, axis, 0) >= _WIDE_RUN).sum(axis=0) >= 2
    if (share := np.mean(is_wide & gaps.is_whole[axis])) <= NOTABLE_FIBRE_SHARE:
        return None
    return (
        f"{share:.0%} of the gaps lie in a wide area that is missing all along "
        f"{problem.axes.name(axis)}, and were filled. If it should stay empty (land in an ocean "
        "field), use --fill-region."
    )


def _outliers(count: int) -> str:
    return "1 outlier was" if count == 1 else f"{count:,} outliers were"
