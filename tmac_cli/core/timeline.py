"""Stamps on an even grid: which steps are absent, and which stamps are a little late."""

from dataclasses import dataclass

import numpy as np

from tmac_cli.core.sources import Array

# Absent steps may outnumber the others this many times. Numbers may be mere names, so fewer.
_MOST_NEW_DATES, _MOST_NEW_NUMBERS = 10, 1
# The steps of a logger, in seconds. A stamp may stray from them by a tenth.
_ROUND_STEPS = (86400, 21600, 10800, 3600, 1800, 900, 600, 300, 120, 60, 30, 10, 5, 1)
_STRAY = 0.1
_MONTH = np.timedelta64(1, "M")


@dataclass(frozen=True)
class Timeline:
    places: Array
    """Each given stamp's index in `stamps`."""
    stamps: Array
    """Rising, with the absent steps if there is an even grid."""
    breaks: Array
    """The indices that follow a break longer than all the data. No step in it is restored."""
    is_even: bool


def timeline(given: Array, may_snap: bool = True) -> Timeline:
    """Of dates or numbers in any order. Stamps that snap to one step share a place."""
    present, which = np.unique(given, return_inverse=True)
    is_date = present.dtype.kind == "M"
    present = present.astype("datetime64[us]") if is_date else present
    for ticks, unit in _readings(present, may_snap) if is_date else [(present, None)]:
        distinct, first, merged = np.unique(ticks, return_index=True, return_inverse=True)
        most_new = _MOST_NEW_DATES if is_date else _MOST_NEW_NUMBERS
        if found := _multiples(np.diff(distinct), most_new):
            multiples, is_break, step = found
            places = np.r_[0, np.cumsum(multiples)]
            # An absent stamp counts on from the last one present, which keeps a change of clocks.
            last = np.repeat(np.arange(len(places)), np.r_[multiples, 1])
            steps_since = np.arange(len(last)) - places[last]
            stamps = _later(present[first][last], steps_since * step, unit)
            return Timeline(places[merged][which], stamps, places[1:][is_break], True)
    return Timeline(which, present, np.empty(0, int), False)


def _readings(dates: Array, may_snap: bool) -> list[tuple[Array, int | str]]:
    """Ways to count the dates in whole ticks, each with its tick: a month, or microseconds."""
    months, micros = dates.astype("datetime64[M]"), dates.astype(np.int64)
    found: list[tuple[Array, int | str]] = [
        (months.astype(np.int64), side)
        for side, shift in (("start", 0), ("end", 1))
        if np.ptp(dates - (months + shift * _MONTH).astype(dates.dtype)) == np.timedelta64(0, "us")
    ]
    for seconds in _ROUND_STEPS if may_snap else ():
        ticks = (micros - micros[0]) / (seconds * 1e6)
        strays = ticks - np.rint(ticks)
        if np.ptp(strays) <= _STRAY and ticks[-1] > 1:
            found.append((np.rint(ticks).astype(np.int64), seconds * 10**6))
            break
    return [*found, (micros, 1)]


def _multiples(steps: Array, most_new: int) -> tuple[Array, Array, float] | None:
    """If most steps are the same: each as a count of that one, which are breaks, and that step."""
    if len(steps) < 2:
        return None
    ratios = steps / steps.min()
    is_break = ratios > len(steps) + 1
    multiples = np.where(is_break, 1, np.rint(ratios)).astype(np.intp)
    is_even = np.allclose(ratios[~is_break], multiples[~is_break], rtol=0, atol=1e-3)
    is_usual = 2 * (ratios < 1.5).sum() >= len(steps)
    is_dense = multiples.sum() <= (1 + most_new) * (len(steps) + 1)
    return (multiples, is_break, steps.min()) if is_even and is_usual and is_dense else None


def _later(stamps: Array, ticks: Array, unit: int | str | None) -> Array:
    if isinstance(unit, str):
        months = stamps.astype("datetime64[M]") + int(unit == "end") * _MONTH
        return stamps + (
            (months + ticks * _MONTH).astype(stamps.dtype) - months.astype(stamps.dtype)
        )
    return stamps + (ticks if unit is None else (ticks * unit).astype("timedelta64[us]"))
