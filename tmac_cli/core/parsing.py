"""Parsers for options. Each takes the option's name and a value, typed or as text."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from tmac_cli.core.sizes import parse_size
from tmac_cli.errors import OptionError

Parser = Callable[[str, Any], Any]

_DTYPES = (
    *("float16", "float32", "float64", "complex64", "complex128"),
    *("int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64"),
)
SECONDS_IN = {"s": 1, "min": 60, "h": 3600, "d": 86400, "w": 604800}
_DTYPE_ALIASES = {"single": "float32", "double": "float64"}


def flag(name: str) -> str:
    """The command-line spelling of an option."""
    return "--" + name.replace("_", "-")


@dataclass(frozen=True)
class Choice:
    words: tuple[str, ...]

    def __call__(self, name: str, value: Any) -> str:
        if not isinstance(value, str) or value not in self.words:
            raise OptionError(f"{flag(name)} takes one of {', '.join(self.words)}, not {value!r}.")
        return value


def list_of(parse: Parser) -> Parser:
    return lambda name, value: tuple(parse(name, item) for item in _items(name, value))


def word_or(words: tuple[str, ...], parse: Parser) -> Parser:
    """One of a few words, or else what `parse` takes."""

    def either(name: str, value: Any) -> Any:
        if isinstance(value, str) and value in words:
            return value
        try:
            return parse(name, value)
        except OptionError as error:
            raise OptionError(f"{error} It also takes {' or '.join(words)}.") from None

    return either


def assignment(text: str) -> tuple[str, str]:
    """COLUMNS=VALUE as its two sides. Without the prefix, the first is empty and means all."""
    pattern, _, value = text.rpartition("=")
    return pattern, value


def by_columns(check: Parser) -> Parser:
    """[COLUMNS=]VALUE: one, several, or a dict from COLUMNS to values. All become such texts."""

    def spelt(value: Any) -> str:
        if isinstance(value, tuple | list):  # a pair of bounds
            return ":".join("" if side is None else str(side) for side in value)
        return str(value)

    def parse(name: str, given: Any) -> tuple[str, ...] | None:
        if isinstance(given, dict):
            given = [f"{columns}={spelt(value)}" for columns, value in given.items()]
        is_several = isinstance(given, tuple | list) and all(isinstance(g, str) for g in given)
        texts = tuple(given) if is_several else (spelt(given),)
        for each in texts:
            check(name, assignment(each)[1])
        return texts or None

    return parse


def markers(given: Any) -> tuple[float | str, ...]:
    """--missing-value: a number for all columns is a float, and anything else stays text."""
    if isinstance(given, dict):
        given = [f"{key}={each}" for key, values in given.items() for each in markers(values)]
    items = [] if given is None else [given] if isinstance(given, str) else _flat(given)
    return tuple(v if isinstance(v, str) and not is_numeral(v) else float(v) for v in items)


def is_numeral(text: str) -> bool:
    return not math.isnan(_number(text)) or text.lower() == "nan"


def interval(name: str, value: str) -> tuple[float, float]:
    sides = value.split(":")
    low, high = _number(sides[0] or "-inf"), _number(sides[-1] or "inf")
    if len(sides) != 2 or not low <= high:
        raise OptionError(f"{flag(name)} takes MIN:MAX, such as 0:100 or 0:, not {value!r}.")
    return low, high


def length_or_duration(name: str, value: Any) -> int | str:
    """A count of steps, or seconds as text: `21600s`."""
    if hasattr(value, "total_seconds"):
        return f"{value.total_seconds():.15g}s"
    if found := re.fullmatch(rf"(\d+\.?\d*) ?({'|'.join(SECONDS_IN)})", str(value)):
        return f"{float(found[1]) * SECONDS_IN[found[2]]:.15g}s"
    try:
        return index(name, value)
    except OptionError as error:
        raise OptionError(f"{error} It also takes a duration: 90s, 30min, 6h, 2d or 1w.") from None


def switch(name: str, value: Any) -> bool:
    if getattr(value, "ndim", 0) or value not in (True, False):
        raise OptionError(f"{name} takes True or False, not {value!r}.")
    return bool(value)


def text(_name: str, value: Any) -> str:
    return str(value)


def names(name: str, value: Any) -> str:
    """Of columns or axes, with commas between them."""
    return value if isinstance(value, str) else ",".join(map(str, _items(name, value)))


def byte_count(_name: str, value: Any) -> int:
    return parse_size(str(value))


def type_name(name: str, value: Any) -> str:
    word = getattr(value, "__name__", str(value))
    return Choice(_DTYPES)(name, _DTYPE_ALIASES.get(word, word))


def whole(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    number = _number(value)
    if not (number >= least and number.is_integer()):
        raise OptionError(f"{flag(name)} takes whole numbers from {least} up, not {value!r}.")
    if number > most:
        raise OptionError(f"{flag(name)} takes whole numbers up to {most:,}, not {value!r}.")
    return int(value) if isinstance(value, Integral) else int(number)


def index(name: str, value: Any) -> int:
    return whole(name, value, least=0)


def real(name: str, value: Any) -> float:
    number = _number(value)
    if not 0 <= number < math.inf:
        raise OptionError(f"{flag(name)} takes finite numbers from 0 up, not {value!r}.")
    return number


def share(name: str, value: Any) -> float:
    if (number := real(name, value)) >= 1:
        raise OptionError(f"{flag(name)} is a share from 0 up to, not including, 1: {value}.")
    return number


def axis_and_period(name: str, value: Any) -> tuple[int, ...]:
    pair = _items(name, value.replace(":", ",") if isinstance(value, str) else value)
    if len(pair) != 2:
        raise OptionError(f"{flag(name)} takes AXIS:PERIOD, such as 0:24, not {value!r}.")
    return index(name, pair[0]), whole(name, pair[1], least=2)


def bounds(name: str, value: Any) -> tuple[float, ...]:
    pair = tuple(_number(item) for item in _items(name, value))
    if len(pair) != 2 or not pair[0] <= pair[1]:
        raise OptionError(f"{flag(name)} takes MIN and MAX with MIN ≤ MAX, not {value!r}.")
    return pair


whole_numbers, real_numbers, indices = list_of(whole), list_of(real), list_of(index)


def per_mode(name: str, values: tuple[Any, ...], modes: int) -> list[Any]:
    """A LIST, spread over the modes."""
    if len(values) not in (1, modes):
        raise OptionError(
            f"{flag(name)} has {len(values)} values, but there are {modes} modes. "
            "Give one value for all modes, or one for each."
        )
    return list(values) * (modes // len(values))


def _items(name: str, value: Any) -> list[Any]:
    if isinstance(value, str):
        return [item.strip() for item in value.split(",")]
    is_list = isinstance(value, Iterable) and getattr(value, "ndim", 1) > 0
    if not (items := list(value) if is_list else [value]):
        raise OptionError(f"{flag(name)} is empty. Give at least one value.")
    return items


def _flat(values: Any) -> list[Any]:
    if isinstance(values, str | Real):
        return [values]
    if isinstance(values, Iterable) and getattr(values, "ndim", 1) > 0:
        return [each for value in values for each in _flat(value)]
    if getattr(getattr(values, "dtype", None), "kind", "") in ("i", "u", "f"):
        return [float(values)]
    raise OptionError(f"missing_value takes real numbers or text, not {values!r}.")


def _number(value: Any) -> float:
    try:
        return float(value) if isinstance(value, str | Real) else math.nan
    except (ValueError, OverflowError):
        return math.nan
