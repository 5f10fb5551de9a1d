"""The engine's planes as sources, so that any writer can stream them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tmac_cli.core.sources import Array, Computed, Index, Source, block_index, block_ranges
from tmac_cli.core.values import converted
from tmac_cli.engines.base import FLAGS, ITERATE, Engine, plane_dtype
from tmac_cli.engines.pool import add_all
from tmac_cli.solver.base.planes import OUTLIER, STANDARD_ERRORS
from tmac_cli.solver.fitting.run import Run
from tmac_cli.solver.prepare.outliers import Outliers
from tmac_cli.solver.prepare.scaling import Limits


def plane_source(engine: Engine, name: str) -> Source:
    """A plane as it is, with the user's axes."""
    layout, dtype = engine.layout, plane_dtype(name, engine.dtype)
    return Computed(
        lambda *rows: layout.outward(engine.read(name, *rows)), layout.shape, dtype, layout.cut
    )


@dataclass(frozen=True)
class _Block:
    index: Index
    values: Array
    """As the user gave them."""
    observed: Array
    outliers: Array


@dataclass(frozen=True)
class Outputs:
    """What a finished run writes. Observed entries are taken from the input itself."""

    run: Run
    dtype: np.dtype[Any]
    limits: Limits | None

    @property
    def tensor(self) -> Source:
        return self._source(self._read_tensor, self.dtype)

    @property
    def uncertainty(self) -> Source:
        is_single = self.dtype.name in ("float16", "float32", "complex64")
        return self._source(self._read_uncertainty, np.dtype(np.float32 if is_single else float))

    @property
    def outlier_mask(self) -> Source:
        return self._source(lambda *rows: self._block(*rows).outliers, np.dtype(bool))

    @property
    def filled_mask(self) -> Source:
        def read(start: int, stop: int) -> Array:
            tensor = self._read_tensor(start, stop)
            return ~self._kept(self._block(start, stop)) & (tensor == tensor)

        return self._source(read, np.dtype(bool))

    def describe_outliers(self) -> Outliers:
        def describe(rows: tuple[int, int]) -> Outliers:
            block = self._block(*rows)
            with np.errstate(all="ignore"):
                distances = np.abs(block.values - self._fills(block, *rows))
            return Outliers.among(block.outliers, block.values, distances, block.index)

        has_any = self.run.fill.has_outliers or self.run.problem.screen
        return add_all(map(describe, self._ranges())) if has_any else Outliers()

    def counts_along(self, axis: int) -> Array:
        """For each slice: its observed entries, and those that are filled."""
        counts = np.zeros((self.run.survey.shape[axis], 2), int)
        for start, stop in self._ranges():
            block = self._block(start, stop)
            filled = self.filled_mask.read(self.run.engine.layout.cut, start, stop)
            others = tuple(n for n in range(filled.ndim) if n != axis)
            counts[block.index[axis].ravel()] += np.c_[
                block.observed.sum(others), filled.sum(others)
            ]
        return counts

    def count_left_empty(self) -> int:
        """The gaps whose standard error is above --max-uncertainty."""
        if (most := self.run.options.max_uncertainty) is None:
            return 0
        return sum(
            int(np.count_nonzero(self._standard_errors(self._block(*rows), *rows) > most))
            for rows in self._ranges()
        )

    def _source(self, read: Any, dtype: np.dtype[Any]) -> Source:
        layout = self.run.engine.layout
        return Computed(read, layout.shape, dtype, layout.cut)

    def _ranges(self) -> list[tuple[int, int]]:
        return block_ranges(self.run.engine.layout.shape, self.run.engine.layout.cut)

    def _plane(self, name: str, start: int, stop: int) -> Array:
        return self.run.engine.layout.outward(self.run.engine.read(name, start, stop))

    def _block(self, start: int, stop: int) -> _Block:
        problem, cut = self.run.problem, self.run.engine.layout.cut
        values, observed = problem.read_input(cut, start, stop)
        index, outliers = block_index(problem.shape, cut, start, stop), np.zeros(values.shape, bool)
        if problem.screen:
            outliers |= observed & problem.screen.catches(values, index)
        if self.run.fill.has_outliers:
            outliers |= self._plane(FLAGS, start, stop) >= OUTLIER
        return _Block(index, values, observed, outliers)

    def _fills(self, block: _Block, start: int, stop: int) -> Array:
        fills = self.run.scaling.outward(self._plane(ITERATE, start, stop), block.index)
        return self.limits.apply(fills, block.index) if self.limits else fills

    def _kept(self, block: _Block) -> Array:
        """The observed entries that are not filled over."""
        options = self.run.options
        replaces = options.outliers == "replace" or options.denoise
        return block.observed & ~block.outliers if replaces else block.observed

    def _outside(self, block: _Block, start: int, stop: int) -> Array | bool:
        """The gaps outside the fill region."""
        region, cut = self.run.problem.region, self.run.engine.layout.cut
        return ~(block.observed | region.read(cut, start, stop)) if region else False

    def _standard_errors(self, block: _Block, start: int, stop: int) -> Array:
        slopes = self.run.scaling.slope(self._plane(ITERATE, start, stop), block.index)
        errors = self._plane(STANDARD_ERRORS, start, stop).real * slopes
        errors[self._kept(block)] = 0
        return np.where(self._outside(block, start, stop), np.nan, errors)

    def _read_uncertainty(self, start: int, stop: int) -> Array:
        errors = self._standard_errors(self._block(start, stop), start, stop)
        if (most := self.run.options.max_uncertainty) is not None:
            errors[errors > most] = np.nan
        return errors

    def _read_tensor(self, start: int, stop: int) -> Array:
        options, block = self.run.options, self._block(start, stop)
        # What lies under the mask may be anything, and is converted before it is dropped.
        with np.errstate(all="ignore"):
            tensor = self._convert(self._fills(block, start, stop))
            if not options.denoise:
                tensor = np.where(self._kept(block), self._convert(block.values), tensor)
        if self.run.problem.region:
            tensor[self._outside(block, start, stop)] = np.nan
        if options.max_uncertainty is not None:
            tensor[self._standard_errors(block, start, stop) > options.max_uncertainty] = np.nan
        return tensor

    def _convert(self, values: Array) -> Array:
        return converted(values, self.dtype, self.run.options.clip)
