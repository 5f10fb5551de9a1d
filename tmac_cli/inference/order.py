"""Whether neighbours along an axis are alike, judged from values with NaN in their gaps."""

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.inference.kinds import words_in

ORDERED = 0.5
"""Below this roughness a neighbour predicts an entry better than its fibre's mean does."""
_FEWEST_PAIRS = 20


def roughness_of(values: Array, axis: int) -> float | None:
    """The mean squared step between neighbours, over that between any two entries of a fibre.

    It is near 1 without order. None if there are too few neighbours to tell.
    """
    observed, steps = ~np.isnan(values), np.diff(values, axis=axis)
    if np.count_nonzero(~np.isnan(steps)) < _FEWEST_PAIRS:
        return None
    counts = observed.sum(axis, keepdims=True)
    means = np.nansum(values, axis, keepdims=True) / np.maximum(counts, 1)
    variance = np.nansum((values - means) ** 2) / np.maximum(counts - 1, 0).sum()
    return float(np.nanmean(steps**2) / (2 * variance)) if variance else None


def rank_roughness(column: Array) -> float | None:
    """The same for a column's ranks, so that a few giants do not make the rest look alike."""
    observed, ranks = ~np.isnan(column), np.full(len(column), np.nan)
    _, which, counts = np.unique(column[observed], return_inverse=True, return_counts=True)
    ranks[observed] = (np.cumsum(counts) - counts / 2)[which]
    return roughness_of(ranks, 0)


def is_sorted_with_gaps_apart(column: Array) -> bool:
    """Whether the rows were sorted by it, which puts all of its gaps at one end."""
    observed = ~np.isnan(column)
    steps = np.diff(column[observed])
    is_sorted = (steps >= 0).all() or (steps <= 0).all()
    is_at_one_end = np.count_nonzero(np.diff(observed)) == 1 and (~observed).sum() > 2
    return bool(is_sorted and steps.any() and is_at_one_end)


def is_named_like_time(name: str) -> bool:
    words = [word.removesuffix("s") for word in words_in(name)]
    return bool(words) and (words == ["t"] or bool({words[0], words[-1]} & _TIME_WORDS))


_TIME_WORDS = {"time", "date", "datetime", "timestamp", "year", "yr", "quarter", "month", "week"}
_TIME_WORDS |= {"day", "hour", "step", "period", "visit", "wave", "session", "occasion"}
