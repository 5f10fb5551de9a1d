"""Listing and streaming a Zarr store."""

import base64
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from tmac_cli.core.sources import Array, Shape, Source, along, streaming_axis
from tmac_cli.formats.base import conventions
from tmac_cli.formats.base.conventions import marks_gaps
from tmac_cli.formats.base.failures import reading
from tmac_cli.formats.base.packing import DEFAULT_FILL
from tmac_cli.formats.base.variable import (
    Dimension,
    Listing,
    Standing,
    Variable,
    check_nesting,
    is_number,
    type_name,
)

DIMENSIONS = "_ARRAY_DIMENSIONS"
"""The attribute in which version 2 keeps the names of an array's axes."""
_PICKLED = "is stored with pickle, which is never loaded because it can run code. Save it without."


@dataclass(frozen=True)
class Origin:
    path: Path
    name: str


class Values(Source):
    def __init__(self, origin: Origin, shape: Shape, dtype: np.dtype[Any], chunks: Shape) -> None:
        self._origin, self.shape, self.dtype = origin, shape, dtype.newbyteorder("=")
        self.axis = streaming_axis(shape, fortran=False)
        self.grain = min(chunks[self.axis], shape[self.axis]) if shape else 1

    def read(self, axis: int, start: int, stop: int) -> Array:
        with reading(self._origin.path):
            block = opened(self._origin.path, self._origin.name)[along(axis, start, stop)]
        return np.asarray(block).astype(self.dtype, copy=False)


def opened(path: Path, name: str = "", mode: Any = "r") -> Any:
    """A group or an array, by its own metadata: a consolidated copy may be stale."""
    store = zarr.storage.LocalStore(path, read_only=mode == "r")  # so no path is taken for a URL
    with suppress(FileNotFoundError, ValueError):
        return zarr.open_array(store, path=name, mode=mode)
    return zarr.open_group(store, path=name, mode=mode, use_consolidated=False)


@contextmanager
def quietly() -> Iterator[None]:
    """The library warns of stray files, and of what its specification has yet to settle."""
    with warnings.catch_warnings(action="ignore"):
        yield


def list_variables(path: Path, *_: Any) -> Listing:
    with reading(path), quietly():
        root = opened(path)
        members = dict(root.members(None)) if isinstance(root, zarr.Group) else {"": root}
        check_nesting(path, 0, len(members))
        arrays = {k: v for k, v in sorted(members.items()) if isinstance(v, zarr.Array)}
        variables = [_describe(Origin(path.absolute(), name), arrays) for name in arrays]
    return Listing(conventions.mark_coordinates(variables))


def names_of(array: Any) -> list[str]:
    """Of its axes, if it has them."""
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get(DIMENSIONS) or []
    return [str(name or "") for name in names] if len(names) == array.ndim else []


def attributes_of(array: Any) -> dict[str, Any]:
    found = {}
    for key, value in array.attrs.items():
        with suppress(ValueError):
            plain = value if isinstance(value, str) else np.array(value)
            if isinstance(plain, str) or plain.dtype.kind in "iuf":
                found[key] = plain
    fill = found.get("_FillValue")
    if isinstance(fill, str):  # xarray writes a float as its bytes
        with suppress(ValueError, struct.error):
            found["_FillValue"] = np.array(struct.unpack("<d", base64.b64decode(fill)))
    elif DIMENSIONS in array.attrs and array.fill_value is not None and array.dtype.kind in "iuf":
        found["_FillValue"] = np.array(array.fill_value)
    elif fill is None and array.dtype.kind in "iuf" and marks_gaps(array.fill_value or 0):
        found[DEFAULT_FILL] = np.array(
            [array.fill_value]
        )  # what a chunk that was never written holds
    return found


def _describe(origin: Origin, arrays: dict[str, Any]) -> Variable:
    array, name = arrays[origin.name], origin.name
    dtype, attributes = np.dtype(array.dtype), attributes_of(array)
    if not is_number(dtype) or not array.shape:
        return Variable(name, array.shape, type_name(dtype), attributes=attributes)
    if _is_pickled(array):
        return Variable(name, array.shape, dtype.name, obstacle=_PICKLED)
    is_coordinate = names_of(array) == [name.rpartition("/")[2]]
    return Variable(
        name,
        array.shape,
        dtype.name,
        partial(Values, origin, array.shape, dtype, array.chunks),
        streams=True,
        standing=Standing.NAMED_ONLY if is_coordinate else Standing.PLAIN,
        attributes=attributes,
        dimensions=partial(_dimensions, origin, arrays),
        origin=origin,
    )


def _is_pickled(array: Any) -> bool:
    return "pickle" in repr((array.filters, array.compressors)).lower()


def _dimensions(origin: Origin, arrays: dict[str, Any]) -> list[Dimension]:
    found, steps = [], origin.name.split("/")
    groups = ["".join(f"{step}/" for step in steps[:n]) for n in reversed(range(len(steps)))]
    array = arrays[origin.name]
    for name, length in zip(names_of(array), array.shape, strict=False):
        own = next((arrays[each + name] for each in groups if each + name in arrays), None)
        if own is None or own.shape != (length,) or _is_pickled(own):
            found.append(Dimension(name))
            continue
        with reading(origin.path), quietly():
            values, attributes = np.asarray(own[:]), attributes_of(own)
        is_text = values.dtype.kind not in "iufM"
        values = (
            np.array(values.tolist(), object) if is_text else conventions.scaled(values, attributes)
        )
        found.append(Dimension(name, values, conventions.descriptive(attributes)))
    return found
