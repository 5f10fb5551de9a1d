"""Arrays that are read a block at a time, wherever they live."""

import math
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tmac_cli.core import posix
from tmac_cli.errors import InputError

Array = NDArray[Any]
Shape = tuple[int, ...]
Box = tuple[slice, ...]
"""A start and a stop along every axis."""
Index = tuple[Array, ...]
"""Indices along every axis, which broadcast against the values that they place."""

MAX_ORDER = 32
EXACT_INTEGERS = 2**53
"""A double holds every integer below this."""
MAX_ENTRIES = 2**42
BLOCK_ENTRIES = 2**17
# An axis this long can be cut into enough slabs to share out and to keep each one small.
_LONG_ENOUGH = 32


class Source(ABC):
    """An array in the user's axis order."""

    shape: Shape
    dtype: np.dtype[Any]
    axis: int | None = None
    """The axis along which blocks are cheap to read; None if the array is in memory."""
    fortran: bool = False
    """Whether the first axis is the fastest in storage."""
    grain: int = 1
    """The least thickness worth reading along `axis`: that of a compressed chunk."""
    unstreamable: str | None = None
    """The name of the file, if its format made it necessary to load the array whole."""

    @abstractmethod
    def read(self, axis: int, start: int, stop: int) -> Array:
        """Entries `start` to `stop` of one axis. The caller must not change them."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def blocks(self, axis: int, entries: int = BLOCK_ENTRIES) -> Iterator[tuple[int, Array]]:
        """Each block along an axis, after the index at which it starts."""
        for start, stop in block_ranges(self.shape, axis, entries=entries):
            yield start, self.read(axis, start, stop)

    def chunked(self, rows: int) -> Iterator[tuple[Box, Array]]:
        """Blocks of whole chunks of so many rows, or each would be compressed many times over."""
        axis = self.axis or 0
        slab = max(rows * self.size // max(self.shape[axis], 1), 1)
        for start, block in self.blocks(axis, max(slab, BLOCK_ENTRIES // slab * slab)):
            yield along(axis, start, start + block.shape[axis]), block

    def load(self) -> Array:
        """The whole array."""
        whole = np.empty(self.shape, self.dtype, order="F" if self.fortran else "C")
        if not whole.size:
            return whole
        axis = self.axis or 0
        chunk_entries = self.grain * self.size // self.shape[axis]
        for start, block in self.blocks(axis, max(BLOCK_ENTRIES, chunk_entries)):
            whole[along(axis, start, start + block.shape[axis])] = block
        return whole


class InMemory(Source):
    def __init__(self, array: Array, unstreamable: str | None = None) -> None:
        self.array = array
        self.shape, self.dtype = array.shape, array.dtype.newbyteorder("=")
        self.fortran = array.flags.f_contiguous and not array.flags.c_contiguous
        self.unstreamable = unstreamable

    def read(self, axis: int, start: int, stop: int) -> Array:
        return self.array[along(axis, start, stop)].astype(self.dtype, copy=False)

    def load(self) -> Array:
        return self.array.astype(self.dtype, copy=False)


class Mapped(Source):
    """A source with a function applied to each block. For Dask, the function must pickle."""

    def __init__(self, inner: Source, function: Callable[[Array], Array], dtype: Any) -> None:
        self.inner, self.function = inner, function
        self.shape, self.dtype = inner.shape, np.dtype(dtype)
        self.axis, self.fortran, self.grain = inner.axis, inner.fortran, inner.grain
        self.unstreamable = inner.unstreamable

    def read(self, axis: int, start: int, stop: int) -> Array:
        return self.function(self.inner.read(axis, start, stop))


class Computed(Source):
    """Blocks along one axis, which a function makes from their start and stop."""

    def __init__(
        self, make: Callable[[int, int], Array], shape: Shape, dtype: np.dtype[Any], axis: int
    ) -> None:
        self._make, self.shape, self.dtype, self.axis = make, shape, dtype, axis

    def read(self, axis: int, start: int, stop: int) -> Array:
        assert axis == self.axis
        return self._make(start, stop).astype(self.dtype, copy=False)


class Spread(Source):
    """A source seen in a larger shape: `places` maps each of its long axes to one there."""

    def __init__(self, inner: Source, shape: Shape, places: dict[int, int]) -> None:
        self.inner, self.shape, self.dtype = inner, shape, inner.dtype
        self._inner_axes = {outer: axis for axis, outer in places.items()}
        self.fortran, self.unstreamable = inner.fortran, inner.unstreamable
        if inner.size < self.size:
            self.inner, self.unstreamable = InMemory(inner.load()), None
        elif inner.axis is not None:
            self.axis, self.grain = places[inner.axis], inner.grain

    def read(self, axis: int, start: int, stop: int) -> Array:
        shape = resized(self.shape, axis, stop - start)
        if axis in self._inner_axes:
            block = self.inner.read(self._inner_axes[axis], start, stop)
        else:
            block = self.inner.load()
        kept = [length if outer in self._inner_axes else 1 for outer, length in enumerate(shape)]
        return np.broadcast_to(block.reshape(kept), shape)


class Staged(Source):
    """A copy in a nameless scratch file, laid out to be read along another axis.

    The source is read once, in pieces along its own axis. Each piece is stored with the new
    axis outermost, so a block costs one read a piece.
    """

    def __init__(self, source: Source, axis: int, folder: Path, entries: int) -> None:
        self.shape, self.dtype, self.fortran = source.shape, source.dtype, source.fortran
        self.axis, self._across = axis, source.axis or 0
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115 - lives as long as self
        self._pieces: list[tuple[int, int, int]] = []
        for start, block in source.blocks(self._across, entries):
            self._pieces.append((start, start + block.shape[self._across], self._file.tell()))
            self._file.write(raw(np.ascontiguousarray(np.moveaxis(block, axis, 0), self.dtype)))
        self._file.flush()

    def read(self, axis: int, start: int, stop: int) -> Array:
        assert axis == self.axis
        block = np.empty(resized(self.shape, axis, stop - start), self.dtype)
        for first, last, offset in self._pieces:
            if axis != self._across:
                target, skipped = block[along(self._across, first, last)], start
            elif first < stop and last > start:
                target = block[along(axis, max(first - start, 0), last - start)]
                skipped = max(start - first, 0)
            else:
                continue
            target = np.moveaxis(target, axis, 0)
            piece = np.empty(target.shape, self.dtype)
            read_into(self._file.fileno(), piece, offset + skipped * piece[0].nbytes)
            target[...] = piece
        return block


def along(axis: int, start: int, stop: int) -> tuple[slice, ...]:
    """The index of a block."""
    return (*[slice(None)] * axis, slice(start, stop))


def block_index(shape: Shape, axis: int, start: int, stop: int) -> Index:
    ranges = [(start, stop) if n == axis else (0, length) for n, length in enumerate(shape)]
    return np.ix_(*(np.arange(*each) for each in ranges))


def on_axis(vector: Array, axis: int, order: int) -> Array:
    """A view that broadcasts against a tensor of that order, along one of its axes."""
    return vector.reshape([-1 if other == axis else 1 for other in range(order)])


def rounded(values: Array, dtype: np.dtype[Any]) -> Array:
    """The nearest values that an integer or boolean type holds."""
    low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    # The largest 64-bit integers round up, out of range, as floats.
    highest = np.nextafter(high, 0) if dtype.itemsize == 8 else high
    return np.clip(np.rint(values, dtype=np.float64), low, highest).astype(dtype)


def box_shape(box: Box) -> Shape:
    return tuple(side.stop - side.start for side in box)


def resized(shape: Shape, axis: int, length: int) -> Shape:
    return (*shape[:axis], length, *shape[axis + 1 :])


def block_ranges(
    shape: Shape, axis: int, start: int = 0, stop: int | None = None, entries: int = BLOCK_ENTRIES
) -> list[tuple[int, int]]:
    """Cut an axis, or part of it, into blocks of about `entries` entries."""
    stop = shape[axis] if stop is None else stop
    step = max(1, entries // max(math.prod(resized(shape, axis, 1)), 1))
    return [(first, min(first + step, stop)) for first in range(start, stop, step)]


def storage_order(order: int, fortran: bool) -> list[int]:
    """The axes from the slowest in storage to the fastest."""
    return list(range(order))[:: -1 if fortran else 1]


def streaming_axis(shape: Shape, fortran: bool) -> int:
    """The slowest axis in storage that is long enough to cut."""
    enough = min(_LONG_ENOUGH, max(shape, default=0))
    return next((n for n in storage_order(len(shape), fortran) if shape[n] >= enough), 0)


def is_tensor(shape: Shape) -> bool:
    """Whether at least two axes are longer than 1, and none is empty."""
    return sum(length > 1 for length in shape) >= 2 and 0 not in shape


def check_limits(shape: Shape, label: str) -> None:
    """Refuse a shape past the stated limits, before anything is allocated."""
    if len(shape) > MAX_ORDER:
        raise InputError(
            f"{label} has {len(shape)} axes, and the limit is {MAX_ORDER}. Merge or drop some."
        )
    if math.prod(shape) > MAX_ENTRIES:
        raise InputError(
            f"{label} claims shape {shape}, past the limit of 2^42 entries. "
            "If the file is damaged, copy it again; otherwise split it."
        )


def raw(array: Array) -> memoryview:
    """The bytes of a C-contiguous array, without a copy."""
    return array.reshape(-1).view(np.uint8).data


def read_into(descriptor: int, array: Array, offset: int) -> None:
    """Fill a C-contiguous array from a file. Threads may share the descriptor."""
    view = raw(array)
    while view:
        count = posix.read_at(descriptor, view, offset)
        if not count:
            raise EOFError("the file ends early")
        view, offset = view[count:], offset + count


def write_from(descriptor: int, array: Array, offset: int) -> None:
    """Write a C-contiguous array into a file. Threads may share the descriptor."""
    view = raw(array)
    while view:
        count = posix.write_at(descriptor, view, offset)
        view, offset = view[count:], offset + count


def nearest_observations(observed: Array, axis: int) -> tuple[Array, Array]:
    """Their indices on each side: -1, or the axis's length, where there is none."""
    length = observed.shape[axis]
    index = on_axis(np.arange(length, dtype=np.int32), axis, observed.ndim)
    before = np.maximum.accumulate(np.where(observed, index, -1), axis)
    backward = np.flip(np.where(observed, index, length), axis)
    return before, np.flip(np.minimum.accumulate(backward, axis), axis)


def distinct(index: Index) -> tuple[Array, Array]:
    """The first item of each distinct entry; and for each item, which of those it is."""
    joint = np.zeros(1, np.int64)
    for at in index:  # numbered afresh at each axis, since the whole grid may pass 2^63 cells
        joint = joint * (at.max() + 1) + at
        _, first, joint = np.unique(joint, return_index=True, return_inverse=True)
    return first, joint


def split_by(groups: Array, count: int) -> list[Array]:
    """For each group from 0 to `count`, the positions of its items."""
    ends = np.cumsum(np.bincount(groups, minlength=count))[:-1]
    return np.split(np.argsort(groups, kind="stable"), ends)
