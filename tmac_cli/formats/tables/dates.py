"""Dates as people spell them. Any but the ISO form needs pandas, which is imported only then."""

import re
import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.errors import missing_extra
from tmac_cli.formats.tables import numbers
from tmac_cli.formats.tables.sheet import Sheet, Words

_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:([ T])\d\d:\d\d(:\d\d)?)?")
_MIDNIGHT = re.compile(r"(?<=[ T])24(?=:00(:00)?$)")
_TIMES = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S%z", " %I:%M %p", " %I:%M:%S %p")
_OTHER_FORMATS = (
    *(day + time for day in ("%d-%b-%y", "%d %b %y", "%b-%y", "%b %Y") for time in _TIMES),
    *(time.strip() for time in _TIMES[1:]),
)


@dataclass(frozen=True)
class Dates:
    values: Array
    """In UTC, if they have a zone."""
    format: str


def read_dates(sheet: Sheet, column: int, is_key: bool) -> Dates | None:
    """One for each distinct cell. For a key, whose order depends on them, doubt is an error."""
    words = sheet.words(column)
    if column in sheet.dates:
        values = np.empty(len(words.distinct), sheet.dates[column].dtype)
        values[words.codes] = sheet.dates[column]
        return None if np.isnat(values).any() else Dates(values, "ISO8601")
    if (iso := _ISO.fullmatch(words.distinct[0])) and len(set(map(len, words.distinct))) == 1:
        with suppress(ValueError):
            time = f"{iso[1]}%H:%M{':%S' * bool(iso[2])}" if iso[1] else ""
            return Dates(np.array(words.distinct, "datetime64[us]"), f"%Y-%m-%d{time}")
    if all(map(_is_fiscal_year, words.distinct)):
        return None
    examples = words.distinct[:: max(1, len(words.distinct) // 3)]
    order = sheet.request.date_order
    formats = dict.fromkeys(form for word in examples for form in _formats(word, order))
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


def _first_row(words: Words, is_chosen: Array) -> int:
    return int(is_chosen[words.codes].argmax())


def _formats(word: str, order: str | None) -> list[str]:
    if numbers.is_number(word):
        return ["%Y%m%d"] if re.fullmatch(r"(19|20)\d{6}", word) else []
    if (
        not re.search(r"\d[-/.: ]\d|\d[-/. ][^\W\d]{3}|[^\W\d]{3}[-/., ]+\d\d|\d{8}T", word)
        or len(word) > 40
    ):
        return []
    if found := re.fullmatch(r"\d\d?([-/.])\d\d?\1(\d{4}|\d\d)\b.*", word):
        mark, year = found[1], "%Y" if len(found[2]) == 4 else "%y"
        days = {"dmy": f"%d{mark}%m{mark}{year}", "mdy": f"%m{mark}%d{mark}{year}"}
        # With points between them, the day comes first in every country.
        orders = [order] if order else ["dmy"] if mark == "." else list(days)
        formats = [days[each] + time for each in orders for time in _TIMES]
    else:
        with warnings.catch_warnings(action="ignore"):
            guess = _pandas().tseries.api.guess_datetime_format(_MIDNIGHT.sub("00", word))
        formats = [*filter(None, [guess]), *_OTHER_FORMATS]
        formats += ["ISO8601"] if re.match(r"\d{4}-\d\d-\d\d", word) else []
    fitting = [each for each in formats if not np.isnat(_parsed([word], each)[0])]
    return [each for each in fitting if each not in ("%Y", "%d", "%m")]


def _parsed(words: list[str], form: str) -> Array:
    pd, plain = _pandas(), [_MIDNIGHT.sub("00", word) if "24:" in word else word for word in words]
    parsed = pd.to_datetime(pd.Index(plain, object), format=form, errors="coerce", utc=True)
    if "%y" in form and parsed.year.max() - parsed.year.min() > 50:  # %y breaks between 68 and 69
        earlier = parsed.where(parsed.year < 2050, parsed - pd.DateOffset(years=100))
        parsed = min(parsed, earlier, key=lambda each: each.max() - each.min())
    ends_day = np.array([own != word for own, word in zip(plain, words, strict=True)])
    return parsed.tz_localize(None).as_unit("us").to_numpy() + ends_day.astype("timedelta64[D]")


def spelt_date(value: np.datetime64, form: str, before: str) -> str:
    """In the spelling, and the zone, of the label before it."""
    stamp = value.astype("datetime64[us]").item()
    zone = re.search(r"(?:Z| ?UTC|[-+]\d\d:?\d\d)$", before)
    if zone and ("%z" in form.lower() or (form == "ISO8601" and ":" in before[: zone.start()])):
        stamp += _pandas().Timestamp(f"2000-01-01 00:00{zone[0]}").utcoffset()
        ending, form = zone[0], re.sub(" ?%Z|%z", "", form)
    else:
        ending = ""
    return (stamp.isoformat(" ") if form == "ISO8601" else stamp.strftime(form)) + ending


def _is_fiscal_year(word: str) -> bool:
    """Such as 2012-13."""
    found = re.fullmatch(r"(\d{4})[-/](\d\d)", word)
    return bool(found and (int(found[1]) + 1) % 100 == int(found[2]))


def _pandas() -> Any:
    try:
        import pandas
    except ImportError as error:
        raise missing_extra("Reading these dates", "pandas", "tables") from error
    return pandas
