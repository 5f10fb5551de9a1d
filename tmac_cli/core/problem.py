"""A completion problem: the data, and which of its entries count as observed."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from tmac_cli.core.axes import Axes
from tmac_cli.core.columns import Columns
from tmac_cli.core.parsing import assignment, is_numeral
from tmac_cli.core.places import Places
from tmac_cli.core.schema import Schema
from tmac_cli.core.sizes import format_shape
from tmac_cli.core.sources import (
    Array,
    Index,
    Shape,
    Source,
    block_index,
    block_ranges,
    check_limits,
    is_tensor,
)
from tmac_cli.errors import InputError, OptionError


@dataclass(frozen=True)
class Encoded:
    """What the solver must know of columns that were encoded for it as numbers."""

    axis: int
    leaders: Array
    """For each slice, the one that it is held out with, as a cosine is with its sine; -1 if it
    only informs the others and is never held out."""
    is_trusted: Array
    """For each slice, whether it can hold no outlier, as an indicator cannot."""
    has_unseen_label: bool = False
    """Whether a label, such as a nation, has gaps in a column and no observation there."""


@dataclass(frozen=True)
class Coordinates:
    """Where the items of a list lie in a grid that may be far too large to hold."""

    index: Index
    shape: Shape
    keeps_slices: bool = False
    """Whether the slices that hold no item are solved too, as factors need a row for each."""

    @cached_property
    def solved(self) -> "Coordinates":
        """Without the slices that hold no item, so that the cost follows the count of items."""
        if self.keeps_slices:
            return self
        index = tuple(np.unique(at, return_inverse=True)[1] for at in self.index)
        return Coordinates(index, tuple(int(at.max()) + 1 for at in index), keeps_slices=True)


@dataclass(frozen=True)
class Problem:
    """Sources of one shape. `mask` is true on Ω, and `region` where gaps are to be filled."""

    data: Source
    mask: Source | None = None
    missing_values: tuple[float, ...] = ()
    region: Source | None = None
    truth: Source | None = None
    valid_range: tuple[float, float] = (-math.inf, math.inf)
    """As the file declares it."""
    axes: Axes = field(default_factory=Axes)
    unit: str = ""
    columns: Columns | None = None
    column_markers: dict[int, list[float]] = field(default_factory=dict)
    """Missing values for single columns, by their index."""
    encoded: Encoded | None = None
    name: str = ""
    """Of the variable, in its file."""
    schema: Schema = field(default_factory=Schema)
    coordinates: Coordinates | None = None
    """For a list of entries. The data is then a vector, with an item for each."""
    symmetry: int = 0
    """1 if the file states that the matrix equals its transpose, and −1 if it is skew."""

    @property
    def shape(self) -> Shape:
        return self.data.shape

    def in_grid(self, place: tuple[int, ...]) -> tuple[int, ...]:
        """Return the indices by which the user knows an entry: for a list, those in its grid."""
        if not self.coordinates:
            return place
        return tuple(int(at[place[0]]) for at in self.coordinates.index)

    @property
    def cell_bounds(self) -> tuple[Array, Array] | None:
        return self.columns.cell_bounds if self.columns else None

    @property
    def stations(self) -> int | None:
        """The axis of a network's stations. Records that have places are samples, not stations."""
        axis, is_wide = self.axes.placed, self.encoded or (self.columns and self.columns.is_wide)
        are_records = is_wide and axis == self.schema.rows
        return None if are_records or not is_tensor(self.shape) else axis

    @property
    def column_places(self) -> Places | None:
        """Where each column is, if the columns are the stations of a network."""
        axis = self.columns.axis if self.columns else None
        return None if axis is None else self.axes[axis].places

    @property
    def sources(self) -> list[Source]:
        return [source for source in (self.data, self.mask, self.region, self.truth) if source]

    def with_sources(self, change: Callable[[Source], Source]) -> "Problem":
        """The same problem with each source replaced."""
        return replace(
            self,
            data=change(self.data),
            mask=self.mask and change(self.mask),
            region=self.region and change(self.region),
            truth=self.truth and change(self.truth),
        )

    def with_markers(self, given: tuple[float | str, ...], may_be_text: bool) -> "Problem":
        """With each --missing-value. A table has dealt with those that are text."""
        texts = [each for each in given if isinstance(each, str)]
        if not may_be_text and (words := [t for t in texts if not is_numeral(assignment(t)[1])]):
            raise OptionError(
                f"--missing-value {words[0]} is text, which only a table can hold. Give a number."
            )
        found = (self.columns or Columns(None, [])).assigned("missing_value", texts)
        numerals = {n: [float(t) for t in own if is_numeral(t)] for n, own in found.items()}
        by_column = {n: own or [math.nan] for n, own in numerals.items()}
        numbers = tuple(each for each in given if not isinstance(each, str))
        return replace(self, missing_values=numbers, column_markers=by_column)

    def with_columns_along(self, axis: int | str | None, kind: str | None = None) -> "Problem":
        """An array's columns are the slices of the standardized axis, or else all of it is one."""
        if self.columns:
            return self
        # One entry has no spread, so a vector is one column whatever the axis.
        if not isinstance(axis, int) or axis >= len(self.shape) or not is_tensor(self.shape):
            return replace(self, columns=Columns.of_array(None, [""], kind, self.unit))
        names = (self.axes[axis].label(at) for at in range(self.shape[axis]))
        return replace(self, columns=Columns.of_array(axis, names, kind, self.unit))

    def read(self, axis: int, start: int, stop: int) -> tuple[Array, Array]:
        """A block's values, and where they are observed."""
        values = self.data.read(axis, start, stop)
        observed = self.usable(values)
        if self.columns and self.column_markers:
            index = block_index(self.shape, axis, start, stop)[self.columns.axis or 0]
            for column, markers in self.column_markers.items():
                is_own = self.columns.axis is None or index == column
                observed &= ~(is_own & np.logical_or.reduce([values == each for each in markers]))
        if self.mask:
            observed &= self.mask.read(axis, start, stop)
        return values, observed

    def blocks(self) -> Iterator[tuple[Array, Array]]:
        """Each block as `read` gives it, along the axis that is cheap to read."""
        cut = self.data.axis or 0
        return (self.read(cut, *rows) for rows in block_ranges(self.shape, cut))

    def load(self) -> Array:
        """All the values, with NaN in the gaps."""
        cut = self.data.axis or 0
        values, observed = self.read(cut, 0, self.shape[cut])
        return np.where(observed, values, np.nan)

    def usable(self, values: Array) -> Array:
        """Where values are neither NaN nor one of the missing values."""
        usable = values == values
        for missing in self.missing_values:
            # A Python float compares in the array's precision, so 1e20 matches float32(1e20).
            with np.errstate(over="ignore"):
                usable &= values != missing
        return usable


def check_tensor(shape: Shape, label: str) -> None:
    """Refuse a shape that cannot be completed."""
    check_limits(shape, label)
    if 0 in shape or max(shape, default=1) == 1:
        raise InputError(
            f"{label} {f'is empty ({format_shape(shape)})' if 0 in shape else 'is a scalar'}. "
            "Completion needs an axis longer than 1: choose another array."
        )


def wide_dtype(dtype: np.dtype[np.generic]) -> np.dtype[np.generic]:
    """Double precision, real or complex to match."""
    return np.dtype(np.complex128 if dtype.kind == "c" else np.float64)
