"""Cutting the tensor into blocks that can be solved apart. The cut depends on the shape alone."""

import math
from dataclasses import dataclass
from itertools import compress, product

import numpy as np

from tmac_cli.core.sources import Array, Box, Index, Shape, box_shape
from tmac_cli.engines.pool import split


@dataclass(frozen=True)
class BlockSettings:
    entries: int = 2**18
    """Large enough that margins cost little, and small enough to bound the memory."""
    least_entries: int = 2**15
    """A small tensor is cut no finer than this in order to share it among the threads."""
    margin: int = 4
    """Around a block, if the gaps are scattered. Less shows seams, and more costs time."""
    wide_margin: int = 16
    """The same if they are wide."""
    large_entries: int = 1_500_000
    """A larger tensor's run takes long, so it gives up a few percent of accuracy for time."""
    trial_entries: int = 300_000
    """An estimator is tried on this much. More judges it better, and costs more."""
    trial_blocks: int = 5
    """The parts that this sample comes in. More spread it better, and their margins cost time."""


BLOCKS = BlockSettings()


@dataclass(frozen=True)
class Block:
    number: int
    inner: Box
    outer: Box
    """With a margin, which is solved too and then dropped, so that no seam shows."""

    @property
    def size(self) -> int:
        """Count the block's own entries, without its margins."""
        return math.prod(box_shape(self.inner))

    @property
    def own(self) -> Box:
        """Return where `inner` lies within `outer`."""
        pairs = zip(self.inner, self.outer, strict=True)
        return tuple(slice(i.start - o.start, i.stop - o.start) for i, o in pairs)

    def locate(self, index: Index) -> tuple[Array, Index]:
        """Return which of some entries lie in `inner`, and where within `outer`."""
        inside = [(at >= s.start) & (at < s.stop) for at, s in zip(index, self.inner, strict=True)]
        chosen = np.flatnonzero(np.logical_and.reduce(inside))
        return chosen, tuple(at[chosen] - s.start for at, s in zip(index, self.outer, strict=True))

    def widened(self, margins: dict[int, int], shape: Shape) -> "Block":
        """Return the block with other margins."""
        sides = ((side, margins.get(n, 0), shape[n]) for n, side in enumerate(self.inner))
        outer = (
            slice(max(0, s.start - margin), min(end, s.stop + margin)) for s, margin, end in sides
        )
        return Block(self.number, self.inner, tuple(outer))


def cut_blocks(
    shape: Shape, margins: dict[int, int], entries: int, within: Box | None = None
) -> list[Block]:
    """Cut a tensor, or a box of it, into blocks of at most about `entries`.

    Each cut goes where its margins cost the least. An axis whose margin is its whole length is
    never cut.
    """
    within = within or whole_box(shape)
    lengths, counts = box_shape(within), [1] * len(shape)

    def room(axis: int) -> float:
        length = lengths[axis] / counts[axis]
        margin = margins.get(axis, 0)
        return length / (margin + 0.5) if length > 1 and margin < shape[axis] else 0

    while np.ceil(np.divide(lengths, counts)).prod() > entries:
        axis = max(range(len(shape)), key=room)
        if not room(axis):
            break
        counts[axis] = min(lengths[axis], counts[axis] + max(1, counts[axis] // 8))
    sides = (split(side.start, side.stop, n) for side, n in zip(within, counts, strict=True))
    boxes = (tuple(slice(*side) for side in each) for each in product(*sides))
    return [Block(number, box, box).widened(margins, shape) for number, box in enumerate(boxes)]


def whole_box(shape: Shape) -> Box:
    """Return the box that holds every entry."""
    return tuple(slice(0, length) for length in shape)


def spread_out(
    blocks: list[Block], index: Index, weights: Array, errors: Array, entries: float
) -> list[Block]:
    """Choose blocks with about `entries` in all, from the easiest to the hardest.

    This is systematic sampling in the order of the blocks' held-out errors, with chances in
    proportion to the weight of the held-out entries that each holds.
    """
    # Two blocks take two threads no longer than one does.
    count = max(2, round(min(entries / blocks[0].size, len(blocks))))
    rows = [block.locate(index)[0] for block in blocks]
    totals = np.array([weights[own].sum() for own in rows])
    if count >= np.count_nonzero(totals):
        return list(compress(blocks, totals))
    squares = np.array([weights[own] @ np.abs(errors[own]) ** 2 for own in rows])
    sizes = np.sqrt(squares / (totals + 1e-300))
    # Rounded, so that every engine makes the same choice.
    sizes = (sizes / (sizes.max() or 1)).round(2)
    order = np.argsort(sizes, kind="stable")
    chances = np.cumsum(totals.round(6)[order])
    chosen = np.searchsorted(chances, (np.arange(count) + 0.5) / count * chances[-1])
    return [blocks[number] for number in np.unique(order[chosen])]


def column_of(index: Index, shape: Shape, rows: int | None) -> Array:
    """Return each entry's column in the table whose rows run along that axis; 0 without one."""
    columns = np.zeros_like(index[0][:1])
    for axis, (at, length) in enumerate(zip(index, shape, strict=True)):
        if rows not in (None, axis):
            columns = columns * length + at
    return columns
