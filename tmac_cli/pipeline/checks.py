"""What is said of a table's columns before they are solved."""

import math

import numpy as np

from tmac_cli.core.columns import listed
from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.sizes import format_size
from tmac_cli.engines.machine import memory_ceiling, resident_memory
from tmac_cli.errors import InputError, ResourceError
from tmac_cli.inference.markers import Suspect, is_designed, suspects
from tmac_cli.solver.prepare.survey import Survey
from tmac_cli.transforms.table import Table

# The copies of a table in double precision that encoding and decoding it take.
_COPIES = 8
ABSENT_ROWS = "The even time step lacks {:,} rows. --add-rows adds and fills them."


def require_room(entries: int, options: Options) -> None:
    """Refuse a table of so many entries if its copies would exceed the memory limit."""
    needed = resident_memory() + 8 * _COPIES * entries
    limit = options.memory_limit or memory_ceiling()
    if needed > limit:
        raise ResourceError(
            "Columns, kinds and models are dealt with in memory, which takes "
            f"{format_size(needed)} here, and the limit is {format_size(limit)}. Raise "
            "--memory-limit, or split the data."
        )


def check_columns(
    problem: Problem, survey: Survey, diagnostics: Diagnostics, is_fitted: bool
) -> None:
    """Speak of values that look like marks for gaps, and of rows that are absent."""
    table = Table.of(problem)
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
            text = f"{found}, and were taken as data. If they are gaps, add {remedy}."
            diagnostics.warn("suspected-marker", text)
    is_dated = table.rows.stamps is not None and table.rows.stamps.dtype.kind == "M"
    if table.rows.absent and len(problem.shape) == 2 and (table.columns.labels or is_dated):
        diagnostics.note("absent-rows", ABSENT_ROWS.format(table.rows.absent))


def suspects_in(table: Table) -> list[Suspect]:
    """Return the values of named columns that look like marks for gaps."""
    if not table.columns.are_named:
        return []
    guessed = [(n, each.name) for n, each in enumerate(table.columns.each) if not each.kind]
    columns = {name: table.values[..., n] for n, name in guessed}
    return suspects(
        {name: own[~np.isnan(own)] for name, own in columns.items() if not is_designed(own)}
    )
