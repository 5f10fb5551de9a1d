"""The engine that keeps the planes in scratch files and streams them.

The files have no names, so the system removes them however the process ends. Each plane is
stored as tiles, one for every slab and panel, so that both kinds of pass read long runs.
"""

import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from tmac_cli.engines.base import INDEX_DTYPE, Slab, T
from tmac_cli.engines.local import LocalEngine
from tmac_cli.engines.pool import workspace
from tmac_cli.errors import ResourceError
from tmac_cli.sources import Array, read_into, write_from

_POSITIONS = "positions"


@contextmanager
def scratch_errors(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ResourceError(
            f"Cannot use scratch files in {folder}: {error.strerror or error}. "
            "Free some space, or choose another folder with --scratch."
        ) from error


class DiskEngine(LocalEngine):
    def __init__(self, folder: Path, *args: Any) -> None:
        super().__init__(*args)
        self.folder = folder
        self.counts: dict[int, int] = {}
        self._files: dict[str, IO[bytes]] = {}
        self._lock = threading.Lock()

    def descriptor(self, name: str) -> int:
        with self._lock:
            if name not in self._files:
                self._files[name] = tempfile.TemporaryFile(dir=self.folder)  # noqa: SIM115
                self._files[name].truncate(self.stop * self.layout.columns * self.dtype.itemsize)
            return self._files[name].fileno()

    def run_on_slab(self, rows: tuple[int, int], kernel: Callable[..., T], *args: Any) -> T:
        with scratch_errors(self.folder):
            slab = _DiskSlab(self, *rows)
            result = kernel(slab, *args)
            slab.write_back()
        return result

    def read_panel(self, name: str, columns: tuple[int, int]) -> Array:
        panel = workspace(("plane", name), (self.stop, columns[1] - columns[0]), self.dtype)
        with scratch_errors(self.folder):
            for rows in self.slabs:
                read_into(self.descriptor(name), panel[slice(*rows)], self._offset(rows, columns))
        return panel

    def add_to_panel(self, name: str, columns: tuple[int, int], increment: Array) -> None:
        panel = self.read_panel(name, columns)
        panel += increment
        with scratch_errors(self.folder):
            for rows in self.slabs:
                write_from(self.descriptor(name), panel[slice(*rows)], self._offset(rows, columns))

    def read(self, name: str, start: int, stop: int) -> Array:
        block = np.empty((stop - start, self.layout.columns), self.dtype)
        with scratch_errors(self.folder):
            for rows in self.slabs:
                if rows[0] < stop and rows[1] > start:
                    target = block[max(rows[0] - start, 0) : rows[1] - start]
                    self.read_rows(name, rows, target, skipped=max(start - rows[0], 0))
        return block

    def read_rows(self, name: str, rows: tuple[int, int], target: Array, skipped: int = 0) -> None:
        """Fill `target` from the slab `rows`, leaving out its first `skipped` rows."""
        for columns in self.panels:
            tile = workspace("tile", (len(target), columns[1] - columns[0]), self.dtype)
            offset = self._offset(rows, columns) + skipped * tile[0].nbytes
            read_into(self.descriptor(name), tile, offset)
            target[:, slice(*columns)] = tile

    def write_rows(self, name: str, rows: tuple[int, int], values: Array) -> None:
        for columns in self.panels:
            tile = workspace("tile", (len(values), columns[1] - columns[0]), self.dtype)
            tile[...] = values[:, slice(*columns)]
            write_from(self.descriptor(name), tile, self._offset(rows, columns))

    def close(self) -> None:
        for file in self._files.values():
            file.close()

    def _offset(self, rows: tuple[int, int], columns: tuple[int, int]) -> int:
        entries = rows[0] * self.layout.columns + (rows[1] - rows[0]) * columns[0]
        return entries * self.dtype.itemsize


class _DiskSlab(Slab):
    """Reads a plane when a kernel first asks for it, and writes back those it edited."""

    def __init__(self, engine: DiskEngine, start: int, stop: int) -> None:
        super().__init__(engine, start, stop)
        self._engine = engine
        self._planes: dict[str, Array] = {}
        self._edited: set[str] = set()
        self._positions_offset = start * self.layout.columns * np.dtype(INDEX_DTYPE).itemsize

    def plane(self, name: str) -> Array:
        if name not in self._planes:
            shape = (self.stop - self.start, self.layout.columns)
            self._planes[name] = workspace(("plane", name), shape, self._engine.dtype)
            self._engine.read_rows(name, (self.start, self.stop), self._planes[name])
        return self._planes[name]

    def edit(self, name: str) -> Array:
        self._edited.add(name)
        return self.plane(name)

    def observed(self) -> Array:
        positions = workspace(_POSITIONS, (self._engine.counts[self.start],), INDEX_DTYPE)
        read_into(self._engine.descriptor(_POSITIONS), positions, self._positions_offset)
        return positions

    def set_observed(self, positions: Array) -> None:
        self._engine.counts[self.start] = len(positions)
        write_from(self._engine.descriptor(_POSITIONS), positions, self._positions_offset)

    def write_back(self) -> None:
        for name in self._edited:
            self._engine.write_rows(name, (self.start, self.stop), self._planes[name])
