"""What the rivals share: Z as a whole array, and its unfoldings as matrices."""

import math

import numpy as np
from threadpoolctl import threadpool_limits

from tmac_cli.core.options import Options
from tmac_cli.core.sources import Array, Shape
from tmac_cli.engines.base import ITERATE, OMEGA
from tmac_cli.engines.layout import square_axes
from tmac_cli.solver.fitting.stage import Needs, NoState, Stage

Axes = tuple[int, ...]


def row_axes(method: str, shape: Shape) -> Axes:
    """Return the axes along the rows of the one unfolding that a matrix method completes."""
    if method == "matcomp":
        return (max(axis for axis, length in enumerate(shape) if length > 1),)
    return square_axes(shape)


def unfold(tensor: Array, axes: Axes) -> Array:
    """Return a C-ordered copy, with `axes` along its rows."""
    rows = math.prod(tensor.shape[axis] for axis in axes)
    return np.array(np.moveaxis(tensor, axes, range(len(axes))), order="C").reshape(rows, -1)


def fold(matrix: Array, axes: Axes, shape: Shape) -> Array:
    """Return the inverse of `unfold`, as a view."""
    moved = [shape[axis] for axis in (*axes, *(a for a in range(len(shape)) if a not in axes))]
    return np.moveaxis(matrix.reshape(moved), range(len(axes)), axes)


class DenseScheme(Stage[NoState]):
    name = "rival"
    state_type = NoState

    @classmethod
    def needs(cls, options: Options) -> Needs:
        """Ask for room for six whole arrays in memory."""
        return Needs(whole_arrays=6)

    @property
    def tensor(self) -> Array:
        """Return the memory engine's own Z, with the user's axes."""
        engine = self.run.engine
        return engine.layout.outward(engine.read(ITERATE, 0, engine.layout.rows))

    def observed(self) -> Array:
        """Return Ω as it is now, as booleans with the user's axes."""
        engine = self.run.engine
        return engine.layout.outward(engine.read(OMEGA, 0, engine.layout.rows).copy())

    def slopes(self) -> Array | None:
        """Return `Scaling.tile_slopes` for all of Z, with the user's axes."""
        engine = self.run.engine
        whole = engine.read(ITERATE, 0, engine.layout.rows)
        found = self.run.scaling.tile_slopes(whole, engine.layout, 0)
        return None if found is None else engine.layout.outward(found)

    def start(self) -> bool:
        """Hand the threads to BLAS."""
        # There are no slabs to share out, so BLAS gets the threads. The job restores the setting.
        threadpool_limits(self.run.engine.pool.threads, user_api="blas")
        return True
