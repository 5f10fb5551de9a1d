"""The one scorer: the errors at held-out entries, whose fills are finished as the gaps are."""

from dataclasses import replace
from typing import Any

import numpy as np

from tmac_cli.core.kinds import Label, Number
from tmac_cli.core.problem import Problem
from tmac_cli.core.schema import Schema
from tmac_cli.core.sources import Array, split_by
from tmac_cli.pipeline.finishing import Tally
from tmac_cli.result import ColumnReport
from tmac_cli.solver.base.products import safe_norm
from tmac_cli.solver.validation.estimate import plausible_range
from tmac_cli.transforms.columns import ColumnCoding
from tmac_cli.transforms.solution import HeldOut

# Writing small fills as 0 may raise a column's squared error by this share.
_COST_OF_DRY_FILLS = 0.06
# With so many held-out gaps, a column's own errors count for about two thirds of its estimate.
_GAPS_TO_JUDGE_BY = 4


def with_dry_fills(schema: Schema, held: HeldOut) -> Schema:
    """For amounts such as rain, find the fill below which most held-out cells were 0."""
    quantities = list(schema.quantities)
    for number, each in enumerate(quantities):
        if each.dry_below == 0 and (is_own := held.along(schema.variable) == number).any():
            own = held.subset(is_own)
            order = np.argsort(own.fills)
            fills, truth = np.maximum(own.fills[order], 0), own.truth[order]
            costs = np.cumsum(truth**2 - (fills - truth) ** 2)
            is_affordable = costs <= _COST_OF_DRY_FILLS * np.sum((fills - truth) ** 2)
            votes = np.cumsum(np.where(truth == 0, 1, -1)) * is_affordable
            if votes.max() > 0:
                quantities[number] = replace(each, dry_below=float(fills[votes.argmax()]))
    return replace(schema, quantities=quantities)


def figures(held: HeldOut, schema: Schema, size: float | None, widening: float) -> dict[str, Any]:
    """Return the errors of all the numbers together, by the names of the report's fields.

    `size` is the RMS of the true values in the gaps, if it is known better than `held` tells it.
    `widening` raises the top of the error's range, for gaps that lie far from the data.
    """
    is_number = np.array([isinstance(each.kind, Number) for each in schema.quantities])
    held = held.subset(is_number[held.along(schema.variable)] & (held.weights > 0))
    if not len(held.truth):
        return {}
    roots = np.sqrt(held.weights / held.weights.sum())
    misses = np.abs(held.fills - held.truth)
    parts = (misses, held.truth, held.truth - held.means)
    rmse, own_size, spread = (safe_norm(roots * each) for each in parts)
    low, high = plausible_range(misses, held.weights, held.index) or (1, 1)
    high *= widening
    return {
        "holdout_rmse": rmse,
        "holdout_error": rmse / (size or own_size or 1),
        "holdout_rmse_range": (rmse * low, rmse * high) if high > 1 else None,
        "skill": 1 - min(rmse / spread, 1e100) ** 2 if spread else float(not rmse),
    }


def column_reports(
    given: Problem, tally: Tally, held: HeldOut | None, coding: ColumnCoding | None
) -> list[ColumnReport]:
    """Return one report for each quantity, in their order."""
    schema, reports = given.schema, []
    errors = np.full((2, len(schema.quantities)), np.nan)
    if held:
        errors = _column_errors(held.subset(held.weights > 0), schema, coding)
        errors[0, (tally.observed == 0) & (tally.filled > 0)] = _error_when_unseen(held)
    counts = zip(tally.observed.tolist(), tally.filled.tolist(), strict=True)
    for each, (observed, filled), own in zip(schema.quantities, counts, errors.T, strict=True):
        name = each.kind.name if observed or filled else each.column.kind or Number.name
        ours, plain, low, high = map(_finite, (*own, each.low, each.high))
        figures = (observed, filled, ours, plain, each.is_logarithmic, low, high)
        reports.append(ColumnReport(each.title, name, *figures))
    return reports


def station_errors(held: HeldOut, axis: int, count: int, unseen: Array) -> list[float | None]:
    """Return the RMSE at each of the `count` stations along an axis. Some have no observation."""
    at = held.along(axis)
    squares = np.bincount(at, held.weights * np.abs(held.fills - held.truth) ** 2, count)
    errors = np.sqrt(squares / (np.bincount(at, held.weights, count) + 1e-300))
    errors = _drawn_together(errors, np.ones(count), held, axis)
    errors[unseen] = _error_when_unseen(held)
    return list(map(_finite, errors))


def _error_when_unseen(held: HeldOut) -> float:
    """Of the slices that were held out whole; NaN if none was."""
    misses = np.abs(held.fills - held.truth)[held.in_empty_slices > 0]
    return float(np.sqrt(np.mean(misses**2))) if len(misses) else np.nan


def _column_errors(held: HeldOut, schema: Schema, coding: ColumnCoding | None) -> Array:
    """(Ours, the plain fill's) × the quantities. NaN where there is none."""
    kinds = [each.kind for each in schema.quantities]
    errors = np.full((2, len(kinds)), np.nan)
    for number, own in enumerate(split_by(held.along(schema.variable), len(kinds))):
        for row, fills in zip(errors, (held.fills, held.plain) if len(own) else (), strict=False):
            misses = kinds[number].misses(fills[own], held.truth[own])
            row[number] = kinds[number].score(misses, held.weights[own])
    if not (coding and len(held.truth)):
        return errors
    # In a series, a column is as hard as it is quick to change over the length of a gap.
    scales = coding.spreads(schema.is_series)[: len(kinds)]
    return np.array([_drawn_together(each, scales, held, schema.variable) for each in errors])


def _drawn_together(errors: Array, scales: Array, held: HeldOut, axis: int | None) -> Array:
    """A slice with few held-out gaps takes after the others, in proportion to its scale."""
    at, squares = held.along(axis), (errors / scales) ** 2
    gaps, masses = (np.bincount(at, each, len(errors)) for each in (held.counts, held.weights))
    if not (is_scored := ~np.isnan(squares) & (masses > 0)).any():
        return errors
    common = np.average(squares[is_scored], weights=masses[is_scored])
    doubt = np.exp(-gaps / _GAPS_TO_JUDGE_BY)
    drawn = scales * np.sqrt((1 - doubt) * np.nan_to_num(squares) + doubt * common)
    return np.where(np.isnan(scales), errors, drawn)


def _finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def with_labels(given: Problem, reports: list[ColumnReport]) -> list[ColumnReport]:
    """Return the reports in the file's order, with the columns that are not in the tensor."""
    assert given.columns
    quantities, texts = given.schema.quantities, given.columns.texts
    by_number = dict(zip((each.column.number for each in quantities), reports, strict=True))
    for each in given.columns.labels:
        count = given.shape[given.schema.rows or 0]
        count -= int(np.isnan(texts.get(each.number, [])).sum())
        by_number.setdefault(each.number, ColumnReport(each.name, Label.name, count, 0, None, None))
    return [by_number[n] for n in sorted(by_number)]
