"""Common units for the solver: the logarithm, and a centre and a spread for each slice."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from tmac_cli.core.problem import wide_dtype
from tmac_cli.core.sources import Array, Index, Shape
from tmac_cli.solver.prepare.survey import Sample

# Neighbouring slices whose spreads differ this many times are plainly in different units. Within
# one unit, real data can grow as much, but by degrees.
_PLAIN_JUMP = 30
# Among more slices than this, larger jumps come by chance.
_FEW_SLICES = 25
# An offset does far less harm than a scale, since it adds only 1 to the ranks.
_OFFSET_DISCOUNT = 10
_FEWEST_TO_JUDGE, _FEWEST_TO_SCREEN = 20, 11
# The quantiles that are read from a slice, and their distances in a normal distribution.
_LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
_INNER_WIDTH, _OUTER_WIDTH = 1.349, 2.563


@dataclass(frozen=True)
class Units:
    """A user's value is `centre + spread * u`, or the exponential of that."""

    is_logarithmic: bool = False
    axis: int | None = None
    """The axis whose slices have `centres` and `spreads`."""
    centres: Array = field(default_factory=lambda: np.zeros(1))
    spreads: Array = field(default_factory=lambda: np.ones(1))
    """0 for a constant slice, whose gaps so get the constant."""

    @property
    def is_plain(self) -> bool:
        """Say whether there is no logarithm, and no slice has a scale of its own."""
        return self.axis is None and not self.is_logarithmic

    def inward(self, values: Array, index: Index) -> Array:
        """Return the user's values in common units."""
        if self.is_plain:
            return values
        values = values.astype(wide_dtype(values.dtype), copy=False)
        with np.errstate(all="ignore"):  # what lies in the gaps may be anything
            values = np.log(values) if self.is_logarithmic else values
            if self.axis is None:
                return values
            slices = index[self.axis]
            return (values - self.centres[slices]) / np.where(self.spreads, self.spreads, 1)[slices]

    def outward(self, values: Array, index: Index) -> Array:
        """Undo `inward`."""
        if self.axis is not None:
            values = values * self.spreads[index[self.axis]] + self.centres[index[self.axis]]
        with np.errstate(over="ignore"):
            return np.exp(values) if self.is_logarithmic else values

    def slope(self, values: Array, index: Index) -> Array:
        """Return what a small error in each of these values is multiplied by on its way out."""
        spreads = self.spreads if self.axis is None else self.spreads[index[self.axis]]
        return spreads * self.outward(values, index) if self.is_logarithmic else spreads


@dataclass(frozen=True)
class SliceQuantiles:
    """From a sample, so that outliers leave them alone. NaN for a slice with no entry in it."""

    counts: Array
    medians: Array
    inner_spreads: Array
    """The deviation that the middle half suggests."""
    outer_spreads: Array
    """The same for the middle four fifths."""

    @classmethod
    def along_each_axis(cls, sample: Sample, shape: Shape) -> list["SliceQuantiles"]:
        """Return the quantiles of every slice, for each axis in turn."""
        by_value = np.argsort(sample.values.real)
        values = sample.values.real[by_value]
        return [cls._of(values, at[by_value], n) for at, n in zip(sample.index, shape, strict=True)]

    @classmethod
    def _of(cls, ascending: Array, slices: Array, length: int) -> "SliceQuantiles":
        counts = np.bincount(slices, minlength=length)
        seen, found = np.flatnonzero(counts), np.full((len(_LEVELS), length), np.nan)
        by_slice = np.argsort(slices.astype(np.min_scalar_type(length)), kind="stable")
        places = (np.cumsum(counts) - counts)[seen] + _LEVELS[:, None] * counts[seen]
        found[:, seen] = ascending[by_slice[places.astype(int)]]
        least, lower, median, upper, most = found
        return cls(counts, median, (upper - lower) / _INNER_WIDTH, (most - least) / _OUTER_WIDTH)

    def largest_jump(self) -> "Jump | None":
        """Find the largest jump in scale between neighbouring slices.

        To be sure, the large slice counts by its inner spread and the small by its outer.
        """
        judged = np.flatnonzero(self.counts >= _FEWEST_TO_JUDGE)
        small, large = np.r_[judged[:-1], judged[1:]], np.r_[judged[1:], judged[:-1]]
        varies = self.inner_spreads[small] > 0
        if not varies.any():
            return None
        small, large = small[varies], large[varies]
        offsets = np.abs(self.medians[large] - self.medians[small]) / _OFFSET_DISCOUNT
        ratios = np.maximum(self.inner_spreads[large], offsets) / self.outer_spreads[small]
        worst, chance = int(ratios.argmax()), math.sqrt(max(1, len(judged) / _FEW_SLICES))
        return Jump(float(ratios[worst]) / chance, int(small[worst]), int(large[worst]))

    def as_units(self, axis: int, is_logarithmic: bool) -> Units:
        """Give each slice rough units from its median and spread, or else the widest spread."""
        is_steady = (self.inner_spreads > 0) & (self.counts >= _FEWEST_TO_JUDGE)
        spreads = np.where(is_steady, self.inner_spreads, self.outer_spreads)
        if not (spreads > 0).any():
            return Units(is_logarithmic)
        spreads = np.where(spreads > 0, spreads, np.nanmax(spreads))
        centres = np.nan_to_num(self.medians, nan=float(np.nanmedian(self.medians)))
        return Units(is_logarithmic, axis, centres, spreads)

    def for_outliers(self, rough: Units) -> Units:
        """Return units in which nothing stands out in a slice too thin to show its own scale."""
        if rough.axis is None:
            return rough
        return replace(
            rough, spreads=np.where(self.counts < _FEWEST_TO_SCREEN, np.inf, rough.spreads)
        )


@dataclass(frozen=True, order=True)
class Jump:
    """Two neighbouring slices, by index, and how plainly their scales differ."""

    ratio: float
    small: int
    large: int


def mixed_axis(quantiles: list[SliceQuantiles], space: tuple[int, ...]) -> tuple[int, Jump] | None:
    """Return the axis whose slices are plainly in different units, if any, with the evidence."""
    jumps = {axis: jump for axis, each in enumerate(quantiles) if (jump := each.largest_jump())}
    axis = max(sorted(jumps.keys() - {*space}), key=jumps.__getitem__, default=None)
    return None if axis is None or jumps[axis].ratio < _PLAIN_JUMP else (axis, jumps[axis])
