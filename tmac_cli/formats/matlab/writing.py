"""Writing .mat: the input with the tensor replaced, or a new file.

A tensor inside a struct or a cell is replaced where it stood, and is also a variable of its own.
SciPy's writer would hold two more copies of the tensor, so version 5 is written here.
"""

import io
import os
import struct
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np

from tmac_cli.core.problem import Coordinates
from tmac_cli.core.sizes import format_size
from tmac_cli.core.sources import Array, Mapped, Source
from tmac_cli.errors import OutputError
from tmac_cli.formats.base.destination import Contents, Destination
from tmac_cli.formats.base.raw import write_raw
from tmac_cli.formats.matlab import common as matlab
from tmac_cli.formats.matlab.common import CLASSES, Origin, Variables
from tmac_cli.formats.matlab.mat5_stream import (
    ARRAY_CLASSES,
    COMPLEX_FLAG,
    ELEMENT_TYPES,
    LOGICAL_FLAG,
    MATRIX,
    Stream,
)


def check(destination: Destination, contents: Contents) -> None:
    destination.refuse_half_precision(contents)
    if destination.mat_version == "5" and contents.size >= matlab.VERSION_5_BYTES:
        raise OutputError(
            f"The tensor takes {format_size(contents.size)}, and a version 5 .mat file "
            "holds less than 2G a variable. Use --mat-version 7.3."
        )


def write(file: IO[bytes], sources: dict[str, Source], destination: Destination) -> None:
    origins = {n: destination.for_part(n).origin for n in sources if not destination.is_companion}
    origins = {name: each for name, each in origins.items() if isinstance(each, Origin)}
    variables: Variables = dict(sources)
    if asked := destination.asked:
        variables = {name: _as_sptensor(each, asked.coordinates) for name, each in sources.items()}
    largest = max(source.size * source.dtype.itemsize for source in sources.values())
    version = matlab.version_for(destination.mat_version, largest)
    if version == "5":
        lost = _write_version_5(file, variables, origins, destination.scratch)
    else:
        from tmac_cli.formats.matlab import mat73

        lost = mat73.write(file, variables, origins, destination.scratch)
    others = {each.version for each in origins.values()} - {version, "4"}
    destination.warn_of_loss(lost, f"--mat-version {min(others)} keeps them." if others else "")


def _as_sptensor(values: Source, asked: Coordinates) -> dict[str, Array]:
    """Return the fields of the Tensor Toolbox's sparse tensor."""
    subs, size = np.transpose(asked.index) + 1.0, np.array([asked.shape], float)
    return {"subs": subs, "vals": values.load()[:, None], "size": size}


def _write_version_5(
    file: IO[bytes], variables: Variables, origins: dict[str, Origin], scratch: Path
) -> list[str]:
    """Write the variables, and then the input's others. Gives the names of those left out."""
    file.write(matlab.file_header("5.0", 0x0100, ",".join(origins)))
    for name, each in variables.items():
        if isinstance(each, Source):
            _write_array(file, name, each, scratch)
        else:
            _append(file, {name: each})
    if not (first := next(iter(origins.values()), None)):
        return []
    with first.path.open("rb") as given:
        if first.version == "5" and given.read(matlab.HEADER_BYTES).endswith(b"IM"):
            return _copy_elements(given, file, variables, origins, scratch)
    from tmac_cli.formats.matlab.converting import variables_of

    others, lost = variables_of(first, matlab.by_origin(variables, origins))
    lost += sorted(others.keys() & variables.keys() - {each.name for each in origins.values()})
    _append(file, {name: value for name, value in others.items() if name not in variables})
    return lost


def _append(file: Any, variables: dict[str, Any]) -> None:
    import scipy.io

    # Past the start of a file, SciPy writes no header.
    scipy.io.savemat(file, variables, long_field_names=True, do_compression=True)


def _copy_elements(
    given: IO[bytes],
    file: IO[bytes],
    variables: Variables,
    origins: dict[str, Origin],
    scratch: Path,
) -> list[str]:
    """Byte for byte, so that strings, dates, tables and other objects come back too."""
    offset, size, lost = matlab.HEADER_BYTES, given.seek(0, os.SEEK_END), []
    while offset < size:
        stream = Stream(given, offset)
        name = stream.header().name
        inside = {n: each for n, each in origins.items() if each.offset == offset}
        nested = {n: each.starts for n, each in inside.items() if len(each.starts) > 1}
        given.seek(offset)
        element = given.read(stream.next_offset - offset) if name not in variables else b""
        offset = stream.next_offset
        if name in variables:
            lost += [name] * (len(nested) == len(inside))
        elif members := {
            at: own for n, at in nested.items() if isinstance(own := variables[n], Source)
        }:
            file.write(_with_members(element, members, scratch))
        else:
            if not name:  # the contents of objects, to which the header must point
                place = file.tell()
                file.seek(116)
                file.write(struct.pack("<Q", place))
                file.seek(place)
            file.write(element)
    return lost


def _with_members(
    element: bytes, members: dict[tuple[int, ...], Source], scratch: Path
) -> bytearray:
    """A top-level container with some arrays in it replaced.

    Each container around them is resized.
    """
    is_packed = struct.unpack("<I", element[:4])[0] != MATRIX
    content = bytearray(zlib.decompress(element[8:]) if is_packed else element)
    for (*around, start), source in sorted(members.items(), key=lambda each: -each[0][-1]):
        new, size = io.BytesIO(), 8 + struct.unpack_from("<I", content, start + 4)[0]
        _write_array(new, "", source, scratch)
        content[start : start + size] = new.getvalue()
        for each in around:
            old = struct.unpack_from("<I", content, each + 4)[0]
            struct.pack_into("<I", content, each + 4, old + len(new.getvalue()) - size)
    return content


def _write_array(file: IO[bytes], name: str, source: Source, scratch: Path) -> None:
    is_logical, parts = source.dtype == bool, [source]
    class_name = "uint8" if is_logical else matlab.class_of(source.dtype)
    if source.dtype.kind == "c":
        parts = [Mapped(source, part, CLASSES[class_name]) for part in (np.real, np.imag)]
    flags = _code(ARRAY_CLASSES, class_name) | COMPLEX_FLAG * (len(parts) - 1)
    shape = matlab.matlab_shape(source.shape)
    head = _element("u4", struct.pack("<II", flags | LOGICAL_FLAG * is_logical, 0))
    head += _element("i4", struct.pack(f"<{len(shape)}i", *shape))
    head += _element("i1", name.encode("ascii"))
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
