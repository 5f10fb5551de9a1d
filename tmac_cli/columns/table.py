"""A problem as columns: loaded whole, with its rows in time order and its columns last."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tmac_cli.columns.encoding import Encoding
from tmac_cli.columns.leaving import left_empty
from tmac_cli.columns.rows import Rows
from tmac_cli.core.axes import Axes
from tmac_cli.core.columns import Columns
from tmac_cli.core.options import Options
from tmac_cli.core.problem import Encoded, Problem
from tmac_cli.core.sources import Array, InMemory, is_tensor

# Neighbours of a series differ by less than this share of what any two rows do, in mean square.
_ORDERED, _FEWEST_PAIRS = 0.5, 20


@dataclass(frozen=True)
class Table:
    given: Problem
    columns: Columns
    rows: Rows
    values: Array
    """NaN in the gaps."""
    wanted: Array
    """The gaps that are to be filled."""

    @classmethod
    def of(cls, problem: Problem, options: Options) -> Self:
        columns, cut = problem.columns, problem.data.axis or 0
        assert columns
        values, observed = problem.read(cut, 0, problem.shape[cut])
        row_axis = columns.row_axis if columns.are_named else problem.axes.time_axis
        axis = (
            next(n for n in (row_axis, problem.long_axis, 0, 1) if n not in (None, columns.axis))
            or 0
        )
        stamps = problem.axes.coordinates.get(axis) if columns.is_timed else None
        rows = Rows.of(axis, problem.shape[axis], stamps)
        wanted = ~observed & problem.region.load() if problem.region else ~observed
        values = rows.onto_grid(np.where(observed, values, np.nan).astype(float), np.nan)
        wanted = rows.onto_grid(wanted, False)
        if options.max_gap is not None or options.inside_only:
            axes = (
                problem.axes
                if rows.stamps is None
                else replace(problem.axes, coordinates={axis: rows.stamps})
            )
            is_series = axis in (columns.row_axis, problem.long_axis)
            along = axis if is_series else row_axis
            wanted &= ~left_empty(
                values == values, options, along, axes.in_seconds(axis), is_series
            )
        table = cls(problem, columns, rows, values, wanted)
        return replace(table, values=table.columns_last(values), wanted=table.columns_last(wanted))

    @property
    def row_axis(self) -> int:
        """Of `values`."""
        axis = self.columns.axis
        return self.rows.axis - (axis is not None and axis < self.rows.axis)

    @property
    def holds_records(self) -> bool:
        """Whether it is a table with no time."""
        is_dated = (
            self.given.axes.in_seconds(self.rows.axis) is not None and not self.columns.is_timed
        )
        return (
            self.columns.are_named
            and self.values.ndim == 2
            and self.rows.stamps is None
            and not is_dated
        )

    @property
    def is_series(self) -> bool:
        """Whether the rows have times or, in some column, resemble their neighbours."""
        rows = np.moveaxis(self.values, self.row_axis, 0).reshape(self.rows.count, -1)
        pairs = np.isfinite(steps := np.diff(rows, axis=0))
        if self.rows.stamps is not None or not (judged := pairs.sum(axis=0) >= _FEWEST_PAIRS).any():
            return self.rows.stamps is not None
        near = np.nanmean(steps[:, judged] ** 2, axis=0)
        anywhere = 2 * np.nanvar(rows[:, judged], axis=0)
        return bool((near < _ORDERED * anywhere).any())

    def spreads(self, encoding: Encoding) -> dict[str, float]:
        """By name, the standard deviation of each column of numbers."""
        numbers = np.flatnonzero(encoding.is_number)
        return {
            encoding.quantities[n].title: float(np.nanstd(self.values[..., n])) for n in numbers
        }

    def with_texts(self, texts: list[Array]) -> Self:
        """With more columns after its own, which have nothing to fill."""
        extra = [self.rows.onto_grid(each, np.nan) for each in texts]
        wanted = np.pad(self.wanted, [(0, 0)] * (self.wanted.ndim - 1) + [(0, len(extra))])
        return (
            replace(self, values=np.column_stack([self.values, *extra]), wanted=wanted)
            if extra
            else self
        )

    def columns_last(self, values: Array) -> Array:
        return (
            values[..., None]
            if self.columns.axis is None
            else np.moveaxis(values, self.columns.axis, -1)
        )

    def as_given(self, values: Array) -> Array:
        """In the file's own rows, columns and order of axes."""
        own, axis = values[..., : len(self.columns.each)], self.columns.axis
        return self.rows.off_grid(own[..., 0] if axis is None else np.moveaxis(own, -1, axis))

    def for_solver(self, encoded: Array) -> Array:
        """With the user's order of axes, so that options for each mode keep their meaning."""
        if self.columns.axis is not None:
            return np.ascontiguousarray(np.moveaxis(encoded, -1, self.columns.axis))
        return encoded[..., 0] if encoded.shape[-1] == 1 and is_tensor(encoded.shape) else encoded

    def from_solver(self, values: Array) -> Array:
        if self.columns.axis is not None:
            return np.moveaxis(values, self.columns.axis, -1)
        return values.reshape(*self.values.shape[:-1], -1)

    def problem(self, encoding: Encoding) -> Problem:
        """What the solver sees."""
        given, owners = self.given, encoding.owners
        data = self.for_solver(encoding.encode(self.values))
        wanted = self.for_solver(self.wanted[..., owners])
        axis = len(given.shape) if self.columns.axis is None else self.columns.axis
        row_axis = (
            self.rows.axis
            if self.columns.row_axis is not None or not is_tensor(given.shape)
            else None
        )
        encoded = Encoded(
            axis,
            encoding.leaders,
            ~encoding.is_number[owners],
            row_axis,
            row_axis is not None and self.is_series,
        )
        truth = None
        if given.truth:
            known = self.columns_last(self.rows.onto_grid(given.truth.load().astype(float), np.nan))
            blanks = np.full((*known.shape[:-1], self.values.shape[-1] - known.shape[-1]), np.nan)
            truth = InMemory(self.for_solver(encoding.encode(np.concatenate([known, blanks], -1))))
        return Problem(
            InMemory(data, given.data.unstreamable),
            region=None if (wanted | (data == data)).all() else InMemory(wanted),
            truth=truth,
            axes=self._axes(axis, [encoding.quantities[n].title for n in owners]),
            encoded=encoded if axis < data.ndim else None,
        )

    def _axes(self, column_axis: int, titles: list[str]) -> Axes:
        axes, rows = self.given.axes, self.rows
        labels = axes.labels | {column_axis: titles}
        coordinates = {n: at for n, at in axes.coordinates.items() if n != column_axis}
        if rows.stamps is not None:
            coordinates.pop(rows.axis)
            coordinates |= {} if rows.is_even else {rows.axis: rows.stamps}
            own = np.array(
                axes.labels.get(rows.axis, np.arange(len(rows.places)).astype(str)), object
            )
            labels[rows.axis] = replace(rows, axis=0).onto_grid(own, "").tolist()
        return Axes(axes.names, labels, coordinates)
