"""A column of labels as an axis: dates and numbers are sorted, and their skipped steps restored."""

import re
import unicodedata
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from tmac_cli.core.sources import EXACT_INTEGERS, Array
from tmac_cli.formats.base.variable import Dimension
from tmac_cli.formats.tables import numbers
from tmac_cli.formats.tables.sheet import Sheet, Words

# Restored steps may outnumber the others this many times. Numbers may be mere names, so fewer.
_MOST_NEW_DATES, _MOST_NEW_NUMBERS = 10, 1
_TIMES = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_OTHER_FORMATS = (
    *(day + time for day in ("%d-%b-%y", "%d %b %y", "%b-%y", "%b %Y") for time in _TIMES),
    *(time.strip() for time in _TIMES[1:]),
)


@dataclass(frozen=True)
class Dates:
    values: Array
    """In UTC, if they have a zone."""
    format: str


def as_axis(sheet: Sheet, column: int) -> tuple[Dimension, Array]:
    """The axis of a key, and each row's index along it."""
    (words,), name = sheet.words(column), sheet.names[column] or f"column{column + 1}"
    if "" in words.distinct:
        row = int(np.argmax(words.codes == words.distinct.index("")))
        raise sheet.error(row, column, "which is a key. Fill it in, or delete the line.")
    dates = read_dates(sheet, column, is_key=True)
    values = dates.values if dates else read_numbers(words.distinct, sheet.decimal)
    if values is None:
        _warn_of_twins(sheet, column, words)
        return Dimension(name, np.array(words.distinct, object), {}, words.distinct), words.codes
    present, first, codes = np.unique(values, return_index=True, return_inverse=True)
    grid, places = _date_grid(present) if dates else _even_grid(present, _MOST_NEW_NUMBERS)
    labels = np.empty(len(grid), object)
    labels[places] = np.array(words.distinct, object)[first]
    for at in np.setdiff1d(np.arange(len(grid)), places).tolist():
        if dates:
            labels[at] = _spelt_date(grid[at], dates.format, labels[at - 1])
        else:
            labels[at] = numbers.spelt(float(f"{grid[at]:.12g}"), sheet.decimal)
    return Dimension(name, grid, {}, labels.tolist()), places[codes][words.codes]


def read_numbers(distinct: list[str], decimal: str) -> Array | None:
    """None unless all are numbers, and none is a code such as 001001."""
    values = []
    for word in distinct:
        value = numbers.parse(word, decimal)
        is_hour = len(word) == 2  # 00 to 23 and 01 to 12 are counts, though padded
        if (
            value is None
            or not abs(value) < EXACT_INTEGERS
            or (numbers.is_code(word) and not is_hour)
        ):
            return None
        values.append(value)
    return np.array(values)


def read_dates(sheet: Sheet, column: int, is_key: bool) -> Dates | None:
    """One for each distinct cell. For a key, whose order depends on them, doubt is an error."""
    (words,) = sheet.words(column)
    examples = words.distinct[:: max(1, len(words.distinct) // 3)]
    formats = dict.fromkeys(
        f for word in examples for f in _formats(word, sheet.request.date_order)
    )
    readings = [Dates(_parsed(words.distinct, each), each) for each in formats]
    failures = [int(np.isnat(reading.values).sum()) for reading in readings]
    if not readings or 2 * min(failures) >= len(words.distinct):
        return None
    best = [r for r, count in zip(readings, failures, strict=True) if count == min(failures)]
    if min(failures):
        if not is_key:
            return None
        row = _first_row(words, np.isnat(best[0].values))
        raise sheet.error(row, column, "which is not a date like the others. Correct it.")
    if not (others := [r for r in best if not np.array_equal(r.values, best[0].values)]):
        return best[0]
    even = [r for r in best if len(np.unique(np.diff(np.unique(r.values)))) == 1]
    if even and np.array_equal(np.argsort(best[0].values), np.argsort(others[0].values)):
        return even[0]  # the other reading would only space the same steps differently
    if is_key:
        raise sheet.error(
            _first_row(words, others[0].values != best[0].values),
            column,
            "which may have the day or the month first. Add --date-order dmy or --date-order mdy.",
        )
    # Rows are in their order already, so the reading with the smoother steps is the true one.
    return min(best, key=lambda reading: np.abs(np.diff(reading.values)).sum())


def _warn_of_twins(sheet: Sheet, column: int, words: Words) -> None:
    """Of labels that differ only in case, in width or by a last full stop: likely a slip."""
    seen: dict[str, str] = {}
    for code, word in enumerate(words.distinct):
        plain = "".join(filter(str.isprintable, unicodedata.normalize("NFKC", word)))
        if (twin := seen.setdefault(" ".join(plain.casefold().split()).rstrip("."), word)) != word:
            line = sheet.line(int(np.argmax(words.codes == code)))
            sheet.warnings.append(
                f"In {sheet.path}, {sheet.title(column)} has both {twin!r} and, on "
                f"line {line}, {word!r}. They were taken as two labels: if they are one, spell "
                "them alike."
            )
            return


def _first_row(words: Words, is_chosen: Array) -> int:
    return int(is_chosen[words.codes].argmax())


def _formats(word: str, order: str | None) -> list[str]:
    if numbers.is_number(word):
        return ["%Y%m%d"] if re.fullmatch(r"(19|20)\d{6}", word) else []
    if len(re.findall(r"\d", word)) < 2 or len(word) > 40:
        return []
    if found := re.fullmatch(r"\d\d?([-/.])\d\d?\1(\d{4}|\d\d)\b.*", word):
        mark, year = found[1], "%Y" if len(found[2]) == 4 else "%y"
        days = {"dmy": f"%d{mark}%m{mark}{year}", "mdy": f"%m{mark}%d{mark}{year}"}
        # With points between them, the day comes first in every country.
        orders = [order] if order else ["dmy"] if mark == "." else list(days)
        formats = [days[each] + time for each in orders for time in _TIMES]
    else:
        with warnings.catch_warnings(action="ignore"):
            guess = guess_datetime_format(word)
        formats = [*filter(None, [guess]), *_OTHER_FORMATS]
        formats += ["ISO8601"] if re.match(r"\d{4}-\d\d-\d\d", word) else []
    fitting = [each for each in formats if not np.isnat(_parsed([word], each)[0])]
    return [each for each in fitting if each not in ("%Y", "%d", "%m")]


def _parsed(words: list[str], form: str) -> Array:
    parsed = pd.to_datetime(pd.Index(words, object), format=form, errors="coerce", utc=True)
    return parsed.tz_localize(None).as_unit("us").to_numpy()


def _spelt_date(value: np.datetime64, form: str, before: str) -> str:
    """In the spelling, and the zone, of the label before it."""
    stamp, zone = pd.Timestamp(value), re.search(r"(?:Z| ?UTC|[-+]\d\d:?\d\d)$", before)
    if zone and ("%z" in form.lower() or (form == "ISO8601" and ":" in before[: zone.start()])):
        stamp += pd.Timestamp(before).utcoffset() or pd.Timedelta(0)
        ending, form = zone[0], re.sub(" ?%Z|%z", "", form)
    else:
        ending = ""
    return (stamp.isoformat(" ") if form == "ISO8601" else stamp.strftime(form)) + ending


def _date_grid(present: Array) -> tuple[Array, Array]:
    """Months are uneven in days, so they are tried first: from their start, and from their end."""
    months = present.astype("datetime64[M]")
    for shift in (0, 1):
        offsets = present - (months + shift).astype(present.dtype)
        if len(present) > 1 and (offsets == offsets[0]).all():
            grid, places = _even_grid(months.astype(np.int64), _MOST_NEW_DATES)
            starts = (grid + shift).astype("datetime64[M]").astype(present.dtype)
            return starts + offsets[0], places
    grid, places = _even_grid(present.astype(np.int64), _MOST_NEW_DATES)
    return grid.astype(present.dtype), places


def _even_grid(present: Array, most_new: int) -> tuple[Array, Array]:
    """The even grid on which sorted values lie, or else themselves; and their places in it."""
    steps = np.diff(present)
    if len(steps) > 1:
        multiples = np.rint(steps / steps.min())
        is_even = np.allclose(steps / steps.min(), multiples, rtol=0, atol=1e-3)
        if (
            is_even
            and 2 * (multiples == 1).sum() >= len(steps)
            and multiples.sum() <= (1 + most_new) * len(present)
        ):
            places = np.r_[0, np.cumsum(multiples)].astype(np.intp)
            grid = present[0] + np.arange(places[-1] + 1) * steps.min()
            grid[places] = present
            return grid, places
    return present, np.arange(len(present))
