"""A table's text: its encoding, its records and its delimiter. Every byte can be given back."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from tmac_cli.core.sizes import format_size
from tmac_cli.errors import InputError, ResourceError
from tmac_cli.formats.base.encodings import encoding_of
from tmac_cli.formats.base.failures import reading
from tmac_cli.formats.tables.numbers import is_number

MAX_ROWS = 20_000_000
MAX_COLUMNS = 20_000
# The earlier wins a tie, since a file with tabs or semicolons may have decimal commas.
_DELIMITERS = ("\t", ";", ",", "|", " ")
_SAMPLED_RECORDS = 200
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

    def count(self, record: str) -> int:
        is_plain = self.delimiter != " " and '"' not in record
        return record.count(self.delimiter) + 1 if is_plain else len(self.split(record))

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
    """Lines, but that a quoted cell may span several. The last is empty after a final newline."""
    width: int
    """The usual count of cells."""

    def line(self, record: int) -> int:
        """Where a record begins, counting from 1."""
        return record + 1 + sum(text.count("\n") for text in self.records[:record])


def read_text(path: Path, room: int) -> Text:
    _check_room(path, _BYTE_COST * path.stat().st_size, room)
    with reading(path):
        content = path.read_bytes()
    if (count := max(content.count(b"\n"), content.count(b"\r"))) > MAX_ROWS:
        raise InputError(
            f"{path} has {count:,} lines, and the limit is {MAX_ROWS:,}. Split it, or save it as "
            ".npy or .nc."
        )
    _check_room(path, _BYTE_COST * len(content) + _LINE_COST * count, room)
    text, encoding, mark = _decoded(path, content)
    del content
    newline = max(("\r\n", "\n", "\r"), key=lambda ending: text.count(ending) * len(ending))
    lines = re.split(r"\r\n|\n|\r", text) if "\r" in text else text.split("\n")
    delimiter, width = _delimiter(path, lines)
    records = _joined(path, lines, Dialect(delimiter, newline)) if '"' in text else lines
    return Text(Dialect(delimiter, newline, encoding, mark), records, width)


def unquoted(cell: str) -> str:
    cell = cell.strip()
    is_quoted = len(cell) > 1 and cell[0] == cell[-1] == '"'
    return cell[1:-1].replace('""', '"').strip() if is_quoted else cell


def _check_room(path: Path, needed: int, room: int) -> None:
    if needed > room:
        raise ResourceError(
            f"Reading the table {path} needs about {format_size(needed)} of memory, where the "
            f"limit leaves {format_size(max(room, 0))}. Raise --memory-limit, or save it as .npy "
            "or .nc, which can be streamed."
        )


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


def _delimiter(path: Path, lines: list[str]) -> tuple[str, int]:
    """The one that parts the lines into like counts of numbers, and the count of cells."""
    step = max(1, len(lines) // _SAMPLED_RECORDS)
    sample = [line for line in lines[::step] if line.strip()] or lines[:1]
    found = []
    for delimiter in _DELIMITERS:
        counts = Counter(map(Dialect(delimiter).count, sample))
        width = max(counts, key=lambda count: (count > 1, counts[count], count))
        found.append((counts[width] if width > 1 else 0, delimiter, width))
    # Spaces also stand inside dates and names, so they are the last resort.
    marked = max(each[0] for each in found[:-1])
    found = found[:-1] if 2 * marked >= len(sample) else found
    regular = [each for each in found if each[0] >= 0.8 * max(count for count, *_ in found)]

    def share_of_numbers(delimiter: str) -> float:
        cells = [cell for line in sample[-20:] for cell in Dialect(delimiter).cells(line)[:100]]
        return sum(map(is_number, cells)) / max(1, sum(map(bool, cells)))

    _, delimiter, width = max(regular, key=lambda each: share_of_numbers(each[1]))
    if width > MAX_COLUMNS:
        raise InputError(
            f"{path} has {width:,} columns, and the limit is {MAX_COLUMNS:,}. Transpose it, or "
            "save it as .npy or .nc."
        )
    return delimiter, width


def _joined(path: Path, lines: Sequence[str], dialect: Dialect) -> list[str]:
    """Lines into records. A quote opens only at the start of a cell: 5" is a cell too."""
    mark = re.escape(dialect.delimiter)
    closed = r'(?:"[^"]*+")'
    whole_cell = rf'(?: *{closed}++|(?! *"))[^{mark}]*+{mark}'
    is_open = re.compile(rf'(?:{whole_cell})*+ *{closed}*+"[^"]*')
    records, pending, opened_at = [], list[str](), 0
    for number, line in enumerate(lines, 1):
        probe = f'"{line}' if pending else line
        if '"' in probe and is_open.fullmatch(probe):
            opened_at = opened_at if pending else number
            pending.append(line)
        else:
            records.append(dialect.newline.join([*pending, line]) if pending else line)
            pending = []
    if pending:
        raise InputError(
            f"Line {opened_at} of {path} opens a quotation mark that is never closed. Close it; "
            "or, if the file is cut off, copy it again."
        )
    return records
