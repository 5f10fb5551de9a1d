"""Where in a table each entry of its tensor lies, and so which cells a result changes."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from tmac_cli.core.sources import Array, Shape
from tmac_cli.formats.base.variable import Dimension
from tmac_cli.formats.tables import numbers
from tmac_cli.formats.tables.sheet import Sheet, Words


@dataclass(frozen=True)
class Added:
    """One column of the rows that are added. Arrays have one item for each."""

    donors: Array
    """A row of the table whose cell is to be copied; -1 if there is none."""
    key: Dimension | None = None
    """For a key, which has the labels and values of the steps that the table lacked."""
    index: Array | None = None


@dataclass(frozen=True)
class Edits:
    """The table's rows, and after them those that are added."""

    values: Array
    """Rows × the value columns."""
    is_changed: Array
    added: dict[int, Added]
    anchors: Array
    """For each added row, the table's row that it follows."""


@dataclass(frozen=True)
class Origin:
    """The tensor is seen as a matrix: a row for each set of keys, by the value columns."""

    sheet: Sheet
    columns: list[int]
    places: Array
    """For each of the table's rows, its row of that matrix."""
    shape: Shape
    """Of the keys."""
    keys: dict[int, tuple[int, Dimension]] = field(default_factory=dict)
    """By column: its axis and its labels. Without any, no row is added."""
    labels: frozenset[int] = frozenset()
    """The value columns that only name or date their rows, and are never written."""

    more_levels: dict[int, tuple[str, ...]] = field(default_factory=dict)
    """By column: all of its levels, where a saved model knows some that the table lacks."""
    rows_wanted: Array | None = None
    """For each row of the matrix: whether the table is to have it.

    By default, if it holds a value.
    """

    def levels(self, column: int) -> dict[str, int]:
        """For a column of categories that are no numbers: each, with a row that has it, or -1."""
        sheet = self.sheet
        more = dict.fromkeys(self.more_levels.get(column, ()), -1)
        if column in sheet.numbers and column not in sheet.flags:
            return more
        words = sheet.words(column)
        firsts = np.unique(words.codes, return_index=True)[1].tolist()
        rows = dict(zip(words.distinct, firsts, strict=True))
        if column in sheet.flags:
            spellings = {word.lower(): row for word, row in reversed(rows.items())}
            return {flag: spellings.get(flag.lower(), -1) for flag in ("False", "True")}
        is_gap = (lambda word: not word) if column in sheet.categories else numbers.is_gap
        gaps = {word for word in rows if is_gap(word)}
        if column not in self.columns and sheet.kinds.get(column) != "category":
            gaps -= _labels_among(gaps, words)
        own = {w: row for w, row in rows.items() if not (w in gaps or w in sheet.markers(column))}
        return own | {word: -1 for word in more if word not in own}

    def knowing(self, levels: dict[int, tuple[str, ...]]) -> "Origin":
        return replace(self, more_levels=levels)

    @cached_property
    def filled_columns(self) -> dict[int, int]:
        """For each of the table's columns that is written: its place among the value columns."""
        return {column: at for at, column in enumerate(self.columns) if column not in self.labels}

    def with_rows_of(self, tensor: Array) -> "Origin":
        is_gap = np.isnan(tensor.reshape(-1, len(self.columns)))
        return replace(self, rows_wanted=~is_gap.min(axis=1))

    def values(self, column: int) -> Array:
        """A category of text has the index of its level."""
        sheet = self.sheet
        is_category = column in sheet.categories or sheet.kinds.get(column) == "category"
        if column in sheet.numbers or not is_category:
            return sheet.values(column)
        return self.codes(column)

    def codes(self, column: int) -> Array:
        words = self.sheet.words(column)
        numbered = {word: n for n, word in enumerate(self.levels(column))}
        codes = np.array([numbered.get(word, math.nan) for word in words.distinct], float)
        return codes[words.codes]

    def cell_bounds(self, shape: Shape) -> tuple[Array, Array] | None:
        """The least and the greatest value of each entry, if any cell states a limit."""
        if not self.sheet.limits.keys() & {*self.columns}:
            return None
        ends = np.tile([-np.inf, np.inf], (math.prod(self.shape), len(self.columns), 1))
        for number, column in enumerate(self.columns):
            ends[self.places, number] = self.sheet.limits.get(column, (-np.inf, np.inf))
        return ends[..., 0].reshape(shape), ends[..., 1].reshape(shape)

    def edits(self, tensor: Array, is_companion: bool) -> Edits:
        matrix, count = tensor.reshape(-1, len(self.columns)), self.sheet.count
        absent, anchors = self._absent(matrix)
        values = matrix[np.r_[self.places, absent]] if self.keys else matrix
        is_changed = np.full(values.shape, ~np.isin(self.columns, list(self.labels)))
        for column, at in () if is_companion else self.filled_columns.items():
            new, old = values[:count, at], self.values(column)
            # A marker in a cell that stays empty is left as it was.
            is_gap = np.isnan(old) | self.sheet.is_marked(column, old)
            with np.errstate(over="ignore"):
                old = old.astype(new.dtype) if new.dtype.kind == "f" else old
            is_changed[:count, at] = (new != old) & (~np.isnan(new) | ~is_gap)
        return Edits(values, is_changed, self._added(absent), anchors)

    def rows_of(self, matrix: Array) -> Array:
        """Return the rows of the completed matrix that the table has, in the table's order."""
        absent, anchors = self._absent(matrix)
        return np.r_[self.places, absent][_merged(self.sheet.count, anchors)]

    def _absent(self, matrix: Array) -> tuple[Array, Array]:
        """Return the rows that are added, and their anchors.

        A long table's new rows come last. A wide one's follow their neighbours in time.
        """
        wanted = ~np.isnan(matrix).min(axis=1) if self.rows_wanted is None else self.rows_wanted
        is_new = wanted & bool(self.keys)
        is_new[self.places] = False
        absent = np.flatnonzero(is_new)
        if len(self.shape) > 1 or not len(absent):
            return absent, np.full(len(absent), self.sheet.count - 1)
        order = np.argsort(self.places)
        following = self.places[order].searchsorted(absent)
        if self.places[0] > self.places[-1]:  # the newest come first
            return absent[::-1], order[following][::-1]
        return absent, order[following - 1]

    def _added(self, absent: Array) -> dict[int, Added]:
        if not len(absent):
            return {}
        known, index = (np.unravel_index(each, self.shape) for each in (self.places, absent))
        donors = [np.full(length, -1) for length in self.shape]
        for own, at in zip(donors, known, strict=True):
            own[at[::-1]] = np.arange(len(at))[::-1]
        added = {c: Added(donors[n][index[n]], key, index[n]) for c, (n, key) in self.keys.items()}
        measured = set(self.columns) - self.labels
        for column in set(range(self.sheet.width)) - measured - set(self.keys):
            # A column that follows from one key, as a station's city does, is known for new rows.
            codes = self.sheet.words(column).codes
            follows = [
                (codes[own[at]] == codes).all() for own, at in zip(donors, known, strict=True)
            ]
            axes = [n for n in np.argsort(self.shape) if follows[n]]
            own = donors[axes[0]][index[axes[0]]] if axes else np.full(len(absent), -1)
            added[column] = Added(own if codes.any() else np.zeros_like(own))
        return added


def _labels_among(gaps: set[str], words: Words) -> set[str]:
    """Return the words for a gap that are labels like the others, as NA is Namibia's code."""
    counts = dict(zip(words.distinct, np.bincount(words.codes).tolist(), strict=True))
    others = {word: count for word, count in counts.items() if word not in gaps}
    forms = {(len(word), word.isupper()) for word in others}
    return {
        word
        for word in gaps
        if word.isalpha() and (forms == {(len(word), True)} or {*others.values()} == {counts[word]})
    }


def row_order(origin: Origin, edits: Edits) -> Array:
    """Of the table's rows and, numbered after them, the added ones."""
    return _merged(origin.sheet.count, edits.anchors)


def _merged(count: int, anchors: Array) -> Array:
    return np.argsort(np.r_[np.arange(count), anchors], kind="stable")
