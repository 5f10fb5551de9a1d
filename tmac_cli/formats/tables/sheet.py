"""A table's cells: which records are its header and its rows, and what each column holds."""

import io
import re
import unicodedata
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from tmac_cli.core.sources import Array
from tmac_cli.errors import InputError
from tmac_cli.formats.base.request import Request
from tmac_cli.formats.tables import header, numbers
from tmac_cli.formats.tables.text import read_text

# Before version 3.1, pandas gets a number's last digit right only if it is asked to.
_IS_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT_DIGITS = {"float_precision": "round_trip"} if _IS_OLD_PANDAS else {}
_MARKS = {"point": ".", "comma": ","}
_SAMPLED_CELLS = 20_000
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average)\W*", re.IGNORECASE)
_PROTECTED = re.compile(r"'(?=[-=+@])")


@dataclass(frozen=True)
class Words:
    """A column as text: its distinct cells in order of appearance, and each row's among them."""

    distinct: list[str]
    codes: Array


class Sheet:
    """Rows count from 0 and leave out titles, the header, empty rows and footnotes."""

    def __init__(self, path: Path, request: Request, room: int) -> None:
        self.path, self.request, self.text = path, request, read_text(path, room)
        self.dialect, self.width, self.notes = self.text.dialect, self.text.width, list[str]()
        self.warnings: list[str] = []
        self.header_record, names, self.records = self._find_rows()
        self.has_header = bool(names)
        self.names = [_tidied(name) for name in names] or [""] * self.width
        self.decimal = _MARKS[request.decimal] if request.decimal else self._find_decimal()
        self._body = "\n".join([self.text.records[at] for at in self.records.tolist()]).encode()
        self._words: dict[int, Words] = {}
        self.numbers: dict[int, Array] = {}
        """The columns that are mostly numbers, with NaN in the gaps."""
        self._strays: dict[int, int] = {}
        """The first row of such a column that holds text."""
        self._read_numbers()

    def title(self, column: int) -> str:
        """For a message."""
        return f"column {self.names[column] or column + 1}"

    def line(self, row: int) -> int:
        return self.text.line(int(self.records[row]))

    def error(self, row: int, column: int, complaint: str) -> InputError:
        cell = self.dialect.cells(self.text.records[self.records[row]])[column]
        shown = f"{cell[:40]!r}" if cell else "nothing"
        return InputError(
            f"Line {self.line(row)} of {self.path} has {shown} in {self.title(column)}, {complaint}"
        )

    def find(self, names: str, option: str) -> list[int]:
        """The columns of a LIST: by name or, failing that, by number from 1."""
        columns = []
        for name in [names] if names in self.names else [n.strip() for n in names.split(",")]:
            found = [n for n, own in enumerate(self.names) if own == name]
            found = found or [n for n, own in enumerate(self.names) if own.lower() == name.lower()]
            found = found or [n for n in range(self.width) if name == str(n + 1)]
            if len(found) != 1 or found[0] in columns:
                known = ", ".join(own or str(n + 1) for n, own in enumerate(self.names[:30]))
                count = "more than one" if found else "no"
                raise InputError(
                    f"{option} finds {count} column {name!r} in {self.path}. "
                    f"Its columns are: {known}."
                )
            columns += found
        return columns

    def values(self, column: int) -> Array:
        """A column that must be all numbers and gaps."""
        if column not in self.numbers:
            self._convert(column, at_any_cost=True)
        if column in self._strays:
            raise self.error(
                self._strays[column],
                column,
                f"which is not a number with {self.decimal!r} as its decimal mark. Correct the "
                "cell, or clear it to make it a gap.",
            )
        return self.numbers[column]

    def words(self, *columns: int) -> list[Words]:
        if new := sorted(set(columns) - self._words.keys()):
            frame = self._parse(usecols=new, dtype=object, na_filter=False)
            for column in new:
                codes, found = pd.factorize(frame.pop(column).to_numpy())
                tidy = np.array([_tidied(cell) for cell in found], object)
                merged, distinct = pd.factorize(tidy)
                self._words[column] = Words(distinct.tolist(), merged[codes])
        return [self._words[column] for column in columns]

    def _find_rows(self) -> tuple[int | None, list[str], Array]:
        records, dialect, width = self.text.records, self.dialect, self.width
        counts = np.array([dialect.count(record) if record.strip() else 0 for record in records])
        start, names = header.find(self.text, counts, self.request.header)
        first = start + bool(names)
        if names:
            first += header.count_unit_rows(self.text, counts, first)
        marks = f'{dialect.delimiter} \t"'
        is_blank = np.array([not record.strip(marks) for record in records])
        filled = first + np.flatnonzero(~is_blank[first:])
        while len(filled) and header.is_remark(dialect.cells(records[filled[-1]]), width):
            filled = filled[:-1]
        if len(filled) < 2 or width < 2:
            raise InputError(
                f"{self.path} has too few rows or columns to be a table: it takes two of each. "
                "If the file is cut off, copy it again."
            )
        if _SUMMARY.fullmatch(label := dialect.cells(records[filled[-1]])[0]):
            self.notes.append(f"Left the last row of {self.path}, {label}, out of the data.")
            filled = filled[:-1]
        # Without labels, a row of empty cells is a row of gaps. With them, it is only spacing.
        has_labels = bool(self.request.keys) or header.is_label(
            dialect.cells(records[filled[0]])[0]
        )
        is_row = ~is_blank if has_labels or names[:1] == [""] else counts == width
        is_row[filled] = True
        rows = first + np.flatnonzero(is_row[first : filled[-1] + 1])
        rows = np.array([at for at in rows.tolist() if self._is_whole(at, counts[at])])
        return start if names else None, names, rows

    def _is_whole(self, record: int, count: int) -> bool:
        """False for a comment between the rows."""
        if count == self.width:
            return True
        cells = self.dialect.cells(self.text.records[record])
        if cells[0].startswith("#") and not numbers.is_gap(cells[0]):
            return False
        if count > self.width and not any(cells[self.width :]):
            return True
        raise InputError(
            f"Line {self.text.line(record)} of {self.path} has {count} cells, and the others have "
            f"{self.width}. Correct it; or, if the file is cut off, copy it again."
        )

    def _find_decimal(self) -> str:
        step = max(1, len(self.records) * self.width // _SAMPLED_CELLS)
        rows = {
            r: self.dialect.cells(self.text.records[self.records[r]])
            for r in range(0, len(self.records), step)
        }
        # A label such as 01.02 or 1,2 has no say, so a column that holds text is left out.
        texts = Counter(n for row in rows.values() for n, c in enumerate(row) if header.is_label(c))
        places = {
            c: (r, n)
            for r, row in rows.items()
            for n, c in enumerate(row)
            if 2 * texts[n] < len(rows)
        }
        decimal, doubtful = numbers.find_decimal(places, self.dialect.delimiter)
        if doubtful:
            raise self.error(
                *places[doubtful],
                "where the mark may part decimals or thousands. Name the decimal mark with "
                "--decimal point or --decimal comma.",
            )
        return decimal

    def _parse(self, **settings: object) -> pd.DataFrame:
        settings = {"usecols": range(self.width), **settings}
        frame = pd.read_csv(
            io.BytesIO(self._body),
            sep=r"\s+" if self.dialect.delimiter == " " else self.dialect.delimiter,
            header=None,
            names=range(self.width),
            index_col=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            **settings,
        )
        if len(frame) != len(self.records):
            raise InputError(
                f"The quotation marks of {self.path} hide where its rows end. Save it again."
            )
        return frame

    def _read_numbers(self) -> None:
        """pandas reads the plain columns fast. The others are looked at cell by cell."""
        settings = {"keep_default_na": False, "na_values": list(numbers.GAP_SPELLINGS)}
        # pandas warns of columns whose type changes along the way, and they are read again here.
        with warnings.catch_warnings(action="ignore"):
            frame = self._parse(decimal=self.decimal, **_EXACT_DIGITS, **settings)
        others = [n for n in range(self.width) if frame[n].dtype.kind not in "iuf"]
        for column in sorted(set(range(self.width)) - set(others)):
            self.numbers[column] = frame.pop(column).to_numpy(float)
        del frame
        self.words(*others)
        for column in others:
            self._convert(column)

    def _convert(self, column: int, at_any_cost: bool = False) -> None:
        (words,) = self.words(column)
        flags = {"true": 1.0, "false": 0.0}
        if not at_any_cost and all(map(header.is_label, words.distinct[:200])):
            return
        parsed = [flags.get(w.lower(), numbers.parse(w, self.decimal)) for w in words.distinct]
        is_text = np.array([value is None for value in parsed])[words.codes]
        is_number = np.array([numbers.is_number(word) for word in words.distinct])[words.codes]
        if at_any_cost or not is_text.any() or (is_text & ~is_number).sum() <= is_number.sum():
            self.numbers[column] = np.array(parsed, float)[words.codes]
            if is_text.any():
                self._strays[column] = int(is_text.argmax())


def _tidied(cell: str) -> str:
    """With accents in one form, and without the apostrophe that keeps it from being a formula."""
    cell = (cell if cell.isascii() else unicodedata.normalize("NFC", cell)).strip()
    return cell[1:] if _PROTECTED.match(cell) else cell
