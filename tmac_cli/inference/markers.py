"""Values that look like marks for gaps: they repeat, far outside the rest of their column."""

import re
from dataclasses import dataclass

import numpy as np

from tmac_cli.core.sources import Array

# Nines, one digit and zeros, or the end of an integer type.
_MARKER_LIKE = re.compile(
    r"-?(9[9.]*9|[1-9]0+|[1-9]e\+\d+|32767|32768|65535|255|8888|7777|6999|7999)|-[19]"
)
_UNMISTAKABLE = re.compile(r"-999[9.]*|-999\.25")
_FEWEST_OTHERS = 5
# The steps of a dilution series are at most tenfold.
_MOST_LEVELS, _WIDEST_STEP = 30, 10.1


@dataclass(frozen=True)
class Suspect:
    value: float
    count: int
    columns: list[str]
    is_only_a_marker: bool
    """False if another column holds the same value as ordinary data."""

    @property
    def spelt(self) -> str:
        return _spelt(self.value)

    @property
    def arguments(self) -> list[str]:
        """For --missing-value."""
        by_column = [f"{name}={self.spelt}" for name in self.columns]
        return [self.spelt] if self.is_only_a_marker else by_column


def is_designed(values: Array) -> bool:
    """Return whether a column holds settings, such as doses: a few, each used about as often."""
    if np.isnan(values).any():
        return False
    levels, counts = np.unique(values, return_counts=True)
    is_balanced = 2 < len(levels) <= _MOST_LEVELS and 4 <= counts.max() <= 2 * counts.min()
    return bool(is_balanced and levels[0] >= 0 and levels[-1] <= _WIDEST_STEP * levels[-2])


def suspects(columns: dict[str, Array]) -> list[Suspect]:
    """From each column's observed values, by its name."""
    tallies = {name: np.unique(values, return_counts=True) for name, values in columns.items()}
    marks = {value for tally in tallies.values() for value in _plain_markers(*tally)}
    found = []
    for value in sorted(marks):
        holders = {name: tally for name, tally in tallies.items() if value in tally[0]}
        own = [
            name
            for name, (distinct, counts) in holders.items()
            if value in _plain_markers(distinct, counts)
            or (value and _lies_apart(value, distinct, marks))
        ]
        count = sum(int(np.count_nonzero(columns[name] == value)) for name in own)
        found.append(Suspect(value, count, own, bool(value) and len(own) == len(holders)))
    return found


def _plain_markers(distinct: Array, counts: Array) -> list[float]:
    found = []
    for end, rest in ((0, distinct[1:]), (-1, distinct[:-1])) if len(distinct) else ():
        value = float(distinct[end])
        if _UNMISTAKABLE.fullmatch(_spelt(value)) and _lies_apart(value, distinct, set()):
            found.append(value)
        elif counts[end] > 1 and len(rest) >= _FEWEST_OTHERS:
            distance, span = np.abs(rest - value).min(), np.ptp(rest)
            # A quantity that is never negative has no use for a lone value well below zero.
            has_other_sign = value < 0 <= rest[0] and distance > 20 * np.median(np.diff(rest))
            is_far = distance > span or has_other_sign
            is_zero = value == 0 and counts[end] > 2 and distance > span and len(rest) > 15
            found += [value] * bool(is_zero or (is_far and _MARKER_LIKE.fullmatch(_spelt(value))))
    return found


def _lies_apart(value: float, distinct: Array, marks: set[float]) -> bool:
    """Whether it is outside the column's other values, by more than any step among them."""
    rest = distinct[~np.isin(distinct, [value, *(mark for mark in marks if mark)])]
    if not len(rest):
        return True
    distance = max(rest[0] - value, value - rest[-1])
    return bool(distance > min(np.diff(rest).max(initial=0), abs(value) / 2))


def _spelt(value: float) -> str:
    return repr(value).removesuffix(".0")
