"""The rules in a job: found once the gaps are filled, and imposed on all that is made of them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from tmac_cli.core.columns import Column
from tmac_cli.core.imposing import Cells
from tmac_cli.core.kinds import Number
from tmac_cli.core.problem import Problem
from tmac_cli.core.rules import Rules
from tmac_cli.core.schema import Quantity, Schema
from tmac_cli.core.sources import Array, InMemory, Source, block_index, is_tensor
from tmac_cli.inference.rules import rules_of
from tmac_cli.pipeline.finishing import Limits
from tmac_cli.transforms.solution import HeldOut, Solution
from tmac_cli.transforms.table import Table

# A rule that may be a mere likeness is dropped if the held-out misses grow by so many deviations.
_DEVIATIONS = 2
# The real gaps were filled with the held-out cells in view, so those must learn nothing from them.
_UNKNOWN = 1e6
_MOST_ENTRIES = 2**20


@dataclass(frozen=True)
class Ruled:
    """The columns of a table that rules can speak of, as rows × columns, a series at a time."""

    table: Table
    columns: Array
    """Their places in the table."""
    is_turned: Array
    """For each, whether its 0 and 1 stand for the opposite of what a saved model's did."""
    is_number: Array

    @classmethod
    def of(
        cls, given: Problem, solution: Solution, quantities: list[Quantity], replaces: bool
    ) -> Self | None:
        """See the data as a table of columns, if it is one.

        `quantities` are those of the input's columns, if it was solved as columns. Without any, a
        plain matrix is still a table if it is long and small enough to hold.
        """
        schema, columns = given.schema, given.columns
        is_matrix = len(given.shape) == 2 and schema.rows is not None and is_tensor(given.shape)
        if given.coordinates or given.data.dtype.kind == "c":
            return None
        if is_matrix and not (columns and columns.are_named) and given.data.size <= _MOST_ENTRIES:
            given = replace(given, columns=None).with_columns_along(1 - (schema.rows or 0))
            if not (
                quantities and columns and given.columns and columns.axis == given.columns.axis
            ):
                plain = Quantity(Column("", 0), Number())
                quantities = (quantities[:1] or [plain]) * min(given.shape)
        if not quantities:
            return None
        table = Table.of(given)
        if replaces and solution.outliers:
            is_replaced = table.arranged(solution.outliers.load(), False)
            table = replace(table, values=np.where(is_replaced, np.nan, table.values))
        kinds = {n: each.kind for n, each in enumerate(quantities) if each.is_filled}
        kinds = {n: each for n, each in kinds.items() if isinstance(each, Number) or each.is_flag}
        is_number = np.array([isinstance(each, Number) for each in kinds.values()], bool)
        is_turned = np.array(
            [each.is_flag and each.encode(np.zeros(1)).any() for each in kinds.values()]
        )
        return cls(table, np.array([*kinds]), is_turned, is_number) if kinds else None

    @property
    def names(self) -> list[str]:
        """Return the columns' names. Those of an array go by their numbers."""
        columns = self.table.columns
        names = (columns.each[n].name or "the data" for n in self.columns)
        return [f"column {name}" if name.isdigit() else name for name in names]

    def as_in(self, names: list[str]) -> Self | None:
        """Return it with the columns of a saved model's rules: by name, or else by position."""
        own = {name: n for n, name in enumerate(self.names)}
        if len(own) < len(names) or not own.keys() >= {*names}:
            return self if len(self.columns) == len(names) else None
        order = [own[name] for name in names]
        parts = (self.columns, self.is_turned, self.is_number)
        return type(self)(self.table, *(each[order] for each in parts))

    @cached_property
    def values(self) -> Array:
        """Return the observations, with NaN in the gaps."""
        return self._flat(self.table.values)

    @cached_property
    def units(self) -> Array | None:
        """Return the series that each row belongs to, or None for records."""
        table, groups = self.table, self.table.given.schema.groups
        if groups and groups.is_panel:
            return table.rows.onto_grid(groups.codes[0], 0)
        is_over_time = table.given.schema.time == table.rows.axis
        return np.arange(len(self.values)) // table.rows.count if is_over_time else None

    def find(self, solution: Solution) -> Rules:
        """Return the rules that the observations keep, with the variances of the fills."""
        values, are_related = self.values, self.table.given.stations != self.table.columns.axis
        filled = np.where(np.isnan(values), self.read(solution.fills.load()), values)
        rules = rules_of(values, filled, self.is_number, self.units, are_related)
        if not len(rules.columns):
            return rules
        # A column with no held-out cell goes by its own variance.
        squares, counts = 1e-3 * np.nanvar(filled, axis=0), np.full(len(self.columns), 1e-3)
        for held in solution.held_out:
            misses = self._spread(held, held.fills) - values
            squares += np.nansum(misses**2, axis=0)
            counts += np.count_nonzero(misses == misses, axis=0)
        sizes = np.where(rules.is_amount, np.nanmean(np.abs(filled), axis=0) + 1e-300, 1)
        return replace(rules, variances=squares / counts / sizes + 1e-100)

    def of_a_total(self, solution: Solution, is_series: bool) -> Rules:
        """Return the rules for a model from before there were any: only a total's direction."""
        found = self.find(solution)
        directions, dwells = found.directions * is_series, 0 * found.dwells
        return replace(found, identities=[], orders=[], directions=directions, dwells=dwells)

    def tested(self, rules: Rules, solution: Solution, limits: Limits) -> Rules:
        """Drop the steps, and the identities that are not exact, if held-out cells refute them."""
        exact = [each for each in rules.identities if each.is_exact]
        if not (solution.held_out and (rules.dwells.any() or len(exact) < len(rules.identities))):
            return rules
        fills, sure = (
            self.read(solution.fills.load()),
            replace(rules, identities=exact, dwells=0 * rules.dwells),
        )
        sums, squares = np.zeros((2, len(self.columns)))
        for held in solution.held_out:
            both = (self._held_out(each, held, fills, limits).fills for each in (rules, sure))
            harms = self._spread(held, np.subtract(*(np.abs(each - held.truth) for each in both)))
            sums, squares = sums + np.nansum(harms, axis=0), squares + np.nansum(harms**2, axis=0)
        is_harmed = self.is_number & (sums > _DEVIATIONS * np.sqrt(squares))
        kept = [i for i in rules.identities if i.is_exact or not is_harmed @ (i.coefficients != 0)]
        return replace(rules, identities=kept, dwells=rules.dwells * ~is_harmed)

    def imposed(self, rules: Rules, solution: Solution, limits: Limits) -> Solution:
        """Return the solution with the rules kept in its fills, held-out cells and draws."""
        if not len(rules.columns):
            return solution
        cells, fills = self._cells(rules, self.values, limits), self.read(solution.fills.load())

        is_gap = np.isnan(self.values)

        def kept(source: Source) -> Source:
            own = self.read(whole := source.load())
            new = np.where(is_gap, self._kept(rules, cells, own, limits), own)
            return self._written(whole, new, rules)

        result, errors = kept(solution.fills), solution.errors
        if errors:
            own = self._flat(self.table.arranged(errors.load()), turns=False)
            narrowed = cells.narrowed(rules, self.read(result.load()), own)
            # A category's figure is the chance that it is wrong, which stands unless it is certain.
            own = np.where(is_gap & (self.is_number | (narrowed < 1e-3 * own)), narrowed, own)
            errors = self._written(errors.load(), own, rules, turns=False)
        held_out = [self._held_out(rules, each, fills, limits) for each in solution.held_out]
        return replace(solution.with_draws(kept), fills=result, errors=errors, held_out=held_out)

    def read(self, given: Array) -> Array:
        """Return its own columns of an array that has the input's shape."""
        return self._flat(self.table.arranged(given.astype(float, copy=False)))

    def _held_out(self, rules: Rules, held: HeldOut, fills: Array, limits: Limits) -> HeldOut:
        own = self._spread(held, held.fills)
        is_held, is_gap = own == own, np.isnan(self.values)
        cells = self._cells(rules, np.where(is_held, np.nan, self.values), limits)
        doubts = np.where(is_gap, _UNKNOWN, 1)
        kept = self._kept(rules, cells, np.where(is_held, own, fills), limits, doubts)
        # A reset counts in the error only as often as it lies in a real gap.
        real = self._cells(rules, self.values, limits).is_across_a_break
        pairs = ((real, is_gap), (cells.is_across_a_break & is_held, is_held))
        wanted, found = (among.sum(0) / np.maximum(every.sum(0), 1) for among, every in pairs)
        shares = np.where(cells.is_across_a_break, np.minimum(wanted / (found + 1e-12), 1), 1)
        whole, ones = np.zeros(self.table.given.shape), np.ones(self.table.given.shape)
        whole[held.index] = held.fills
        fills = self._written(whole, kept, rules).load()[held.index]
        factors = self._written(ones, shares, rules, turns=False).load()[held.index]
        return replace(held, fills=fills, weights=held.weights * factors)

    def _cells(self, rules: Rules, values: Array, limits: Limits) -> Cells:
        shape, stated = self.table.given.shape, self.table.given.cell_bounds
        own = limits.variables(block_index(shape, 0, 0, shape[0]))
        ends = [np.broadcast_to(each[own], shape) for each in (limits.lows, limits.highs)]
        ends = [each.clip(*stated) if stated else each for each in ends]
        lows, highs = (self._flat(self.table.arranged(each), turns=False) for each in ends)
        lows, highs = np.fmax(lows, -np.inf), np.fmin(highs, np.inf)  # for the rows of no file
        return Cells.of(rules, values, lows, highs, self.units)

    def _kept(
        self, rules: Rules, cells: Cells, fills: Array, limits: Limits, doubts: Array | int = 1
    ) -> Array:
        sizes = np.where(rules.is_amount, np.abs(np.nan_to_num(fills)) + rules.variances / 1000, 1)
        digits = limits.digits[self.columns if limits.axis is not None else 0 * self.columns]
        return cells.imposed(rules, fills, rules.variances * sizes * doubts, digits)

    def _spread(self, held: HeldOut, figures: Array) -> Array:
        whole = np.full(self.table.given.shape, np.nan)
        whole[held.index] = figures
        return self.read(whole)

    def _flat(self, arranged: Array, turns: bool = True) -> Array:
        are_all = np.array_equal(self.columns, np.arange(arranged.shape[-1]))  # then none is copied
        own = np.moveaxis(
            arranged if are_all else arranged[..., self.columns], self.table.row_axis, -2
        )
        own = own.reshape(-1, len(self.columns))
        return np.where(self.is_turned, 1 - own, own) if turns and self.is_turned.any() else own

    def _written(self, given: Array, own: Array, rules: Rules, turns: bool = True) -> Source:
        """An array of the input's shape, with new values in the rules' columns."""
        arranged, used = self.table.arranged(given.astype(float)), rules.columns
        own = np.where(self.is_turned & turns, 1 - own, own)[:, used]
        view = np.moveaxis(arranged, self.table.row_axis, -2)
        view[..., self.columns[used]] = own.reshape(*view.shape[:-1], -1)
        return InMemory(self.table.as_given(arranged))


def without_guesses(schema: Schema, ruled: Ruled, rules: Rules, told: list[Quantity]) -> Schema:
    """Drop the guessed limits of the columns that a rule governs, such as their dry days.

    `told` has the quantities without those.
    """
    quantities = list(schema.quantities)
    for n in rules.columns if len(told) == len(ruled.table.columns.each) else ():
        at = ruled.columns[n]
        quantities[at] = replace(
            told[at] if rules.in_identities[n] else quantities[at], dry_below=None
        )
    return replace(schema, quantities=quantities)
