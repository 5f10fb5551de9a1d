"""The boundary between the arithmetic and the place where the tensor lives.

An engine holds named planes: matrices of the tensor's size, laid out as in `layout.Layout`.
It runs a kernel on every slab (some whole rows) or every strip (some whole columns), and adds
up what the kernels return. A slab holds whole fibres of every mode but the cut one; a strip
holds whole fibres of that one. Work that is local in every axis reads and writes boxes instead.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

from tmac_cli.core.sources import Array, Box, block_ranges
from tmac_cli.engines.layout import Layout
from tmac_cli.engines.observed import DENSE_SHARE, Listed, Masked, Observed, sparse_positions
from tmac_cli.engines.pool import Pool

T = TypeVar("T")

ITERATE = "iterate"
"""The plane that holds Z."""
OMEGA = "omega"
"""The plane of booleans that is true where Z is held to the data."""
FLAGS = "flags"
"""A plane of bytes, which say why an observed entry is not in `OMEGA`."""
# A tile of this size stays in cache with its temporaries; smaller ones pay for Python.
TILE_BYTES = 2**20


def plane_dtype(name: str, dtype: np.dtype[Any]) -> np.dtype[Any]:
    """A plane's type in an engine that works in `dtype`."""
    return np.dtype({OMEGA: bool, FLAGS: np.uint8}.get(name, dtype))


class Slab(ABC):
    """Rows `start` to `stop` of every plane."""

    def __init__(self, engine: "Engine", start: int, stop: int) -> None:
        self.layout, self.dtype, self.start, self.stop = engine.layout, engine.dtype, start, stop

    @abstractmethod
    def plane(self, name: str) -> Array:
        """The slab's rows of a plane, to read. A plane starts as zeros."""

    @abstractmethod
    def edit(self, name: str) -> Array:
        """The slab's rows of a plane, to change in place."""

    def tile_rows(self) -> list[slice]:
        """Cache-sized runs of the slab's rows."""
        shape = (self.stop - self.start, self.layout.columns)
        entries = TILE_BYTES // self.dtype.itemsize
        return [slice(*rows) for rows in block_ranges(shape, 0, entries=entries)]

    def tiles(self, kept_share: float = DENSE_SHARE) -> Iterator[tuple[slice, Observed]]:
        """Each of `tile_rows`, with Ω within it.

        An engine that keeps lists between iterations makes them up to `kept_share` observed.
        """
        for rows in self.tile_rows():
            positions = self._positions(rows, kept_share)
            if positions is None:
                yield rows, Masked(self.plane(OMEGA)[rows], self.dtype)
            else:
                yield rows, Listed(positions)

    def _positions(self, rows: slice, kept_share: float) -> Array | None:
        return sparse_positions(self.plane(OMEGA)[rows], DENSE_SHARE)


class Boxes(Protocol):
    """The planes, a box at a time. Boxes and their values have the user's axes."""

    def read_box(self, name: str, box: Box) -> Array:
        """A C-ordered copy."""

    def write_box(self, name: str, box: Box, values: Array) -> None: ...


class Engine(ABC):
    layout: Layout
    dtype: np.dtype[Any]
    pool: Pool
    """This process's threads, for work on small matrices."""
    blocks_at_once = 1
    """How many pieces `map_pieces` has memory for. At 0, only small pieces may be given."""

    @abstractmethod
    def map_slabs(self, kernel: Callable[..., T], *args: Any) -> T:
        """The sum of `kernel(slab, *args)` over the slabs."""

    @abstractmethod
    def map_strips(
        self,
        kernel: Callable[..., tuple[Array | None, T]],
        *args: Any,
        into: str | None = None,
        plane: str = ITERATE,
    ) -> T:
        """The sum over strips of the second value of `kernel(strip, first column, *args)`.

        The strips are those of `plane`. The first value is added to that strip of `into`.
        """

    @abstractmethod
    def map_pieces(self, kernel: Callable[..., T], pieces: Sequence[Any], *args: Any) -> list[T]:
        """`kernel(boxes, piece, *args)` for each piece. None may read what another writes."""

    @abstractmethod
    def project(self, matrix: Array) -> Array:
        """`matrix` (r × rows) times Z. It is valid until the next call, or `map_strips`."""

    @abstractmethod
    def read(self, name: str, start: int, stop: int) -> Array:
        """Rows of a plane, to read."""

    @abstractmethod
    def close(self) -> None: ...
