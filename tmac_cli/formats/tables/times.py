"""The time of a wide table's rows: from stamps, a date beside a clock, compact dates or parts."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.formats.tables import numbers
from tmac_cli.formats.tables.dates import read_dates, spelt_date
from tmac_cli.formats.tables.sheet import Sheet

_PART_NAMES = {
    "year": ("year", "yy", "yyyy", "yr"),
    "month": ("month", "mo", "mon", "mm"),
    "day": ("day", "dd", "dy"),
    "doy": ("doy", "jday", "day_of_year", "dayofyear"),
    "hour": ("hour", "hh", "hr"),
    "minute": ("minute", "min", "mn", "mm"),
    "second": ("second", "sec", "ss"),
}
_PART_RANGES = {
    "year": (0, 2200),
    "month": (1, 12),
    "day": (1, 31),
    "doy": (1, 367),
    "hour": (0, 24),
}
_PART_SECONDS = {"day": 86400, "doy": 86400, "hour": 3600, "minute": 60, "second": 1}
_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_CLOCK = re.compile(r"(\d\d?)([:.])(\d\d)(?:\2(\d\d))?")
_TIME_NAMES = re.compile(r"(t|time|year|day|hour|step)( ?[(\[].*)?", re.IGNORECASE)

Speller = Callable[[np.datetime64, str], str]
"""Spells a stamp as a column would, given that column's cell in the row before."""


@dataclass(frozen=True)
class Time:
    stamps: Array
    """For each row: a date or a number."""
    spellers: dict[int, Speller]
    """By the columns that tell it."""


def find_time(sheet: Sheet) -> Time | None:
    free = [n for n in range(sheet.width) if sheet.kinds.get(n, "label") == "label"]
    ways = (_from_stamps, _from_compact, _from_parts, _from_number)
    return next(filter(None, (way(sheet, free) for way in ways)), None)


def _as(form: str) -> Speller:
    return lambda stamp, before: spelt_date(stamp, form, before)


def _from_stamps(sheet: Sheet, free: list[int]) -> Time | None:
    texts = sorted((n for n in free if n not in sheet.numbers), key=lambda n: n not in sheet.index)
    clocks = [n for n in texts[:8] if all(map(_CLOCK.fullmatch, sheet.words(n).distinct))]
    for column in sorted(texts[:8], key=clocks.__contains__):
        if not (dates := read_dates(sheet, column, is_key=False)):
            continue
        stamps, spellers = dates.values[sheet.words(column).codes], {column: _as(dates.format)}
        if clocks and column not in clocks and (stamps == stamps.astype("datetime64[D]")).all():
            words = sheet.words(clocks[0])
            found = [each for each in map(_CLOCK.fullmatch, words.distinct) if each]
            seconds = [3600 * int(at[1]) + 60 * int(at[3]) + int(at[4] or 0) for at in found]
            stamps = stamps + np.array(seconds, "timedelta64[s]")[words.codes]
            spellers[clocks[0]] = _as(found[0][2].join(["%H", "%M", "%S"][: 2 + bool(found[0][4])]))
        return Time(stamps, spellers)
    return None


def _from_compact(sheet: Sheet, free: list[int]) -> Time | None:
    """Such as 201101010030.

    A second such column, as for the end of an interval, follows the first.
    """
    found: dict[int, tuple[Array, str]] = {}
    for column in (n for n in free[:8] if n in sheet.numbers and sheet.numbers[n].dtype == float):
        values = sheet.numbers[column]
        digits = len(f"{values[0]:.0f}")
        if values.min() > 1.8e7 and digits in _COMPACT and not (values % 1).any():
            whole = values.astype(np.int64) * 10 ** (14 - digits)
            shifts = {"month": 8, "day": 6, "hour": 4, "minute": 2, "second": 0}
            parts = {name: whole // 10**shift % 100 for name, shift in shifts.items()}
            if (stamps := _joined({"year": whole // 10**10} | parts)) is not None:
                found[column] = stamps, _COMPACT[digits]
    if not found:
        return None
    first = next(iter(found.values()))[0]

    def speller(lag: np.timedelta64, form: str) -> Speller:
        return lambda stamp, before: spelt_date(stamp + lag, form, before)

    return Time(first, {n: speller(own[0] - first[0], form) for n, (own, form) in found.items()})


def _from_parts(sheet: Sheet, free: list[int]) -> Time | None:
    columns: dict[str, int] = {}
    for column in (n for n in free if n in sheet.numbers and sheet.numbers[n].dtype.kind == "f"):
        name = sheet.names[column].lower()
        parts = [p for p, names in _PART_NAMES.items() if name in names and p not in columns]
        # `min` and `mm` are minutes only after hours, and otherwise a minimum or a depth.
        if column - 1 not in (columns.get("hour"), columns.get("minute")):
            parts = [part for part in parts if part not in ("minute", "second")]
        columns |= dict.fromkeys(parts[:1], column)
    if "year" not in columns or not columns.keys() & {"month", "doy"}:
        return None
    if (stamps := _joined({part: sheet.numbers[n] for part, n in columns.items()})) is None:
        return None
    last = max(columns, key=list(_PART_NAMES).index)

    def speller(part: str, column: int) -> Speller:
        width = min(map(len, sheet.words(column).distinct))
        is_short = part == "year" and sheet.numbers[column].max() < 100

        def spell(stamp: np.datetime64, _: str) -> str:
            date = stamp.astype("datetime64[s]").item()
            value = date.timetuple().tm_yday if part == "doy" else getattr(date, part)
            value += date.minute / 60 if part == last == "hour" else 0
            return numbers.spelt(value % 100 if is_short else value, sheet.decimal).zfill(width)

        return spell

    return Time(stamps, {n: speller(part, n) for part, n in columns.items()})


def _joined(parts: dict[str, Array]) -> Array | None:
    """None unless every part lies in its range."""
    for part, values in parts.items():
        low, high = _PART_RANGES.get(part, (0, 60))
        if not ((values >= low) & (values <= high)).all():
            return None
    years = parts["year"] + np.where(parts["year"] < 69, 2000, 1900) * (parts["year"] < 100)
    months = 12 * (years - 1970) + (0 if "doy" in parts else parts["month"] - 1)
    counted = parts.keys() & _PART_SECONDS.keys() - ({"day"} if "doy" in parts else set())
    seconds = 0 * years + sum(
        (parts[p] - (p in ("day", "doy"))) * _PART_SECONDS[p] for p in counted
    )
    starts = months.astype(np.int64).astype("datetime64[M]").astype("datetime64[us]")
    return starts + np.rint(seconds).astype("timedelta64[s]")


def _from_number(sheet: Sheet, free: list[int]) -> Time | None:
    """A first column of distinct numbers that is named like a time."""
    column = min(sheet.index, default=0)
    values = sheet.numbers.get(column)
    if values is None or column not in free or not _TIME_NAMES.fullmatch(sheet.names[column]):
        return None
    steps = np.diff(values)
    is_one_way = (steps > 0).all() or (steps < 0).all()
    are_years = sheet.names[column].lower() == "year" and len(set(values)) == len(values)
    if not (is_one_way or are_years):
        return None
    return Time(
        values, {column: lambda stamp, _: numbers.spelt(float(f"{stamp:.12g}"), sheet.decimal)}
    )
