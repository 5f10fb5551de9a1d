"""The one scorer: the errors at held-out entries, whose fills are finished as the gaps are."""

from dataclasses import replace
from typing import Any

import numpy as np

from tmac_cli.core.kinds import Label, Number
from tmac_cli.core.problem import Problem
from tmac_cli.core.schema import Schema
from tmac_cli.core.sources import split_by
from tmac_cli.pipeline.finishing import Tally
from tmac_cli.result import ColumnReport
from tmac_cli.solver.base.products import safe_norm
from tmac_cli.solver.validation.estimate import plausible_range
from tmac_cli.transforms.solution import HeldOut

# Writing small fills as 0 may raise a column's squared error by this share.
_COST_OF_DRY_FILLS = 0.06


def with_dry_fills(schema: Schema, held: HeldOut) -> Schema:
    """For amounts such as rain: find the fill below which most held-out cells were 0."""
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


def figures(held: HeldOut, schema: Schema, size: float | None) -> dict[str, Any]:
    """Of all the numbers together, by the names of the report's fields.

    `size` is the RMS of the true values in the gaps, if it is known better than `held` tells it.
    """
    is_number = np.array([isinstance(each.kind, Number) for each in schema.quantities])
    held = held.subset(is_number[held.along(schema.variable)] & (held.weights > 0))
    if not len(held.truth):
        return {}
    roots = np.sqrt(held.weights / held.weights.sum())
    misses = np.abs(held.fills - held.truth)
    parts = (misses, held.truth, held.truth - held.means)
    rmse, own_size, spread = (safe_norm(roots * each) for each in parts)
    factors = plausible_range(misses, held.weights, held.index)
    return {
        "holdout_rmse": rmse,
        "holdout_error": rmse / (size or own_size or 1),
        "holdout_rmse_range": factors and (rmse * factors[0], rmse * factors[1]),
        "skill": 1 - min(rmse / spread, 1e100) ** 2 if spread else float(not rmse),
    }


def column_reports(given: Problem, tally: Tally, held: HeldOut | None) -> list[ColumnReport]:
    """One for each quantity, in their order."""
    quantities, reports = given.schema.quantities, []
    parts: list[Any] = [()] * len(quantities)
    if held:
        held = held.subset(held.weights > 0)
        parts = split_by(held.along(given.schema.variable), len(quantities))
    counts = zip(tally.observed.tolist(), tally.filled.tolist(), strict=True)
    for each, (observed, filled), own in zip(quantities, counts, parts, strict=True):
        kind, errors = each.kind, [None, None]
        if held and len(own):
            misses = (kind.misses(fill[own], held.truth[own]) for fill in (held.fills, held.plain))
            errors = [kind.score(each, held.weights[own]) for each in misses]  # type: ignore[misc]
        name = kind.name if observed else each.column.kind or Number.name
        low, high = (float(end) if np.isfinite(end) else None for end in (each.low, each.high))
        is_logarithmic = isinstance(kind, Number) and kind.is_logarithmic
        report = ColumnReport(each.title, name, observed, filled, errors[0], errors[1])
        reports.append(replace(report, is_logarithmic=is_logarithmic, low=low, high=high))
    return reports


def with_labels(given: Problem, reports: list[ColumnReport]) -> list[ColumnReport]:
    """In the file's order, with the columns that are not in the tensor."""
    assert given.columns
    quantities, texts = given.schema.quantities, given.columns.texts
    by_number = dict(zip((each.column.number for each in quantities), reports, strict=True))
    for each in given.columns.labels:
        count = given.shape[given.schema.rows or 0]
        count -= int(np.isnan(texts.get(each.number, [])).sum())
        by_number.setdefault(each.number, ColumnReport(each.name, Label.name, count, 0, None, None))
    return [by_number[n] for n in sorted(by_number)]
