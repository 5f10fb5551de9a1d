"""Arrays stored as one run of bytes, as in .npy files and inside .mat and HDF5 files."""

import math
from pathlib import Path
from typing import IO, Any

import numpy as np

from tmac_cli.core.sources import (
    BLOCK_ENTRIES,
    Array,
    Shape,
    Source,
    Staged,
    block_ranges,
    raw,
    read_into,
    streaming_axis,
)
from tmac_cli.formats.base.failures import reading

# A block that lies in more runs than this is slower to move run by run than by a detour.
_MOST_RUNS = 1024


def _geometry(shape: Shape, axis: int, fortran: bool) -> tuple[int, int]:
    """The entries before and after an axis, in storage order."""
    before, after = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
    return (after, before) if fortran else (before, after)


class RawFile(Source):
    """Read with plain reads: mapped pages would count toward the memory limit."""

    def __init__(
        self, path: Path, offset: int, shape: Shape, dtype: np.dtype[Any], fortran: bool
    ) -> None:
        self._path, self._offset, self._stored = path.absolute(), offset, dtype
        self.shape, self.dtype, self.fortran = shape, dtype.newbyteorder("="), fortran
        self.axis = streaming_axis(shape, fortran)

    def read(self, axis: int, start: int, stop: int) -> Array:
        before, after = _geometry(self.shape, axis, self.fortran)
        length, itemsize = self.shape[axis], self.dtype.itemsize
        block = np.empty((before, stop - start, after), self._stored)
        with reading(self._path), self._path.open("rb") as file:
            if before <= _MOST_RUNS or length * after > BLOCK_ENTRIES:
                for run in range(before):
                    offset = self._offset + (run * length + start) * after * itemsize
                    read_into(file.fileno(), block[run], offset)
            else:
                for first, last in block_ranges((before, length, after), 0):
                    whole = np.empty((last - first, length, after), self._stored)
                    read_into(file.fileno(), whole, self._offset + first * whole[0].nbytes)
                    block[first:last] = whole[:, start:stop]
        shape = [*self.shape[:axis], stop - start, *self.shape[axis + 1 :]]
        block = block.reshape(shape[::-1]).T if self.fortran else block.reshape(shape)
        return block.astype(self.dtype, copy=False)


def write_raw(file: IO[bytes], source: Source, fortran: bool, scratch: Path) -> None:
    """Write the entries, little-endian, from the file's position on, and leave it after them."""
    origin, stored = file.tell(), source.dtype.newbyteorder("<")
    axis = streaming_axis(source.shape, fortran)
    if source.axis is not None and _geometry(source.shape, source.axis, fortran)[0] <= _MOST_RUNS:
        axis = source.axis
    elif source.axis not in (None, axis):
        source = Staged(source, axis, scratch, BLOCK_ENTRIES)
    before, after = _geometry(source.shape, axis, fortran)
    for start, block in source.blocks(axis):
        runs = np.ascontiguousarray(block.T if fortran else block, stored).reshape(before, -1)
        for number, run in enumerate(runs):
            file.seek(origin + (number * source.shape[axis] + start) * after * stored.itemsize)
            file.write(raw(run))
    file.seek(origin + source.size * stored.itemsize)
