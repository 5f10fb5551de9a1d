"""How long a NetCDF-3 file must be. The library reads zeros past the end of one that is cut off."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import IO

_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def check_length(path: Path) -> None:
    """Raises unless a file in a classic format holds all that its header describes."""
    size = path.stat().st_size
    with path.open("rb") as file:
        if (magic := file.read(4))[:3] == b"CDF" and size < _Header(file, magic[3], size).end():
            raise EOFError("a variable runs past the end of the file")


class _Header:
    def __init__(self, file: IO[bytes], version: int, size: int) -> None:
        self._file, self._size = file, size
        self._count_bytes, self._offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8

    def end(self) -> int:
        records, lengths = self._number(), [self._number() for _ in self._named_items()]
        if records == 256**self._count_bytes - 1:  # "as many as there are"
            records = 0
        self._skip_attributes()
        ends, record_parts = [0], []
        for _ in self._named_items():
            shape = [lengths[self._number()] for _ in range(self._number())]
            self._skip_attributes()
            size = _TYPE_BYTES[self._number(4)] * math.prod(filter(None, shape))
            _stated_size, begin = self._number(), self._number(self._offset_bytes)
            if shape[:1] == [0]:  # the unlimited dimension
                record_parts.append((begin, size))
            else:
                ends.append(begin + size)
        # A lone record variable is not padded.
        stride = sum(size + -size % 4 * (len(record_parts) > 1) for _, size in record_parts)
        last = (begin + (records - 1) * stride + size for begin, size in record_parts if records)
        return max([*ends, *last])

    def _named_items(self) -> Iterator[None]:
        _tag, count = self._number(4), self._number()
        for _ in range(count):
            self._skip(self._number())
            yield

    def _skip_attributes(self) -> None:
        for _ in self._named_items():
            self._skip(_TYPE_BYTES[self._number(4)] * self._number())

    def _skip(self, count: int) -> None:
        self._file.seek(min(count + -count % 4, self._size), 1)

    def _number(self, width: int = 0) -> int:
        width = width or self._count_bytes
        if len(found := self._file.read(width)) < width:
            raise EOFError("the header ends early")
        return int.from_bytes(found, "big")
