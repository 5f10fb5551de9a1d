"""Choosing and reading the slice that a picture shows."""

from dataclasses import dataclass

import numpy as np

from tmac_cli.core.problem import Problem, wide_dtype
from tmac_cli.core.sizes import format_shape
from tmac_cli.core.sources import Array, Shape, Source, along, block_ranges
from tmac_cli.errors import OptionError
from tmac_cli.formats.base.conventions import as_seconds
from tmac_cli.formats.base.variable import Dimension

_CHANNELS = 3
_FAR_SHORTER = 3


@dataclass(frozen=True)
class Scale:
    """How an axis is marked."""

    number: int
    dimension: Dimension

    @property
    def title(self) -> str:
        name, unit = self.dimension.name, self.dimension.attributes.get("units")
        has_unit = isinstance(unit, str) and as_seconds(self.dimension) is None
        return f"{name} ({unit})" if has_unit else name or f"axis {self.number}"

    @property
    def rises(self) -> bool:
        values = self.dimension.values
        is_place = values is not None and values.dtype.kind in "iuf" and not self.dimension.labels
        return bool(is_place and values is not None and values[-1] > values[0])

    def label(self, index: int) -> str:
        values, labels = self.dimension.values, self.dimension.labels
        if values is None or not 0 <= index < len(values):
            return str(index) if values is None else ""
        if labels or values.dtype == object:
            return str((labels or values)[index])
        if (seconds := as_seconds(self.dimension)) is not None and np.isfinite(seconds[index]):
            date = np.datetime64(round(seconds[index]), "s")
            return str(np.datetime_as_string(date, "auto")).replace("T", " ")
        return f"{values[index]:.5g}"


@dataclass(frozen=True)
class Slices:
    """One slice of each tensor: rows × columns, or rows × columns × 3 for colour."""

    label: str
    scales: tuple[Scale, Scale]
    unit: str
    observed: Array
    """NaN in the gaps."""
    recovered: Array
    truth: Array | None
    uncertainty: Array | None
    outliers: Array
    """Their rows and columns: 2 × their count."""
    is_logarithmic: bool = False


@dataclass(frozen=True)
class Cut:
    """`fixed` gives the index on every axis but the two shown and the colour axis."""

    shape: Shape
    fixed: dict[int, int]
    shown: tuple[int, int]
    colour: int | None

    @classmethod
    def choose(
        cls, shape: Shape, asked: dict[int, int], is_complex: bool, through: list[int] | None = None
    ) -> "Cut":
        """Of the axes not asked for, two are shown. The rest are cut at an entry, or the middle."""
        for axis, index in asked.items():
            if axis >= len(shape) or index >= shape[axis]:
                raise OptionError(
                    f"--slice {axis}:{index} is outside the {format_shape(shape)} tensor. "
                    "Axes and indices count from 0."
                )
        free = [axis for axis, length in enumerate(shape) if length > 1 and axis not in asked]
        if len(free) < 2:
            raise OptionError("--slice leaves fewer than two axes to draw. Fix fewer axes.")
        channels = [axis for axis in free if shape[axis] == _CHANNELS]
        colour = channels[-1] if channels and len(free) > 2 and not is_complex else None
        free = [axis for axis in free if axis != colour]
        # An axis far shorter than two others, such as the months of a map, makes a poor picture.
        least = sorted(shape[axis] for axis in free)[-2] / _FAR_SHORTER
        first, second = [axis for axis in free if shape[axis] >= least][:2]
        others = [axis for axis in range(len(shape)) if axis not in (first, second, colour)]
        fixed = {n: asked.get(n, through[n] if through else shape[n] // 2) for n in others}
        return cls(shape, fixed, (first, second), colour)

    def label(self, scales: list[Scale]) -> str:
        named = [scales[n] for n in self.fixed if scales[n].dimension.name]
        places = ", ".join(f"{s.dimension.name} = {s.label(self.fixed[s.number])}" for s in named)
        index = ", ".join(str(self.fixed.get(axis, ":")) for axis in range(len(self.shape)))
        return f"slice [{index}]" + f", at {places}" * bool(places)

    def slices(
        self,
        problem: Problem,
        dimensions: list[Dimension],
        written: dict[str, Source],
        worst: list[list[int]],
    ) -> Slices:
        """`written` has the run's files by role. Without a mask of the outliers, `worst` serves."""
        found = {role: self.read(source) for role, source in written.items()}
        inside = [at for at in worst if all(at[n] == index for n, index in self.fixed.items())]
        outliers = np.array([[at[n] for at in inside] for n in self.shown], int)
        if "outlier_mask" in found:
            outliers = np.array(np.nonzero(np.atleast_3d(found["outlier_mask"] > 0).any(axis=2)))
        named = dimensions or [Dimension("")] * len(self.shape)
        scales = [Scale(*each) for each in enumerate(named)]
        return Slices(
            label=self.label(scales),
            scales=(scales[self.shown[0]], scales[self.shown[1]]),
            unit=problem.unit,
            observed=self.read_observed(problem),
            recovered=found["result"],
            truth=self.read(problem.truth) if problem.truth else None,
            uncertainty=found.get("uncertainty"),
            outliers=outliers,
        )

    def read(self, source: Source) -> Array:
        """The slice in double precision, with colour last."""
        axis = source.axis or 0
        ranges = block_ranges(self.shape, axis)
        if axis in self.fixed:
            ranges = [(self.fixed[axis], self.fixed[axis] + 1)]
        pieces = []
        for start, stop in ranges:
            block = source.read(axis, start, stop)
            for other, index in self.fixed.items():
                block = block if other == axis else block[along(other, index, index + 1)]
            pieces.append(block.astype(wide_dtype(block.dtype)))
        kept = [*self.shown, *([] if self.colour is None else [self.colour])]
        whole = np.concatenate(pieces, axis).transpose(*kept, *self.fixed)
        return whole.reshape([self.shape[axis] for axis in kept])

    def read_observed(self, problem: Problem) -> Array:
        """The slice of the input, with NaN in its gaps."""
        values = self.read(problem.data)
        stored = values.astype(problem.data.dtype) if problem.data.dtype.kind == "f" else values
        observed = problem.usable(stored)
        if problem.mask:
            observed &= self.read(problem.mask) != 0
        return np.where(observed, values, np.nan)
