"""A wide table: a row for each time or sample, and a column for each sensor."""

import re
from functools import partial

import numpy as np

from tmac_cli.core.sources import Array, InMemory, Source
from tmac_cli.formats.base.variable import Dimension, Listing, Variable
from tmac_cli.formats.tables import labels, long, numbers
from tmac_cli.formats.tables.origin import Origin
from tmac_cli.formats.tables.sheet import Sheet

_LABEL_NAMES = re.compile(
    r"|unnamed: 0|(.*[ _])?(id|no\.?|nr|index|row|code|name|label|sample|station|site|subject"
    r"|year|month|day|hour|minute|date|time|datetime|timestamp|t|step)( ?[(\[].*)?",
    re.IGNORECASE,
)
_NAMED = 5


def listing(sheet: Sheet) -> Listing:
    columns = _value_columns(sheet)
    keys = long.likely_keys(sheet, columns)
    advice = {"keys": keys[0], "var": keys[1]} if keys else {}
    return Listing(
        [_variable(sheet, columns, advice)],
        lambda names: _variable(sheet, sheet.find(names, "--var"), {}),
        advice,
    )


def _value_columns(sheet: Sheet) -> list[int]:
    columns = sorted(sheet.numbers)
    # A delimiter at the end of each line makes a column with no name and nothing in it.
    while columns and not sheet.names[columns[-1]] and np.isnan(sheet.numbers[columns[-1]]).all():
        if not sheet.has_header and any(sheet.words(columns[-1])[0].distinct):
            break
        columns.pop()
    leading = 0
    while len(columns) - leading > 2 and _is_label(sheet, columns[leading]):
        leading += 1
    return columns[leading:]


def _is_label(sheet: Sheet, column: int) -> bool:
    """For a column of numbers at the left: whether they name the rows, and measure nothing."""
    values = sheet.numbers[column]
    if not np.isfinite(values).all():
        return False
    first = (sheet.dialect.cells(sheet.text.records[at])[column] for at in sheet.records[:20])
    if any(map(numbers.is_code, first)):
        return True
    steps = np.diff(values)
    is_count = not column and len(steps) > 3 and steps[0] and np.allclose(steps, steps[0], 1e-3, 0)
    is_named = _LABEL_NAMES.fullmatch(sheet.names[column]) and (
        (values % 1 == 0).all() or (steps > 0).all()
    )
    return bool(sheet.has_header and (is_count or is_named))


def _variable(sheet: Sheet, columns: list[int], advice: dict[str, str]) -> Variable:
    shape, others = (len(sheet.records), len(columns)), set(range(sheet.width)) - set(columns)
    label_columns = [n for n in sorted(others) if sheet.names[n] or n < max(columns, default=0)]
    parts = [f"{shape[0]:,} rows of {shape[1]:,} values"]
    if sheet.header_record is not None:
        parts.append(f"the header on line {sheet.text.line(sheet.header_record)}")
    if label_columns:
        titles = ", ".join(sheet.names[n] or str(n + 1) for n in label_columns[:_NAMED])
        more = " and more" * (len(label_columns) > _NAMED)
        parts.append(f"labels in column{'s' * (len(label_columns) > 1)} {titles}{more}")
    notes = [f"Read {sheet.path} as a wide table: {'; '.join(parts)}.", *sheet.notes]
    obstacle = None
    if advice:
        hint = f"--keys {advice['keys']} --var {advice['var']}"
        notes.append(f"It looks like a long table, which {hint} would read.")
        if "," not in advice["var"]:
            obstacle = f"is a long table, with one value a row. Name its keys: {hint}"
    elif len(columns) < 2:
        obstacle = (
            f"has {'one column' if columns else 'no column'} of numbers, and a wide table needs "
            "two. If it is a long table, name the columns that index it with --keys."
        )
    return Variable(
        *("", shape, "float64", None if obstacle else partial(_open, sheet, columns)),
        obstacle=obstacle,
        dimensions=partial(_dimensions, sheet, label_columns, columns),
        origin=Origin(sheet, columns, np.arange(shape[0]), {}),
        notes=tuple(notes),
    )


def _open(sheet: Sheet, columns: list[int]) -> Source:
    values = np.column_stack([sheet.values(column) for column in columns])
    return InMemory(values, unstreamable=str(sheet.path))


def _dimensions(sheet: Sheet, label_columns: list[int], columns: list[int]) -> list[Dimension]:
    names = [sheet.names[column] or f"column {column + 1}" for column in columns]
    across = Dimension("column", np.array(names, object) if sheet.has_header else None, {}, names)
    if not (leading := [n for n in label_columns if n < columns[0]] or label_columns[:1]):
        lines = [f"line {record + 1}" for record in sheet.records.tolist()]
        return [Dimension("row", labels=lines), across]
    parts = [np.array(words.distinct, object)[words.codes] for words in sheet.words(*leading)]
    texts = (
        parts[0]
        if len(parts) == 1
        else np.array([*map(" ".join, zip(*parts, strict=True))], object)
    )
    values = _coordinates(sheet, leading[0]) if len(leading) == 1 else None
    name = " ".join(sheet.names[column] for column in leading).strip() or "row"
    return [Dimension(name, texts if values is None else values, {}, texts.tolist()), across]


def _coordinates(sheet: Sheet, column: int) -> Array | None:
    (words,) = sheet.words(column)
    dates = labels.read_dates(sheet, column, is_key=False)
    values = dates.values if dates else labels.read_numbers(words.distinct, sheet.decimal)
    return None if values is None else values[words.codes]
