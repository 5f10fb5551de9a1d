"""What is said of a table's columns before they are solved."""

import math
from dataclasses import replace

from tmac_cli.columns.markers import Suspect, suspects
from tmac_cli.columns.table import Table
from tmac_cli.core.columns import listed
from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.sizes import format_size
from tmac_cli.core.sources import InMemory
from tmac_cli.engines.machine import memory_ceiling, resident_memory
from tmac_cli.engines.pool import Pool
from tmac_cli.errors import InputError, ResourceError
from tmac_cli.solver.prepare import checks
from tmac_cli.solver.prepare.outliers import Outliers
from tmac_cli.solver.prepare.survey import Survey
from tmac_cli.solver.prepare.surveying import take_survey

# The copies of a table in double precision that encoding and decoding it take.
_COPIES = 8
ABSENT_ROWS = "The even time step lacks {:,} rows. --add-rows adds and fills them."
NOTHING_TO_FILL = (
    "Every column is a label or empty, so there is nothing to fill. Name the measurements with "
    "--kind COLUMNS=number."
)


def require_room(entries: int, options: Options) -> None:
    needed = resident_memory() + 8 * _COPIES * entries
    limit = options.memory_limit or memory_ceiling()
    if needed > limit:
        raise ResourceError(
            "Columns, kinds and models are dealt with in memory, which takes "
            f"{format_size(needed)} here, and the limit is {format_size(limit)}. Raise "
            "--memory-limit, or split the data."
        )


def loaded(
    problem: Problem, options: Options, is_fitted: bool = True
) -> tuple[Survey, Table, list[str], list[str]]:
    """The table, once it has passed the checks of any input; with warnings and notes."""
    require_room(problem.data.size, options)
    if problem.data.dtype.kind == "c":
        raise InputError(
            "The data is complex, and only real values can be columns, a single series or a model."
        )
    table = Table.of(problem, options)
    wanted = table.as_given(table.wanted)
    is_restricted = problem.region or options.max_gap is not None or options.inside_only
    seen = table.as_given(table.values == table.values)
    problem = replace(problem, region=InMemory(wanted | seen)) if is_restricted else problem
    survey = take_survey(problem, problem.data.axis or 0, Pool(1).sum)
    if is_fitted or survey.tallies["infinite"]:
        checks.refuse_unusable(problem, survey)
    checks.refuse_rounding(problem, survey, options)
    warnings, notes = checks.input_warnings(problem, survey, options, Outliers()), []
    for each in suspects_in(table):
        remedy = " ".join(f"--missing-value {argument}" for argument in each.arguments[:3])
        names = listed(each.columns, 3)
        found = f"{each.count:,} cells of {names} are {each.spelt}, far from the other values"
        is_unmarked = survey.observed == survey.size and not problem.missing_values
        if is_unmarked and not problem.mask and is_fitted:
            raise InputError(
                f"Nothing is marked missing, but {found}. If they are gaps, add {remedy}; if they "
                "are real, add --missing-value nan."
            )
        if not any(map(math.isnan, problem.missing_values)):
            warnings.append(f"{found}, and were taken as data. If they are gaps, add {remedy}.")
    is_dated = table.rows.stamps is not None and table.rows.stamps.dtype.kind == "M"
    if table.rows.absent and len(problem.shape) == 2 and (table.columns.labels or is_dated):
        notes.append(ABSENT_ROWS.format(table.rows.absent))
    return survey, table, warnings, notes


def suspects_in(table: Table) -> list[Suspect]:
    if not table.columns.are_named:
        return []
    columns = {
        each.name: table.values[..., n]
        for n, each in enumerate(table.columns.each)
        if not each.kind
    }
    return suspects({name: own[own == own] for name, own in columns.items()})
