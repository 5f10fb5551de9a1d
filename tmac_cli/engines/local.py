"""What the engines of one process share: slabs and strips, run on its threads."""

import math
import threading
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.engines.base import ITERATE, Engine, T
from tmac_cli.engines.blas import product
from tmac_cli.engines.layout import Layout
from tmac_cli.engines.pool import Pool, fresh_workspaces, split

# Below this, handing work to another thread costs more than it saves.
_LEAST_SHARED_ENTRIES = 2**15


def partition(
    start: int, stop: int, width: int, entries: int, threads: int
) -> list[tuple[int, int]]:
    """Ranges of at most `entries` entries, `width` to an index, in a multiple of `threads`."""
    count = math.ceil((stop - start) / max(1, entries // width))
    threads = max(1, min(threads, (stop - start) * width // _LEAST_SHARED_ENTRIES))
    return split(start, stop, math.ceil(count / threads) * threads)


class LocalEngine(Engine):
    """Holds the rows `rows` of the tensor: all of them, unless it is one Dask worker's share."""

    _projection: Array

    def __init__(
        self,
        layout: Layout,
        dtype: np.dtype[Any],
        pool: Pool,
        slab_entries: int,
        strip_entries: int,
        rows: tuple[int, int] | None = None,
    ) -> None:
        self.layout, self.dtype, self.pool = layout, dtype, pool
        self.start, self.stop = rows or (0, layout.rows)
        height = self.stop - self.start
        self.slabs = partition(self.start, self.stop, layout.columns, slab_entries, pool.threads)
        self.strips = partition(0, layout.columns, height, strip_entries, pool.threads)
        self._drop_projection()

    @abstractmethod
    def run_on_slab(self, rows: tuple[int, int], kernel: Callable[..., T], *args: Any) -> T: ...

    @abstractmethod
    def read_strip(self, name: str, columns: tuple[int, int]) -> Array: ...

    @abstractmethod
    def add_to_strip(self, name: str, columns: tuple[int, int], increment: Array) -> None: ...

    def map_slabs(self, kernel: Callable[..., T], *args: Any) -> T:
        return self.pool.sum(lambda rows: self.run_on_slab(rows, kernel, *args), self.slabs)

    def map_pieces(self, kernel: Callable[..., T], pieces: Sequence[Any], *args: Any) -> list[T]:
        turns = threading.Semaphore(max(1, self.blocks_at_once))

        def run(number: int) -> T:
            with turns, fresh_workspaces():
                return kernel(self, pieces[number], *args)

        return list(self.pool.each(run, range(len(pieces))).values())

    def map_strips(
        self,
        kernel: Callable[..., tuple[Array | None, T]],
        *args: Any,
        into: str | None = None,
        plane: str = ITERATE,
    ) -> T:
        self._drop_projection()  # the strips' buffers take its place

        def run(columns: tuple[int, int]) -> T:
            increment, partial = kernel(self.read_strip(plane, columns), columns[0], *args)
            if into and increment is not None:
                self.add_to_strip(into, columns, increment)
            return partial

        return self.pool.sum(run, self.strips)

    def project(self, matrix: Array) -> Array:
        if len(self._projection) != len(matrix):
            self._drop_projection()  # first, so that the two never stand together
            self._projection = np.empty((len(matrix), self.layout.columns), self.dtype)
        own = matrix[:, self.start : self.stop]

        def run(columns: tuple[int, int]) -> None:
            strip = self.read_strip(ITERATE, columns)
            product(own, strip, self._projection[:, slice(*columns)])

        self.pool.sum(run, self.strips)
        return self._projection

    def _drop_projection(self) -> None:
        self._projection = np.empty((0, self.layout.columns), self.dtype)
