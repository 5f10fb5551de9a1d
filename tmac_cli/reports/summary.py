"""What users ask about a tensor before a run."""

from typing import Any

import numpy as np

from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import Array, Source, block_ranges
from tmac_cli.engines.machine import usable_cpus
from tmac_cli.engines.pool import Pool
from tmac_cli.errors import InputError
from tmac_cli.inference.quantities import of_columns
from tmac_cli.inference.roles import with_roles
from tmac_cli.pipeline.checks import ABSENT_ROWS, suspects_in
from tmac_cli.pipeline.columns import NOTHING_TO_FILL
from tmac_cli.pipeline.planning import Costs, memory_needed
from tmac_cli.reports.periods import find_period
from tmac_cli.solver.fitting.settings import resolve_modes, with_cleaning, working_dtype
from tmac_cli.solver.prepare.checks import refuse_unusable, suspected_markers
from tmac_cli.solver.prepare.preparation import Preparation, prepare
from tmac_cli.solver.prepare.survey import Survey
from tmac_cli.solver.prepare.surveying import take_survey
from tmac_cli.transforms.table import Table

_SKEWED = 2.0
# A coastline is never exact, so this share of the land may hold observations.
_STRAYS_ON_LAND = 0.02


def default_memory(problem: Problem) -> int:
    """The bytes that a run with no flags needs in order to work in memory."""
    options = Options()
    modes, dtype = resolve_modes(options, problem.shape), working_dtype(options, problem, None)
    return memory_needed(Costs(problem, options, modes, dtype, usable_cpus()))


def describe(problem: Problem) -> dict[str, Any]:
    """`gaps`; an `obstacle` to a run, or None; and what is odd about the `values`."""
    pool, cut = Pool(usable_cpus()), problem.data.axis or 0
    problem = with_roles(problem, Options(), guesses := Diagnostics())
    found: dict[str, Any] = {"obstacle": None, "values": None, "roles": problem.schema.roles}
    try:
        survey = take_survey(problem, cut, pool.sum)
        found["gaps"] = _describe_gaps(problem, survey)
        refuse_unusable(problem, survey)
        if problem.columns and problem.columns.are_named:
            found |= _describe_columns(problem, survey, found["gaps"], guesses)
        else:
            preparation = prepare(problem, survey, cut, pool.sum, with_cleaning(Options(), True))
            found["values"] = _describe_values(problem, survey, preparation)
    except InputError as error:
        if "gaps" not in found:
            raise
        found["obstacle"] = str(error)
    finally:
        pool.close()
    return found | {"guesses": guesses.notes + guesses.warnings}


def _describe_columns(
    problem: Problem, survey: Survey, gaps: dict[str, Any], guesses: Diagnostics
) -> dict[str, Any]:
    """Each is a quantity of its own, so scales and extremes of the whole would mean nothing."""
    table = Table.of(problem)
    marks = suspects_in(table)
    gaps["suspected_missing_values"] = [
        {"value": each.value, "count": each.count, "arguments": each.arguments} for each in marks
    ]
    is_marked = np.isin(table.values, [each.value for each in marks if each.value])
    values = np.where(is_marked, np.nan, table.values)
    is_fillable = any(each.is_filled for each in of_columns(problem, values, Options(), guesses))
    guesses.note("absent-rows", *[ABSENT_ROWS.format(table.rows.absent)] * bool(table.rows.absent))
    plain = {"extreme": 0, "worst": None, "mixed_scales": None, "suits_log": False}
    return {
        "values": plain | {"period": find_period(problem)},
        "obstacle": None if is_fillable else NOTHING_TO_FILL,
    }


def region_sense(problem: Problem, flags: Source) -> bool | None:
    """Which value of a mask marks the sea, if the other marks land: where nothing is observed."""
    counts, axis = np.zeros((2, 2), int), problem.data.axis or 0
    for start, stop in block_ranges(problem.shape, axis):
        usable = problem.usable(problem.data.read(axis, start, stop))
        classes = 2 * flags.read(axis, start, stop) + usable
        counts += np.bincount(classes.ravel(), minlength=4).reshape(2, 2)
    for sea in (True, False):
        (land_gaps, on_land), (sea_gaps, at_sea) = counts[int(not sea)], counts[int(sea)]
        if sea_gaps and at_sea and on_land < _STRAYS_ON_LAND * land_gaps:
            return sea
    return None


def _describe_values(problem: Problem, survey: Survey, preparation: Preparation) -> dict[str, Any]:
    gross, mixed, units = preparation.gross, None, preparation.problem.units
    if preparation.mixed:
        axis, jump = preparation.mixed
        pair = sorted([jump.small, jump.large])
        mixed = {"axis": axis, "name": problem.axes.name(axis), "slices": pair}
        mixed |= {"labels": [problem.axes[axis].label(at) for at in pair]}
        mixed |= {
            "centres": units.centres[pair].real.tolist(),
            "spreads": units.spreads[pair].tolist(),
        }
    return {
        "extreme": gross.count,
        "worst": gross.describe(problem) if gross.count else None,
        "mixed_scales": mixed,
        "suits_log": not mixed and _suits_log(survey, preparation),
        "period": find_period(problem),
    }


def _suits_log(survey: Survey, preparation: Preparation) -> bool:
    """Whether the values are positive, and skewed in a way that their logarithms are not."""
    values = preparation.survey.sample.values
    if np.iscomplexobj(values) or not (survey.low > 0 and preparation.survey.std and len(values)):
        return False

    def skew(numbers: Array) -> float:
        centred = numbers / np.abs(numbers).max() - np.mean(numbers / np.abs(numbers).max())
        return float(np.mean(centred**3) / (np.mean(centred**2) ** 1.5 or 1))

    return skew(values) > _SKEWED and abs(skew(np.log(values))) < skew(values) / 3


def _describe_gaps(problem: Problem, survey: Survey) -> dict[str, Any]:
    is_ordered = survey.low <= survey.high and problem.data.dtype.kind != "c"
    return {
        "observed": survey.observed,
        "missing": survey.size - survey.observed,
        "missing_share": 1 - survey.sample_ratio,
        "pattern": _pattern(survey),
        "gap_extents": survey.gap_extents(),
        "range": [survey.low, survey.high] if is_ordered else None,
        "empty_slices": [empty.tolist() for empty in survey.empty_slices],
        "empty_fibres": survey.empty_fibres,
        "suspected_missing_values": [
            {"value": value, "count": count} for value, count in suspected_markers(survey).items()
        ],
    }


def _pattern(survey: Survey) -> str:
    extents = survey.gap_extents()
    if not survey.gaps:
        return "none"
    if survey.inner_gaps < survey.gaps / 2:
        return "slices"
    if any(extent == length > 1 for extent, length in zip(extents, survey.shape, strict=True)):
        return "fibers"
    return "blocks" if max(extents) > 1 else "random"
