"""One pass over the input, a block at a time, to take the survey."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tmac_cli.core.problem import Problem, wide_dtype
from tmac_cli.core.sources import Array, Shape, along, block_ranges
from tmac_cli.solver.base.sampling import Sampler
from tmac_cli.solver.prepare.survey import SENTINELS, Sample, Survey

_SAMPLED_ENTRIES = 2**17
_SAMPLE_SEED = 7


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
    sampler = Sampler.make(shape, _SAMPLED_ENTRIES / math.prod(shape), _SAMPLE_SEED)
    survey_block = partial(_survey_block, problem, axis, checksum, sampler)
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
    """Return which slices of a block hold an observation, in a form that adds up over blocks."""
    seen: Array = np.logical_or.reduce(observed, axis=cut, keepdims=True)
    others = [tuple(a for a in range(observed.ndim) if a != n) for n in range(observed.ndim)]
    return {
        n: [observed.any(rest)] if n == cut else seen.any(rest) for n, rest in enumerate(others)
    }


def _survey_block(
    problem: Problem, cut: int, checksum: bool, sampler: Sampler, rows: tuple[int, int]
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
        tallies["marked_nan"] = _count(marked & np.isnan(values))
        is_hidden = ~marked & np.isfinite(values) & (values != 0)
        tallies["hidden_values"] = _count(is_hidden)
        if not len(known) or (known == known[0]).all():  # only then can they show an inverted mask
            hidden = values[is_hidden].real
    axes = range(observed.ndim)
    drawn = sampler.draw(tuple(axes), cut, start, stop).ravel().take(positions)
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
