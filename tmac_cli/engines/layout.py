"""How the user's tensor is arranged inside: a matrix whose rows run along the cut axis."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from tmac_cli.core.sources import Array, Box, Shape, Source, storage_order, streaming_axis

# BLAS is slow on products with an inner or outer size much below this.
_SHORT_AXIS, _LONG_AXIS = 64, 1024
_FEWEST_ROWS, _LONGEST_ROW = 8, 2**19


@dataclass(frozen=True)
class Unfolding:
    """Where a mode lies in the C-ordered tensor: it is the middle of (before, size, after)."""

    size: int
    after: int
    others: int
    """The number of columns of the unfolding."""
    is_cut: bool

    @property
    def full_rank(self) -> int:
        return min(self.size, self.others)

    @property
    def is_tall(self) -> bool:
        return self.size > self.others

    @property
    def tallness(self) -> float:
        """Rows over columns, if above 1: noise's eigenvalues are this many times its variance."""
        return max(1.0, self.size / self.others)

    def view(self, rows: Array) -> Array:
        """Whole rows (or, for the cut mode, whole columns) as (before, size, after); no copy."""
        return rows[None] if self.is_cut else rows.reshape(-1, self.size, self.after)


@dataclass(frozen=True)
class Layout:
    shape: Shape
    order: tuple[int, ...]
    """The user's axes from the slowest inside to the fastest. Slabs cut the first."""
    square: tuple[int, ...] = ()
    """The last axes of `order`, if they also count as one mode, numbered `len(shape)`."""

    @property
    def cut(self) -> int:
        return self.order[0]

    @property
    def rows(self) -> int:
        return self.shape[self.cut]

    @property
    def inner_shape(self) -> Shape:
        return tuple(self.shape[axis] for axis in self.order)

    @cached_property
    def columns(self) -> int:
        return math.prod(self.shape) // self.rows

    @cached_property
    def unfoldings(self) -> dict[int, Unfolding]:
        """By mode, in the user's order. Axes of length 1 have none."""
        size, lengths = math.prod(self.shape), self.inner_shape
        found = {
            axis: Unfolding(length, math.prod(lengths[place + 1 :]), size // length, place == 0)
            for place, (axis, length) in enumerate(zip(self.order, lengths, strict=True))
            if length > 1
        }
        if self.square:
            merged = math.prod(self.shape[axis] for axis in self.square)
            found[len(self.shape)] = Unfolding(merged, 1, size // merged, is_cut=False)
        return dict(sorted(found.items()))

    def inward(self, block: Array) -> Array:
        """A view of a user's block with its axes in the inner order."""
        return block.transpose(self.order)

    def with_rows(self, box: Box, rows: slice) -> Box:
        """The box with another side along the cut axis."""
        return (*box[: self.cut], rows, *box[self.cut + 1 :])

    def outward(self, rows: Array) -> Array:
        """A view of whole rows with the user's axes."""
        inner = rows.reshape(len(rows), *self.inner_shape[1:])
        return inner.transpose(np.argsort(self.order))


def layout_for_shape(shape: Shape, square: bool = False, rank: int | None = None) -> Layout:
    """A layout that depends on no file, so every format gives the same bits.

    `rank` is the most columns that the longest mode's factor will have, if that is known.
    """
    cut = streaming_axis(shape, fortran=False)
    short, long = sorted((1, *shape))[-2:]
    if long > 4 * shape[cut]:
        cut = shape.index(long)
    # Along short axes alone, products are tiny and slow, so a short axis is cut instead. But each
    # row then yields a whole factor of the long mode, which must be small beside it.
    others = math.prod(shape) // short // long
    is_thin = _FEWEST_ROWS <= short < _SHORT_AXIS and _LONG_AXIS <= long <= _LONGEST_ROW / others
    if is_thin and rank and rank <= min(others, short / 2):
        cut = shape.index(short)
    return _arranged(shape, cut, fortran=False, square=square)


def layout_for_source(source: Source, square: bool = False) -> Layout:
    """A layout whose slabs can be streamed from the source."""
    if source.axis is None:
        return layout_for_shape(source.shape, square)
    return _arranged(source.shape, source.axis, source.fortran, square)


def square_axes(shape: Shape) -> tuple[int, ...]:
    """The axes on the shorter side of the most nearly square unfolding."""
    axes = [axis for axis, length in enumerate(shape) if length > 1]
    size = math.prod(shape)

    def side(group: tuple[int, ...]) -> int:
        return math.prod(shape[axis] for axis in group)

    # Past order 16 there are too many subsets, and leading groups do nearly as well.
    groups = [tuple(axes[:count]) for count in range(1, len(axes))]
    if len(axes) <= 16:
        groups = [group for count in range(1, len(axes)) for group in combinations(axes, count)]
    return max((group for group in groups if side(group) ** 2 <= size), key=side)


def _arranged(shape: Shape, cut: int, fortran: bool, square: bool) -> Layout:
    local = [axis for axis in storage_order(len(shape), fortran) if axis != cut]
    if square:
        group = square_axes(shape)
        # Either side gives the same ranks; the one without the cut axis lies within a slab.
        merged = [axis for axis in local if (axis in group) != (cut in group)]
        others = [axis for axis in local if axis not in merged]
        return Layout(shape, (cut, *others, *merged), tuple(merged))
    if not local:
        return Layout(shape, (cut,))
    longest = max(local, key=lambda axis: shape[axis])
    if shape[local[-1]] < min(shape[longest], max(_SHORT_AXIS, shape[longest] // 4)):
        local.remove(longest)
        local.append(longest)
    return Layout(shape, (cut, *local))
