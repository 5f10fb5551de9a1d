"""What is said of each column's error, beside that of the plain fill."""

import math

from tmac_cli.core.columns import listed
from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.result import ColumnReport

# An error within this share of the plain fill's is no gain worth having.
_LEAST_GAIN = 0.05
# In a series, an error above this share of the column's deviation is as good as the mean's.
_LIKE_THE_MEAN = 0.9


def error_ratio(column: ColumnReport) -> float:
    """Return its error over the plain fill's: 1 is no gain, and infinity is unknown."""
    if column.holdout_rmse is None or column.baseline_rmse is None:
        return math.inf
    return column.holdout_rmse / column.baseline_rmse if column.baseline_rmse else 1.0


def worst_first(columns: list[ColumnReport]) -> list[ColumnReport]:
    """Return the columns that were filled, from the worst to the best."""
    return sorted((each for each in columns if each.filled), key=error_ratio, reverse=True)


def about_columns(
    columns: list[ColumnReport],
    is_series: bool,
    spreads: dict[str, float],
    diagnostics: Diagnostics,
) -> None:
    """Speak of those that gain nothing. A straight line is still a fair fill."""
    like_mean, like_line = list[str](), list[str]()
    for each in worst_first(columns):
        if each.holdout_rmse is None or not each.baseline_rmse:
            continue
        is_plain = error_ratio(each) > 1 - _LEAST_GAIN
        is_flat = each.holdout_rmse > _LIKE_THE_MEAN * spreads.get(each.name, math.inf)
        if is_flat if is_series else is_plain:
            like_mean.append(each.name)
        elif is_plain:
            like_line.append(each.name)
    if like_mean:
        diagnostics.warn(
            "no-skill",
            f"In {listed(like_mean)}, the fills are no better than the column's mean, or its "
            "commonest value. Do not rely on them.",
        )
    if like_line:
        text = (
            f"In {listed(like_line)}, the fills are no better than a straight line across each gap."
        )
        diagnostics.note("plain-fill", text)


def error_text(kind: str, error: float | None) -> str:
    """Return an error as it is printed, in the terms of the column's kind."""
    if error is None:
        return "unknown"
    size = f"{error:.3g}" if error < 999.5 else f"{error:,.0f}"
    return {"category": f"{error:.0%} wrong", "angle": f"{size}°"}.get(kind, size)
