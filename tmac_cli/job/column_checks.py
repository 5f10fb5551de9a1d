"""What is said of a table's columns before they are solved, and the figures of each after."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from tmac_cli.columns.encoding import Encoding
from tmac_cli.columns.kinds import Label
from tmac_cli.columns.markers import Suspect, suspects
from tmac_cli.columns.scores import Cells
from tmac_cli.columns.table import Table
from tmac_cli.core.columns import listed
from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.sizes import format_size
from tmac_cli.core.sources import Array, InMemory
from tmac_cli.engines.machine import memory_ceiling, resident_memory
from tmac_cli.engines.pool import Pool
from tmac_cli.errors import InputError, ResourceError
from tmac_cli.job.held_out import HeldOut
from tmac_cli.result import ColumnReport
from tmac_cli.solver.base.products import safe_norm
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
    needed, limit = (
        resident_memory() + 8 * _COPIES * entries,
        options.memory_limit or memory_ceiling(),
    )
    if needed > limit:
        raise ResourceError(
            "Columns, kinds and models are dealt with in memory, which takes "
            f"{format_size(needed)} "
            f"here, and the limit is {format_size(limit)}. Raise --memory-limit, or split the data."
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
        if (
            survey.observed == survey.size
            and not (problem.missing_values or problem.mask)
            and is_fitted
        ):
            raise InputError(
                f"Nothing is marked missing, but {found}. If they are gaps, add {remedy}; if they "
                "are real, add --missing-value nan."
            )
        if not any(map(math.isnan, problem.missing_values)):
            warnings.append(f"{found}, and were taken as data. If they are gaps, add {remedy}.")
    is_from_table = table.columns.labels or (
        table.rows.stamps is not None and table.rows.stamps.dtype.kind == "M"
    )
    if table.rows.absent and len(problem.shape) == 2 and is_from_table:
        notes.append(ABSENT_ROWS.format(table.rows.absent))
    return survey, table, warnings, notes


def suspects_in(table: Table) -> list[Suspect]:
    columns = {
        each.name: table.values[..., n]
        for n, each in enumerate(table.columns.each)
        if not each.kind
    }
    return (
        suspects({name: own[own == own] for name, own in columns.items()})
        if table.columns.are_named
        else []
    )


def figures(
    table: Table, encoding: Encoding, cells: Cells | None, filled: Array, result: Array
) -> dict[str, Any]:
    """For the report: each column's errors, and those of all the numbers together."""
    kinds = [each.kind for each in encoding.quantities]
    scores = cells.scores(kinds) if cells else [(None, None)] * len(kinds)
    counts = [
        flags.reshape(-1, len(kinds)).sum(axis=0).tolist()
        for flags in (table.values == table.values, filled)
    ]
    by_number = {
        each.number: ColumnReport(each.name, Label.name, len(table.rows.places), 0, None, None)
        for each in table.columns.labels
    }
    for each, observed, count, score in zip(encoding.quantities, *counts, scores, strict=True):
        kind = each.kind.name if observed else each.column.kind or "number"
        by_number[each.column.number] = ColumnReport(each.title, kind, observed, count, *score)
    is_one = table.columns.axis is None and not table.columns.are_named and encoding.is_number.all()
    found: dict[str, Any] = {
        "columns": None if is_one else [by_number[n] for n in sorted(by_number)]
    }
    if not encoding.is_number.any():
        return found | {"true_error": None}
    if cells and (own := encoding.is_number[cells.columns] & (cells.weights > 0)).any():
        roots = np.sqrt(cells.weights[own] / cells.weights[own].sum())
        means = np.array(
            [
                np.nanmean(table.values[..., n]) if is_number else 0
                for n, is_number in enumerate(encoding.is_number)
            ]
        )
        misses, truth = (cells.fills - cells.truth)[own], cells.truth[own]
        rmse, size, spread = (
            safe_norm(roots * each) for each in (misses, truth, truth - means[cells.columns[own]])
        )
        held = HeldOut((np.zeros(len(truth), int),), truth, truth + misses, roots**2)
        found |= {
            "holdout_rmse": rmse,
            "holdout_error": rmse / (size or 1),
            "holdout_rmse_range": held.rmse_range(),
        }
        found["skill"] = 1 - min(rmse / spread, 1e100) ** 2 if spread else float(not rmse)
        if table.columns.axis is not None:
            found["slice_rmse"] = [error for error, _ in scores[: len(table.columns.each)]]
    if table.given.truth:
        truth = table.given.truth.load()
        scored = table.as_given(
            filled & encoding.is_number & (table.values != table.values)
        ) & np.isfinite(truth)
        size = safe_norm(truth[scored])
        found["true_error"] = safe_norm((result - truth)[scored]) / size if size else None
    return found
