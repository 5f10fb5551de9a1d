"""What each of a table's columns holds, whatever the format. Rows and columns count from 0."""

import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path

import numpy as np

from tmac_cli.core.columns import Column, matching, parts_of
from tmac_cli.core.parsing import assignment, is_numeral
from tmac_cli.core.sources import Array
from tmac_cli.errors import InputError
from tmac_cli.formats.base.request import Request


@dataclass(frozen=True)
class Words:
    """A column as text: its distinct cells in order of appearance, and each row's among them."""

    distinct: list[str]
    codes: Array

    @classmethod
    def of(cls, cells: Iterable[str]) -> "Words":
        seen, tidy = dict[str, int](), dict[str, int]()
        codes = np.array([seen.setdefault(cell, len(seen)) for cell in cells], np.intp)
        merged = np.array([tidy.setdefault(tidied(cell), len(tidy)) for cell in seen], np.intp)
        return cls(list(tidy), merged[codes])

    @property
    def texts(self) -> Array:
        return np.array(self.distinct, object)[self.codes]


class Sheet(ABC):
    decimal = "."
    has_header = True
    layout = ""
    """What was found of the header, for a note."""

    def __init__(self, path: Path, request: Request, names: list[str], count: int) -> None:
        self.path, self.request, self.names, self.count = path, request, names, count
        self.width, self.units = len(names), [""] * len(names)
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.numbers: dict[int, Array] = {}
        """The columns that are mostly numbers, with NaN in the gaps."""
        self.limits: dict[int, Array] = {}
        """For those with cells such as <0.05: rows × (the least value, the greatest)."""
        self.flags: set[int] = set()
        """The columns of numbers that are true or false."""
        self.dates: dict[int, Array] = {}
        """The columns that the format itself gives as dates."""
        self.categories: set[int] = set()
        """And those that it gives as categories."""
        self.index: set[int] = set()
        """And those that it says name the rows."""
        self.likely_markers: list[str] = []
        """Words that stand among numbers."""
        self._words: dict[int, Words] = {}

    @abstractmethod
    def cells(self, column: int) -> Iterable[str]: ...

    @abstractmethod
    def line(self, row: int) -> int:
        """For a message: where the user finds a row, counting from 1."""

    def words(self, column: int) -> Words:
        if column not in self._words:
            self._words[column] = Words.of(self.cells(column))
        return self._words[column]

    def values(self, column: int) -> Array:
        """A column that must be all numbers and gaps."""
        if column not in self.numbers:
            raise self.error(
                0,
                column,
                f"which is no number. To fill it, add --kind {self.name(column)}=category.",
            )
        return self.numbers[column]

    def name(self, column: int) -> str:
        return self.names[column] or f"column {column + 1}"

    def title(self, column: int) -> str:
        """For a message."""
        return f"column {self.names[column] or column + 1}"

    def is_measured(self, column: int) -> bool:
        """Whether the table that this one goes with has values under the same name."""
        return self.name(column).casefold() in self.request.measured

    def error(self, row: int, column: int, complaint: str) -> InputError:
        words = self.words(column)
        shown = f"{cell[:40]!r}" if (cell := words.distinct[words.codes[row]]) else "nothing"
        return InputError(
            f"Line {self.line(row)} of {self.path} has {shown} in {self.title(column)}, {complaint}"
        )

    def find(self, names: str, option: str) -> list[int]:
        """The columns of --var or --keys: by name, by number from 1, or by a glob."""
        columns = []
        for name in [names] if names in self.names else [n.strip() for n in names.split(",")]:
            found = [n for n, own in enumerate(self.names) if own == name]
            found = found or [n for n, own in enumerate(self.names) if own.lower() == name.lower()]
            if not found and (found := [n for n in range(self.width) if name == str(n + 1)]):
                note = f"{option} counts columns from 1, so {name} is {self.name(found[0])}."
                self.notes += [note] * (self.has_header and note not in self.notes)
            globbed = [n for n, own in enumerate(self.names) if fnmatchcase(own, name)]
            if globbed and not found:
                columns += [n for n in globbed if n not in columns]
                continue
            if len(found) != 1 or found[0] in columns:
                known = ", ".join(own or str(n + 1) for n, own in enumerate(self.names[:30]))
                count = "more than one" if found else "no"
                raise InputError(
                    f"{option} finds {count} column {name!r} in {self.path}. "
                    f"Its columns are: {known}."
                )
            columns += found
        return columns

    @cached_property
    def kinds(self) -> dict[int, str]:
        """As --kind or a saved model gives them."""
        if (known := self.request.model_kinds) is not None:
            by_column = {n: known.get(self.name(n), "text") for n in range(self.width)}
            return {n: kind for n, kind in by_column.items() if kind != "text"}
        return {n: own[-1] for n, own in self._assigned(self.request.kind).items()}

    def markers(self, column: int) -> list[str]:
        """As --missing-value gives them."""
        return self._markers.get(column, [])

    def is_marked(self, column: int, values: Array) -> Array:
        return np.isin(values, [float(each) for each in self.markers(column) if is_numeral(each)])

    @cached_property
    def _markers(self) -> dict[int, list[str]]:
        return self._assigned(map(str, self.request.missing_value))

    def _assigned(self, given: Iterable[str]) -> dict[int, list[str]]:
        """A pattern that matches nothing may name a long table's parameter: it is judged later."""
        columns = [Column(self.name(n), n) for n in range(self.width)]
        found = dict[int, list[str]]()
        for patterns, value in map(assignment, given):
            named = (n for each in parts_of(patterns, columns) for n in matching(each, columns))
            chosen = named if patterns else range(self.width)
            for column in chosen:
                found.setdefault(column, []).append(value)
        return found


def tidied(cell: str) -> str:
    """With accents in one form, and without the apostrophe that keeps it from being a formula."""
    cell = (cell if cell.isascii() else unicodedata.normalize("NFC", cell)).strip()
    return cell[1:] if cell[:2] in ("'-", "'=", "'+", "'@") else cell
