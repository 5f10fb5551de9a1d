"""Columns as the solver's numbers: rows in order, angles as sine and cosine, and indicators."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tmac_cli.core.kinds import Number
from tmac_cli.core.lines import Neighbours
from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import Array, InMemory, Source
from tmac_cli.transforms.encoding import Encoding
from tmac_cli.transforms.solution import HeldOut, Solution
from tmac_cli.transforms.steady import between_neighbours
from tmac_cli.transforms.table import Table

# These options act on the decoded values, so the solver is not given them.
_ON_THE_WAY_OUT = ("kind", "bounds", "round", "clip", "max_uncertainty", "max_gap", "transform")


@dataclass
class ColumnCoding:
    """It holds the table in memory."""

    table: Table
    encoding: Encoding
    standardize: int | str | None = None
    """The solver's option."""
    keeps_order: bool = False
    """Whether a column that only grows, or only falls, does so in its gaps too."""

    def forward(self, problem: Problem, options: Options) -> tuple[Problem, Options]:
        undone: Any = dict.fromkeys(_ON_THE_WAY_OUT) | {"inside_only": False, "dtype": "float64"}
        undone |= {"uncertainty": options.wants_standard_errors, "standardize": self.standardize}
        return self.table.problem(self.encoding), replace(options, **undone)

    def inverse(self, solution: Solution) -> Solution:
        table, solved = self.table, self.table.from_solver(solution.fills.load())
        held_out = [self.decoded(each) for each in solution.held_out]
        if solution.errors and solution.held_out:
            self._calibrate(self._spread(HeldOut.joined(solution.held_out), "fills"))
        encoding, errors, outliers = self.encoding, None, None
        if solution.errors:
            errors = encoding.standard_errors(solved, table.from_solver(solution.errors.load()))
        if solution.outliers:
            outliers = encoding.any_part(table.from_solver(solution.outliers.load()))
        fills = encoding.decode(solved)
        if self.keeps_order and table.given.schema.is_series:
            steady = between_neighbours(fills, table.values, table.row_axis)
            fills = np.where(encoding.is_number, steady, fills)
        draws = [encoding.decode(table.from_solver(each.load())) for each in solution.draws]
        return Solution(
            self._as_given(fills),
            None if errors is None else self._as_given(errors),
            None if outliers is None else self._as_given(outliers),
            held_out,
            list(map(self._as_given, draws)),
        )

    def decoded(self, held: HeldOut) -> HeldOut:
        """A cell counts if all the numbers that stand for it were held out."""
        table, encoding = self.table, self.encoding
        encoded, weights = self._spread(held, "fills"), self._spread(held, "weights")
        is_held = encoding.any_part(~np.isnan(encoded)) & ~encoding.any_part(np.isnan(encoded))
        firsts = np.minimum([part.start for part in encoding.parts], weights.shape[-1] - 1)
        means = np.broadcast_to(_column_means(table.values), is_held.shape)
        parts = (table.values, encoding.decode(encoded), self._plain_fill(is_held), means)
        index = np.nonzero(table.as_given(is_held))
        fields = (table.as_given(each)[index] for each in (*parts, weights[..., firsts]))
        return HeldOut(index, *fields)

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
        filled = np.where(known := ~np.isnan(encoded), encoded, _column_means(encoded))
        if schema.groups and schema.is_panel:
            groups = schema.groups.taken(np.argsort(table.rows.places))
            filled = Neighbours.within(groups, 0, known).line(filled)
        elif schema.is_series:
            filled = Neighbours.along(known, table.row_axis).line(filled)
        return plain.decode(filled)


def _column_means(values: Array) -> Array:
    """0 for a column with no value."""
    flat = values.reshape(-1, values.shape[-1])
    return np.nansum(flat, axis=0) / np.maximum((~np.isnan(flat)).sum(axis=0), 1)
