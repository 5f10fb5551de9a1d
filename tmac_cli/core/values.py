"""Values on their way out: bounds, digits, --clip and the output's type."""

from typing import Any

import numpy as np

from tmac_cli.core.sources import Array, rounded


def within(values: Array, low: Any, high: Any, digits: Any = np.nan) -> Array:
    """Clipped, and rounded where `digits` is not NaN. Rounding never crosses a bound."""
    if np.isnan(digits).all():
        return np.clip(values, low, high)
    unit = 10.0**digits
    least, most = np.ceil(np.round(low * unit, 6)) / unit, np.floor(np.round(high * unit, 6)) / unit
    # Adding 0 takes the sign off a negative zero.
    rounded_values = np.clip(np.rint(values * unit) / unit, least, most) + 0.0
    return np.clip(np.where(np.isnan(digits), values, rounded_values), low, high)


def converted(values: Array, dtype: np.dtype[Any], clip: tuple[float, ...] | None) -> Array:
    if clip and np.isfinite(clip).any():
        low, high = clip
        if values.dtype == dtype and dtype.kind in "iu":  # these may not fit a double
            clipped = converted(values.astype(np.float64), dtype, clip)
            return np.where((values < low) | (values > high), clipped, values)
        values = np.clip(values.astype(np.float64, copy=False), low, high)
    if np.can_cast(values.dtype, dtype) or dtype.kind == "c":
        return values.astype(dtype, copy=False)
    if dtype.kind == "f":
        largest = float(np.finfo(dtype).max)
        return np.clip(values.astype(np.float64), -largest, largest).astype(dtype)
    return rounded(values, dtype)
