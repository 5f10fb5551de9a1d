"""Typed state to plain values and back. On the way back every field is checked.

A dataclass that saved models hold has `stored_as`: the names of its fields in the file, in their
order. Renaming a field then breaks no user's file.
"""

from abc import ABC
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import cache
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np

# What may stand for each kind of number. JSON writes 1.0 as it is, but Python may hand over 1.
_ACCEPTED = {float: (int, float), complex: (int, float, complex)}
_TYPE = "type"


class StateError(ValueError):
    """The plain values are not what the type describes."""


def to_plain(value: Any) -> Any:
    """Dicts, lists, numbers and strings. Arrays and sources stay as they are."""
    if is_dataclass(value):
        own = {key: to_plain(getattr(value, each.name)) for key, each in _fields(value).items()}
        # One of a family, such as an estimator, says which it is.
        return own | {_TYPE: value.name} if isinstance(value, ABC) else own
    if isinstance(value, dict):
        return {key: to_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def from_plain(kind: Any, value: Any, place: str) -> Any:
    """`value` as the type `kind`. `place` names it in an error."""
    origin, parts = get_origin(kind) or kind, get_args(kind)
    if kind is Any:
        return value
    if hasattr(origin, "__value__"):  # an alias made by a `type` statement, as NumPy's are
        return from_plain(origin.__value__, value, place)
    if origin in (Union, UnionType):
        if value is None and NoneType in parts:
            return None
        (only,) = (part for part in parts if part is not NoneType)
        return from_plain(only, value, place)
    if is_dataclass(origin):
        return _record(origin, _checked(value, dict, place), place)
    if origin is dict:
        return {
            from_plain(parts[0], key, place): from_plain(parts[1], item, f"{place}.{key}")
            for key, item in _checked(value, dict, place).items()
        }
    if origin in (list, tuple):
        items = _checked(value, list, place)
        kinds = parts[:1] * len(items) if origin is list or parts[-1] is ... else parts
        if len(kinds) != len(items):
            raise StateError(f"{place} has {len(items)} items, not {len(kinds)}")
        return origin(from_plain(k, item, place) for k, item in zip(kinds, items, strict=True))
    if issubclass(origin, Enum):
        if value not in list(origin):
            raise StateError(f"{place} is {value!r}")
        return origin(value)
    return _checked(value, origin, place)


def _record(kind: Any, values: dict[str, Any], place: str) -> Any:
    if issubclass(kind, ABC):
        values = dict(values)
        name = values.pop(_TYPE, None)
        if not (
            kind := next(
                (each for each in _family(kind) if getattr(each, "name", None) == name), None
            )
        ):
            raise StateError(f"{place} is of the unknown type {name!r}")
    own, hints = _fields(kind), _hints(kind)
    # A field whose default is None may be absent, so that one can be added within a version.
    needed = {key for key, each in own.items() if each.default is not None}
    if missing := sorted(needed - values.keys()):
        raise StateError(f"{place} lacks the field {missing[0]}")
    if unknown := sorted(map(str, values.keys() - own.keys())):
        raise StateError(f"{place} has the unknown field {unknown[0]}")
    named = ((own[key].name, item, f"{place}.{key}") for key, item in values.items())
    return kind(**{name: from_plain(hints[name], item, at) for name, item, at in named})


def _fields(kind: Any) -> dict[str, Any]:
    """By the names under which they are stored."""
    own = fields(kind)
    keys = kind.stored_as.split() if hasattr(kind, "stored_as") else [each.name for each in own]
    return dict(zip(keys, own, strict=True))


def _family(kind: Any) -> list[Any]:
    return [kind, *(each for child in kind.__subclasses__() for each in _family(child))]


_hints = cache(get_type_hints)


def _checked(value: Any, kind: type, place: str) -> Any:
    if not isinstance(value, _ACCEPTED.get(kind, kind)):
        raise StateError(f"{place} is a {type(value).__name__}, not a {kind.__name__}")
    return value
