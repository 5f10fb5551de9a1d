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
from tmac_cli.solver.estimators.estimator import Attempt, Context, Estimator, Piece
from tmac_cli.solver.estimators.rows.cycles import CYCLES
from tmac_cli.solver.estimators.rows.like_rows import LikeRows
from tmac_cli.solver.estimators.smooth_fill import SMOOTH

# Lines are tried along an axis unless its roughness is above this, which is 1 without any order.
_ROUGHEST = 0.9
# The nearest value costs a distance transform, and on more entries the spline does its work.
_MOST_ENTRIES_FOR_NEAREST = 2**16


@dataclass(frozen=True)
class PlainFills(Estimator):
    name = "plain fills"
    lines: list[tuple[int, int]]
    """The axis of each, and its stride: 2 goes by every other entry, as a colour mosaic needs."""
    places: dict[int, Array]
    """The coordinates of the axes whose steps are uneven."""
    means: list[list[int]]
    """The axes over which each mean is taken."""
    nearest: list[int]
    """The axes within which the nearest observation is sought, if it is."""
    reach: dict[int, int]
    rows: int | None
    column_means: Array | None = None
    """In a saved model, since a few new rows would not tell them."""

    @classmethod
    def applies(cls, context: Context) -> bool:
        return True

    @classmethod
    def choose(cls, context: Context, attempt: Attempt) -> Self:
        shape, schema, roughness = context.shape, context.schema, context.fill.roughness
        axes, rows = [n for n, length in enumerate(shape) if length > 1], schema.rows
        lines = []
        for axis in (n for n in axes if n not in schema.unordered):
            found = roughness.get(axis)
            may_be_ordered = not found or found.neighbours < _ROUGHEST * found.anywhere
            is_ordered = axis in context.ordered or axis == schema.time
            if is_ordered or (may_be_ordered and rows in (None, axis)):
                lines.append((axis, 1))
            two_apart = (found and found.two_apart) or math.inf
            if found and two_apart < ORDERED * min(found.neighbours, found.anywhere):
                lines.append((axis, 2))
        means = [[n] for n in axes] + [axes] * (rows is None and len(axes) > 1)
        nearest = [axis for axis, stride in lines if stride == 1]
        is_small = math.prod(shape) <= _MOST_ENTRIES_FOR_NEAREST
        is_sought = rows is None and len(nearest) > 1 and is_small
        return cls(1, lines, context.uneven, means, nearest * is_sought, _reach(context), rows)

    def margins(self, shape: Shape) -> dict[int, int]:
        return self.reach

    def block_entries(self, shape: Shape, most: int) -> int:
        """Records come in at least two blocks, to share among the threads."""
        are_records = self.rows is not None and not self.reach[self.rows]
        return min(most, math.ceil(math.prod(shape) / 2 * 1.02)) if are_records else most

    def candidates(self, count: int) -> list[tuple[str, bool]]:
        # A line is not local: where a fibre is empty, it keeps the fill so far.
        lines = [
            (f"line along axis {n}" + " in steps of 2" * (step > 1), False)
            for n, step in self.lines
        ]
        means = [
            (f"mean along axis {axes[0]}" if len(axes) == 1 else "mean of all", False)
            for axes in self.means
        ]
        return lines + means + [("nearest value", True)] * bool(self.nearest)

    def for_new_data(self, values: Array, known: Array) -> Self:
        means = None if self.rows is None else _mean(values, known, [self.rows])
        return replace(self, places={}, column_means=means)

    def predict(self, piece: Piece) -> Array:
        values, known = piece.values, piece.known
        fills = np.zeros((len(self.candidates(0)), *values.shape), values.dtype)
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


def _reach(context: Context) -> dict[int, int]:
    """These margins also cut the blocks of the estimators that are stacked with the plain fills."""
    shape, rows = context.shape, context.schema.rows
    if rows is None:
        return dict.fromkeys(context.ordered, SMOOTH.margin)
    whole = dict(enumerate(shape)) if LikeRows.applies(context) else {}
    is_ordered = rows in context.ordered
    along_rows = CYCLES.margin if context.is_series else SMOOTH.margin * is_ordered
    return whole | {rows: shape[rows] if context.schema.groups else along_rows}
