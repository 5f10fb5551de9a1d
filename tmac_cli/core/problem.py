"""A completion problem: the data, and which of its entries count as observed."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from tmac_cli.core.axes import Axes
from tmac_cli.core.sizes import format_shape
from tmac_cli.core.sources import Array, Shape, Source, check_limits, is_tensor
from tmac_cli.errors import InputError


@dataclass(frozen=True)
class Problem:
    """Sources of one shape. `mask` is true on Ω, and `region` where gaps are to be filled."""

    data: Source
    mask: Source | None = None
    missing_values: tuple[float, ...] = ()
    region: Source | None = None
    truth: Source | None = None
    valid_range: tuple[float, float] = (-math.inf, math.inf)
    """As the file declares it."""
    axes: Axes = field(default_factory=Axes)
    unit: str = ""

    @property
    def shape(self) -> Shape:
        return self.data.shape

    @property
    def long_axis(self) -> int | None:
        """The axis that makes the rows, if the tensor is much like a table."""
        axis = int(np.argmax(self.shape))
        others = [length for n, length in enumerate(self.shape) if n != axis]
        is_long = self.shape[axis] >= 4 * max(others, default=1)
        return axis if is_long and self.data.dtype.kind != "c" else None

    @property
    def sources(self) -> list[Source]:
        return [source for source in (self.data, self.mask, self.region, self.truth) if source]

    def with_sources(self, change: Callable[[Source], Source]) -> "Problem":
        """The same problem with each source replaced."""
        return replace(
            self,
            data=change(self.data),
            mask=self.mask and change(self.mask),
            region=self.region and change(self.region),
            truth=self.truth and change(self.truth),
        )

    def read(self, axis: int, start: int, stop: int) -> tuple[Array, Array]:
        """A block's values, and where they are observed."""
        values = self.data.read(axis, start, stop)
        observed = self.usable(values)
        if self.mask:
            observed &= self.mask.read(axis, start, stop)
        return values, observed

    def usable(self, values: Array) -> Array:
        """Where values are neither NaN nor one of the missing values."""
        usable = values == values
        for missing in self.missing_values:
            # A Python float compares in the array's precision, so 1e20 matches float32(1e20).
            with np.errstate(over="ignore"):
                usable &= values != missing
        return usable


def check_tensor(shape: Shape, label: str) -> None:
    """Refuse a shape that cannot be completed."""
    check_limits(shape, label)
    if not is_tensor(shape):
        kind = "is empty" if 0 in shape else "is a vector" if max(shape, default=1) > 1 else ""
        raise InputError(
            f"{label} {f'{kind} ({format_shape(shape)})' if kind else 'is a scalar'}. "
            "Completion needs at least two axes longer than 1: reshape it, or choose another array."
        )


def wide_dtype(dtype: np.dtype[np.generic]) -> np.dtype[np.generic]:
    """Double precision, real or complex to match."""
    return np.dtype(np.complex128 if dtype.kind == "c" else np.float64)
