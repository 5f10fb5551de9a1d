"""A table's figures for the report: each column's errors, and those of all the numbers together."""

from typing import Any

import numpy as np

from tmac_cli.columns.encoding import Encoding
from tmac_cli.columns.kinds import Label
from tmac_cli.columns.scores import Cells
from tmac_cli.columns.table import Table
from tmac_cli.core.sources import Array
from tmac_cli.job.held_out import HeldOut
from tmac_cli.result import ColumnReport
from tmac_cli.solver.base.products import safe_norm

Score = tuple[float | None, float | None]
"""The held-out error of the fills, and that of the plain fill."""


def figures(
    table: Table, encoding: Encoding, cells: Cells | None, filled: Array, result: Array
) -> dict[str, Any]:
    """By the names of the report's fields."""
    kinds, columns = [each.kind for each in encoding.quantities], table.columns
    scores: list[Score] = cells.scores(kinds) if cells else [(None, None)] * len(kinds)
    is_one = columns.axis is None and not columns.are_named and encoding.is_number.all()
    found: dict[str, Any] = {
        "columns": None if is_one else _by_column(table, encoding, scores, filled),
        "true_error": _true_error(table, filled & encoding.is_number, result),
    }
    if cells and (is_counted := encoding.is_number[cells.columns] & (cells.weights > 0)).any():
        found |= _together(table, encoding, cells, is_counted)
        if columns.axis is not None:
            found["slice_rmse"] = [error for error, _ in scores[: len(columns.each)]]
    return found


def _by_column(
    table: Table, encoding: Encoding, scores: list[Score], filled: Array
) -> list[ColumnReport]:
    """In the file's order, with the labels."""
    flags = (~np.isnan(table.values), filled)
    counts = [each.reshape(-1, len(scores)).sum(axis=0).tolist() for each in flags]
    by_number = {
        each.number: ColumnReport(each.name, Label.name, len(table.rows.places), 0, None, None)
        for each in table.columns.labels
    }
    for each, observed, count, score in zip(encoding.quantities, *counts, scores, strict=True):
        kind = each.kind.name if observed else each.column.kind or "number"
        by_number[each.column.number] = ColumnReport(each.title, kind, observed, count, *score)
    return [by_number[n] for n in sorted(by_number)]


def _together(table: Table, encoding: Encoding, cells: Cells, is_counted: Array) -> dict[str, Any]:
    fills, truth = cells.fills[is_counted], cells.truth[is_counted]
    weights = cells.weights[is_counted] / cells.weights[is_counted].sum()
    means = np.zeros(len(encoding.quantities))
    for column in np.flatnonzero(encoding.is_number):
        means[column] = np.nanmean(table.values[..., column])
    about_means = truth - means[cells.columns[is_counted]]
    rmse, size, spread = (
        safe_norm(np.sqrt(weights) * each) for each in (fills - truth, truth, about_means)
    )
    held = HeldOut((np.zeros(len(truth), int),), truth, fills, weights)
    return {
        "holdout_rmse": rmse,
        "holdout_error": rmse / (size or 1),
        "holdout_rmse_range": held.rmse_range(),
        "skill": 1 - min(rmse / spread, 1e100) ** 2 if spread else float(not rmse),
    }


def _true_error(table: Table, filled: Array, result: Array) -> float | None:
    if not table.given.truth:
        return None
    truth = table.given.truth.load()
    scored = table.as_given(filled & np.isnan(table.values)) & np.isfinite(truth)
    size = safe_norm(truth[scored])
    return safe_norm((result - truth)[scored]) / size if size else None
