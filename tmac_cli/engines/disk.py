"""The engine that keeps the planes in scratch files and streams them.

The files have no names, so the system removes them however the process ends. Each plane is
stored as tiles, one for every slab and strip, so that both kinds of pass read long runs.
"""

import math
import tempfile
import threading
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from operator import itemgetter
from pathlib import Path
from typing import IO, Any

import numpy as np

from tmac_cli.core.sources import Array, Box, box_shape, read_into, write_from
from tmac_cli.engines.base import Slab, T, plane_dtype
from tmac_cli.engines.local import LocalEngine
from tmac_cli.engines.pool import workspace
from tmac_cli.errors import ResourceError

Range = tuple[int, int]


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
        self._files: dict[str, IO[bytes]] = {}
        self._opening, self._rewriting = threading.Lock(), threading.Lock()

    def run_on_slab(self, rows: Range, kernel: Callable[..., T], *args: Any) -> T:
        slab = _DiskSlab(self, *rows)
        result = kernel(slab, *args)
        slab.write_back()
        return result

    def read_strip(self, name: str, columns: Range) -> Array:
        return self.read_window(name, (0, self.stop), columns, ("plane", name))

    def add_to_strip(self, name: str, columns: Range, increment: Array) -> None:
        strip = self.read_strip(name, columns)
        strip += increment
        self.write_window(name, (0, self.stop), columns, strip)

    def read(self, name: str, start: int, stop: int) -> Array:
        return self.read_window(name, (start, stop), (0, self.layout.columns))

    def read_box(self, name: str, box: Box) -> Array:
        values = np.empty(box_shape(box), plane_dtype(name, self.dtype))
        for part, rows, columns, inside in self._windows(box):
            window = self.read_window(name, rows, columns)
            self.layout.inward(values)[part] = inside(window)
        return values

    def write_box(self, name: str, box: Box, values: Array) -> None:
        for part, rows, columns, inside in self._windows(box):
            with self._rewriting:  # another thread's box may share these tiles
                window = self.read_window(name, rows, columns)
                inside(window)[...] = self.layout.inward(values)[part]
                self.write_window(name, rows, columns, window)

    def read_window(self, name: str, rows: Range, columns: Range, buffer: object = None) -> Array:
        """Some rows of some whole strips, in the workspace `buffer` if one is named."""
        shape, dtype = (rows[1] - rows[0], columns[1] - columns[0]), plane_dtype(name, self.dtype)
        window = workspace(buffer, shape, dtype) if buffer else np.empty(shape, dtype)
        with scratch_errors(self.folder):
            for part, offset in self._tiles(window, rows, columns):
                tile = part if part.flags.c_contiguous else workspace("tile", part.shape, dtype)
                read_into(self._descriptor(name), tile, offset)
                if tile is not part:
                    part[...] = tile
        return window

    def write_window(self, name: str, rows: Range, columns: Range, window: Array) -> None:
        with scratch_errors(self.folder):
            for part, offset in self._tiles(window, rows, columns):
                write_from(self._descriptor(name), np.ascontiguousarray(part), offset)

    def close(self) -> None:
        for file in self._files.values():
            file.close()

    def _descriptor(self, name: str) -> int:
        with self._opening:
            if name not in self._files:
                file = tempfile.TemporaryFile(dir=self.folder)  # noqa: SIM115
                itemsize = plane_dtype(name, self.dtype).itemsize
                file.truncate(self.stop * self.layout.columns * itemsize)
                self._files[name] = file  # only now, so that no thread reads a short file
            return self._files[name].fileno()

    def _tiles(self, window: Array, rows: Range, columns: Range) -> Iterator[tuple[Array, int]]:
        """The window's part in each tile, and where in the file that part starts."""
        for top, bottom in _overlapping(self.slabs, rows):
            first, last = max(top, rows[0]), min(bottom, rows[1])
            for left, right in _overlapping(self.strips, columns):
                tile_start = top * self.layout.columns + (bottom - top) * left
                part = window[
                    first - rows[0] : last - rows[0], left - columns[0] : right - columns[0]
                ]
                yield part, (tile_start + (first - top) * (right - left)) * window.itemsize

    def _windows(self, box: Box) -> Iterator[tuple[slice, Range, Range, Callable[[Array], Array]]]:
        """For each slab that a box meets: its rows of the box, a window, and the box in that."""
        layout = self.layout
        rows, second, *rest = (box[axis] for axis in layout.order)
        lengths = [layout.shape[axis] for axis in layout.order[2:]]
        start, stop = second.start * math.prod(lengths), second.stop * math.prod(lengths)
        strips = _overlapping(self.strips, (start, stop))
        columns = (strips[0][0], strips[-1][1])

        def inside(window: Array) -> Array:
            spanned = window[:, start - columns[0] : stop - columns[0]]
            return spanned.reshape(len(window), -1, *lengths)[:, :, *rest]

        for top, bottom in _overlapping(self.slabs, (rows.start, rows.stop)):
            first, last = max(top, rows.start), min(bottom, rows.stop)
            yield slice(first - rows.start, last - rows.start), (first, last), columns, inside


def _overlapping(ranges: list[Range], wanted: Range) -> list[Range]:
    first = bisect_right(ranges, wanted[0], key=itemgetter(1))
    return ranges[first : bisect_left(ranges, wanted[1], key=itemgetter(0))]


class _DiskSlab(Slab):
    """Reads a plane when a kernel first asks for it, and writes back those it edited."""

    def __init__(self, engine: DiskEngine, start: int, stop: int) -> None:
        super().__init__(engine, start, stop)
        self._engine, self._window = engine, ((start, stop), (0, engine.layout.columns))
        self._planes: dict[str, Array] = {}
        self._edited: set[str] = set()

    def plane(self, name: str) -> Array:
        if name not in self._planes:
            self._planes[name] = self._engine.read_window(name, *self._window, ("plane", name))
        return self._planes[name]

    def edit(self, name: str) -> Array:
        self._edited.add(name)
        return self.plane(name)

    def write_back(self) -> None:
        for name in self._edited:
            self._engine.write_window(name, *self._window, self._planes[name])
