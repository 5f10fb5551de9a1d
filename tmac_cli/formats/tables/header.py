"""Telling a table's title and header from its first row."""

import re
from itertools import islice

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.formats.tables import numbers
from tmac_cli.formats.tables.text import Text

_LONGEST_PREAMBLE = 200
_ROWS_COMPARED = 50


def is_label(cell: str) -> bool:
    is_flag = cell.lower() in ("true", "false")
    return not (numbers.is_gap(cell) or numbers.is_number(cell) or is_flag)


def is_remark(cells: list[str], width: int) -> bool:
    """A title or a footnote: words in one cell, or a comment. A lone date is a row of gaps."""
    filled = [cell for cell in cells if cell]
    if len(cells) != width:
        return (
            not filled
            or (
                is_label(filled[0])
                and not any(map(numbers.is_number, filled[1:]))
                and not filled[0][0].isdigit()
            )
            or filled[0][0] == "#"
        )
    is_sentence = len(filled) == 1 and re.search(r"[^\W\d]{2}\S* \S*[^\W\d]{2}|: ", filled[0])
    return bool(is_sentence and cells[0] and width > 2)


def find(text: Text, counts: Array, wanted: bool | None) -> tuple[int, list[str]]:
    """The record of the header, with its names; or of the first row, with none."""
    width, rows = text.width, list[tuple[int, list[str]]]()
    for at in islice(np.flatnonzero(counts).tolist(), _LONGEST_PREAMBLE + _ROWS_COMPARED):
        cells = text.dialect.cells(text.records[at])
        if cells[0].startswith("#") and not numbers.is_gap(cells[0]):  # as np.savetxt writes it
            cells = text.dialect.cells(text.records[at].lstrip("# "))
            rows = [] if len(rows) < 2 and len(cells) == width else rows
            if len(cells) != width or rows:
                continue
        elif len(cells) == width - 1 > 1 and not rows and all(map(is_label, cells)):
            following = text.dialect.cells(text.records[min(at + 1, len(counts) - 1)])
            if any(map(numbers.is_number, following)):
                cells = ["", *cells]  # R leaves out the corner
        if len(cells) >= width and not any(cells[width:]) and any(cells):
            rows.append((at, cells[:width]))
        elif any(map(numbers.is_number, cells)) and not is_label(cells[0]):
            break  # a ragged row, which is reported later
    while len(rows) > 2 and _is_title(rows[0][1], rows[1][1]):
        rows.pop(0)
    if not rows:
        return 0, []
    (start, first), below = rows[0], [cells for _, cells in rows[1:]]
    is_header = _is_header(first, below) if wanted is None else wanted
    return start, first if is_header else []


def count_unit_rows(text: Text, counts: Array, start: int) -> int:
    """Records under the header that hold words above numbers, as units do."""
    places = start + np.flatnonzero(counts[start:] == text.width)[:_ROWS_COMPARED]
    rows = [text.dialect.cells(text.records[at]) for at in places]
    numeric, count = _numeric_columns(rows[2:]), 0
    for at, cells in zip(places[:2].tolist(), rows, strict=False):
        own = [cells[n] for n in numeric]
        has_date = re.search(r"\d[-/.:]\d", cells[0])
        lacks_label = not cells[0] and any(own) and 0 not in numeric
        if (
            any(map(numbers.is_number, cells))
            or has_date
            or not (lacks_label or any(map(is_label, own)))
        ):
            break
        count = at + 1 - start
    return count


def _is_title(cells: list[str], following: list[str]) -> bool:
    """A row that a spreadsheet padded to the table's width."""
    filled = sum(map(bool, cells))
    if not is_label(cells[0]) or (cells[0][0].isdigit() and not re.search(r"[^\W\d]{3}", cells[0])):
        return False
    has_names_below = sum(map(is_label, following)) > filled or is_remark(cells, len(cells))
    return (
        filled <= 2
        and filled < len(cells)
        and (
            has_names_below or (filled == 1 < len(cells) - 1 and not any(map(is_label, following)))
        )
    )


def _numeric_columns(rows: list[list[str]]) -> list[int]:
    return [
        column
        for column, cells in enumerate(zip(*rows, strict=True))
        if sum(map(is_label, cells)) <= sum(map(numbers.is_number, cells))
    ]


def _is_header(first: list[str], below: list[list[str]]) -> bool:
    numeric = _numeric_columns(below)
    if not numeric or any(is_label(first[n]) for n in numeric):
        # A stray word among numbers is a bad cell, unless it heads the first column.
        words = [n for n in numeric if is_label(first[n])]
        return (
            not numeric or numeric[0] in words or 2 * len(words) >= len(numeric) or len(words) > 1
        )
    if any(numbers.is_code(first[n]) and not numbers.is_code(below[0][n]) for n in numeric):
        return True
    for column in set(range(len(first))) - set(numeric):
        # A name above dates or numbered labels has no digit, where they all have.
        has_digit = [bool(re.search(r"\d", cells[column])) for cells in (first, *below)]
        if not first[column] or (not has_digit[0] and all(has_digit[1:])):
            return True
    return _is_scale([first[n] for n in numeric]) and not any(
        _is_scale([cells[n] for n in numeric]) for cells in below[:3]
    )


def _is_scale(cells: list[str]) -> bool:
    """Column numbers or wavelengths: they rise in even steps, perhaps after an empty corner."""
    values = [
        numbers.parse(cell, "." if "," not in cell else ",") for cell in cells[not cells[0] :]
    ]
    steps = np.diff(np.array(values, float))
    is_count = values in ([0, 1], [1, 2])
    return bool(
        (len(steps) > 1 or is_count) and steps[0] > 0 and np.allclose(steps, steps[0], 0.02, 0)
    )
