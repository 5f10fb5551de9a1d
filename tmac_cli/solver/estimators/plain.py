"""The fills that a person would try first.

They are candidates in every run, and need little data.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tmac_cli.core.lines import Neighbours
from tmac_cli.core.sources import Array, Shape
from tmac_cli.inference.order import ORDERED
from tmac_cli.solver.estimators.estimator import Data, Estimator, Judge, Piece
from tmac_cli.solver.estimators.rows.cycles import CYCLES
from tmac_cli.solver.estimators.rows.like_rows import LikeRows

# The nearest value costs a distance transform, and on more entries the spline does its work.
_MOST_ENTRIES_FOR_NEAREST = 2**16


@dataclass(frozen=True)
class PlainFills(Estimator):
    name = "plain fills"
    stored_as = "rounds lines places means nearest reach rows column_means"

    lines: list[tuple[int, int]]
    """The axis of each, and its stride: 2 goes by every other entry, as a colour mosaic needs."""
    places: dict[int, Array]
    """The coordinates of the axes whose steps are uneven."""
    means: list[list[int]]
    """The axes over which each mean is taken."""
    nearest: list[int]
    """The axes within which the nearest observation is sought, if it is."""
    reach: dict[int, int]
    """The margins."""
    rows: int | None
    column_means: Array | None = None
    """In a saved model, since a few new rows would not tell them."""

    @classmethod
    def applies(cls, data: Data) -> bool:
        """Accept any data."""
        return True

    @classmethod
    def choose(cls, data: Data, judge: Judge) -> Self:
        """List a line along each axis that may be ordered, the means, and the nearest value."""
        schema, rows = data.schema, data.schema.rows
        lines = [(axis, 1) for axis in schema.maybe_ordered]
        for axis, found in data.roughness.items():
            is_mosaic = (found.two_apart or math.inf) < ORDERED * min(
                found.neighbours, found.anywhere
            )
            lines += [(axis, 2)] * (is_mosaic and axis not in schema.unordered)
        axes = [n for n, length in enumerate(data.shape) if length > 1]
        means = [[n] for n in axes] + [axes] * (rows is None and len(axes) > 1)
        nearest = list(schema.maybe_ordered)
        is_sought = rows is None and len(nearest) > 1 and data.size <= _MOST_ENTRIES_FOR_NEAREST
        return cls(
            1, lines, data.uneven, means, nearest * is_sought, reach_in(data, data.reach), rows
        )

    def margins(self, shape: Shape) -> dict[int, int]:
        """Ask to see as far as the gaps reach."""
        return self.reach

    def names(self, count: int) -> list[str]:
        """Name each line and mean by its axis."""
        lines = [f"line along axis {n}" + " in steps of 2" * (step > 1) for n, step in self.lines]
        means = [f"mean along axis {n[0]}" if len(n) == 1 else "mean of all" for n in self.means]
        return lines + means + ["nearest value"] * bool(self.nearest)

    def for_new_data(self, data: Data) -> Self:
        """Keep each column's mean, since a few new rows cannot give it."""
        whole = data.whole()
        means = None if self.rows is None else _mean(whole.values, whole.known, [self.rows])
        return replace(self, places={}, column_means=means)

    def predict(self, piece: Piece) -> Array:
        """Fill by linear interpolation, by the means of observations, and by the nearest one."""
        values, known = piece.values, piece.known
        fills = np.zeros((len(self.names(0)), *values.shape), values.dtype)
        for number, (axis, stride) in enumerate(self.lines):
            if number in piece.unused:
                continue
            places = self.places[axis][piece.box[axis]] if axis in self.places else None
            for first in range(min(stride, values.shape[axis])):
                own = (*[slice(None)] * axis, slice(first, None, stride))
                at = None if places is None else places[own[-1]]
                fills[number][own] = Neighbours.along(known[own], axis, at).line(values[own])
        for fill, axes in zip(fills[len(self.lines) :], self.means, strict=False):
            is_saved = self.column_means is not None and axes == [self.rows]
            fill[...] = self.column_means if is_saved else _mean(values, known, axes)
        if self.nearest:
            fills[-1] = _nearest(values, known, self.nearest)
        return fills


def _mean(values: Array, known: Array, axes: list[int]) -> Array:
    """Of the observations. Where there is none, that of the fill so far."""
    counts = known.sum(tuple(axes), keepdims=True)
    sums = (values * known).sum(tuple(axes), keepdims=True)
    return np.where(counts, sums / np.maximum(counts, 1), values.mean(tuple(axes), keepdims=True))


def _nearest(values: Array, known: Array, axes: list[int]) -> Array:
    from scipy.ndimage import distance_transform_edt

    if not known.any():
        return values
    steps = [1 if n in axes else max(values.shape) for n in range(values.ndim)]
    index = distance_transform_edt(~known, steps, return_distances=False, return_indices=True)
    return values[tuple(index)]


def reach_in(data: Data, margin: int) -> dict[int, int]:
    """Return margins that suit most estimators: `margin` on a grid, and whole rows in a table."""
    rows = data.schema.rows
    if rows is None:
        return dict.fromkeys(data.ordered, margin)
    whole = dict(enumerate(data.shape)) if LikeRows.applies(data) else {}
    along_rows = CYCLES.margin if data.schema.is_series else margin * (rows in data.ordered)
    return whole | {rows: along_rows}
