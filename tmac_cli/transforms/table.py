"""A problem as columns: loaded whole, with its rows in order and its columns last."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from tmac_cli.core.axes import Axes, Axis
from tmac_cli.core.columns import Columns
from tmac_cli.core.kinds import Category
from tmac_cli.core.problem import Encoded, Problem
from tmac_cli.core.rows import Rows
from tmac_cli.core.sources import Array, InMemory, is_tensor
from tmac_cli.inference.markers import is_designed
from tmac_cli.transforms.encoding import Encoding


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
    def of(cls, problem: Problem) -> Self:
        columns, schema, values = (
            problem.columns,
            problem.schema,
            problem.load().astype(float, copy=False),
        )
        assert columns
        axes = (n for n in (schema.rows, schema.time, 0, 1) if n is not None and n != columns.axis)
        rows = Rows.of(schema, axis := next(axes), problem.shape[axis])
        wanted = np.isnan(values) & (problem.region.load() if problem.region else True)
        table = cls(problem, columns, rows, values, wanted)
        return replace(table, values=table.arranged(values), wanted=table.arranged(wanted, False))

    @property
    def row_axis(self) -> int:
        """Of `values`."""
        axis = self.columns.axis
        return self.rows.axis - (axis is not None and axis < self.rows.axis)

    @property
    def _has_two_values(self) -> Array:
        """For each column, such as a dose or none. The rarer value is then no outlier."""
        flat = self.values.reshape(-1, self.values.shape[-1])
        low, high = np.fmin.reduce(flat), np.fmax.reduce(flat)
        is_repeated = np.minimum((flat == low).sum(axis=0), (flat == high).sum(axis=0)) > 1
        return is_repeated & ~((flat > low) & (flat < high)).any(axis=0)

    def with_texts(self, texts: list[Array]) -> Self:
        """With more columns after its own, which have nothing to fill."""
        extra = [self.rows.onto_grid(each, np.nan) for each in texts]
        wanted = np.pad(self.wanted, [(0, 0)] * (self.wanted.ndim - 1) + [(0, len(extra))])
        values = np.column_stack([self.values, *extra]) if extra else self.values
        return replace(self, values=values, wanted=wanted)

    def arranged(self, values: Array, blank: Any = np.nan) -> Array:
        """An array of the input's shape, with its rows on the grid and its columns last."""
        values, axis = self.rows.onto_grid(values, blank), self.columns.axis
        return values[..., None] if axis is None else np.moveaxis(values, axis, -1)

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

    def problem(self, encoding: Encoding, scales: Array | float = 1.0) -> Problem:
        """Return what the solver sees, with each value divided by its scale."""
        given, owners, schema = self.given, encoding.owners, self.given.schema
        data = self.for_solver(encoding.encode(self.values / scales))
        wanted = self.for_solver(self.wanted[..., owners])
        axis = len(given.shape) if self.columns.axis is None else self.columns.axis
        truth = None
        if given.truth:
            known = self.arranged(given.truth.load().astype(float))
            blanks = np.full((*known.shape[:-1], self.values.shape[-1] - known.shape[-1]), np.nan)
            known = np.concatenate([known, blanks], -1)
            truth = InMemory(self.for_solver(encoding.encode(known / scales)))
        groups = schema.groups and schema.groups.taken(np.argsort(self.rows.places))
        # A column that places the rows would predict itself, so it is never held out.
        places = given.axes[self.rows.axis].places
        is_place = [bool(places and each.title in places.names) for each in encoding.quantities]
        leaders = np.where(np.take(is_place, owners), -1, encoding.leaders)
        is_setting = list(map(is_designed, np.moveaxis(self.values, -1, 0)))
        is_trusted = ~encoding.is_number | self._has_two_values | is_setting
        encoded = Encoded(axis, leaders, is_trusted[owners], self._has_unseen_label(encoding))
        return Problem(
            InMemory(data, given.data.unstreamable),
            region=None if (wanted | ~np.isnan(data)).all() else InMemory(wanted),
            truth=truth,
            axes=self._axes(axis, encoding),
            encoded=encoded if axis < data.ndim else None,
            schema=replace(schema, stamps=None, groups=groups),
            coordinates=given.coordinates,
        )

    def _has_unseen_label(self, encoding: Encoding) -> bool:
        width = self.values.shape[-1]
        values, wanted = self.values.reshape(-1, width), self.wanted.reshape(-1, width)
        for column, quantity in enumerate(encoding.quantities):
            if quantity.is_filled or not isinstance(quantity.kind, Category):
                continue
            for label in quantity.kind.values:
                rows = values[:, column] == label
                if (wanted[rows].any(axis=0) & np.isnan(values[rows]).all(axis=0)).any():
                    return True
        return False

    def _axes(self, column_axis: int, encoding: Encoding) -> Axes:
        axes, rows = self.given.axes, self.rows
        own = np.where(encoding.owners < len(self.columns.each), encoding.owners, -1)
        titles = [encoding.quantities[n].title for n in encoding.owners]
        places = axes[column_axis].places
        changed = {
            column_axis: Axis(axes[column_axis].name, titles, places=places and places.taken(own))
        }
        if self.given.schema.stamps is not None:
            # A row that the grid adds goes by the label of the last one before it.
            order = np.argsort(rows.places)
            sources = order[np.searchsorted(rows.places[order], np.arange(rows.count), "right") - 1]
            stamps = None if rows.is_even else rows.stamps
            changed[rows.axis] = replace(axes[rows.axis].taken(sources), coordinates=stamps)
        return axes.having(changed)
