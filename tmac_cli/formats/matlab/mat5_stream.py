"""The elements of a version 5 .mat file, read in order, as MathWorks' "MAT-File Format" has them.

SciPy cannot list a file that holds an object, nor look into a struct without loading all of it.
"""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np

from tmac_cli.core.sources import Array, Shape, raw
from tmac_cli.formats.matlab.common import HEADER_BYTES

MATRIX, COMPLEX_FLAG, LOGICAL_FLAG = 14, 0x800, 0x200
ARRAY_CLASSES = {
    **{1: "cell", 2: "struct", 3: "object", 4: "char", 5: "sparse", 6: "double", 7: "single"},
    **{8: "int8", 9: "uint8", 10: "int16", 11: "uint16", 12: "int32", 13: "uint32"},
    **{14: "int64", 15: "uint64", 16: "function", 17: "opaque"},
}
ELEMENT_TYPES = {
    **{1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4"},
    **{7: "f4", 9: "f8", 12: "i8", 13: "u8", 16: "u1"},
}
_COMPRESSED = 15
_PIECE_BYTES = 2**18
_LONGEST_HEADER_PART = 2**24


@dataclass(frozen=True)
class Header:
    """Of one array."""

    start: int
    end: int
    name: str = ""
    kind: str = "double"
    shape: Shape = (0, 0)
    flags: int = 0
    class_name: str = ""
    """An object's."""


class Stream:
    """One top-level variable. It only moves forward, and inflates no more than it is asked for."""

    def __init__(self, file: IO[bytes], offset: int) -> None:
        file.seek(HEADER_BYTES - 2)
        self._file, self._order = file, "<" if file.read(2) == b"IM" else ">"
        self.offset, self.position = file.seek(offset), 0
        code, size = struct.unpack(f"{self._order}II", file.read(8))
        self._padding = 0
        """Owed by the last element. Some writers leave it out at the end of a file."""
        self.next_offset = offset + 8 + size
        self._inflater = zlib.decompressobj() if code == _COMPRESSED else None
        file.seek(offset + 8 * bool(self._inflater))

    def header(self) -> Header:
        start = self.position + self._padding
        code, size = struct.unpack(f"{self._order}II", self._read(8))
        if code != MATRIX:
            raise ValueError(f"an element of type {code} stands where an array should")
        end = self.position + size
        if not size:
            return Header(start, end)
        flags = int(self.numbers()[0])
        if not (kind := ARRAY_CLASSES.get(flags & 0xFF)):
            raise ValueError(f"an array has the unknown class {flags & 0xFF}")
        if kind == "opaque":  # a string, date, table or other object: it has no dimensions
            name, _system, class_name = self._text(), self._text(), self._text()
            return Header(start, end, name, kind, (), flags, class_name)
        shape, name = tuple(map(int, self.numbers())), self._text()
        if min(shape, default=-1) < 0:
            raise ValueError(f"an array has the shape {shape}")
        class_name = self._text() if kind == "object" else ""
        return Header(start, end, name, kind, shape, flags, class_name)

    def field_names(self) -> list[str]:
        length, names = int(self.numbers()[0]), self.numbers().tobytes()
        starts = range(0, len(names), length or 1)
        return [names[at : at + length].split(b"\0")[0].decode("utf-8", "replace") for at in starts]

    def numbers(self, most_bytes: int = _LONGEST_HEADER_PART) -> Array:
        tag = self._read(8)
        code, size = struct.unpack(f"{self._order}II", tag)
        is_small = code >> 16  # then the size shares the first word, and the data is the second
        code, size = (code & 0xFFFF, code >> 16) if is_small else (code, size)
        if code not in ELEMENT_TYPES or size > most_bytes:
            raise ValueError(f"an element has the type {code} and {size:,} bytes")
        dtype = np.dtype(self._order + ELEMENT_TYPES[code])
        if is_small:
            return np.frombuffer(tag[4 : 4 + size], dtype)
        values, done = np.empty(size, np.uint8), 0
        for piece in self._pieces(size):
            raw(values)[done : done + len(piece)] = piece
            done += len(piece)
        self._padding = -size % 8
        return values.view(dtype)

    def skip_to(self, position: int) -> None:
        if position < self.position:
            raise ValueError("an array runs past its own end")
        self._padding = 0
        if self._inflater:
            for _ in self._pieces(position - self.position):
                pass
        else:
            self.position = self._file.seek(self.offset + position) - self.offset

    def check_sum(self) -> None:
        """zlib tests its checksum at the end of the stream."""
        while self._inflater and not self._inflater.eof:
            self._piece(_PIECE_BYTES)

    def _text(self) -> str:
        return self.numbers().tobytes().decode("utf-8", "replace")

    def _read(self, count: int) -> bytes:
        padding, self._padding = self._padding, 0
        return b"".join(self._pieces(padding + count))[padding:]

    def _pieces(self, count: int) -> Iterator[bytes]:
        while count:
            piece = self._piece(min(count, _PIECE_BYTES))
            count, self.position = count - len(piece), self.position + len(piece)
            yield piece

    def _piece(self, most: int) -> bytes:
        left, inflater = self.next_offset - self._file.tell(), self._inflater
        if inflater and not inflater.eof:
            fed = inflater.unconsumed_tail or self._file.read(min(left, 2**14))
            if (piece := inflater.decompress(fed, most)) or fed:
                return piece
        elif not inflater and left > 0 and (piece := self._file.read(min(left, most))):
            return piece
        raise EOFError("a variable ends early")
