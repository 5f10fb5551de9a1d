"""The one finishing step: observations go back, and fills become possible values."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from tmac_cli.core.kinds import Angle, Number
from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.schema import Quantity, Schema
from tmac_cli.core.sources import Array, Computed, Index, Source, along, block_index, block_ranges
from tmac_cli.core.values import converted, within
from tmac_cli.engines.pool import add_all
from tmac_cli.solver.base.products import safe_norm, widened
from tmac_cli.solver.prepare.outliers import Outliers
from tmac_cli.solver.prepare.truth import Norm
from tmac_cli.transforms.solution import Solution


@dataclass(frozen=True)
class Limits:
    """The values that each variable can take. Arrays have an item for each."""

    axis: int | None
    lows: Array
    highs: Array
    digits: Array
    """NaN if the fills are not rounded."""
    dry_below: Array
    is_filled: Array

    @classmethod
    def of(cls, schema: Schema, rounding: int | str | None) -> Self:
        """Gather each quantity's bounds and digits into arrays."""

        def limits(each: Quantity) -> tuple[float, ...]:
            if each.kind.is_flag:
                return 0, 1, 0, 0, each.is_filled
            if not isinstance(each.kind, Number | Angle):
                return -np.inf, np.inf, np.nan, 0, each.is_filled
            digits = each.digits if rounding == "own" else rounding
            places = digits if isinstance(digits, int) else np.nan
            return each.low, each.high, places, each.dry_below or 0, each.is_filled

        return cls(schema.variable, *np.array(list(map(limits, schema.quantities)), float).T)

    def variables(self, index: Index) -> Any:
        """Return the quantity that each of some entries belongs to."""
        return 0 if self.axis is None else index[self.axis]

    def apply(self, values: Array, index: Index, is_draw: bool = False) -> Array:
        """Bound and round some fills. Those of a dry day become 0, unless they are drawn."""
        own = self.variables(index)
        if self.dry_below.any() and not is_draw:  # a draw has its own dry days
            values = np.where((values > 0) & (values < self.dry_below[own]), 0, values)
        if np.isinf([self.lows, self.highs]).all() and np.isnan(self.digits).all():
            return values
        return within(values, self.lows[own], self.highs[own], self.digits[own])


@dataclass
class Tally:
    """What a pass over the finished tensor finds. Those of several blocks add up."""

    observed: Array
    filled: Array
    """By variable."""
    left_empty: int
    outliers: Outliers
    true_miss: Norm
    true_size: Norm


@dataclass(frozen=True)
class _Block:
    index: Index
    values: Array
    """As the user gave them."""
    observed: Array
    outliers: Array
    filled: Array
    unsure: Array
    """The gaps whose standard error is above --max-uncertainty."""
    errors: Array | None


@dataclass(frozen=True)
class Outputs:
    """What a finished job writes, as sources that any writer can stream."""

    given: Problem
    solution: Solution
    options: Options
    dtype: np.dtype[Any]
    limits: Limits

    @property
    def tensor(self) -> Source:
        """Return the result: the observations as given, and the finished fills in the gaps."""
        return self._source(partial(self._finished, self.solution.fills, False), self.dtype)

    def draw(self, number: int) -> Source:
        """Make one plausible completion. They count from 0."""
        assert self.solution.draws
        return self._source(partial(self._finished, self.solution.draws(number), True), self.dtype)

    @property
    def uncertainty(self) -> Source:
        """Return the standard errors: 0 at an observation, and NaN in a gap that stays empty."""

        def read(block: _Block, _: tuple[int, int]) -> Array:
            assert block.errors is not None
            elsewhere = np.where(block.observed & ~block.unsure, 0, np.nan)
            return np.where(block.filled, block.errors, elsewhere)

        is_single = self.dtype.itemsize < 8 or self.dtype == np.complex64
        return self._source(read, np.dtype(np.float32 if is_single else float))

    @property
    def outlier_mask(self) -> Source:
        """Mark the observations that were left out of the fit."""
        return self._source(lambda block, _: block.outliers, np.dtype(bool))

    @property
    def filled_mask(self) -> Source:
        """Mark the entries whose values are fills."""
        return self._source(lambda block, _: block.filled, np.dtype(bool))

    def tally(self) -> Tally:
        """Count the fills and the outliers, and add up the true error."""
        return add_all(map(self._tally, block_ranges(self.given.shape, self._cut)))

    @property
    def _cut(self) -> int:
        axes = (self.solution.fills.axis, self.given.data.axis, 0)
        return next(axis for axis in axes if axis is not None)

    def _source(
        self, read: Callable[[_Block, tuple[int, int]], Array], dtype: np.dtype[Any]
    ) -> Source:
        shape = self.given.shape
        return Computed(lambda *rows: read(self._block(rows), rows), shape, dtype, self._cut)

    def _block(self, rows: tuple[int, int]) -> _Block:
        given, solution, options, cut = self.given, self.solution, self.options, self._cut
        (values, observed), index = given.read(cut, *rows), block_index(given.shape, cut, *rows)
        filled, outliers = ~observed, np.zeros(values.shape, bool)
        if given.region:
            filled &= given.region.read(cut, *rows)
        if solution.outliers:
            outliers = observed & solution.outliers.read(cut, *rows)
            filled |= outliers & (options.outliers == "replace" or options.denoise)
        if not self.limits.is_filled.all():
            filled &= self.limits.is_filled[self.limits.variables(index)] > 0
        errors = solution.errors.read(cut, *rows) if solution.errors else None
        unsure = np.zeros(values.shape, bool)
        if errors is not None and options.max_uncertainty is not None:
            unsure = filled & (errors > options.max_uncertainty)
            filled &= ~unsure
        return _Block(index, values, observed, outliers, filled, unsure, errors)

    def _finished(
        self, fills: Source, is_draw: bool, block: _Block, rows: tuple[int, int]
    ) -> Array:
        options, limits, cut = self.options, self.limits, self._cut
        is_kept, is_written = block.observed & ~block.filled & ~block.unsure, block.filled
        if options.denoise:
            is_measured = limits.is_filled[limits.variables(block.index)] > 0
            is_written = is_written | (is_kept & is_measured)
        # What lies under the mask may be anything, and is converted before it is dropped.
        with np.errstate(all="ignore"):
            new = limits.apply(fills.read(cut, *rows), block.index, is_draw)
            if self.given.cell_bounds:
                low, high = (each[along(cut, *rows)] for each in self.given.cell_bounds)
                new = within(new, low, high, limits.digits[limits.variables(block.index)])
            new, old = (converted(each, self.dtype, options.clip) for each in (new, block.values))
        tensor = np.where(is_written, new, old)
        if (is_empty := ~(is_written | is_kept)).any():
            tensor[is_empty] = np.nan
        return tensor

    def _tally(self, rows: tuple[int, int]) -> Tally:
        block, cut, given = self._block(rows), self._cut, self.given
        count = len(self.limits.lows)
        own = np.broadcast_to(self.limits.variables(block.index), block.values.shape)
        outliers, miss, size = Outliers(), Norm(), Norm()
        if block.outliers.any():
            with np.errstate(all="ignore"):
                distances = np.abs(block.values - self.solution.fills.read(cut, *rows))
            outliers = Outliers.among(block.outliers, block.values, distances, block.index)
        if given.truth:
            truth = given.truth.read(cut, *rows)
            is_number = np.array([isinstance(q.kind, Number) for q in given.schema.quantities])
            scored = block.filled & ~block.observed & np.isfinite(truth) & is_number[own]
            result = widened(self._finished(self.solution.fills, False, block, rows)[scored])
            miss, size = Norm(safe_norm(result - truth[scored])), Norm(safe_norm(truth[scored]))
        observed, filled = (
            np.array([np.count_nonzero(each)])
            if count == 1
            else np.bincount(own[each], minlength=count)
            for each in (block.observed, block.filled)
        )
        return Tally(observed, filled, int(block.unsure.sum()), outliers, miss, size)
