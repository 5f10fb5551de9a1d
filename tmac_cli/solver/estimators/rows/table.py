"""A block as a matrix of rows × columns, and the way back."""

from functools import partial

import numpy as np

from tmac_cli.core.lines import Neighbours
from tmac_cli.core.sources import Array, Shape, resized
from tmac_cli.solver.base.blocks import BLOCKS, Block, cut_blocks
from tmac_cli.solver.estimators.estimator import Data, Piece

NO_SPREAD = 1e-6
"""In the solver's units, a column that varies less than this is constant but for rounding."""


def as_rows(block: Array, axis: int) -> Array:
    """Return a block as a matrix whose rows run along one axis."""
    return np.moveaxis(block, axis, 0).reshape(block.shape[axis], -1)


def as_blocks(matrices: list[Array], like: Array, axis: int) -> Array:
    """Undo `as_rows` for several matrices, and return them as candidates × the block."""
    others: Shape = tuple(np.delete(resized(like.shape, axis, 1), axis))
    stacked = np.array(matrices, like.dtype).reshape(len(matrices), -1, *others)
    return np.moveaxis(stacked, 1, axis + 1)


def moments(values: Array, known: Array) -> tuple[Array, Array]:
    """Return each column's mean and standard deviation; 1 for the latter in a constant column."""
    counts = np.maximum(known.sum(axis=0), 1)
    means = (values * known).sum(axis=0, dtype=float) / counts
    spreads = np.sqrt((((values - means) * known) ** 2).sum(axis=0) / counts)
    return means, np.where(spreads > NO_SPREAD * np.maximum(np.abs(means), 1), spreads, 1)


def interpolated(values: Array, known: Array) -> Array:
    """Draw straight lines across each column's gaps. A column with no observation stays."""
    return np.where(known, values, Neighbours.along(known, 0).line(values))


def sampled_rows(data: Data, most: int, axis: int) -> tuple[Array, Array]:
    """Return rows at even steps, and which of their entries are observed."""
    shape = data.shape
    whole_rows = {n: length for n, length in enumerate(shape) if n != axis}
    blocks = cut_blocks(shape, whole_rows, BLOCKS.entries)
    count = min(most, shape[axis])
    chosen = np.arange(count) * shape[axis] // count
    parts = data.map(partial(_rows_of, axis, chosen), blocks)
    rows, known = map(np.concatenate, zip(*parts, strict=True))
    return rows, known


def _rows_of(axis: int, chosen: Array, piece: Piece, block: Block) -> list[Array]:
    side = block.inner[axis]
    own = chosen[(chosen >= side.start) & (chosen < side.stop)] - side.start
    return [as_rows(each, axis)[own] for each in (piece.values, piece.known)]
