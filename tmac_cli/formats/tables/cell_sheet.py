"""A sheet whose cells come as text, so that its header and its numbers must be found."""

import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from tmac_cli.core.columns import listed
from tmac_cli.core.parsing import assignment
from tmac_cli.core.sources import Array
from tmac_cli.errors import InputError
from tmac_cli.formats.base.request import Request
from tmac_cli.formats.tables import numbers
from tmac_cli.formats.tables.cells import Cells
from tmac_cli.formats.tables.header import find_parts
from tmac_cli.formats.tables.numbers import is_word
from tmac_cli.formats.tables.sheet import Sheet, tidied

_MARKS = {"point": ".", "comma": ","}
_FLAGS = {"true": 1.0, "false": 0.0}
_SAMPLED_CELLS = 20_000


class CellSheet(Sheet):
    def __init__(
        self,
        path: Path,
        request: Request,
        cells: Cells,
        lines: Array,
        delimiter: str | None,
        uncommented: Callable[[int], list[str]],
    ) -> None:
        """`lines` has each record's number. Without a delimiter, the decimal mark is a point."""
        markers = {assignment(each)[1] for each in request.missing_value if isinstance(each, str)}
        parts = find_parts(cells, request.header, markers, uncommented)
        names = [*map(tidied, parts.names)] or [""] * cells.width
        super().__init__(path, request, names, len(parts.rows))
        self.has_header, self.units, self.records = bool(parts.names), parts.units, parts.rows
        self._cells, self._lines, self._strays = cells, lines, dict[int, int]()
        self._has_words = bool(cells.remarks or markers)
        self._refuse_ragged()
        if not self.count:
            raise InputError(
                f"{path} has too few rows to be a table. If it is cut off, copy it again."
            )
        self.layout = (
            "no header (--header takes the first row as one)"
            if parts.header is None
            else f"the header on line {lines[parts.header]}"
        )
        if parts.left_out:
            texts = {lines[at]: " ".join(cells.row(at)).strip() for at in parts.left_out}
            shown = [f"{line} ({text[:24]!r})" for line, text in texts.items()]
            self.notes.append(
                f"Left line{'s' * (len(shown) > 1)} {listed(shown, 4)} of {path} out of the data."
            )
        if parts.blank_rows > 1:
            text = f"The last {parts.blank_rows:,} rows of {path} are blank, and stay so."
            self.warnings.append(text)
        if delimiter or request.decimal:
            self.decimal = _MARKS.get(request.decimal or "") or self._find_decimal(delimiter or "")
        for column in range(self.width):
            self._read_numbers(column)

    @property
    def is_all_numbers(self) -> bool:
        """Whether its rows hold no text: no label, stray word, remark or marker of the user's."""
        return len(self.numbers) == self.width and not (self._strays or self._has_words)

    def cells(self, column: int) -> list[str]:
        return self._column(column).tolist()

    def _column(self, column: int) -> Array:
        first, count = self.records[0] if self.count else 0, self.count
        is_unbroken = count and self.records[-1] == first + count - 1  # a slice is much faster
        rows = slice(first, first + count) if is_unbroken else self.records
        return self._cells.matrix[rows, column]

    def line(self, row: int) -> int:
        return int(self._lines[self.records[row]])

    def values(self, column: int) -> Array:
        if column in self._strays:
            words = self.words(column)
            word = words.distinct[words.codes[self._strays[column]]]
            raise self.error(
                self._strays[column],
                column,
                f"which is not a number with {self.decimal!r} as its decimal mark. Correct the "
                f"cell; or, if it marks a gap, add --missing-value {word[:40]!r}.",
            )
        return super().values(column)

    def _refuse_ragged(self) -> None:
        """Words after a last column of numbers are a remark, and stay as they are."""
        cells = self._cells
        ragged = self.records[cells.counts[self.records] != self.width].tolist()
        if ragged and not any(map(is_word, self.cells(self.width - 1))):
            if remarked := [str(self._lines[at]) for at in ragged if at in cells.remarks]:
                self.notes.append(f"Took the last words of line {listed(remarked, 4)} as remarks.")
            ragged = [at for at in ragged if at not in cells.remarks]
        if ragged and self.width > 1:
            count = cells.counts[ragged[0]]
            raise InputError(
                f"Line {self._lines[ragged[0]]} of {self.path} has {count} cells, and the others "
                f"have {self.width}. Correct it"
                + ("; or, if the file is cut off, copy it again." if count < self.width else ".")
            )

    def _find_decimal(self, delimiter: str) -> str:
        step = max(1, self.count * self.width // _SAMPLED_CELLS)
        rows = {row: self._cells.row(self.records[row]) for row in range(0, self.count, step)}
        # A label such as 01.02 or 1,2 has no say, so a column that holds text is left out.
        texts = Counter(n for row in rows.values() for n, cell in enumerate(row) if is_word(cell))
        numeric = [n for n in range(self.width) if 2 * texts[n] < len(rows)]
        places = {row[n]: (at, n) for at, row in rows.items() for n in numeric}
        decimal, doubtful = numbers.find_decimal(places, delimiter)
        if doubtful:
            raise self.error(
                *places[doubtful],
                "where the mark may part decimals or thousands. Name the decimal mark with "
                "--decimal point or --decimal comma.",
            )
        return decimal

    def _read_numbers(self, column: int) -> None:
        """A plain column is read at once. The others are looked at word by word."""
        texts, markers = self._column(column), self.markers(column)
        # Python would take 1_000 for a number, and 1.200 for one with a decimal point.
        foreign = {"_", "."} - {self.decimal}
        if not any(np.strings.count(texts, mark).any() for mark in foreign):
            plain = texts if self.decimal == "." else np.strings.replace(texts, ",", ".")
            values = np.full(self.count, np.nan)
            with suppress(ValueError):
                np.copyto(values, plain, casting="unsafe", where=plain != "")
                self.numbers[column] = values
                return
        if all(map(is_word, head := texts[:200].tolist())) and len(set(head)) > 20:
            return
        words = self.words(column)
        parsed = [
            np.nan if w in markers else _FLAGS.get(w.lower(), numbers.parse(w, self.decimal))
            for w in words.distinct
        ]
        unread = {n: word for n, word in enumerate(words.distinct) if parsed[n] is None}
        limits = {n: pair for n, w in unread.items() if (pair := numbers.limit_in(w, self.decimal))}
        # Beside other words, or with no number at all, they are classes such as <18 and 18-24.
        kind, has_numbers = self.kinds.get(column), any(map(numbers.is_number, words.distinct))
        if (
            limits
            and len(limits) == len(unread)
            and (kind == "number" or (has_numbers and not kind))
        ):
            ends = [limits.get(n, (-np.inf, np.inf)) for n in range(len(parsed))]
            self.limits[column] = np.array(ends)[words.codes]
            parsed = [np.nan if each is None else each for each in parsed]
        strays = [word for word, value in zip(words.distinct, parsed, strict=True) if value is None]
        is_text = np.array([value is None for value in parsed])[words.codes]
        is_number = np.array([numbers.is_number(word) for word in words.distinct])[words.codes]
        is_numeric = not strays or (is_text & ~is_number).sum() <= is_number.sum()
        if is_numeric or (len(strays) == 1 and is_number.any()):
            self.likely_markers += [word for word in strays if not re.search(r"\d", word)]
        if is_numeric:
            self.numbers[column] = np.array(parsed, float)[words.codes]
            if marked := [
                w
                for w in words.distinct
                if w != w.rstrip(numbers.FOOTNOTES) and numbers.is_number(w)
            ]:
                self.notes.append(
                    f"Read cells of {self.title(column)} such as {marked[0]} without their marks."
                )
            self._strays |= {column: int(is_text.argmax())} if strays else {}
            if _FLAGS.keys() & map(str.lower, words.distinct) and not is_number.any():
                self.flags.add(column)
        elif len(strays) == 1 and is_number.any() and strays[0] in self.likely_markers:
            self.warnings.append(
                f"In {self.path}, {self.title(column)} is mostly {strays[0]!r}, and was taken as "
                f"text. If that marks gaps, add --missing-value {strays[0]!r}."
            )
