"""Which of a table's records are its header, its units and its rows, and what is left out."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.formats.tables import numbers
from tmac_cli.formats.tables.cells import Cells, rows_to_sample

_LONGEST_PREAMBLE = 200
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


def is_word(cell: str) -> bool:
    is_flag = cell.lower() in ("true", "false")
    return not (numbers.is_gap(cell) or numbers.is_number(cell) or is_flag)


def find_parts(
    cells: Cells, wanted: bool | None, markers: set[str], uncommented: Callable[[int], list[str]]
) -> Parts:
    """`uncommented` gives a record's cells without its leading #."""
    width, firsts = cells.width, cells.matrix[:, 0]
    is_blank = (cells.matrix == "").all(axis=1)
    full = np.flatnonzero(~is_blank & (cells.counts == width))
    late = full[len(full) // 2 :]
    body = [cells.row(at) for at in late[:: max(1, len(late) // rows_to_sample(width))]]
    is_comment = _comments(cells, body)
    body = [row for row in body if not row[0].startswith("# ")] or body or [[""] * width]
    numeric = [
        n
        for n, own in enumerate(zip(*body, strict=True))
        if sum(is_word(c) and c not in markers for c in own) <= sum(map(numbers.is_number, own))
    ]
    usual, is_dated = markers | {row[n] for row in body for n in numeric}, _is_numbered(body)

    def is_data(row: list[str]) -> bool:
        own = [row[n] for n in numeric]
        words = sum(is_word(cell) and cell not in usual for cell in own)
        is_stamped = is_dated and re.search(r"\d[-/.:]\d", row[0])
        return bool(is_stamped or sum(map(numbers.is_number, own)) > words)

    preamble, first = dict[int, list[str]](), len(firsts)
    for at in np.flatnonzero(~is_blank)[:_LONGEST_PREAMBLE].tolist():
        row = uncommented(at) if is_comment[at] else cells.row(at)
        if not is_comment[at] and (is_data(row) or (not numeric and preamble)):
            if cells.counts[at] == width or preamble:
                first = at
                break
        elif (len(row) if is_comment[at] else cells.counts[at]) == width:
            preamble[at] = row
        elif (
            cells.counts[at] == width - 1 > 1 and all(map(is_word, row[:-1])) and not is_comment[at]
        ):
            preamble[at] = ["", *row[:-1]]  # R leaves out the corner
    worded = (
        {
            at: row
            for at, row in preamble.items()
            if any(is_word(row[n]) for n in numeric)
            and (2 * sum(map(bool, row)) > width or width < 3)
        }
        if numeric
        else preamble
    )
    # Titles, types and units repeat themselves or leave cells empty, where names do not.
    header = max(
        worded,
        key=lambda at: (len(set(worded[at]) - {""}), not is_comment[at] or -at / 1e9),
        default=None,
    )
    names, units = worded[header] if header is not None else [], [""] * width
    if wanted is False and header is not None and not is_comment[header]:
        first, names, header = header, [], None
    elif header is not None:
        below = [row for at, row in worded.items() if at > header]
        if below and len(set(names) - {""}) < sum(map(bool, names)):  # names on two levels
            names = [" ".join(pair).strip() for pair in zip(names, below.pop(0), strict=True)]
        units = below[0] if below else units
    elif first < len(firsts) and (
        _is_header(cells.row(first), body, numeric) if wanted is None else wanted
    ):
        header, names, first = first, cells.row(first), first + 1
    # Rows of gaps at the top look like the other rows in their labels.
    for at in reversed(preamble):
        is_alike = _is_numbered([preamble[at]]) == is_dated and (
            header is not None or not is_word(firsts[at]) or is_dated
        )
        if (
            at in worded
            or is_comment[at]
            or at < (header or 0)
            or not is_alike
            or any(is_word(preamble[at][n]) and preamble[at][n] not in usual for n in numeric)
        ):
            break
        first = min(first, at)
    filled = first + np.flatnonzero(~(is_blank | is_comment)[first:])
    while len(filled) and _is_footnote(cells, int(filled[-1]), is_dated):
        filled = filled[:-1]
    last = int(filled[-1]) if len(filled) else first - 1
    is_row = ~is_blank & ~is_comment
    # Without labels, a row of empty cells is a row of gaps. With them, it is only spacing.
    if 0 in numeric and names[:1] != [""]:
        is_row |= is_blank & ((cells.counts == width) | (width == 1))
        while (
            first > (0 if header is None else max([header, *worded]) + 1)
            and is_blank[first - 1]
            and is_row[first - 1]
        ):
            first -= 1
    is_row[:first] = is_row[last + 1 :] = False
    start = first if header is None else header + 1
    left_out = start + np.flatnonzero((~is_row & ~is_blank)[start:])
    blank_rows = int((is_blank & (cells.counts == width))[last + 1 :].sum())
    return Parts(header, names, units, np.flatnonzero(is_row), left_out.tolist(), blank_rows)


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
    is_unlike = (
        ": " in first or (is_dated and not re.search(r"\d", first)) or len(first.split()) > 5
    )
    return bool(cells.counts[record] != cells.width or (is_unlike and not any(others)))


def _is_header(first: list[str], body: list[list[str]], numeric: list[int]) -> bool:
    """For a first row that is mostly numbers: codes, years, or column numbers."""
    words = [n for n in numeric if is_word(first[n])]
    if words or any(
        numbers.is_code(first[n]) and not numbers.is_code(body[-1][n]) for n in numeric
    ):
        # A stray word among numbers is a bad cell, unless it heads the first column.
        return not words or numeric[0] in words or len(words) > 1
    for column in set(range(len(first))) - set(numeric):
        # A name above dates or numbered labels has no digit, where they all have.
        has_digit = [bool(re.search(r"\d", row[column])) for row in (first, *body)]
        if not first[column] or (not has_digit[0] and all(has_digit[1:])):
            return True
    others = [row for row in body if row != first][:3]
    return _is_scale([first[n] for n in numeric]) and not any(
        _is_scale([row[n] for n in numeric]) for row in others
    )


def _is_scale(cells: list[str]) -> bool:
    """Years, or numbers in even steps such as wavelengths, perhaps after an empty corner."""
    parsed = [
        numbers.parse(cell, "." if "," not in cell else ",") for cell in cells[not cells[0] :]
    ]
    values = np.array(parsed, float)
    if not len(steps := np.diff(values)) or not (steps > 0).all():
        return False
    are_years = (values % 1 == 0).all() and values[0] >= 1800 and values[-1] <= 2200
    is_even = (len(steps) > 1 or parsed in ([0, 1], [1, 2])) and np.allclose(
        steps, steps[0], 0.02, 0
    )
    return bool(are_years or is_even)
