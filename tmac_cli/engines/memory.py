"""The engine that keeps every plane in memory."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from tmac_cli.engines.base import Slab, T
from tmac_cli.engines.local import LocalEngine
from tmac_cli.sources import Array


class MemoryEngine(LocalEngine):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.positions: dict[int, Array] = {}
        self._planes: dict[str, Array] = {}
        self._lock = threading.Lock()

    def plane(self, name: str) -> Array:
        """All of a plane's rows that this engine holds."""
        with self._lock:
            if name not in self._planes:
                shape = (self.stop - self.start, self.layout.columns)
                self._planes[name] = np.zeros(shape, self.dtype)
            return self._planes[name]

    def run_on_slab(self, rows: tuple[int, int], kernel: Callable[..., T], *args: Any) -> T:
        return kernel(_MemorySlab(self, *rows), *args)

    def read_panel(self, name: str, columns: tuple[int, int]) -> Array:
        return self.plane(name)[:, slice(*columns)]

    def add_to_panel(self, name: str, columns: tuple[int, int], increment: Array) -> None:
        self.plane(name)[:, slice(*columns)] += increment

    def read(self, name: str, start: int, stop: int) -> Array:
        return self.plane(name)[start - self.start : stop - self.start]

    def close(self) -> None:
        self._planes.clear()
        self.positions.clear()


class _MemorySlab(Slab):
    def __init__(self, engine: MemoryEngine, start: int, stop: int) -> None:
        super().__init__(engine, start, stop)
        self._engine = engine

    def plane(self, name: str) -> Array:
        return self._engine.read(name, self.start, self.stop)

    def edit(self, name: str) -> Array:
        return self.plane(name)

    def observed(self) -> Array:
        return self._engine.positions[self.start]

    def set_observed(self, positions: Array) -> None:
        self._engine.positions[self.start] = positions
