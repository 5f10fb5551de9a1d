"""What the rivals share: Z as a whole array, and its unfoldings as matrices."""

import math

import numpy as np
from threadpoolctl import threadpool_limits

from tmac_cli.engines.base import ITERATE, Slab
from tmac_cli.engines.layout import square_axes
from tmac_cli.solver.run import Scheme
from tmac_cli.sources import Array, Shape

Axes = tuple[int, ...]


def row_axes(method: str, shape: Shape) -> Axes:
    """The axes along the rows of the one unfolding that a matrix method completes."""
    if method == "matcomp":
        return (max(axis for axis, length in enumerate(shape) if length > 1),)
    return square_axes(shape)


def unfold(tensor: Array, axes: Axes) -> Array:
    """A C-ordered copy, with `axes` along its rows."""
    rows = math.prod(tensor.shape[axis] for axis in axes)
    return np.array(np.moveaxis(tensor, axes, range(len(axes))), order="C").reshape(rows, -1)


def fold(matrix: Array, axes: Axes, shape: Shape) -> Array:
    """The inverse of `unfold`, as a view."""
    moved = [shape[axis] for axis in (*axes, *(a for a in range(len(shape)) if a not in axes))]
    return np.moveaxis(matrix.reshape(moved), range(len(axes)), axes)


class DenseScheme(Scheme):
    @property
    def tensor(self) -> Array:
        """The memory engine's own Z, with the user's axes."""
        engine = self.run.engine
        return engine.layout.outward(engine.read(ITERATE, 0, engine.layout.rows))

    def observed(self) -> Array:
        """Ω as it is now, as booleans with the user's axes."""
        layout = self.run.engine.layout
        flags = np.zeros((layout.rows, layout.columns), bool)

        def mark(slab: Slab) -> None:
            flags[slab.start : slab.stop].reshape(-1)[slab.observed()] = True

        self.run.engine.map_slabs(mark)
        return layout.outward(flags)

    def start(self) -> None:
        # There are no slabs to share out, so BLAS gets the threads. The job restores the setting.
        threadpool_limits(self.run.engine.pool.threads, user_api="blas")
