"""Each column's error on held-out cells, beside that of the plain fill."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tmac_cli.columns.kinds import Kind
from tmac_cli.core.columns import listed
from tmac_cli.core.sources import Array
from tmac_cli.result import ColumnReport

# An error within this share of the plain fill's is no gain worth having.
_LEAST_GAIN = 0.05
# In a series, an error above this share of the column's deviation is as good as the mean's.
_LIKE_THE_MEAN = 0.9


@dataclass(frozen=True)
class Cells:
    """Held-out cells, in their columns' own units. Arrays have one item for each."""

    columns: Array
    truth: Array
    fills: Array
    plain: Array
    weights: Array

    def scores(self, kinds: Sequence[Kind]) -> list[tuple[float | None, float | None]]:
        """For each column: the error of the fills, and that of the plain fill."""
        order = np.argsort(self.columns, kind="stable")
        order = order[self.weights[order] > 0]
        ends = np.cumsum(np.bincount(self.columns[order], minlength=len(kinds)))[:-1]
        found: list[tuple[float | None, float | None]] = []
        for kind, own in zip(kinds, np.split(order, ends), strict=True):
            misses = [kind.misses(each[own], self.truth[own]) for each in (self.fills, self.plain)]
            ours, plain = (
                kind.score(each, self.weights[own]) if len(own) else None for each in misses
            )
            found.append((ours, plain))
        return found


def error_ratio(column: ColumnReport) -> float:
    """Its error over the plain fill's: 1 is no gain. Infinite if it is unknown."""
    if column.holdout_rmse is None or column.baseline_rmse is None:
        return math.inf
    return column.holdout_rmse / column.baseline_rmse if column.baseline_rmse else 1.0


def worst_first(columns: list[ColumnReport]) -> list[ColumnReport]:
    """Those that were filled."""
    return sorted((each for each in columns if each.filled), key=error_ratio, reverse=True)


def about_columns(
    columns: list[ColumnReport], is_series: bool, spreads: dict[str, float]
) -> tuple[list[str], list[str]]:
    """Warnings and notes on those that gain nothing. A straight line is still a fair fill."""
    like_mean, like_line = list[str](), list[str]()
    for each in worst_first(columns):
        if each.holdout_rmse is None or not each.baseline_rmse:
            continue
        is_plain = error_ratio(each) > 1 - _LEAST_GAIN
        if (
            each.holdout_rmse > _LIKE_THE_MEAN * spreads.get(each.name, math.inf)
            if is_series
            else is_plain
        ):
            like_mean.append(each.name)
        elif is_plain:
            like_line.append(each.name)
    warning = (
        f"In {listed(like_mean)}, the fills are no better than the column's mean, or its "
        "commonest value. Do not rely on them."
    )
    note = f"In {listed(like_line)}, the fills are no better than a straight line across each gap."
    return [warning] * bool(like_mean), [note] * bool(like_line)


def error_text(kind: str, error: float | None) -> str:
    if error is None:
        return "unknown"
    size = f"{error:.3g}" if error < 999.5 else f"{error:,.0f}"
    return {"category": f"{error:.0%} wrong", "angle": f"{size}°"}.get(kind, size)
