"""Which of a table's records are its header, its units and its rows, and what is left out."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.formats.tables import numbers
from tmac_cli.formats.tables.cells import Cells, rows_to_sample
from tmac_cli.formats.tables.numbers import is_word
from tmac_cli.inference.kinds import is_label

_LONGEST_PREAMBLE = 200
_MOST_LINES_BETWEEN = 3  # the header and the data, apart from comments
# What may stand before the names on their line: ~A in a well log, or another sign for a comment.
_SECTION_MARK = re.compile(r"~\w+|[%!;*/]+")
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average)\W*", re.IGNORECASE)


@dataclass(frozen=True)
class Parts:
    header: int | None
    names: list[str]
    units: list[str]
    rows: Array
    left_out: list[int]
    """The records after the header that are no rows, and are not blank."""
    blank_rows: int
    """At the end."""


@dataclass(frozen=True)
class _Body:
    """What the rows are like, from a sample of the table's second half."""

    rows: list[list[str]]
    numeric: list[int]
    """The columns that are mostly numbers."""
    usual: set[str]
    """What stands in them: a word among these marks a gap, and is no name."""
    is_dated: bool

    @classmethod
    def of(cls, rows: list[list[str]], markers: set[str]) -> "_Body":
        numeric = [
            n
            for n, own in enumerate(zip(*rows, strict=True))
            if sum(is_word(c) and c not in markers and c[0] not in "<>≤≥" for c in own)
            <= sum(map(numbers.is_number, own))
        ]
        usual = markers | {row[n] for row in rows for n in numeric}
        return cls(rows, numeric, usual, _is_numbered(rows))

    def strange_words(self, row: list[str]) -> int:
        cells = (row[n].lstrip("<>≤≥= ") for n in self.numeric if row[n] not in self.usual)
        return sum(map(is_word, cells))

    def is_data(self, row: list[str]) -> bool:
        is_stamped = self.is_dated and re.search(r"\d[-/.:]\d", row[0])
        count = sum(numbers.is_number(row[n]) for n in self.numeric)
        return bool(is_stamped or count > self.strange_words(row))

    def is_full(self, row: list[str]) -> bool:
        return 2 * sum(numbers.is_number(row[n]) for n in self.numeric) > len(self.numeric)

    def is_all_names(self, row: list[str]) -> bool:
        return 2 * self.strange_words(row) > len(self.numeric) > 1

    def has_all_of(self, row: list[str]) -> bool:
        """Whether the row holds only gaps among the numbers, and labels that other rows have."""
        return all(
            not is_word(cell) if n in self.numeric else any(cell == each[n] for each in self.rows)
            for n, cell in enumerate(row)
        )

    def could_name(self, row: list[str]) -> bool:
        """Whether it has words above the numbers, and more than a title's few."""
        is_full = 2 * sum(map(bool, row)) > len(row) or len(row) < 3
        return not self.numeric or (is_full and any(is_word(row[n]) for n in self.numeric))


def find_parts(
    cells: Cells, wanted: bool | None, markers: set[str], uncommented: Callable[[int], list[str]]
) -> Parts:
    """`wanted` is --header. `uncommented` gives a record's cells without its leading #."""
    width, is_blank = cells.width, (cells.matrix == "").all(axis=1)
    full = np.flatnonzero(~is_blank & (cells.counts == width))
    late = full[len(full) // 2 :]
    sample = [cells.row(at) for at in late[:: max(1, len(late) // rows_to_sample(width))]]
    is_comment = _comments(cells, sample)
    sample = [row for row in sample if not row[0].startswith("# ")] or sample or [[""] * width]
    body = _Body.of(sample, markers)

    above, first = _above_the_data(cells, body, is_blank, is_comment, uncommented)
    worded = {at: row for at, row in above.items() if body.could_name(row)}
    header, names, units = _names_and_units(worded, above, is_comment, width)
    if wanted is False and header is not None and not is_comment[header]:
        first, header, names, units = header, None, [], [""] * width
    elif header is None and first < len(is_blank) and wanted is not False:
        row = cells.row(first)
        if wanted or _is_header(row, body.rows, body.numeric):
            header, names, first = first, row, first + 1

    # Rows of gaps at the top look like the other rows in their labels.
    for at, row in reversed(above.items()):
        is_titled = header is None and not body.is_dated and is_word(cells.matrix[at, 0])
        is_unlike = is_titled or _is_numbered([row]) != body.is_dated or body.strange_words(row)
        is_unlike = is_unlike and not (header is not None and body.has_all_of(row))
        if at in worded or is_comment[at] or at < (header or 0) or is_unlike:
            break
        first = min(first, at)

    is_row, is_empty_row = ~is_blank & ~is_comment, is_blank & (cells.counts == width)
    end = _end_of_rows(cells, first + np.flatnonzero(is_row[first:]), body) or first
    # Without labels, a row of empty cells is a row of gaps. With them, it is only spacing.
    if 0 in body.numeric and names[:1] != [""]:
        is_row |= is_empty_row | (is_blank & (width == 1))
        while len(body.numeric) == width > 1 and end < len(is_row) and is_empty_row[end]:
            end += 1
        top = 0 if header is None else max([header, *worded]) + 1
        while first > top and is_blank[first - 1] and is_row[first - 1]:
            first -= 1
    is_row[:first] = is_row[end:] = False
    if header is not None:
        is_row[_spacers(cells, np.flatnonzero(is_row), names)] = False
    start = first if header is None else header + 1
    left_out = (start + np.flatnonzero((~is_row & ~is_blank)[start:])).tolist()
    blank_rows = int(is_empty_row[end:].sum())
    return Parts(header, names, units, np.flatnonzero(is_row), left_out, blank_rows)


def _spacers(cells: Cells, rows: Array, names: list[str]) -> Array:
    """Return the rows of nothing but gaps, if they are a rule or the others all have a label."""
    spellings = np.array(list(numbers.GAP_SPELLINGS), "T")
    empty = rows[(cells.matrix[:, :1] == cells.matrix[:, :3]).all(axis=1)[rows]]
    for column in range(cells.width):
        empty = empty[np.isin(cells.matrix[empty, column], spellings)]
    others = np.setdiff1d(rows, empty, assume_unique=True)
    if not len(empty) or len(others) < 3 or cells.width == 1:
        return empty[:0]
    for column, name in enumerate(names):
        own = cells.matrix[others, column]
        if np.strings.isdecimal(own).all():
            values = own.astype(float)
            if is_label(name, values) or (not column and (np.diff(values) >= 0).all()):
                return empty
        elif all(map(is_word, own[:_LONGEST_PREAMBLE].tolist())):
            return empty
    dashes = set(cells.row(rows[0]))
    is_rule = all(set(cell) == {"-"} for cell in dashes)
    is_rule = is_rule and not np.isin(cells.matrix[rows[1:]], np.array([*dashes], "T")).any()
    return rows[: int(is_rule)]


def _above_the_data(
    cells: Cells,
    body: _Body,
    is_blank: Array,
    is_comment: Array,
    uncommented: Callable[[int], list[str]],
) -> tuple[dict[int, list[str]], int]:
    """The records of the table's width that come before its first row of data; and that row."""
    found, width, unlike = dict[int, list[str]](), cells.width, 0
    records = np.flatnonzero(~is_blank)[:_LONGEST_PREAMBLE].tolist()
    # A title may be a lone number. It is no data if names follow it before any full row does.
    plain = (at for at in records if cells.counts[at] == width and not is_comment[at])
    titles = takewhile(lambda at: not body.is_full(cells.row(at)), plain)
    named = max((at for at in titles if body.is_all_names(cells.row(at))), default=0)
    for at in records:
        count, row = cells.counts[at], cells.row(at)
        is_data = (at > named or not named) and body.is_data(row)
        if is_comment[at]:
            row = uncommented(at)
            count = len(row)
        elif is_data or (found and not body.numeric):
            if count == width or found:
                return found, at
        elif count == width - 1 > 1 and all(map(is_word, row[:-1])):
            row, count = ["", *row[:-1]], width  # R leaves out the corner
        elif count == width + 1 and _SECTION_MARK.fullmatch(row[0]):
            row, count = uncommented(at)[1:], width
        unlike = 0 if count == width else unlike + (not is_comment[at])
        if unlike > _MOST_LINES_BETWEEN:  # what came before only happened to have as many words
            found.clear()
        if count == width and (is_comment[at] or not is_data):
            found[at] = row
    return found, len(is_blank)


def _names_and_units(
    worded: dict[int, list[str]], above: dict[int, list[str]], is_comment: Array, width: int
) -> tuple[int | None, list[str], list[str]]:
    """The header's record, the names, and the units."""
    if not worded:
        return None, [], [""] * width
    # Titles, types and units repeat themselves or leave cells empty, where names do not.
    # Of two that tie, a comment yields to a plain record, and otherwise the later to the earlier.
    header = max(worded, key=lambda at: (len(set(worded[at]) - {""}), not is_comment[at], -at))
    names, below = worded[header], [row for at, row in worded.items() if at > header]
    if not _are_distinct(names):  # names on two levels
        upper = above.get(header - 1, [""] * width)
        groups = (
            [next(filter(None, upper[n::-1]), "") for n in range(width)] if any(upper) else upper
        )
        if _are_distinct(grouped := _joined(groups, names)):
            names = grouped
        elif below:
            names = _joined(names, below.pop(0))
    return header, names, below[0] if below else [""] * width


def _are_distinct(names: list[str]) -> bool:
    return len(set(names) - {""}) == sum(map(bool, names))


def _joined(upper: Iterable[str], lower: list[str]) -> list[str]:
    return [" ".join(pair).strip() for pair in zip(upper, lower, strict=True)]


def _end_of_rows(cells: Cells, records: Array, body: _Body) -> int | None:
    """Just past the last of the records that is no footnote."""
    rows = (int(at) for at in records[::-1] if not _is_footnote(cells, at, body.is_dated))
    return next((at + 1 for at in rows), None)


def _is_numbered(rows: list[list[str]]) -> bool:
    """Whether their first cells hold digits, as dates do."""
    return 2 * sum(bool(re.search(r"\d", row[0])) for row in rows) > len(rows)


def _comments(cells: Cells, body: list[list[str]]) -> Array:
    """A record that starts with #, unless that is how a label such as #3 starts."""
    firsts, is_comment = cells.matrix[:, 0], np.zeros(len(cells.counts), bool)
    are_labels = 2 * sum(is_word(row[0]) and not row[0][0].isdigit() for row in body) > len(body)
    for at in np.flatnonzero(np.strings.startswith(firsts, "#")).tolist():
        is_label = are_labels and cells.counts[at] == cells.width and firsts[at][1:2].strip()
        is_comment[at] = not (is_label or numbers.is_gap(firsts[at]))
    return is_comment


def _is_footnote(cells: Cells, record: int, is_dated: bool) -> bool:
    """For the last record: words alone that are unlike the rows' labels, or a lone total."""
    first, *others = cells.row(record)
    if _SUMMARY.fullmatch(first):
        return int((cells.matrix[:, 0] == first).sum()) == 1
    if not is_word(first) or first[0].isdigit() or any(map(numbers.is_number, others)):
        return False
    is_prose = ": " in first or len(first.split()) > 5
    is_unlike = is_prose or (is_dated and not re.search(r"\d", first))
    return bool(cells.counts[record] != cells.width or (is_unlike and not any(others)))


def _is_header(first: list[str], body: list[list[str]], numeric: list[int]) -> bool:
    """For a first row that is mostly numbers: codes, years, or column numbers."""
    words = [n for n in numeric if is_word(first[n])]
    has_code = any(numbers.is_code(first[n]) and not numbers.is_code(body[-1][n]) for n in numeric)
    if words or has_code:
        # A stray word among numbers is a bad cell, unless it heads the first column.
        return not words or numeric[0] in words or len(words) > 1
    for column in set(range(len(first))) - set(numeric):
        # A name above dates or numbered labels has no digit, where they all have.
        has_digit = [bool(re.search(r"\d", row[column])) for row in (first, *body)]
        if not first[column] or (not has_digit[0] and all(has_digit[1:])):
            return True
    others = [row for row in body if row != first][:3]
    is_first, *are_others = (_is_scale([row[n] for n in numeric]) for row in (first, *others))
    return is_first and not any(are_others)


def _is_scale(cells: list[str]) -> bool:
    """Years, or numbers in even steps such as wavelengths, perhaps after an empty corner."""
    parsed = [numbers.parse(cell, "," if "," in cell else ".") for cell in cells[not cells[0] :]]
    values = np.array(parsed, float)
    if not len(steps := np.diff(values)) or not (steps > 0).all():
        return False
    are_years = (values % 1 == 0).all() and values[0] >= 1800 and values[-1] <= 2200
    is_telling = len(steps) > 1 or parsed in ([0, 1], [1, 2])
    is_even = is_telling and np.allclose(steps, steps[0], 0.02, 0)
    return bool(are_years or is_even)
