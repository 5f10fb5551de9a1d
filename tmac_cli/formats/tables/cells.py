"""A table's records as cells of text, before anything is known of what they mean."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from tmac_cli.core.sizes import format_size
from tmac_cli.core.sources import Array
from tmac_cli.errors import InputError, ResourceError
from tmac_cli.formats.tables.numbers import is_word

MAX_ROWS = 20_000_000
MAX_COLUMNS = 50_000
_CELLS_AT_ONCE = 200_000
_SHORT = 32


@dataclass(frozen=True)
class Cells:
    matrix: Array
    """Records × the usual count of cells. A short record is padded."""
    counts: Array
    """The cells that each record has, without empty ones past the usual count."""
    remarks: frozenset[int] = frozenset()
    """The records in which words follow the usual count of cells, the last of which is no word."""

    @classmethod
    def of(cls, records: Iterable[list[str]], width: int) -> "Cells":
        records, parts, counts = iter(records), [np.empty((0, width), "T")], list[int]()
        remarks = set()
        while batch := list(islice(records, 1 + _CELLS_AT_ONCE // width)):
            longer = ((n, r) for n, r in enumerate(batch, len(counts)) if len(r) > width)
            remarks |= {
                n
                for n, r in longer
                if is_word(r[width].strip()) and not is_word(r[width - 1].strip())
            }
            counts += [
                len(r) if len(r) < width or "".join(r[width:]).strip() else width for r in batch
            ]
            even = [r if len(r) == width else (r + [""] * width)[:width] for r in batch]
            parts.append(np.strings.strip(np.array(even, "T")))
        return cls(np.concatenate(parts), np.array(counts, int), frozenset(remarks))

    @classmethod
    def of_plain(cls, lines: list[str], delimiter: str, width: int) -> "Cells":
        """Split lines that have no quotation mark. NumPy does it fast where they are regular."""
        matrix, counts = np.empty((len(lines), width), "T"), np.full(len(lines), width)
        step, remarks = 1 + _CELLS_AT_ONCE // width, set[int]()
        for start in range(0, len(lines), step):
            batch = lines[start : start + step]
            if (short := _short_cells(batch, delimiter, width)) is not None:
                matrix[start : start + step] = np.strings.strip(short)
                continue
            part = cls.of(
                (line.split(delimiter) if line.strip("\r\n") else [] for line in batch), width
            )
            matrix[start : start + step], counts[start : start + step] = part.matrix, part.counts
            remarks |= {start + each for each in part.remarks}
        return cls(matrix, counts, frozenset(remarks))

    @property
    def width(self) -> int:
        return self.matrix.shape[1]

    def row(self, record: int) -> list[str]:
        return self.matrix[record].tolist()


def _short_cells(lines: list[str], delimiter: str, width: int) -> Array | None:
    """Return the cells as bytes, if all are short ASCII and each line has the usual count."""
    text = "".join(lines)
    if width == 1 or not text.isascii() or text.count(delimiter) != (width - 1) * len(lines):
        return None
    try:
        cells = np.loadtxt(lines, f"S{_SHORT}", comments=None, delimiter=delimiter, ndmin=2)
    except ValueError:  # one line's extra cell made up for another's missing one
        return None
    is_whole = len(cells) == len(lines) and not cells.view(np.uint8)[:, _SHORT - 1 :: _SHORT].any()
    return cells if is_whole else None


def check_size(path: Path, rows: int, columns: int, needed: int, room: int) -> None:
    """Before the table is unpacked. `needed` is the memory that reading it takes."""
    for count, most, name in ((rows, MAX_ROWS, "lines"), (columns, MAX_COLUMNS, "columns")):
        if count > most:
            raise InputError(
                f"{path} has {count:,} {name}, and the limit is {most:,}. Split it, or save it as "
                ".npy or .nc."
            )
    if needed > room:
        raise ResourceError(
            f"Reading the table {path} needs about {format_size(needed)} of memory, where the "
            f"limit leaves {format_size(max(room, 0))}. Raise --memory-limit, or save it as .npy "
            "or .nc, which can be streamed."
        )


def rows_to_sample(width: int) -> int:
    """Enough to tell how each column is written, and fewer where there are very many columns."""
    return min(50, max(10, _CELLS_AT_ONCE // width))
