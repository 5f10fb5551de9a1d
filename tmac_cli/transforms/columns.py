"""Columns as the solver's numbers: rows in order, angles as sine and cosine, and indicators."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tmac_cli.core.kinds import Number
from tmac_cli.core.lines import Neighbours
from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import Array, InMemory, Source, nearest_observations, on_axis
from tmac_cli.transforms.encoding import Encoding
from tmac_cli.transforms.solution import HeldOut, Solution
from tmac_cli.transforms.table import Table
from tmac_cli.transforms.unit_sizes import scales_of

# These options act on the decoded values, so the solver is not given them.
_ON_THE_WAY_OUT = ("kind", "bounds", "round", "clip", "max_uncertainty", "max_gap", "transform")


@dataclass
class ColumnCoding:
    """It holds the table in memory."""

    table: Table
    encoding: Encoding
    standardize: int | str | None = None
    """The solver's option."""

    @cached_property
    def _scales(self) -> Array | float:
        return scales_of(self.table, self.encoding)

    def spreads(self, across_gaps: bool = False) -> Array:
        """Return each column's RMS about its mean, or of its changes over its own gaps' length.

        It is NaN for a column that is no number, or is constant.
        """
        values = np.moveaxis(self.table.values, self.table.row_axis, 0)
        changes = values - _column_means(values)
        if across_gaps:
            before, after = nearest_observations(values == values, 0)
            lags = _column_means(np.where(values == values, np.nan, after - before)) / 2
            later = on_axis(np.arange(len(values)), 0, values.ndim) + lags.astype(int).clip(1)
            shifted = np.take_along_axis(values, later.clip(max=len(values) - 1), 0)
            changes = np.where(later < len(values), shifted - values, np.nan)
        spreads = np.sqrt(_column_means(np.square(changes, out=changes)))
        return np.where(self.encoding.is_number & (spreads > 0), spreads, np.nan)

    def forward(self, problem: Problem, options: Options) -> tuple[Problem, Options]:
        undone: Any = dict.fromkeys(_ON_THE_WAY_OUT) | {"inside_only": False, "dtype": "float64"}
        undone |= {"uncertainty": options.wants_standard_errors, "standardize": self.standardize}
        return self.table.problem(self.encoding, self._scales), replace(options, **undone)

    def inverse(self, solution: Solution) -> Solution:
        held_out = [self.decoded(each) for each in solution.held_out]
        table, whole = self.table, solution.fills.load()
        if solution.errors and solution.held_out:
            self._calibrate(self._spread(HeldOut.joined(solution.held_out), "fills"))
        encoding, errors, outliers = self.encoding, None, None
        if solution.errors:
            sizes = encoding.standard_errors(
                *map(table.from_solver, (whole, solution.errors.load()))
            )
            errors = self._as_given(sizes * self._scales)
        if solution.outliers:
            outliers = self._as_given(
                encoding.any_part(table.from_solver(solution.outliers.load()))
            )
        draws = solution.with_draws(self._decoded).draws
        return Solution(self._decoded(InMemory(whole)), errors, outliers, held_out, draws)

    def _decoded(self, source: Source) -> Source:
        encoded = self.table.from_solver(source.load())
        return self._as_given(self.encoding.decode(encoded) * self._scales)

    def decoded(self, held: HeldOut) -> HeldOut:
        """A cell counts if all the numbers that stand for it were held out."""
        table, encoding = self.table, self.encoding
        encoded = self._spread(held, "fills")
        is_held = encoding.any_part(~np.isnan(encoded)) & ~encoding.any_part(np.isnan(encoded))
        index = np.nonzero(table.as_given(is_held))

        def taken(values: Array) -> Array:
            return table.as_given(np.broadcast_to(values, is_held.shape))[index]

        # One whole table at a time, since a long table's memory peaks here.
        fills = taken(encoding.decode(encoded)) * taken(np.asarray(self._scales))
        del encoded
        plain, means = taken(self._plain_fill(is_held)), taken(_column_means(table.values))
        firsts = np.minimum([part.start for part in encoding.parts], len(encoding.owners) - 1)
        names = ("weights", "counts", "in_empty_slices")
        shares = (taken(self._spread(held, name)[..., firsts]) for name in names)
        return HeldOut(index, taken(table.values), fills, plain, means, *shares)

    def _as_given(self, values: Array) -> Source:
        return InMemory(self.table.as_given(values))

    def _spread(self, held: HeldOut, name: str) -> Array:
        """One of its arrays as an encoded table, with NaN where nothing was held out."""
        table = self.table
        shape = (*table.values.shape[:-1], len(self.encoding.owners))
        whole = table.for_solver(np.full(shape, np.nan))
        whole[held.index] = getattr(held, name)
        return table.from_solver(whole)

    def _calibrate(self, encoded: Array) -> None:
        """Let each kind learn from its fills at the held-out cells."""
        quantities = []
        for n, each in enumerate(self.encoding.quantities):
            part = self.encoding.parts[n]
            is_held = ~np.isnan(encoded[..., part]).any(axis=-1)
            truth = self.table.values[..., n][is_held]
            kind = each.kind.calibrated(encoded[..., part][is_held], truth)
            quantities.append(replace(each, kind=kind))
        self.encoding = Encoding(quantities)

    def _plain_fill(self, is_held: Array) -> Array:
        """Lines along time, and otherwise the mean: for a category, the commonest value."""
        table, schema = self.table, self.table.given.schema
        pairs = zip(self.encoding.quantities, self.encoding.is_number, strict=True)
        plain = Encoding([replace(q, kind=Number()) if is_number else q for q, is_number in pairs])
        encoded = plain.encode(np.where(is_held, np.nan, table.values))
        known = ~np.isnan(encoded)
        # Only among stations, which measure one quantity, is a whole column held out.
        is_seen = known.reshape(-1, known.shape[-1]).any(axis=0)
        means = np.where(is_seen, _column_means(encoded), _column_means(encoded.reshape(-1, 1)))
        filled = encoded
        np.copyto(filled, means, where=~known)
        if schema.groups and schema.is_panel:
            groups = schema.groups.taken(np.argsort(table.rows.places))
            filled = Neighbours.within(groups, 0, known).line(filled)
        elif schema.is_series:
            filled = Neighbours.along(known, table.row_axis).line(filled)
        decoded = plain.decode(filled)
        is_flag = np.array([each.kind.is_flag for each in plain.quantities])
        return np.rint(decoded, out=decoded, where=is_flag)


def _column_means(values: Array) -> Array:
    """0 for a column with no value."""
    flat = values.reshape(-1, values.shape[-1])
    known = ~np.isnan(flat)
    return flat.sum(axis=0, where=known) / np.maximum(known.sum(axis=0), 1)
