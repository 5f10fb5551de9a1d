"""A table's text: its encoding, its records and its delimiter. Every byte can be given back."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.errors import InputError
from tmac_cli.formats.base.encodings import encoding_of
from tmac_cli.formats.base.failures import reading
from tmac_cli.formats.tables.cells import Cells, check_size
from tmac_cli.formats.tables.numbers import is_gap, is_number

# The earlier wins a tie, since a file with tabs or semicolons may have decimal commas.
_DELIMITERS = ("\t", ";", ",", "|", " ")
_SAMPLED_RECORDS = 200
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
# The memory that reading takes, for each byte and for each line of the file.
_BYTE_COST, _LINE_COST = 10, 200


@dataclass(frozen=True)
class Dialect:
    delimiter: str = ","
    """A space stands for any run of spaces."""
    newline: str = "\n"
    encoding: str = "utf-8"
    byte_order_mark: bytes = b""

    def split(self, record: str) -> list[str]:
        """The cells as they are written, with their quotes and padding."""
        if self.delimiter == " ":
            return re.findall(r'(?:"[^"]*")+|[^ \t]+', record)
        if '"' not in record:
            return record.split(self.delimiter)
        return self._cell.findall(record + self.delimiter)

    def cells(self, record: str) -> list[str]:
        return [unquoted(cell) for cell in self.split(record)]

    def quoted(self, text: str) -> str:
        needs_quotes = any(mark in text for mark in (self.delimiter, '"', "\n", "\r"))
        is_blank = self.delimiter == " " and not text
        return '"' + text.replace('"', '""') + '"' if needs_quotes or is_blank else text

    @cached_property
    def _cell(self) -> re.Pattern[str]:
        mark = re.escape(self.delimiter)
        return re.compile(rf'((?: *(?:"[^"]*")+)?[^{mark}]*){mark}')


@dataclass(frozen=True)
class Text:
    dialect: Dialect
    records: list[str]
    """Lines with their endings, but that a quoted cell may span several."""
    lines: Array
    """Where each record begins, counting from 1."""


def read_text(path: Path, room: int) -> tuple[Text, Cells]:
    check_size(path, 0, 0, _BYTE_COST * path.stat().st_size, room)
    with reading(path):
        content = path.read_bytes()
    count = max(content.count(b"\n"), content.count(b"\r"))
    check_size(path, count, 0, _BYTE_COST * len(content) + _LINE_COST * count, room)
    text, encoding, mark = _decoded(path, content)
    del content
    lengths = {ending: text.count(ending) * len(ending) for ending in ("\r\n", "\n", "\r")}
    newline = max(lengths, key=lengths.__getitem__)
    lines, has_quotes = _LINE.findall(text), '"' in text
    del text
    delimiter, width = _delimiter(lines)
    check_size(path, 0, width, 16 * width * len(lines), room)
    dialect, starts = Dialect(delimiter, newline, encoding, mark), [0]
    if not has_quotes and delimiter != " ":
        cells = Cells.of_plain(lines, delimiter, width)
        return Text(dialect, lines, np.arange(len(lines)) + 1), cells
    cells = Cells.of(_records(path, lines, dialect, starts), width)
    spanning = ("".join(lines[start:stop]) for start, stop in pairwise(starts))
    records = lines if len(starts) > len(lines) else list(spanning)
    return Text(dialect, records, np.array(starts[:-1]) + 1), cells


def _records(
    path: Path, lines: list[str], dialect: Dialect, starts: list[int]
) -> Iterator[list[str]]:
    """The cells of each record. `starts` gains the line at which the next begins."""
    if dialect.delimiter == " ":
        starts += range(1, len(lines) + 1)
        yield from (dialect.cells(line.rstrip()) if '"' in line else line.split() for line in lines)
        return
    csv.field_size_limit(max(csv.field_size_limit(), 2**31 - 1))
    # One line more, which a quotation mark that is never closed would swallow.
    reader = csv.reader([*lines, "\n"], delimiter=dialect.delimiter, skipinitialspace=True)
    for cells in reader:
        if reader.line_num <= len(lines):
            starts.append(reader.line_num)
            yield cells
    if starts[-1] < len(lines):
        raise InputError(
            f"Line {starts[-1] + 1} of {path} opens a quotation mark that is never closed. Close "
            "it; or, if the file is cut off, copy it again."
        )


def unquoted(cell: str) -> str:
    cell = cell.strip()
    is_quoted = len(cell) > 1 and cell[0] == cell[-1] == '"'
    return cell[1:-1].replace('""', '"').strip() if is_quoted else cell


def _decoded(path: Path, content: bytes) -> tuple[str, str, bytes]:
    """A legacy code page can only be guessed, but Latin-1 gives any byte back as it was."""
    encoding, mark = encoding_of(content)
    for each in (encoding, "cp1252", "latin-1") if encoding == "utf-8" else (encoding,):
        try:
            text = content[len(mark) :].decode(each)
        except UnicodeDecodeError as error:
            _refuse_mixed(path, content[len(mark) :], error)
            continue
        if "\0" in text:
            line = text.count("\n", 0, text.index("\0")) + 1
            raise InputError(
                f"Line {line} of {path} holds zero bytes: it is damaged. Copy it again."
            )
        return text.removesuffix("\x1a"), each, mark
    raise InputError(f"{path} is not valid {encoding.upper()}, or is cut off. Save it as UTF-8.")


def _refuse_mixed(path: Path, content: bytes, error: UnicodeDecodeError) -> None:
    """UTF-8 with a stray byte would spell one label in two ways."""
    if error.encoding == "utf-8":
        text = content.decode("utf-8", "replace")
        strays = text.count("\ufffd")
        if len(text) - len(text.encode("ascii", "ignore")) - strays > 2 * strays:
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"Line {line} of {path} is in another encoding than the rest, which is UTF-8. "
                "Type its accented letters again."
            )


def _delimiter(lines: list[str]) -> tuple[str, int]:
    """The one that parts the most lines into the same count of cells, and that count."""
    step = max(1, len(lines) // _SAMPLED_RECORDS)
    sample = [line.rstrip("\r\n") for line in lines[::step] if line.strip()] or [""]
    sample = [line for line in sample if not line.startswith("#")] or sample
    found = []
    for delimiter in _DELIMITERS:
        dialect = Dialect(delimiter)
        counts = Counter(len(dialect.split(line)) for line in sample)
        width = max(counts, key=lambda count: (count > 1, counts[count], count))
        has_numbers = any(is_number(cell) for line in sample[-20:] for cell in dialect.cells(line))
        found.append((has_numbers, counts[width] * (width > 1), delimiter, width))
    # Spaces also stand inside dates and names, so they are the last resort.
    if any(has_numbers and 2 * count >= len(sample) for has_numbers, count, *_ in found[:-1]):
        found.pop()
    most = max(count for _, count, *_ in found)
    lone_values = sum(is_number(cell) or is_gap(cell) for cell in map(unquoted, sample))
    if 2 * most < len(sample) < 2 * lone_values:
        return ",", 1
    found = [each for each in found if each[1] >= 0.8 * most]
    _, _, delimiter, width = max(found, key=lambda each: each[:2])
    return delimiter, width
