"""Straight lines across gaps: along an axis, or within each group of a table's rows."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tmac_cli.core.schema import Groups
from tmac_cli.core.sources import Array, nearest_observations, on_axis


@dataclass(frozen=True)
class Neighbours:
    """For each entry: the nearest other observed entries along an axis, on both sides.

    An observed entry is not its own neighbour, so a line there is a leave-one-out prediction.
    """

    axis: int
    before: Array
    after: Array
    """Indices. With a neighbour on one side only, both are that one; with none, the entry's own."""
    share: Array
    """Of the way from the first to the second."""

    @classmethod
    def along(
        cls, known: Array, axis: int, places: Array | None = None, groups: Array | None = None
    ) -> Self:
        """`places` are the coordinates. `groups` number runs of indices that no line may leave."""
        length = known.shape[axis]
        own = on_axis(np.arange(length, dtype=np.int32), axis, known.ndim)
        before, after = nearest_observations(known, axis)
        before, after = np.roll(before, 1, axis), np.roll(after, -1, axis)
        has_before, has_after = (before >= 0) & (own > 0), (after < length) & (own < length - 1)
        if groups is not None:
            has_before &= groups.take(before, mode="clip") == groups[own]
            has_after &= groups.take(after, mode="clip") == groups[own]
        before = np.where(has_before, before, np.where(has_after, after, own))
        after = np.where(has_after, after, before)
        first, here, last = (at if places is None else places[at] for at in (before, own, after))
        span = (last - first).astype(np.float32 if places is None else float)
        share = (here - first).astype(span.dtype) / np.where(span, span, np.inf)
        return cls(axis, before, after, share)

    @classmethod
    def within(cls, groups: Groups, way: int, known: Array) -> Self:
        """Along time, within the groups of one way. `known` is rows × columns, in any order."""
        order = np.lexsort((groups.times, groups.codes[way]))
        found = cls.along(known[order], 0, groups.times[order], groups.codes[way][order])
        back = np.argsort(order)
        return cls(0, order[found.before][back], order[found.after][back], found.share[back])

    def line(self, values: Array) -> Array:
        """An entry with no neighbour keeps its value."""
        first = np.take_along_axis(values, self.before, self.axis)
        last = np.take_along_axis(values, self.after, self.axis)
        return (first + self.share * (last - first)).astype(values.dtype, copy=False)
