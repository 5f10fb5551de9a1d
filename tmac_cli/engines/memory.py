"""The engine that keeps every plane in memory."""

import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from tmac_cli.core.sources import Array, Box, Shape
from tmac_cli.engines.base import OMEGA, Slab, T, plane_dtype
from tmac_cli.engines.layout import layout_for_shape
from tmac_cli.engines.local import LocalEngine
from tmac_cli.engines.observed import sparse_positions
from tmac_cli.engines.pool import Pool


class MemoryEngine(LocalEngine):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.positions: dict[int, dict[int, Array | None]] = {}
        """Ω's lists, by slab and tile, kept until Ω changes."""
        self._planes: dict[str, Array] = {}
        self._lock = threading.Lock()

    def plane(self, name: str) -> Array:
        """All of a plane's rows that this engine holds."""
        with self._lock:
            if name not in self._planes:
                shape = (self.stop - self.start, self.layout.columns)
                self._planes[name] = np.zeros(shape, plane_dtype(name, self.dtype))
            return self._planes[name]

    def run_on_slab(self, rows: tuple[int, int], kernel: Callable[..., T], *args: Any) -> T:
        return kernel(_MemorySlab(self, *rows), *args)

    def read_strip(self, name: str, columns: tuple[int, int]) -> Array:
        return self.plane(name)[:, slice(*columns)]

    def add_to_strip(self, name: str, columns: tuple[int, int], increment: Array) -> None:
        self.plane(name)[:, slice(*columns)] += increment

    def read(self, name: str, start: int, stop: int) -> Array:
        return self.plane(name)[start - self.start : stop - self.start]

    def read_box(self, name: str, box: Box) -> Array:
        return self._view(name, box).copy()

    def write_box(self, name: str, box: Box, values: Array) -> None:
        self._view(name, box)[...] = values

    def close(self) -> None:
        self._planes.clear()
        self.positions.clear()

    def _view(self, name: str, box: Box) -> Array:
        rows = box[self.layout.cut]
        within = self.layout.with_rows(box, slice(None))
        return self.layout.outward(self.read(name, rows.start, rows.stop))[within]


class _MemorySlab(Slab):
    def __init__(self, engine: MemoryEngine, start: int, stop: int) -> None:
        super().__init__(engine, start, stop)
        self._engine = engine

    def plane(self, name: str) -> Array:
        return self._engine.read(name, self.start, self.stop)

    def edit(self, name: str) -> Array:
        if name == OMEGA:
            self._engine.positions.pop(self.start, None)
        return self.plane(name)

    def _positions(self, rows: slice, kept_share: float) -> Array | None:
        known = self._engine.positions.setdefault(self.start, {})
        if rows.start not in known:
            known[rows.start] = sparse_positions(self.plane(OMEGA)[rows], kept_share)
        return known[rows.start]


def small_engine(shape: Shape, dtype: np.dtype[Any], pool: Pool, square: bool) -> MemoryEngine:
    """For a tensor that is small enough to need no plan."""
    size = math.prod(shape)
    engine = MemoryEngine(layout_for_shape(shape, square, size), dtype, pool, size, size)
    engine.blocks_at_once = pool.threads
    return engine
