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
# At the places where both slices were seen, a jump must keep this much of its size.
_CONFIRMED_JUMP = 10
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

    def plain_jumps(self) -> list["Jump"]:
        """Find the neighbouring slices whose scales plainly differ."""
        judged = np.flatnonzero(self.counts >= _FEWEST_TO_JUDGE)
        small, large = np.r_[judged[:-1], judged[1:]], np.r_[judged[1:], judged[:-1]]
        chance = math.sqrt(max(1, len(judged) / _FEW_SLICES))
        ratios = self.ratios(small, large) / chance
        plain = np.flatnonzero(ratios >= _PLAIN_JUMP)
        return [Jump(float(ratios[n]), int(small[n]), int(large[n])) for n in plain]

    def ratios(self, small: Array, large: Array) -> Array:
        """Return the large slices' scales over the small ones'; NaN if the small do not vary.

        To be sure, the large slice counts by its inner spread and the small by its outer.
        """
        offsets = np.abs(self.medians[large] - self.medians[small]) / _OFFSET_DISCOUNT
        spreads = np.where(self.inner_spreads[small] > 0, self.outer_spreads[small], np.nan)
        return np.maximum(self.inner_spreads[large], offsets) / spreads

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


@dataclass(frozen=True)
class Jump:
    """Two neighbouring slices, by index, and how plainly their scales differ."""

    ratio: float
    small: int
    large: int

    def is_due_to_gaps(self, sample: Sample, shape: Shape, axis: int) -> bool:
        """Say whether the jump goes once both slices are judged at the same places.

        A slice that was seen only in a flat part, such as one colour, has a small spread too.
        """
        places, values = [], []
        for at in (self.small, self.large):
            own = sample.subset(sample.index[axis] == at)
            index = tuple(each * (n != axis) for n, each in enumerate(own.index))
            places.append(np.ravel_multi_index(index, shape))
            values.append(own.values)
        shared, in_small, in_large = np.intersect1d(places[0], places[1], return_indices=True)
        if len(shared) < _FEWEST_TO_JUDGE:
            return False
        slices = np.repeat([0, 1], len(shared))
        pair = Sample((slices,), np.r_[values[0][in_small], values[1][in_large]])
        (quantiles,) = SliceQuantiles.along_each_axis(pair, (2,))
        return quantiles.ratios(np.array([0]), np.array([1])).item() < _CONFIRMED_JUMP


def jumps_in(quantiles: list[SliceQuantiles], space: tuple[int, ...]) -> list[tuple[int, Jump]]:
    """Return the jumps that suggest mixed units, each with its axis, from the largest down."""
    axes = [axis for axis in range(len(quantiles)) if axis not in space]
    jumps = [(axis, jump) for axis in axes for jump in quantiles[axis].plain_jumps()]
    return sorted(jumps, key=lambda each: -each[1].ratio)
