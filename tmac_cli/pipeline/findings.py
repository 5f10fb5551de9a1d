"""What the user is told about the data and the result: one message for each cause."""

import math
from dataclasses import replace

import numpy as np

from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.core.options import Options
from tmac_cli.core.parsing import interval
from tmac_cli.core.problem import Problem
from tmac_cli.core.sizes import format_size
from tmac_cli.core.sources import Array, is_tensor
from tmac_cli.engines.base import OMEGA, Slab
from tmac_cli.inference.quantities import warn_of_bounds
from tmac_cli.result import Iteration, StopReason
from tmac_cli.solver.ensemble.verdict import LEAST_SKILL, Verdict
from tmac_cli.solver.fitting.run import Run
from tmac_cli.solver.lists.tucker import parameters
from tmac_cli.solver.prepare.checks import NOTABLE_FIBRE_SHARE
from tmac_cli.solver.prepare.order import SHORTEST_ORDERED
from tmac_cli.solver.prepare.outliers import Outliers
from tmac_cli.solver.prepare.preparation import Preparation
from tmac_cli.solver.prepare.survey import Survey
from tmac_cli.solver.validation.draw import sample_gaps
from tmac_cli.solver.validation.weights import EMPTY_SLICES

# Empty fibres that lie together this far along two other axes make an area.
_WIDE_RUN = 8
_WILD_OVERSHOOT = 10
_FEW_HELD_OUT = 50
_CLEAR_RISE = 1.1


def about_preparation(
    preparation: Preparation, given: Options, resolved: Options, diagnostics: Diagnostics
) -> None:
    """Speak of mixed scales and gross outliers, unless the user chose how to treat them."""
    problem = preparation.problem
    if preparation.mixed and given.standardize in (None, "auto"):
        axis, jump = preparation.mixed
        pair = problem.axes.slices(axis, sorted([jump.small, jump.large]))
        found = (
            f"The slices of {problem.axes.name(axis)} are on very different scales, as with "
            f"mixed units (compare {pair})"
        )
        if resolved.standardize == "none":
            remedy = f"Add --standardize {problem.axes.number(axis)}."
            diagnostics.warn("mixed-scales", f"{found}, and the large swamp the small. {remedy}")
        else:
            diagnostics.note(
                "mixed-scales",
                f"{found}, so each got its own centre and spread. --standardize none turns "
                "that off.",
            )
    if (gross := preparation.gross).count and not problem.screen and given.outliers != "keep":
        remedy = "--outliers exclude leaves them out."
        if preparation.keeps_far_majority:
            remedy = "They are most of the observations, so they were taken as data."
        diagnostics.warn(
            "outliers",
            f"{_outliers(gross.count)} found far beyond all the other values, and can spoil the "
            f"fit. {gross.describe(problem)} {remedy}",
        )


def about_outliers(
    found: Outliers, problem: Problem, options: Options, diagnostics: Diagnostics
) -> None:
    """Say how many outliers were left out of the fit, and what became of them."""
    is_replaced = options.outliers == "replace" or options.denoise
    fate = "replaced" if is_replaced else "written back unchanged; --outliers replace fills them"
    if found.count:
        diagnostics.warn(
            "outliers",
            f"{_outliers(found.count)} left out of the fit, and {fate}. {found.describe(problem)} "
            "If they are real, add --outliers keep.",
        )


def about_no_estimators(options: Options, enough: int, diagnostics: Diagnostics) -> None:
    """Say why the global fit stands alone. `enough` is the memory that has room for a block."""
    if options.factors:
        text = "The estimators were left out: they have no factors, which --factors asks for."
        diagnostics.note("factors-only", text)
    else:
        diagnostics.warn(
            "memory",
            "The memory limit leaves no room for the estimators, so the result may be much less "
            f"accurate. --memory-limit {format_size(enough)} would keep them.",
        )


def about_result(
    run: Run, verdict: Verdict | None, fills_slices: bool, diagnostics: Diagnostics
) -> None:
    """Speak of the gaps that the estimate misses. `fills_slices` says if empty slices get a fit."""
    kind, share = (run.held_out and run.held_out.uncovered) or ("", 0.0)
    empty = {n for n, each in enumerate(run.survey.slices_to_fill) if len(each)}
    schema, stations = run.schema, run.problem.stations
    is_dated = schema.is_series or schema.is_panel or not is_tensor(run.survey.shape)
    # Empty times and stations have estimators of their own, whose error is estimated.
    usual = {schema.rows if is_dated else None, stations}
    messages = _about_slices(run, verdict, fills_slices, kind == EMPTY_SLICES)
    if not (fills_slices and empty <= usual and kind != EMPTY_SLICES):
        diagnostics.warn("empty-slices", *messages)
    elif is_tensor(run.survey.shape) and (schema.is_series or stations in empty):
        diagnostics.note("empty-slices", *messages)
    if area := _about_area(run):
        diagnostics.warn("empty-area", area + " The error estimate does not cover it." * bool(kind))
    elif kind and kind != EMPTY_SLICES:
        diagnostics.warn(
            "extrapolation",
            f"The error estimate does not cover {share:.0%} of the gaps, which lie in {kind}. "
            "Their error may be much larger.",
        )
    if (excess := run.overshoot()) > _WILD_OVERSHOOT:
        diagnostics.warn(
            "runaway",
            f"Some fills lie {excess:.3g} times further from the mean than any observation does, "
            "so the fit has probably run away where the data does not hold it. Do not rely on "
            "those; try other ranks, or bound them with --clip.",
        )
    if verdict and verdict.best_plain and not run.problem.encoded:  # columns are judged one by one
        diagnostics.note(
            "plain-fill",
            f"The result is no better than a plain fill, the {verdict.best_plain}, judged on "
            "held-out entries.",
        )
    if verdict and (count := len(verdict.held.values)) < _FEW_HELD_OUT:
        diagnostics.note(
            "rough-estimate",
            f"The error estimate is rough: it rests on {count} held-out observations, and may be "
            f"off by a factor of {math.exp(2.5 / math.sqrt(count)):.1f} or more.",
        )


def about_skill(skill: float | None, reason: StopReason, diagnostics: Diagnostics) -> None:
    """Warn if the fills are no better than the mean."""
    cause = (
        "The data has too little structure, or too few observations"
        if reason.converged
        else "A limit ended the run early"
    )
    if skill is not None and skill < LEAST_SKILL:
        diagnostics.warn(
            "no-skill",
            "The result is no better than filling in the mean, judged on held-out entries. "
            f"{cause}: do not rely on it.",
        )


def about_overfitting(run: Run, history: list[Iteration], diagnostics: Diagnostics) -> None:
    """Warn if the paper's schemes, which have no ridge to hold them back, have overfitted."""
    shape, remedy = run.survey.shape, "Lower the ranks, or use --rank-scheme auto."
    ranks = tuple(rank or length for rank, length in zip(history[-1].ranks, shape, strict=True))
    free = parameters(shape, ranks)
    errors = [row.holdout_error for row in history if row.holdout_error]
    if free > run.survey.observed:
        diagnostics.warn(
            "overfit",
            f"The fit has probably overfitted: a tensor of these ranks has {free:,} free "
            f"parameters, and there are {run.survey.observed:,} observations. {remedy}",
        )
    elif errors and errors[-1] > max(_CLEAR_RISE * min(errors), 10 * run.options.tol):
        diagnostics.warn(
            "overfit",
            f"The fit has overfitted: its held-out error rose from {min(errors):.3g} to "
            f"{errors[-1]:.3g}. {remedy}",
        )


def about_thin_slices(run: Run, ranks: list[int | None], diagnostics: Diagnostics) -> None:
    """Warn of slices with fewer observations than their hard rank, which any fills would fit."""
    shape, axes, found = run.survey.shape, run.problem.axes, []
    counts = run.engine.map_slabs(_observed_by_slice)
    for axis, rank in enumerate(ranks):
        least = min(rank or 0, run.survey.size // shape[axis])
        if len(thin := np.flatnonzero((counts[axis] > 0) & (counts[axis] < least))):
            found.append(f"{axes.name(axis)} at {axes.slices(axis, thin)}")
    if found:
        diagnostics.warn(
            "thin-slices",
            f"Some slices have fewer observations than their axis has rank: {'; '.join(found)}. "
            "The data does not determine their fills, whose error may be far above any estimate.",
        )


def _observed_by_slice(slab: Slab) -> tuple[Array, ...]:
    layout = slab.layout
    observed, axes = layout.outward(slab.plane(OMEGA)), range(len(layout.shape))
    counts = [np.count_nonzero(observed, tuple(set(axes) - {n})) for n in axes]
    counts[layout.cut] = np.pad(counts[layout.cut], (slab.start, layout.rows - slab.stop))
    return tuple(counts)


def about_bounds(
    problem: Problem, options: Options, survey: Survey, diagnostics: Diagnostics
) -> None:
    """Warn if some observations lie outside --bounds."""
    low, high = interval("bounds", (options.bounds or [":"])[-1])
    if not (survey.low < low or survey.high > high):
        return
    count = sum(np.count_nonzero(seen & ((v < low) | (v > high))) for v, seen in problem.blocks())
    warn_of_bounds(f"{count:,} of them", diagnostics)


def _about_slices(
    run: Run, verdict: Verdict | None, fills_slices: bool, is_uncovered: bool
) -> list[str]:
    axes = run.problem.axes
    found = {n: e for n, e in enumerate(run.survey.slices_to_fill) if len(e)}
    if not found:
        return []
    each = (f"{axes.name(n)} has no observation at {axes.slices(n, at)}" for n, at in found.items())
    places = ", and ".join(each)
    fate = "such a slice is not recovered from data"
    if fills_slices:
        leader = verdict and verdict.leader_when_blind
        fate = f"such a slice is estimated from the others, mostly by {leader or 'the global fit'}"
    cover = " The error estimate does not cover the empty slices." if is_uncovered else ""
    if verdict and np.average(~verdict.held.in_empty_slices, weights=verdict.held.weights) > 0.1:
        held = verdict.held
        misses = run.in_user_units(held, verdict.errors(run.standing.applied)) - run.in_user_units(
            held, 0
        )
        outside = replace(held, weights=held.weights * ~held.in_empty_slices).rms(misses)
        if 2 * outside < held.rms(misses):
            cover = f" They hold most of the estimated error: the other gaps err by {outside:.3g}."
    return [f"{places[0].upper()}{places[1:]}: {fate}.{cover}"]


def _about_area(run: Run) -> str | None:
    """A wide area that is missing at every step, as land is from an ocean field."""
    survey, problem, axis = run.survey, run.problem, run.survey.fibre_axis
    is_field = survey.shape[axis] >= SHORTEST_ORDERED and problem.data.dtype.kind != "c"
    has_fibres = is_field and survey.fibre_share(axis) > NOTABLE_FIBRE_SHARE
    if problem.region or problem.encoded or not has_fibres:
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
