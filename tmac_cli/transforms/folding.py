"""Splitting an axis in two, such as time into days and hours, and joining it again."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tmac_cli.core.axes import Axes, Axis
from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.schema import Schema, table_axis
from tmac_cli.core.sources import (
    BLOCK_ENTRIES,
    Array,
    Computed,
    InMemory,
    Shape,
    Source,
    Spread,
    Staged,
    along,
    resized,
)
from tmac_cli.engines.disk import scratch_errors
from tmac_cli.errors import OptionError
from tmac_cli.transforms.solution import Solution


@dataclass(frozen=True)
class Fold:
    """Index i of `axis` becomes i // `period` there, and i % `period` along the next axis."""

    shape: Shape
    """Before folding."""
    axis: int
    period: int
    scratch: Path = Path()

    def __post_init__(self) -> None:
        if self.axis >= len(self.shape):
            raise OptionError(
                f"--fold takes an axis from 0 to {len(self.shape) - 1}, not {self.axis}."
            )
        if not 1 < self.period < self.shape[self.axis]:
            raise OptionError(
                f"Axis {self.axis} has {self.shape[self.axis]:,} entries, so --fold needs a period "
                f"from 2 to {self.shape[self.axis] - 1:,}, not {self.period:,}."
            )

    @property
    def folded_shape(self) -> Shape:
        periods = math.ceil(self.shape[self.axis] / self.period)
        return (*self.shape[: self.axis], periods, self.period, *self.shape[self.axis + 1 :])

    def inner_axis(self, axis: int) -> int:
        return axis + (axis > self.axis)

    def outer_axis(self, axis: int) -> int:
        return axis - (axis > self.axis)

    def forward(self, problem: Problem, options: Options) -> tuple[Problem, Options]:
        """A short last period is padded with entries that are neither observed nor to be filled."""
        axes, encoded = _FoldedAxes.of(problem.axes, self), problem.encoded
        if encoded and encoded.axis == self.axis:
            raise OptionError(
                f"Axis {self.axis} holds the columns, and has no period. Fold another."
            )
        encoded = encoded and replace(encoded, axis=self.inner_axis(encoded.axis))
        unordered = tuple(self.inner_axis(n) for n in problem.schema.unordered if n != self.axis)
        rows = None if problem.data.dtype.kind == "c" else table_axis(self.folded_shape)
        schema = Schema(rows, unordered=unordered)
        folded = problem.with_sources(self._source)
        folded = replace(folded, axes=axes, encoded=encoded, schema=schema)
        if isinstance(options.standardize, int):
            options = replace(options, standardize=self.inner_axis(options.standardize))
        if not self.shape[self.axis] % self.period:
            return folded, options
        sides = self.folded_shape[self.axis : self.axis + 2]
        is_real = np.arange(math.prod(sides)).reshape(sides) < self.shape[self.axis]
        real = Spread(InMemory(is_real), self.folded_shape, {0: self.axis, 1: self.axis + 1})
        mask = folded.mask or (None if problem.data.dtype.kind in "fc" else real)
        return replace(folded, mask=mask, region=folded.region or real), options

    def inverse(self, solution: Solution) -> Solution:
        return solution.moved(self._joined, self.outer_index)

    def outer_index(self, index: Any) -> tuple[Any, ...]:
        axis = self.axis
        return (*index[:axis], index[axis] * self.period + index[axis + 1], *index[axis + 2 :])

    def split(self, block: Array) -> Array:
        """A block of whole periods, but perhaps for its last. Padding is NaN, or else 0."""
        if short := -block.shape[self.axis] % self.period:
            blank = np.nan if block.dtype.kind in "fc" else 0
            padding = np.full(resized(block.shape, self.axis, short), blank, block.dtype)
            block = np.concatenate([block, padding], self.axis)
        before, after = block.shape[: self.axis], block.shape[self.axis + 1 :]
        return block.reshape(*before, -1, self.period, *after)

    def _joined(self, source: Source) -> Source:
        """The folded source in the first shape."""
        if source.axis == self.axis + 1:  # it streams along the phase, which no longer exists
            with scratch_errors(self.scratch):
                source = Staged(source, self.axis, self.scratch, BLOCK_ENTRIES)
        inner = source.axis or 0
        axis = self.outer_axis(inner)

        def read(start: int, stop: int) -> Array:
            rows, kept = (start, stop), (0, self.shape[self.axis])
            if axis == self.axis:
                rows = (start // self.period, math.ceil(stop / self.period))
                kept = (start % self.period, stop - rows[0] * self.period)
            block = source.read(inner, *rows)
            block = block.reshape(*block.shape[: self.axis], -1, *block.shape[self.axis + 2 :])
            return block[along(self.axis, *kept)]

        joined = Computed(read, self.shape, source.dtype, axis)
        return InMemory(joined.load()) if source.axis is None else joined

    def _source(self, source: Source) -> Source:
        if source.axis is None:
            return InMemory(self.split(source.load()), source.unstreamable)
        return _Folded(source, self)


class _Folded(Source):
    def __init__(self, inner: Source, fold: Fold) -> None:
        self._inner = inner
        self._fold = fold
        self.shape = fold.folded_shape
        self.dtype = inner.dtype
        self.axis, self.fortran = fold.inner_axis(inner.axis or 0), inner.fortran
        self.grain = math.ceil(inner.grain / (fold.period if inner.axis == fold.axis else 1))

    def read(self, axis: int, start: int, stop: int) -> Array:
        fold = self._fold
        if axis == fold.axis + 1:
            return self.load()[along(axis, start, stop)]
        if axis == fold.axis:
            start, stop = start * fold.period, min(stop * fold.period, fold.shape[axis])
        return fold.split(self._inner.read(fold.outer_axis(axis), start, stop))


@dataclass(frozen=True, kw_only=True)
class _FoldedAxes(Axes):
    """Messages speak of the user's axes and places, not of the folded ones."""

    outer: Axes
    fold: Fold

    @classmethod
    def of(cls, outer: Axes, fold: Fold) -> "_FoldedAxes":
        each = {fold.inner_axis(n): own for n, own in outer.each.items() if n != fold.axis}
        labels = outer[fold.axis].labels
        each[fold.axis] = Axis(labels=None if labels is None else labels[:: fold.period])
        return cls(each, outer=outer, fold=fold)

    def number(self, axis: int) -> int:
        return self.fold.outer_axis(axis)

    def name(self, axis: int) -> str:
        part = {self.fold.axis: ", by period,", self.fold.axis + 1: ", within a period,"}
        return self.outer.name(self.number(axis)) + part.get(axis, "")

    def index(self, index: Any) -> tuple[int, ...]:
        return self.fold.outer_index(index)

    def place(self, index: Any) -> str:
        return self.outer.place(self.index(index))
