"""Ω within one tile. Few entries are quickest as a list of positions, and many as a 0/1 mask."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.engines.pool import workspace

# Above this share observed, arithmetic on the whole tile beats a list.
DENSE_SHARE = 0.25
POSITION_DTYPE = np.uint32


class Observed(ABC):
    """Every array given to a method is a contiguous tile."""

    @abstractmethod
    def take(self, values: Array, buffer: str = "taken") -> Array:
        """The values on Ω, in a workspace. Sums, norms and linear arithmetic work on them."""

    @abstractmethod
    def put(self, values: Array, taken: Array) -> None:
        """Set the values on Ω to what `take` gave."""

    @abstractmethod
    def clear(self, values: Array) -> None:
        """Set the values on Ω to 0."""

    @abstractmethod
    def subtract(self, values: Array, constant: complex) -> None:
        """From the values on Ω."""


class Listed(Observed):
    def __init__(self, positions: Array) -> None:
        self.positions = positions.astype(np.intp, copy=False)

    def take(self, values: Array, buffer: str = "taken") -> Array:
        out = workspace(buffer, self.positions.shape, values.dtype)
        # "wrap" skips the bounds check, which costs as much as the gather.
        return values.reshape(-1).take(self.positions, out=out, mode="wrap")

    def put(self, values: Array, taken: Array) -> None:
        values.reshape(-1)[self.positions] = taken

    def clear(self, values: Array) -> None:
        values.reshape(-1)[self.positions] = 0

    def subtract(self, values: Array, constant: complex) -> None:
        self.put(values, self.take(values) - constant)


class Masked(Observed):
    def __init__(self, mask: Array, dtype: np.dtype[Any]) -> None:
        # Converted once, since NumPy would convert booleans again in every product.
        self._ones = workspace("on omega", (mask.size,), dtype)
        np.copyto(self._ones, mask.reshape(-1))

    def take(self, values: Array, buffer: str = "taken") -> Array:
        out = workspace(buffer, self._ones.shape, np.result_type(values, self._ones))
        return np.multiply(values.reshape(-1), self._ones, out=out)

    def put(self, values: Array, taken: Array) -> None:
        self.clear(values)
        values += taken.reshape(values.shape)

    def clear(self, values: Array) -> None:
        values -= self.take(values).reshape(values.shape)

    def subtract(self, values: Array, constant: complex) -> None:
        values -= (self._ones * constant).reshape(values.shape)


def sparse_positions(mask: Array, share: float) -> Array | None:
    """The flat positions of Ω, if they are few enough to be worth listing."""
    if np.count_nonzero(mask) > share * mask.size or mask.size >= 2**32:
        return None
    return np.flatnonzero(mask).astype(POSITION_DTYPE)
