"""Excel workbooks, through openpyxl. One sheet is completed, and the rest is kept."""

import datetime
import math
import re
import warnings
import zipfile
from contextlib import closing
from copy import copy
from pathlib import Path
from typing import IO, Any

import numpy as np
import openpyxl
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, MergedCell

from tmac_cli.core.sources import Array, Source
from tmac_cli.errors import InputError, OptionError
from tmac_cli.formats.base.destination import Contents, Destination
from tmac_cli.formats.base.failures import reading
from tmac_cli.formats.base.request import Request
from tmac_cli.formats.base.variable import Listing
from tmac_cli.formats.tables import fresh, numbers, wide
from tmac_cli.formats.tables.cell_sheet import CellSheet
from tmac_cli.formats.tables.cells import Cells, check_size
from tmac_cli.formats.tables.origin import Origin

MAX_UNPACKED = 2**29
_MOST_ROWS, _MOST_COLUMNS = 2**20, 2**14
# The memory that openpyxl takes for each byte of a workbook's XML, and that a cell takes here.
_BYTE_COST, _CELL_COST = 20, 100
# openpyxl reads these parts only in part, or not at all.
_LOST_PARTS = {
    "xl/charts/": "charts",
    "xl/media/": "pictures",
    "xl/slicers/": "slicers",
    "xl/vbaProject": "macros",
}


class BookSheet(CellSheet):
    def __init__(self, path: Path, request: Request, room: int) -> None:
        with reading(path), zipfile.ZipFile(path) as archive:
            unpacked = sum(each.file_size for each in archive.infolist())
            self.parts = archive.namelist()
        if unpacked > MAX_UNPACKED:
            raise InputError(
                f"{path} unpacks to {unpacked:,} bytes, and the limit is {MAX_UNPACKED:,}. Save "
                "the sheet as CSV."
            )
        check_size(path, 0, 0, _BYTE_COST * unpacked, room)
        sheets = _read_sheets(path, request.sheet, "," if request.decimal == "comma" else ".", room)
        self.title_of_sheet = max(sheets, key=lambda name: _count_of_numbers(sheets[name]))
        rows = sheets[self.title_of_sheet]
        width = max(map(len, rows), default=0) or 1
        check_size(path, len(rows), width, _CELL_COST * len(rows) * width, room)
        starts = (next(n for n, cell in enumerate(row) if cell) for row in rows if row)
        self.margin = min(starts, default=0)
        records = ((row + [""] * width)[self.margin : width] for row in rows)
        cells = Cells.of(records, width - self.margin)
        super().__init__(path, request, cells, np.arange(len(rows)) + 1, None, cells.row)
        if len(sheets) > 1:
            self.notes.append(
                f"Took the sheet {self.title_of_sheet!r}, which has the most numbers. --sheet "
                "chooses another."
            )


def list_variables(path: Path, request: Request, room: int) -> Listing:
    if request.add_rows:
        raise OptionError(
            "New rows would shift the cells that a workbook's formulas name. Drop --add-rows, or "
            "save the sheet as CSV."
        )
    return wide.listing(BookSheet(path, request, room))


def check(destination: Destination, contents: Contents) -> None:
    fresh.check(destination, contents)
    rows, columns = contents.shape if len(contents.shape) == 2 else (np.prod(contents.shape), 0)
    if rows >= _MOST_ROWS or columns >= _MOST_COLUMNS:
        raise OptionError(
            f"A sheet holds {_MOST_ROWS:,} rows and {_MOST_COLUMNS:,} columns. End "
            f"{destination.option} in .csv or .parquet."
        )


def write(file: IO[bytes], sources: dict[str, Source], destination: Destination) -> None:
    ((name, source),), origin = sources.items(), destination.origin
    values = source.load()
    values = values.astype(np.uint8) if values.dtype == bool else values
    if origin is None:
        book, (header, columns) = openpyxl.Workbook(), fresh.fresh_table(name, values, destination)
        for row, cells in enumerate([*[header] * bool(header), *zip(*columns, strict=True)], 1):
            for column, value in enumerate(cells, 1):
                _put(book.active.cell(row, column), value)
        return _save(book, file)
    sheet = origin.sheet
    with sheet.path.open("rb") as given, warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(given, rich_text=True)
    kept = _edit(book[sheet.title_of_sheet], origin, values, destination.is_companion)
    _save(book, file)
    if kept:
        destination.warnings.append(
            f"{kept:,} gaps of {destination.path} are formulas or merged cells, and were left as "
            "they are."
        )
    lost = [what for at, what in _LOST_PARTS.items() if any(p.startswith(at) for p in sheet.parts)]
    if lost:
        destination.warnings.append(
            f"{destination.path} may not keep all of the input's {' and '.join(lost)}. Check them."
        )


def _edit(page: Any, origin: Origin, values: Array, is_companion: bool) -> int:
    """Write the fills and the added rows. Returns the count of gaps that cannot be written."""
    sheet, edits, kept = origin.sheet, origin.edits(values, is_companion), 0
    assert isinstance(sheet, BookSheet)
    end = max(row for (row, _), each in page._cells.items() if each.value is not None)

    def cell(row: int, column: int) -> Any:
        line = sheet.line(row) if row < sheet.count else end + 1 + row - sheet.count
        return page.cell(line, sheet.margin + column + 1)

    for column, added in edits.added.items():
        for number, donor in enumerate(added.donors.tolist()):
            like, new = cell(max(donor, 0), column), cell(sheet.count + number, column)
            new._style = copy(like._style)
            if donor >= 0 and like.data_type != "f":
                _put(new, like.value)
            elif donor < 0 and added.key and added.index is not None:
                keys: Any = added.key.labels if isinstance(like.value, str) else added.key.values
                _put(new, keys[added.index[number]])
    for at, column in enumerate(origin.columns):
        known = {} if is_companion else origin.levels(column)
        levels = [cell(row, column).value if row >= 0 else w for w, row in known.items()]
        observed = np.flatnonzero(~np.isnan(origin.values(column)))
        has_format = len(observed) and not is_companion
        usual = cell(observed[len(observed) // 2], column) if has_format else None
        for row in np.flatnonzero(edits.is_changed[:, at]).tolist():
            value, target = edits.values[row, at], cell(row, column)
            if usual and target.number_format in ("General", "@"):
                target.number_format = usual.number_format
            if isinstance(target, MergedCell) or (target.data_type == "f" and not is_companion):
                kept += 1
            else:
                _put(target, levels[round(value)] if levels and not np.isnan(value) else value)
    return kept


def _read_sheets(
    path: Path, wanted: str | None, decimal: str, room: int
) -> dict[str, list[list[str]]]:
    """The rows of the sheet that is wanted, or of each."""
    with (
        reading(path),
        path.open("rb") as file,
        warnings.catch_warnings(action="ignore"),
        closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book,
    ):
        if wanted not in (None, *book.sheetnames):
            raise InputError(
                f"{path} has no sheet {wanted!r}. Give --sheet one of: "
                f"{', '.join(book.sheetnames)}."
            )
        pages = [each for each in book.worksheets if wanted in (None, each.title)]
        return {each.title: _rows_of(path, each, decimal, room) for each in pages}


def _count_of_numbers(rows: list[list[str]]) -> int:
    return sum(numbers.is_number(cell) for row in rows[:1000] for cell in row)


def _rows_of(path: Path, page: Any, decimal: str, room: int) -> list[list[str]]:
    """As text, without the empty cells at their ends."""
    page.reset_dimensions()  # the size that a sheet declares may be wrong
    rows, count, room = list[list[str]](), 0, min(room, _CELL_COST * MAX_UNPACKED // 16)
    for values in page.iter_rows(values_only=True):
        row, count = [_text(each, decimal) for each in values], count + len(values)
        check_size(path, len(rows), len(row), _CELL_COST * count, room)
        while row and not row[-1]:
            row.pop()
        rows.append(row)
    for left, top, right, bottom in _merged_ranges(page):
        if (
            left == right and top <= len(rows) and left <= len(rows[top - 1])
        ):  # it holds for all its rows
            for row in rows[top:bottom]:
                row += [""] * (left - len(row))
                row[left - 1] = rows[top - 1][left - 1]
    return rows


def _merged_ranges(page: Any) -> list[tuple[int, int, int, int]]:
    """A sheet that is read as a stream does not tell them, so they are sought in its XML."""
    with page._get_source() as source:
        found = re.findall(
            rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""", source.read()
        )
    return [openpyxl.utils.range_boundaries(each.decode()) for each in found]


def _text(value: Any, decimal: str) -> str:
    if isinstance(value, datetime.datetime):  # Excel's days are fractions, exact to a millisecond
        stamp = (value + datetime.timedelta(microseconds=500)).isoformat(" ", "milliseconds")
        return stamp.removesuffix(".000")
    if isinstance(value, float):
        return str(value).replace(".", decimal)
    return "" if value is None else str(value).strip()


def _save(book: Any, file: IO[bytes]) -> None:
    """With all 17 digits, of which openpyxl would write 16. It writes text as it is."""
    for page in book.worksheets:
        for cell in page._cells.values():
            if isinstance(cell.value, float) and math.isfinite(cell.value):
                cell._value = repr(cell.value)
    book.save(file)


def _put(cell: Any, value: Any) -> None:
    """Text stays text, even if it looks like a formula."""
    if isinstance(value, str):
        cell.value, cell.data_type = ILLEGAL_CHARACTERS_RE.sub("?", value), "s"
    elif isinstance(value, float | np.floating) and np.isnan(value):
        cell.value = None
    else:
        cell.value = value.item() if isinstance(value, np.generic) else value
