"""The engine's planes as sources, so that any writer can stream them."""

from typing import Any

import numpy as np

from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import Array, Source
from tmac_cli.engines.base import ITERATE, Engine, plane_dtype
from tmac_cli.solver.prepare.scaling import Scaling


class Plane(Source):
    """A plane as it is, with the user's axes."""

    def __init__(self, engine: Engine, name: str) -> None:
        self._engine, self._name = engine, name
        self.shape, self.axis = engine.layout.shape, engine.layout.cut
        self.dtype = plane_dtype(name, engine.dtype)

    def read(self, axis: int, start: int, stop: int) -> Array:
        assert axis == self.axis
        return self._engine.layout.outward(self._engine.read(self._name, start, stop))


class Completed(Source):
    """The recovered tensor, with the observed entries taken from the input itself."""

    def __init__(
        self,
        engine: Engine,
        scaling: Scaling,
        problem: Problem,
        options: Options,
        dtype: np.dtype[Any],
    ) -> None:
        self._iterate, self._scaling = Plane(engine, ITERATE), scaling
        self._problem, self._options = problem, options
        self.shape, self.dtype, self.axis = problem.shape, dtype, engine.layout.cut

    def read(self, axis: int, start: int, stop: int) -> Array:
        # What lies under the mask may be anything, and is converted before it is dropped.
        with np.errstate(all="ignore"):
            block = self._convert(self._scaling.outward(self._iterate.read(axis, start, stop)))
            values, observed = self._problem.read(axis, start, stop)
            if not self._options.denoise:
                block = np.where(observed, self._convert(values), block)
        if self._problem.region:
            block[~(observed | self._problem.region.read(axis, start, stop))] = np.nan
        return block

    def _convert(self, values: Array) -> Array:
        if self._options.clip:
            low, high = self._options.clip
            values = np.clip(values.astype(np.float64, copy=False), low, high)
        if np.can_cast(values.dtype, self.dtype) or self.dtype.kind == "c":
            return values.astype(self.dtype, copy=False)
        if self.dtype.kind == "f":
            largest = float(np.finfo(self.dtype).max)
            return np.clip(values.astype(np.float64), -largest, largest).astype(self.dtype)
        limits = np.iinfo(self.dtype)
        # The largest 64-bit integers round up, out of range, as floats.
        highest = np.nextafter(limits.max, 0) if limits.bits == 64 else limits.max
        return np.clip(np.rint(values, dtype=np.float64), limits.min, highest).astype(self.dtype)
