"""Reading MATLAB's .mat from version 5 to 7."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tmac_cli.core.sources import Array, InMemory, Source
from tmac_cli.formats.base.failures import damaged, reading
from tmac_cli.formats.base.variable import Listing, Variable
from tmac_cli.formats.matlab import common as matlab
from tmac_cli.formats.matlab.common import CLASSES, Place
from tmac_cli.formats.matlab.mat5_stream import (
    COMPLEX_FLAG,
    LOGICAL_FLAG,
    Header,
    Stream,
)
from tmac_cli.formats.matlab.writing import check, write

__all__ = ["check", "list_variables", "write"]


def list_variables(path: Path, *_: Any) -> Listing:
    return matlab.listing(path, partial(_walk_file, path))


def _walk_file(path: Path, root: Place) -> list[Variable]:
    variables, offset, size = list[Variable](), matlab.HEADER_BYTES, path.stat().st_size
    with reading(path), path.open("rb") as file:
        while offset < size:
            stream = Stream(file, offset)
            if (offset := stream.next_offset) > size:
                raise damaged(path, "a variable runs past the end of the file")
            # The nameless array at the end is where MATLAB keeps its objects' contents.
            if (header := stream.header()).name and (place := root.field(header.name)):
                variables += _walk(path, stream, header, place)
    return variables


def _walk(
    path: Path, stream: Stream, header: Header, place: Place, around: tuple[int, ...] = ()
) -> Iterator[Variable]:
    kind = "double" if header.kind == "sparse" else header.kind
    if kind in CLASSES:
        dtype = CLASSES["logical" if header.flags & LOGICAL_FLAG else kind]
        if header.flags & COMPLEX_FLAG:
            dtype = np.dtype(np.complex64 if kind == "single" else np.complex128)
        opener = partial(_open, path, stream.offset, header.start, dtype)
        origin = matlab.Origin(path, "5", place.name, stream.offset, (*around, header.start))
        yield replace(place.variable(header.shape, dtype.name, opener), origin=origin)
        return
    if not (kind == "struct" and math.prod(header.shape) == 1):
        yield place.variable(header.shape, header.class_name or kind)
    if kind not in ("cell", "struct", "object"):
        return
    fields = [None] if kind == "cell" else [*stream.field_names()]
    end = None
    for member in place.members(header.shape, fields, header.class_name):
        if end:  # skipped only now, so that a large last member is never inflated
            stream.skip_to(end)
        end = (inner := stream.header()).end
        if member:
            yield from _walk(path, stream, inner, member, (*around, header.start))


def _open(path: Path, offset: int, start: int, dtype: np.dtype[Any]) -> Source:
    with reading(path), path.open("rb") as file:
        stream = Stream(file, offset)
        stream.skip_to(start)
        array = _load(stream, stream.header(), dtype)
        stream.check_sum()
    return InMemory(array, unstreamable=str(path))


def _load(stream: Stream, header: Header, dtype: np.dtype[Any]) -> Array:
    read = partial(stream.numbers, 8 * math.prod(header.shape) + 16)
    rows, starts = (read(), read()) if header.kind == "sparse" else (None, None)
    stored = read()
    if starts is not None and dtype.kind == "b":  # the tag may say double where there are bytes
        stored = np.ones(starts[-1], bool)
    # MATLAB stores doubles in the smallest type that holds them; the class is what counts.
    values = stored.astype(dtype, copy=not stored.flags.writeable)
    del stored
    if dtype.kind == "c":
        values.imag = read()
    if rows is None or starts is None:
        return values.reshape(header.shape, order="F")
    return matlab.densified(header.shape, rows, starts, values)
