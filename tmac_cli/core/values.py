"""Values on their way out: bounds, digits, --clip and the output's type."""

from typing import Any

import numpy as np

from tmac_cli.core.sources import Array, rounded


def within(values: Array, low: Any, high: Any, digits: int | None = None) -> Array:
    """Clipped and rounded. The bounds are rounded inward, so rounding cannot cross them."""
    if digits is None:
        return np.clip(values, low, high)
    unit = 10.0**digits
    least, most = np.ceil(np.round(low * unit, 6)) / unit, np.floor(np.round(high * unit, 6)) / unit
    # Adding 0 takes the sign off a negative zero.
    return np.clip(np.clip(values.round(digits), least, most), low, high) + 0.0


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
