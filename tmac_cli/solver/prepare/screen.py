"""Gross outliers: values so far from all others that they must go before any mean is taken.

A real heavy tail thins out by degrees. So a value is gross only beyond a wide empty stretch in
the distances from the centre: wide in itself, and wide for how that tail thins.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from tmac_cli.core.problem import Encoded, Problem
from tmac_cli.core.sources import Array, Index, along, block_index, block_ranges
from tmac_cli.solver.prepare.outliers import Outliers
from tmac_cli.solver.prepare.survey import SENTINELS, Sample, Survey
from tmac_cli.solver.prepare.units import Units

# Four fifths of the distinct values are surely good, if at most a tenth of the data is bad.
_BULK = 0.8
# The stretch must span this factor: five widths beyond the values before it.
_LEAST_STRETCH = 6
# In a power-law tail, the last step passes this many mean steps about once in a thousand.
_RARE_STEPS = 7
_TAIL_ENTRIES = 20
# No measurement lies this many times further out than all the rest.
_ABSURD = 1e6
# The usual fill values of floating-point files, such as 1e20 and 9.97e36, lie beyond this.
_HUGE = 1e19
_BINS_PER_DOUBLING, _BINS = 4, 4096


@dataclass(frozen=True)
class Screen:
    """A value is gross if it is a marker or, in `units`, further than `radius` from `centre`."""

    markers: tuple[float, ...] = ()
    units: Units = field(default_factory=Units)
    centre: complex = 0.0
    radius: float = math.inf
    encoded: Encoded | None = None

    def __bool__(self) -> bool:
        return bool(self.markers) or self.radius < math.inf

    def distances(self, values: Array, index: Index) -> Array:
        """Return how far each value lies from the centre, in common units."""
        with np.errstate(all="ignore"):
            distances = np.abs(self.units.inward(values, index) - np.asarray(self.centre))
        if self.encoded:
            return np.where(self.encoded.is_trusted[index[self.encoded.axis]], 0, distances)
        return distances

    def catches(self, values: Array, index: Index) -> Array:
        """Return which values are markers or gross outliers."""
        return np.isin(values, self.markers) | (self.distances(values, index) > self.radius)


def stray_markers(sample: Sample, has_own_scales: bool) -> tuple[float, ...]:
    """Find fill values that nobody declared. They can be most of a slice, so they come first.

    Where slices have their own scales, a value that is merely far out may be data in a large unit.
    """
    distinct = np.unique(sample.values)
    if np.iscomplexobj(distinct) or len(distinct) < 3:
        return ()
    distances = np.abs(distinct - np.quantile(distinct, 0.5, method="lower"))
    is_sentinel = np.isin(distinct, SENTINELS)
    width = np.quantile(distances[distances > 0], 0.5, method="lower")
    far = (distances / _ABSURD > width) & ~is_sentinel
    if len(rest := distinct[~far & ~is_sentinel]) < 2:
        return ()
    width = rest[-1] / 2 - rest[0] / 2
    stray = (distances / _ABSURD**0.5 > width) | (is_sentinel & (distinct < rest[0] - width / 5))
    if has_own_scales:
        stray &= is_sentinel | (np.abs(distinct) > _HUGE)
    # Many distinct values are no markers, but data in another unit.
    return tuple(distinct[stray].tolist()) if stray.sum() <= 4 else ()


def find_screen(
    problem: Problem, survey: Survey, start: Screen, axis: int, add_up: Callable[..., Any]
) -> tuple[Screen, Outliers]:
    """Complete a screen that has its markers and units. Also gives the values that lie far out."""
    ranges, sample = block_ranges(problem.shape, axis), survey.sample
    sample = sample.subset(~np.isin(sample.values, start.markers))
    distinct = np.unique(start.units.inward(sample.values, sample.index))
    screen = start
    if len(distinct) > 2:
        start = screen = replace(start, centre=distinct[len(distinct) // 2].item())
        bulk = float(np.quantile(np.abs(distinct - start.centre), _BULK, method="lower"))
        furthest = max(survey.high - start.centre.real, start.centre.real - survey.low)
        is_compact = start.units.is_plain and furthest < _LEAST_STRETCH * bulk
        if not is_compact or np.iscomplexobj(distinct):
            counts = add_up(partial(_count_distances, problem, start, bulk, axis), ranges)
            screen = replace(start, radius=bulk * _start_of_stretch(counts))
    if not screen:
        return screen, Outliers()
    caught, neighbours = add_up(partial(_describe, problem, screen, axis), ranges)
    together, pairs = neighbours
    is_event = (2 * together > pairs).any() and not caught.repeated
    if is_event and not screen.markers and caught.worst[0].distance / _ABSURD < bulk:
        return start, Outliers()  # large values that vary and lie together are real
    # Most of the data cannot be outliers, though it may be marks for gaps, so the user is told.
    is_most = caught.are_most_of(survey.observed) and not screen.markers
    return start if is_most else screen, caught


def _count_distances(
    problem: Problem, screen: Screen, bulk: float, axis: int, rows: tuple[int, int]
) -> Array:
    """A histogram of the logarithms of the distances beyond the bulk."""
    values, observed = problem.read(axis, *rows)
    distances = screen.distances(values, block_index(problem.shape, axis, *rows))
    beyond = observed & (distances > bulk)
    doublings = np.log2(distances[beyond][~np.isin(values[beyond], screen.markers)]) - np.log2(bulk)
    bins = np.clip(_BINS_PER_DOUBLING * doublings, 0, _BINS - 1).astype(int)
    return np.bincount(bins, minlength=_BINS)


def _start_of_stretch(counts: Array) -> float:
    """As a multiple of the bulk's distance, with room for rounding; infinite if there is none."""
    occupied = np.flatnonzero(counts)
    for last, following in zip(np.r_[0, occupied], occupied, strict=False):
        if following - last > _BINS_PER_DOUBLING * math.log2(_LEAST_STRETCH):
            tail = np.repeat(np.arange(last + 1), np.minimum(counts[: last + 1], _TAIL_ENTRIES))
            tail = tail[-_TAIL_ENTRIES:]
            if not len(tail) or following - last > _RARE_STEPS * (tail.mean() - tail[0]):
                return float(2 ** ((last + 2) / _BINS_PER_DOUBLING))
    return math.inf


def _describe(
    problem: Problem, screen: Screen, axis: int, rows: tuple[int, int]
) -> tuple[Outliers, Array]:
    """What is caught; and along each axis, its neighbours that are caught too, and all of them."""
    values, observed = problem.read(axis, *rows)
    index = block_index(problem.shape, axis, *rows)
    caught, distances = observed & screen.catches(values, index), screen.distances(values, index)
    return Outliers.among(caught, values, distances, index), neighbours_of(caught, observed)


def neighbours_of(caught: Array, observed: Array) -> Array:
    """Count the caught entries' next neighbours that are caught, and that are observed, by axis."""
    counts = []
    for axis, length in enumerate(caught.shape):
        before, after = along(axis, 0, length - 1), along(axis, 1, length)
        counts.append([(caught[before] & other[after]).sum() for other in (caught, observed)])
    return np.transpose(counts)
