"""The boundary between the arithmetic and the place where the tensor lives.

An engine holds named planes: matrices of the tensor's size, laid out as in `layout.Layout`.
It runs a kernel on every slab (some whole rows) or every panel (some whole columns), and adds
up what the kernels return. A slab holds whole fibres of every mode but the cut one; a panel
holds whole fibres of that one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from tmac_cli.engines.layout import Layout
from tmac_cli.engines.pool import Pool
from tmac_cli.sources import Array, block_ranges

T = TypeVar("T")

ITERATE = "iterate"
"""The plane that holds Z."""
INDEX_DTYPE = np.uint32
# A tile of this size stays in cache with its temporaries; smaller ones pay for Python.
TILE_BYTES = 2**20


class Slab(ABC):
    """Rows `start` to `stop` of every plane, and the observed entries among them."""

    def __init__(self, engine: "Engine", start: int, stop: int) -> None:
        self.layout, self.start, self.stop = engine.layout, start, stop
        self._tile_entries = TILE_BYTES // engine.dtype.itemsize

    @abstractmethod
    def plane(self, name: str) -> Array:
        """The slab's rows of a plane, to read. A plane starts as zeros."""

    @abstractmethod
    def edit(self, name: str) -> Array:
        """The slab's rows of a plane, to change in place."""

    @abstractmethod
    def observed(self) -> Array:
        """The flat positions of Ω within the slab, ascending."""

    @abstractmethod
    def set_observed(self, positions: Array) -> None: ...

    def tile_rows(self) -> list[slice]:
        """Cache-sized runs of the slab's rows."""
        shape = (self.stop - self.start, self.layout.columns)
        return [slice(*rows) for rows in block_ranges(shape, 0, entries=self._tile_entries)]

    def tiles(self) -> Iterator[tuple[slice, Array]]:
        """Each of `tile_rows`, with the flat positions of Ω within it."""
        tiles, positions = self.tile_rows(), self.observed()
        firsts = [rows.start * self.layout.columns for rows in tiles]
        splits = positions.searchsorted(np.array(firsts[1:], INDEX_DTYPE))
        for rows, first, inside in zip(tiles, firsts, np.split(positions, splits), strict=True):
            yield rows, (inside - INDEX_DTYPE(first)).astype(np.intp)


class Engine(ABC):
    layout: Layout
    dtype: np.dtype[Any]
    pool: Pool
    """This process's threads, for work on small matrices."""

    @abstractmethod
    def map_slabs(self, kernel: Callable[..., T], *args: Any) -> T:
        """The sum of `kernel(slab, *args)` over the slabs."""

    @abstractmethod
    def map_panels(
        self, kernel: Callable[..., tuple[Array | None, T]], *args: Any, into: str | None = None
    ) -> T:
        """The sum over panels of the second value of `kernel(panel of Z, first column, *args)`.

        The first value is added to that panel of the plane `into`.
        """

    @abstractmethod
    def project(self, matrix: Array) -> Array:
        """`matrix` (r × rows) times Z. It is valid until the next call, or `map_panels`."""

    @abstractmethod
    def read(self, name: str, start: int, stop: int) -> Array:
        """Rows of a plane, to read."""

    @abstractmethod
    def close(self) -> None: ...
