"""The NetCDF library, opened with care: it is not thread-safe, and would take locks."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tmac_cli.formats.base import conventions

# Read-only and network file systems refuse locks. HDF5 reads this once, when it loads.
os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")

import netCDF4

DEFAULT_FILLS = netCDF4.default_fillvals
HISTORY_LINE = "tmac {version} wrote the variable {name}"

_turn = threading.RLock()


@contextmanager
def opened(path: Path, mode: str = "r", sees_complex: bool = True) -> Iterator[Any]:
    """A dataset whose values come and go as they are stored."""
    # An absolute path cannot be taken for a URL, and Latin-1 carries any bytes in it.
    name = os.fsencode(path.absolute()).decode("latin-1")
    settings: Any = {"mode": mode, "encoding": "latin-1", "auto_complex": sees_complex}
    with _turn, netCDF4.Dataset(name, **settings) as dataset:
        dataset.set_auto_maskandscale(False)
        dataset.set_auto_chartostring(False)
        yield dataset


def groups(dataset: Any) -> Iterator[Any]:
    yield dataset
    for group in dataset.groups.values():
        yield from groups(group)


def full_name(variable: Any) -> str:
    return f"{variable.group().path}/{variable.name}".lstrip("/")


def stored_attributes(item: Any) -> dict[str, Any]:
    """Of a group or a variable. Text comes as its own bytes, in whatever encoding it has."""
    found = {}
    for key in item.ncattrs():
        try:
            value = item.getncattr(key, encoding="latin-1")
        except (KeyError, AttributeError):  # a type that the library cannot give
            continue
        if isinstance(value, list):
            value = [text.encode("latin-1").decode("utf-8", "replace") for text in value]
        found[key] = value.encode("latin-1") if isinstance(value, str) else value
    return found


def plain_attributes(item: Any) -> dict[str, Any]:
    found = {k: conventions.plain_attribute(v) for k, v in stored_attributes(item).items()}
    return {k: v for k, v in found.items() if isinstance(v, str) or v.dtype.kind in "iuf"}
