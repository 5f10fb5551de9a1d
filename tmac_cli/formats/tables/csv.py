"""Tables as text. The output is the input's own lines, with only the filled cells written anew."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain, compress, islice, starmap
from pathlib import Path
from typing import IO, Any

import numpy as np

from tmac_cli.core.sources import Array, Source, block_ranges
from tmac_cli.formats.base.destination import Destination
from tmac_cli.formats.base.request import Request
from tmac_cli.formats.base.variable import Listing
from tmac_cli.formats.tables import numbers, wide
from tmac_cli.formats.tables.cell_sheet import CellSheet
from tmac_cli.formats.tables.cells import rows_to_sample
from tmac_cli.formats.tables.fresh import check, fresh_table
from tmac_cli.formats.tables.origin import Edits, Origin
from tmac_cli.formats.tables.text import Dialect, read_text, unquoted

__all__ = ["check", "list_variables", "write"]

_RECORDS_AT_ONCE = 10_000
_LONG = 1000  # rows for each column
_FORMULA_STARTS = ("=", "+", "-", "@")


class TextSheet(CellSheet):
    _has_cells = True

    def __init__(self, path: Path, request: Request, room: int) -> None:
        self.text, cells = read_text(path, room)
        self.dialect = self.text.dialect
        delimiter = self.dialect.delimiter
        super().__init__(path, request, cells, self.text.lines, delimiter, self._uncommented)
        # Cells take twice the memory of their numbers, and few columns are ever read as text.
        self._has_cells = not (self.is_all_numbers and self.count > _LONG * self.width > _LONG)
        if not self._has_cells:
            del self._cells

    def cells(self, column: int) -> list[str]:
        if self._has_cells:
            return super().cells(column)
        return [unquoted(self.raw(row)[column]) for row in range(self.count)]

    def raw(self, row: int) -> list[str]:
        """A row's cells as they are written."""
        return self.dialect.split(self.text.records[self.records[row]].rstrip("\r\n"))

    def _uncommented(self, record: int) -> list[str]:
        return self.dialect.cells(self.text.records[record].lstrip("# ").rstrip("\r\n"))


def list_variables(path: Path, request: Request, room: int) -> Listing:
    return wide.listing(TextSheet(path, request, room))


def write(file: IO[bytes], sources: dict[str, Source], destination: Destination) -> None:
    ((name, source),), origin = sources.items(), destination.origin
    values, is_tsv = source.load(), destination.suffix != ".csv"
    values = values.astype(np.uint8) if values.dtype == bool else values
    if origin is None:
        dialect = Dialect("\t" if is_tsv else ",")
        records = _fresh(*fresh_table(name, values, destination), dialect)
    else:
        dialect = own = origin.sheet.dialect
        edits = origin.edits(values, destination.is_companion)
        records = _edited(origin, edits, destination.is_companion)
        is_renamed = destination.suffix in {".csv", ".tsv"} - {origin.sheet.path.suffix.lower()}
        if is_renamed and (own.delimiter != "\t" if is_tsv else own.delimiter in "\t "):
            dialect = replace(own, delimiter="\t" if is_tsv else ",")
            records = (_record(own.cells(each.rstrip("\r\n")), dialect) for each in records)
    file.write(dialect.byte_order_mark)
    while batch := list(islice(records, _RECORDS_AT_ONCE)):
        file.write("".join(batch).encode(dialect.encoding, "backslashreplace"))


def _edited(origin: Origin, edits: Edits, is_companion: bool) -> Iterator[str]:
    sheet = origin.sheet
    assert isinstance(sheet, TextSheet)
    dialect, step = sheet.dialect, max(1, sheet.count // rows_to_sample(sheet.width))
    sample = [sheet.raw(row) + [""] * sheet.width for row in range(0, sheet.count, step)]
    spellers = [_speller(origin, n, [r[n] for r in sample], is_companion) for n in origin.columns]

    def changes_in(start: int, stop: int) -> list[dict[int, str]]:
        found: list[dict[int, str]] = [{} for _ in range(start, stop)]
        rows, places = edits.is_changed[start:stop].nonzero()
        values = edits.values[start + rows, places]
        plain = values.tolist() if values.dtype == float else values  # Python's are spelt faster
        for row, at, value in zip(rows.tolist(), places.tolist(), plain, strict=True):
            found[row][origin.columns[at]] = spellers[at](value)
        return found

    def added_row(number: int) -> str:
        cells = dict.fromkeys(range(sheet.width), "NaN" if dialect.delimiter == " " else "")
        for column, own in edits.added.items():
            if own.donors[number] >= 0:
                cells[column] = sheet.raw(own.donors[number])[column]
            elif own.key and own.key.labels and own.index is not None:
                cells[column] = dialect.quoted(own.key.labels[own.index[number]])
        like = sheet.text.records[sheet.records[edits.anchors[number]]].rstrip("\r\n")
        return _with_cells(like, cells | of_added[number], dialect)

    protected, of_added = _protector(dialect), changes_in(sheet.count, len(edits.values))
    is_safe = sheet.is_all_numbers and not origin.more_levels
    is_row = np.isin(np.arange(len(sheet.text.records)), sheet.records).tolist()
    batches = block_ranges((sheet.count, sheet.width), 0)
    changes = enumerate(chain.from_iterable(starmap(changes_in, batches)))
    following: dict[int, list[int]] = {}
    for number, anchor in enumerate(edits.anchors.tolist()):
        following.setdefault(anchor, []).append(number)
    for record, is_data in zip(sheet.text.records, is_row, strict=True):
        if not is_data:
            yield protected(record)
            continue
        row, own = next(changes)
        line = record.rstrip("\r\n")
        last = _with_cells(line, own, dialect) if own else line
        for number in following.get(row, ()):
            yield protected(last + dialect.newline)
            last = added_row(number)
        last += record[len(line) :]
        yield last if is_safe else protected(last)


def _with_cells(line: str, changes: dict[int, str], dialect: Dialect) -> str:
    if dialect.delimiter != " ":
        cells = dialect.split(line)
        for column, text in changes.items():
            cells[column : column + 1] = [text]
        return dialect.delimiter.join(cells)
    # Columns that are aligned with spaces keep their right edges, where there is room.
    text = ""
    for n, found in enumerate(re.finditer(r'(?:"[^"]*")+|[^ \t]+', line)):
        cell = changes.get(n, found[0])
        text += cell.rjust(max(found.end() - len(text), len(cell) + bool(n)))
    return text + line[len(line.rstrip()) :] if changes else line


def _speller(
    origin: Origin, column: int, sample: list[str], is_companion: bool
) -> Callable[[Any], str]:
    """Writes a value as the column's own cells are: with as many decimals, and as much padding."""
    sheet = origin.sheet
    assert isinstance(sheet, TextSheet)
    dialect, decimal = sheet.dialect, sheet.decimal
    known = {} if is_companion else origin.levels(column)
    levels = [sheet.raw(row)[column] if row >= 0 else dialect.quoted(w) for w, row in known.items()]
    least = 0 if is_companion else _fixed_decimals(sheet, column, sample)
    padded = {len(cell) for cell in sample if cell.startswith(" ")}
    width = max(padded) if padded == {max(map(len, sample), default=0)} else 0

    def spell(value: Any) -> str:
        if math.isnan(value):
            return "NaN" if dialect.delimiter == " " else '""' * (sheet.width == 1)
        if levels:
            return levels[int(np.clip(round(value), 0, len(levels) - 1))]
        text = numbers.spelt(value, decimal)
        if least and "e" not in text:
            whole, _, part = text.partition(decimal)
            text = f"{whole}{decimal}{part.ljust(least, '0')}"
        return (dialect.quoted(text) if decimal == dialect.delimiter else text).rjust(width)

    return spell


def _fixed_decimals(sheet: TextSheet, column: int, sample: list[str]) -> int:
    """How many decimals all of a column's numbers have, or 0 if they differ."""
    written = [
        cell.rstrip(numbers.FOOTNOTES) for cell in map(unquoted, sample) if numbers.is_number(cell)
    ]
    values = np.array([numbers.parse(cell, sheet.decimal) for cell in written], float)
    measured = compress(written, ~sheet.is_marked(column, values))
    places = {len(cell.partition(sheet.decimal)[2]) for cell in measured}
    return places.pop() if len(places) == 1 and "e" not in "".join(written).lower() else 0


def _protector(dialect: Dialect) -> Callable[[str], str]:
    """Return a function that makes text of each cell that a spreadsheet would run as a formula."""
    mark = re.escape(dialect.delimiter)
    within = "" if dialect.delimiter == "," else ","
    number = rf"[\d.{within}]+(?:[eE][-+]?\d+)?(?:{mark}|\s*$)"
    suspect = re.compile(rf'(?:^|{mark})[\s"]*+(?:[=@]|[-+](?!{number}))')

    def protected(record: str) -> str:
        if suspect.search(record):
            line = record.rstrip("\r\n")
            texts = enumerate(dialect.cells(line))
            unsafe = {n: dialect.quoted(_as_text(t)) for n, t in texts if _as_text(t) != t}
            record = _with_cells(line, unsafe, dialect) + record[len(line) :]
        return record

    return protected


def _as_text(label: str) -> str:
    """With an apostrophe before it, if a spreadsheet would run it as a formula."""
    is_harmless = numbers.is_number(label) or numbers.is_gap(label) or not label.strip("+- ")
    return f"'{label}" if label.lstrip().startswith(_FORMULA_STARTS) and not is_harmless else label


def _record(labels: Iterable[str], dialect: Dialect) -> str:
    cells = (dialect.quoted(_as_text(label)) for label in labels)
    return dialect.delimiter.join(cells) + dialect.newline


def _fresh(header: list[str], columns: list[Array], dialect: Dialect) -> Iterator[str]:
    def spelt(cell: Any) -> str:
        if isinstance(cell, str):
            return dialect.quoted(_as_text(cell))
        return "NaN" if np.isnan(cell) else numbers.spelt(cell, ".")

    yield from [_record(header, dialect)] if header else []
    for row in zip(*columns, strict=True):
        yield dialect.delimiter.join(map(spelt, row)) + dialect.newline
