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

from tmac_cli.core.columns import listed
from tmac_cli.core.problem import Coordinates
from tmac_cli.core.sizes import format_size
from tmac_cli.core.sources import Mapped, Source
from tmac_cli.errors import OutputError
from tmac_cli.formats.base.destination import Contents, Destination
from tmac_cli.formats.base.raw import write_raw
from tmac_cli.formats.matlab import common as matlab
from tmac_cli.formats.matlab.common import CLASSES, Origin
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
    if destination.asked:
        return _write_list(file, sources, destination.asked.coordinates)
    largest = max(source.size * source.dtype.itemsize for source in sources.values())
    completed, lost = ",".join(origins), list[str]()
    if matlab.version_for(destination.mat_version, largest) == "5":
        file.write(matlab.file_header("5.0", 0x0100, completed))
        for name, source in sources.items():
            _write_array(file, name, source, destination.scratch)
        lost = _write_others(file, sources, origins, destination.scratch) if origins else []
    else:
        from tmac_cli.formats.matlab import mat73

        lost = mat73.write(file, sources, origins, destination.scratch)
    if lost:
        destination.warnings.append(
            f"{destination.path} lacks what could not be written again: {listed(lost, 20)}."
        )


def _write_list(file: Any, sources: dict[str, Source], asked: Coordinates) -> None:
    """As the fields of the Tensor Toolbox's sparse tensor."""
    import scipy.io

    subs, size = np.transpose(asked.index) + 1.0, np.array([asked.shape], float)
    values = {name: each.load()[:, None] for name, each in sources.items()}
    scipy.io.savemat(file, {n: {"subs": subs, "vals": v, "size": size} for n, v in values.items()})


def _write_others(
    file: Any, sources: dict[str, Source], origins: dict[str, Origin], scratch: Path
) -> list[str]:
    """The input's other variables, in version 5. Gives the names of those that are left out."""
    first = next(iter(origins.values()))
    with first.path.open("rb") as given:
        if first.version == "5" and given.read(matlab.HEADER_BYTES).endswith(b"IM"):
            return _copy_elements(given, file, sources, origins, scratch)
    import scipy.io

    from tmac_cli.formats.matlab.converting import variables_of

    variables, lost = variables_of(first, {o.name: sources[n] for n, o in origins.items()})
    lost += sorted(variables.keys() & sources.keys() - {each.name for each in origins.values()})
    others = {name: value for name, value in variables.items() if name not in sources}
    scipy.io.savemat(file, others, long_field_names=True)  # past the start, it writes no header
    return lost


def _copy_elements(
    given: IO[bytes],
    file: IO[bytes],
    sources: dict[str, Source],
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
        element = given.read(stream.next_offset - offset) if name not in sources else b""
        offset = stream.next_offset
        if name in sources:
            lost += [name] * (len(nested) == len(inside))
        elif nested:
            members = {starts: sources[n] for n, starts in nested.items()}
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
