"""One pass over the input: the size of its values and the shape of its gaps."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tmac_cli.core.problem import Problem, wide_dtype
from tmac_cli.core.sources import Array, Index, Shape, along, block_ranges
from tmac_cli.solver.prepare.lottery import Lottery

SENTINELS = (-9999.0, -999.0)
"""Values that often stand for "missing", as 0 does."""
_SAMPLED_ENTRIES = 2**17
_SAMPLE_SEED = 7


@dataclass(frozen=True)
class Sample:
    """Some entries, in the C order of their places."""

    index: Index
    values: Array

    @classmethod
    def gather(cls, parts: list["Sample"], shape: Shape) -> "Sample":
        index = tuple(map(np.concatenate, zip(*(part.index for part in parts), strict=True)))
        joined = cls(index, np.concatenate([part.values for part in parts]))
        return joined.subset(np.argsort(np.ravel_multi_index(index, shape), kind="stable"))

    def subset(self, chosen: Array | slice) -> "Sample":
        return Sample(tuple(at[chosen] for at in self.index), self.values[chosen])


@dataclass(frozen=True)
class Survey:
    """Lists have one item an axis. A gap is a missing entry that is to be filled."""

    shape: Shape
    observed: int
    gaps: int
    mean: complex
    std: float
    low: float
    high: float
    empty_slices: list[Array]
    """Indices of the slices with no observation."""
    slices_to_fill: list[Array]
    """Those of them that hold a gap."""
    empty_fibres: list[int]
    """The number of fibres with gaps and no observation."""
    edge_rate: list[float]
    """How often an observed entry's neighbour is a gap."""
    tallies: Counter[str | float]
    """Observed entries that are `infinite`, 0 or a sentinel; what the mask `marked`; and the
    `hidden_values`, finite and not 0, that it left out; and those `in_region`."""
    hidden_values_vary: bool
    checksum: int
    sample: Sample
    """Of the observed entries, drawn evenly."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def sample_ratio(self) -> float:
        return self.observed / self.size

    @property
    def rms(self) -> float:
        return math.hypot(abs(self.mean), self.std)

    @property
    def occupied_shape(self) -> Shape:
        """The shape without the empty slices."""
        pairs = zip(self.shape, self.empty_slices, strict=True)
        return tuple(length - len(empty) for length, empty in pairs)

    @property
    def inner_gaps(self) -> int:
        """The gaps outside empty slices."""
        return min(self.gaps, math.prod(self.occupied_shape) - self.observed)

    def fibre_share(self, axis: int) -> float:
        """The share of the inner gaps that lie in empty fibres, beyond what chance would give."""
        if not self.inner_gaps or not self.observed:
            return 0.0
        length = self.occupied_shape[axis]
        in_empty_slices = self.size // self.shape[axis] - math.prod(self.occupied_shape) // length
        share = max(0, self.empty_fibres[axis] - in_empty_slices) * length / self.inner_gaps
        chance = self._gap_ratio ** (length - 1)
        return min(1.0, max(0.0, (share - chance) / (1 - chance))) if chance < 0.999 else 0.0

    def gap_extents(self) -> Shape:
        """The size of a typical gap along each axis: all 1 when the gaps are scattered."""
        if not self.inner_gaps:
            return (1,) * len(self.shape)
        # With gaps made of runs of w entries, edges are w times rarer than by chance.
        extents = [
            min(length, max(1, round(self._gap_ratio / rate))) if rate else 1
            for length, rate in zip(self.shape, self.edge_rate, strict=True)
        ]
        for axis, length in enumerate(self.shape):
            is_whole = axis == self.fibre_axis or not self.edge_rate[axis]
            if is_whole and self.fibre_share(axis) > 0.5:
                extents[axis] = length
        return tuple(extents)

    @property
    def is_regular(self) -> bool:
        """Whether gaps alternate with observations, as in a colour mosaic, more than by chance."""
        ratio = self.gaps / (self.gaps + self.observed)
        rates = [rate for rate, n in zip(self.edge_rate, self.shape, strict=True) if n > 4]
        return max(rates, default=0) - ratio > max(0.05, (1 - ratio) / 3)

    @property
    def fibre_axis(self) -> int:
        """The axis along which gaps most often take whole fibres."""
        return max(range(len(self.shape)), key=self.fibre_share)

    @property
    def mixed_fibre_axis(self) -> int | None:
        """That axis, if its empty fibres are one kind of gap among others, as land among clouds."""
        axis = self.fibre_axis
        return axis if self.shape[axis] > 4 and 0.2 < self.fibre_share(axis) < 0.9 else None

    @property
    def _gap_ratio(self) -> float:
        return self.inner_gaps / max(1, self.inner_gaps + self.observed)


@dataclass(frozen=True)
class Moments:
    count: int
    low: float
    high: float
    mean: complex
    std: float


@dataclass
class _Sums:
    """What the blocks add up. Dicts are by axis."""

    tallies: dict[str | float, int]
    moments: list[Moments]
    hidden_extremes: list[float]
    occupied: dict[int, Any]
    gappy: dict[int, Any]
    seen: Array
    """Which fibres along the cut axis hold an observation."""
    wanted: Array
    """And which hold a gap."""
    empty_fibres: dict[int, int]
    edges: dict[int, tuple[int, int]]
    checksum: int
    samples: list[Sample]


def take_survey(
    problem: Problem, axis: int, add_up: Callable[..., Any], checksum: bool = False
) -> Survey:
    """Survey a problem in blocks along `axis`. `add_up` is a pool's or a cluster's `sum`."""
    shape = problem.shape
    lottery = Lottery.make(shape, _SAMPLED_ENTRIES / math.prod(shape), _SAMPLE_SEED)
    survey_block = partial(_survey_block, problem, axis, checksum, lottery)
    total: _Sums = add_up(survey_block, block_ranges(shape, axis))
    tallies: Counter[str | float] = Counter(total.tallies)
    total.empty_fibres[axis] = _count(total.wanted & ~total.seen)
    for found in (total.occupied, total.gappy):
        found[axis] = np.concatenate(found[axis])
    mean, std = _combine_moments(total.moments)
    return Survey(
        shape=shape,
        observed=tallies["observed"],
        gaps=tallies["gaps"],
        mean=mean,
        std=std,
        low=min((block.low for block in total.moments), default=math.nan),
        high=max((block.high for block in total.moments), default=math.nan),
        empty_slices=[np.flatnonzero(~total.occupied[n]) for n in range(len(shape))],
        slices_to_fill=[
            np.flatnonzero(~total.occupied[n] & total.gappy[n]) for n in range(len(shape))
        ],
        empty_fibres=[total.empty_fibres[n] for n in range(len(shape))],
        edge_rate=[edges / max(1, pairs) for edges, pairs in total.edges.values()],
        tallies=tallies,
        hidden_values_vary=len(set(total.hidden_extremes)) > 1,
        checksum=total.checksum % 2**64,
        sample=Sample.gather(total.samples, shape),
    )


def occupied_slices(observed: Array, cut: int) -> dict[int, Any]:
    """Which slices of a block hold an observation, in a form that adds up over blocks."""
    seen: Array = np.logical_or.reduce(observed, axis=cut, keepdims=True)
    others = [tuple(a for a in range(observed.ndim) if a != n) for n in range(observed.ndim)]
    return {
        axis: [observed.any(axis=rest)] if axis == cut else seen.any(axis=rest)
        for axis, rest in enumerate(others)
    }


def _survey_block(
    problem: Problem, cut: int, checksum: bool, lottery: Lottery, rows: tuple[int, int]
) -> _Sums:
    start, stop = rows
    # One row more, for the neighbours across the block's edge.
    reach = min(stop + 1, problem.shape[cut])
    values, all_observed = problem.read(cut, start, reach)
    all_observed = np.ascontiguousarray(all_observed)
    all_gaps = ~all_observed
    if problem.region:
        all_gaps &= problem.region.read(cut, start, reach)
    own = along(cut, 0, stop - start)
    values, observed, gaps = values[own], all_observed[own], all_gaps[own]

    positions = np.flatnonzero(observed)
    known = values.ravel().take(positions).astype(wide_dtype(values.dtype), copy=False)
    tallies: dict[str | float, int] = {
        "observed": len(known),
        "gaps": _count(gaps),
        "infinite": _count(np.isinf(known)),
        **{value: _count(known == value) for value in (0.0, *SENTINELS)},
    }
    hidden = np.empty(0)
    if problem.region:
        tallies["in_region"] = _count(observed & problem.region.read(cut, start, stop))
    if problem.mask:
        marked = problem.mask.read(cut, start, stop)
        tallies["marked"] = _count(marked)
        tallies["marked_nan"] = _count(marked & (values != values))
        is_hidden = ~marked & np.isfinite(values) & (values != 0)
        tallies["hidden_values"] = _count(is_hidden)
        if not len(known) or (known == known[0]).all():  # only then can they show an inverted mask
            hidden = values[is_hidden].real
    axes = range(observed.ndim)
    drawn = lottery.draw(tuple(axes), cut, start, stop).ravel().take(positions)
    index = list(np.unravel_index(positions[drawn], observed.shape))
    index[cut] = index[cut] + start
    return _Sums(
        tallies=tallies,
        moments=[_moments(known)] if len(known) and not tallies["infinite"] else [],
        hidden_extremes=[float(hidden.min()), float(hidden.max())] if len(hidden) else [],
        occupied=occupied_slices(observed, cut),
        gappy=occupied_slices(gaps, cut),
        seen=np.logical_or.reduce(observed, axis=cut),
        wanted=np.logical_or.reduce(gaps, axis=cut),
        empty_fibres={
            n: _count(gaps.any(axis=n) & ~observed.any(axis=n)) for n in axes if n != cut
        },
        edges={
            n: _edges(all_observed, all_gaps, n) if n == cut else _edges(observed, gaps, n)
            for n in axes
        },
        checksum=_checksum(known, positions, observed.shape, cut, start) if checksum else 0,
        samples=[Sample(tuple(index), known[drawn])],
    )


def _count(flags: Any) -> int:
    return int(np.count_nonzero(flags))


def _edges(observed: Array, gaps: Array, axis: int) -> tuple[int, int]:
    """How many neighbours of observed entries are gaps, and how many neighbours there are."""
    length = observed.shape[axis]
    first, second = along(axis, 0, length - 1), along(axis, 1, length)
    edges = _count(observed[first] & gaps[second]) + _count(gaps[first] & observed[second])
    return edges, edges + 2 * _count(observed[first] & observed[second])


def _moments(known: Array) -> Moments:
    """Taken in units of the largest value, so that squares neither overflow nor vanish."""
    parts = known.view(np.float64)
    low, high = float(parts.min()), float(parts.max())
    unit = max(-low, high) or 1.0
    # About the first value, so that constant data gives its mean and a spread of 0 exactly.
    shifted = known / unit - known[0] / unit
    centre = shifted.mean()
    shifted -= centre
    std = unit * math.sqrt(np.vdot(shifted, shifted).real / len(known))
    return Moments(len(known), low, high, (known[0] + centre * unit).item(), std)


def _combine_moments(blocks: list[Moments]) -> tuple[complex, float]:
    if not blocks:
        return 0.0, 0.0
    shares = np.array([block.count for block in blocks], float)
    shares /= shares.sum()
    means = np.array([block.mean for block in blocks])
    mean = means[0] + shares @ (means - means[0])
    spreads = np.hypot([block.std for block in blocks], np.abs(means - mean))
    return mean.item(), math.hypot(*(spreads * np.sqrt(shares)))


def _checksum(known: Array, positions: Array, shape: Shape, cut: int, start: int) -> int:
    """A sum over the observed values and their places that is the same in any blocking."""
    mixed = known.view(np.uint64).reshape(len(known), known.itemsize // 8)
    mixed = mixed[:, 0] + mixed[:, 1:].sum(axis=1) * np.uint64(3)
    for axis, index in enumerate(np.unravel_index(positions, shape)):
        mixed += (index + start * (axis == cut)).astype(np.uint64)
        mixed *= np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return int(mixed.sum())
