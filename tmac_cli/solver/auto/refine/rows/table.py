"""A block as a matrix of rows × columns, and the way back."""

import numpy as np

from tmac_cli.core.sources import Array, Shape, resized


def as_rows(block: Array, axis: int) -> Array:
    return np.moveaxis(block, axis, 0).reshape(block.shape[axis], -1)


def as_blocks(matrices: list[Array], like: Array, axis: int) -> Array:
    """Candidates × the block."""
    others: Shape = tuple(np.delete(resized(like.shape, axis, 1), axis))
    stacked = np.array(matrices, like.dtype).reshape(len(matrices), -1, *others)
    return np.moveaxis(stacked, 1, axis + 1)


def moments(values: Array, known: Array) -> tuple[Array, Array]:
    """Each column's mean and standard deviation; 1 for the latter where it would be 0."""
    counts = np.maximum(known.sum(axis=0), 1)
    means = (values * known).sum(axis=0, dtype=float) / counts
    spreads = np.sqrt((((values - means) * known) ** 2).sum(axis=0) / counts)
    return means, np.where(spreads > 1e-6 * np.abs(means), spreads, 1)


def interpolated(values: Array, known: Array) -> Array:
    """Straight lines across each column's gaps. A column with no observation stays as it is."""
    lines, rows = values.copy(), np.arange(len(values))
    for column in np.flatnonzero(known.any(axis=0)):
        own = known[:, column]
        lines[~own, column] = np.interp(rows[~own], rows[own], values[own, column])
    return lines
