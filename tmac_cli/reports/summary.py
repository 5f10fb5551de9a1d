"""What users ask about a tensor before a run."""

from typing import Any

from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.engines.machine import usable_cpus
from tmac_cli.engines.pool import Pool
from tmac_cli.errors import InputError
from tmac_cli.job.planning import Costs, memory_needed
from tmac_cli.solver.prepare.checks import refuse_unusable, suspected_markers
from tmac_cli.solver.prepare.survey import Survey, take_survey
from tmac_cli.solver.settings import resolve_modes, working_dtype


def default_memory(problem: Problem) -> int:
    """The bytes that a run with no flags needs in order to work in memory."""
    options = Options()
    modes, dtype = resolve_modes(options, problem.shape), working_dtype(options, problem, None)
    return memory_needed(Costs(problem, options, modes, dtype, usable_cpus()))


def describe_gaps(problem: Problem) -> dict[str, Any]:
    pool = Pool(usable_cpus())
    try:
        survey = take_survey(problem, problem.data.axis or 0, pool.sum)
    finally:
        pool.close()
    try:
        refuse_unusable(problem, survey)
        obstacle = None
    except InputError as error:
        obstacle = str(error)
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
        "obstacle": obstacle,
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
