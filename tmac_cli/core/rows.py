"""A table's rows in order: a series on an even grid, and a panel unit by unit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from tmac_cli.core.schema import Schema
from tmac_cli.core.sources import Array, resized
from tmac_cli.core.timeline import timeline

# The empty rows that stand for a break, so that nothing is carried across it.
_BREAK_SHARE, _LONGEST_BREAK = 0.1, 500


@dataclass(frozen=True)
class Rows:
    axis: int
    places: Array
    """Where each of the file's rows lies on the grid."""
    stamps: Array | None = None
    """Of the grid, if the rows are a series."""
    is_even: bool = True
    absent: int = 0

    @classmethod
    def of(cls, schema: Schema, axis: int, count: int) -> Self:
        if schema.groups and schema.is_panel:
            return cls(axis, np.argsort(np.lexsort((schema.groups.times, schema.groups.codes[0]))))
        if (stamps := schema.stamps) is None:
            return cls(axis, np.arange(count))
        line = timeline(stamps)
        if len(np.unique(line.places)) < len(np.unique(stamps)):  # two would collide
            line = timeline(stamps, may_snap=False)
        repeats = np.bincount(line.places, minlength=len(line.stamps))
        # A repeated stamp, as when the clocks go back, gets a row of its own.
        heights = np.maximum(repeats, 1)
        heights[line.breaks - 1] += min(int(_BREAK_SHARE * count), _LONGEST_BREAK)
        order, places = np.argsort(line.places, kind="stable"), np.empty(count, np.intp)
        offsets = (np.cumsum(heights) - heights) - (np.cumsum(repeats) - repeats)
        places[order] = np.arange(count) + offsets[line.places[order]]
        absent = int(np.count_nonzero(repeats == 0))
        return cls(axis, places, line.stamps.repeat(heights), line.is_even, absent)

    @property
    def count(self) -> int:
        return len(self.places if self.stamps is None else self.stamps)

    @cached_property
    def _is_as_given(self) -> bool:
        """If so, arrays are passed on and not copied."""
        return np.array_equal(self.places, np.arange(self.count))

    def onto_grid(self, values: Array, blank: Any) -> Array:
        if self._is_as_given:
            return values
        gridded = np.full(resized(values.shape, self.axis, self.count), blank, values.dtype)
        np.moveaxis(gridded, self.axis, 0)[self.places] = np.moveaxis(values, self.axis, 0)
        return gridded

    def off_grid(self, gridded: Array) -> Array:
        return gridded if self._is_as_given else gridded.take(self.places, self.axis)
