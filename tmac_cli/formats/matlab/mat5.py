"""MATLAB's .mat from version 5 to 7. SciPy's writer would hold two more copies of the tensor."""

import math
import struct
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from tmac_cli.core.sizes import format_size
from tmac_cli.core.sources import Array, InMemory, Mapped, Source
from tmac_cli.errors import OutputError
from tmac_cli.formats.base.destination import Contents, Destination
from tmac_cli.formats.base.failures import damaged, reading
from tmac_cli.formats.base.raw import write_raw
from tmac_cli.formats.base.variable import Listing, Variable
from tmac_cli.formats.matlab import common as matlab
from tmac_cli.formats.matlab.common import CLASSES, Place
from tmac_cli.formats.matlab.mat5_stream import (
    ARRAY_CLASSES,
    COMPLEX_FLAG,
    ELEMENT_TYPES,
    LOGICAL_FLAG,
    MATRIX,
    Header,
    Stream,
)


def list_variables(path: Path, *_: Any) -> Listing:
    return matlab.listing(path, partial(_walk_file, path))


def check(destination: Destination, contents: Contents) -> None:
    destination.refuse_half_precision(contents)
    if destination.mat_version == "5" and contents.size >= matlab.VERSION_5_BYTES:
        raise OutputError(
            f"The tensor takes {format_size(contents.size)}, and a version 5 .mat file "
            "holds less than 2G a variable. Use --mat-version 7.3."
        )


def write(file: IO[bytes], sources: dict[str, Source], destination: Destination) -> None:
    largest = max(source.size * source.dtype.itemsize for source in sources.values())
    if matlab.version_for(destination.mat_version, largest) != "5":
        from tmac_cli.formats.matlab import mat73

        return mat73.write(file, sources, destination)
    file.write(matlab.file_header("5.0", 0x0100))
    for name, source in sources.items():
        _write_array(file, name, source, destination.scratch)


def _write_array(file: IO[bytes], name: str, source: Source, scratch: Path) -> None:
    is_logical, parts = source.dtype == bool, [source]
    class_name = "uint8" if is_logical else matlab.class_of(source.dtype)
    if source.dtype.kind == "c":
        parts = [Mapped(source, part, CLASSES[class_name]) for part in (np.real, np.imag)]
    flags = _code(ARRAY_CLASSES, class_name) | COMPLEX_FLAG * (len(parts) - 1)
    shape = matlab.matlab_shape(source.shape)
    head = (
        _element("u4", struct.pack("<II", flags | LOGICAL_FLAG * is_logical, 0))
        + _element("i4", struct.pack(f"<{len(shape)}i", *shape))
        + _element("i1", name.encode("ascii"))
    )
    size = source.size * parts[0].dtype.itemsize
    file.write(struct.pack("<II", MATRIX, len(head) + len(parts) * (8 + size + -size % 8)))
    file.write(head)
    for part in parts:
        file.write(struct.pack("<II", _code(ELEMENT_TYPES, CLASSES[class_name].str[1:]), size))
        write_raw(file, part, True, scratch)
        file.write(bytes(-size % 8))


def _code(table: dict[int, str], meaning: str) -> int:
    return next(code for code, each in table.items() if each == meaning)


def _element(kind: str, payload: bytes) -> bytes:
    tag = struct.pack("<II", _code(ELEMENT_TYPES, kind), len(payload))
    return tag + payload + bytes(-len(payload) % 8)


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


def _walk(path: Path, stream: Stream, header: Header, place: Place) -> Iterator[Variable]:
    kind = "double" if header.kind == "sparse" else header.kind
    if kind in CLASSES:
        dtype = CLASSES["logical" if header.flags & LOGICAL_FLAG else kind]
        if header.flags & COMPLEX_FLAG:
            dtype = np.dtype(np.complex64 if kind == "single" else np.complex128)
        opener = partial(_open, path, stream.offset, header.start, dtype)
        yield place.variable(header.shape, dtype.name, opener)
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
            yield from _walk(path, stream, inner, member)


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
