"""A wide table: a row for each time or sample, and a column for each sensor."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from tmac_cli.core import shell
from tmac_cli.core.columns import Column, Columns, listed
from tmac_cli.core.sources import Array, InMemory, Source
from tmac_cli.core.timeline import timeline
from tmac_cli.errors import InputError
from tmac_cli.formats.base.variable import Dimension, Listing, Variable
from tmac_cli.formats.tables import labels, long, numbers
from tmac_cli.formats.tables.origin import Origin
from tmac_cli.formats.tables.sheet import Sheet
from tmac_cli.formats.tables.times import Time, find_time
from tmac_cli.inference.kinds import is_label

_LABEL_NAMES = re.compile(
    r"|unnamed: 0|(.*[ _])?(id|no\.?|nr|index|row|code|name|label|sample|station|site|subject"
    r"|year|month|day|hour|minute|date|time|datetime|timestamp|t|step)( ?[(\[].*)?",
    re.IGNORECASE,
)
# Text informs the fills if it has at most so many values, and each stands in several rows.
_MOST_LEVELS, _ROWS_PER_LEVEL = 20, 5


@dataclass(frozen=True)
class _LineLabels(Sequence[str]):
    """For rows with no label of their own. They are made on demand, since few are ever shown."""

    sheet: Sheet

    def __len__(self) -> int:
        return self.sheet.count

    def __getitem__(self, row: Any) -> Any:
        return f"line {self.sheet.line(range(len(self))[row])}"


def listing(sheet: Sheet) -> Listing:
    if sheet.request.keys:
        return long.listing(sheet, sheet.request.keys)
    time = find_time(sheet)
    columns = value_columns(sheet, time)
    is_series = time and len(np.unique(time.stamps)) > 0.9 * sheet.count
    advice = {} if is_series or sheet.request.model_kinds else long.likely_keys(sheet, columns)
    return Listing(
        [as_variable(sheet, columns, time, advice)],
        lambda names: as_variable(sheet, sheet.find(names, "--var"), time, {}, are_chosen=True),
        advice | long.marker_advice(sheet),
    )


def value_columns(sheet: Sheet, time: Time | None) -> list[int]:
    columns = sorted(sheet.numbers.keys() - sheet.index | sheet.categories)
    # A delimiter at the end of each line makes a column with no name and nothing in it.
    while columns and np.isnan(sheet.numbers.get(columns[-1], 0)).all():
        if sheet.names[columns[-1]]:
            break
        if not sheet.has_header and any(sheet.words(columns[-1]).distinct):
            break
        columns.pop()
    of_time = time.spellers if time else {}
    while len(columns) > 1 and (columns[0] in of_time or _names_rows(sheet, columns[0])):
        columns.pop(0)
    return sorted({*columns, *(n for n, kind in sheet.kinds.items() if kind != "label")})


def _names_rows(sheet: Sheet, column: int) -> bool:
    """For a column of numbers at the left: whether they name the rows, and measure nothing."""
    values = sheet.numbers.get(column)
    if values is None or not np.isfinite(values).all() or sheet.is_measured(column):
        return False
    if any(map(numbers.is_code, list(sheet.cells(column))[:20])):
        return True
    steps = np.diff(values)
    is_count = not column and len(steps) > 3 and steps[0] and np.allclose(steps, steps[0], 1e-3, 0)
    could_count = (values % 1 == 0).all() or (steps > 0).all()
    is_named = could_count and _LABEL_NAMES.fullmatch(sheet.names[column])
    return sheet.has_header and bool(is_count or is_named or is_label(sheet.names[column], values))


def as_variable(
    sheet: Sheet,
    columns: list[int],
    time: Time | None,
    advice: dict[str, Any],
    are_chosen: bool = False,
    leading: Iterable[int] = (),
) -> Variable:
    guessed = [] if are_chosen else [n for n in columns if n not in sheet.kinds]
    inside = {n for n in guessed if n in leading or _is_label(sheet, n, time)}
    inside |= {n for n in columns if sheet.kinds.get(n) == "label"}
    places = np.arange(sheet.count)
    origin = Origin(sheet, columns, places, places.shape, labels=frozenset(inside))
    last = max(columns, default=0)
    others = sorted(set(range(sheet.width)) - set(columns))
    outside = [n for n in others if sheet.names[n] or n < last or n in sheet.index]
    naming = [n for n in outside if n < min(columns, default=0) or n in sheet.index]
    rows = _rows(sheet, naming or outside[:1], time)
    if sheet.request.add_rows:
        origin, rows = _with_absent_rows(origin, rows, time)
    shape = (origin.shape[0], len(columns))
    parts = [f"{shape[0]:,} rows of {shape[1]:,} value{'s' * (shape[1] != 1)}", sheet.layout]
    if outside:
        parts.append(f"labels in {listed([sheet.name(n) for n in outside])}")
    notes = [f"Read {sheet.path} as a wide table: {'; '.join(filter(None, parts))}.", *sheet.notes]
    obstacle = (
        None if columns else "has no column of numbers. To fill text, give --kind COLUMNS=category."
    )
    keys_hint = ""
    if advice:
        hint = shell.joined(["--keys", advice["keys"], "--var", advice["var"]])
        hint += " --no-add-rows" * ("no_add_rows" in advice)
        keys_hint = f"It looks like a long table, which {hint} would read."
        # Its only gaps are then the rows that it lacks, which a wide table would not see.
        has_gaps = any(np.isnan(sheet.numbers.get(n, 0)).any() for n in columns)
        if "," not in advice["var"] and not has_gaps:
            obstacle = f"is a long table, with one value a row. Name its keys: {hint}"
    names = [sheet.name(column) for column in columns]
    across = Dimension("column", np.array(names, object) if sheet.has_header else None, {}, names)
    return Variable(
        *("", shape, "float64", None if obstacle else partial(_open, origin)),
        obstacle=obstacle,
        dimensions=[rows, across].copy,
        origin=origin,
        columns=cache(partial(_columns, origin, outside, time)),
        row_labels=partial(_row_labels, origin, [*outside, *sorted(inside)]),
        notes=tuple(notes),
        keys_hint=keys_hint,
        warnings=tuple(sheet.warnings),
    )


def _row_labels(origin: Origin, columns: list[int]) -> dict[str, list[str]]:
    sheet, found = origin.sheet, {}
    for column in columns:
        texts = np.full(origin.shape, "", object)
        texts[origin.places] = sheet.words(column).texts
        found[sheet.name(column)] = [text.removesuffix(".0") for text in texts]
    return found


def _is_label(sheet: Sheet, column: int, time: Time | None) -> bool:
    values = sheet.numbers.get(column)
    if values is None or values.dtype.kind == "c" or sheet.is_measured(column):
        return False
    if time and column in time.spellers:
        return True
    return is_label(sheet.names[column], values)


def _open(origin: Origin) -> Source:
    values = own = np.column_stack([origin.values(column) for column in origin.columns])
    for column, view in zip(origin.columns, own.T, strict=True):
        if column in origin.sheet.numbers and origin.sheet.numbers[column].dtype == own.dtype:
            origin.sheet.numbers[column] = view  # so that they are held once
    if origin.keys:
        values = np.full((origin.shape[0], own.shape[1]), np.nan, own.dtype)
        values[origin.places] = own
    return InMemory(values, unstreamable=str(origin.sheet.path))


def _columns(origin: Origin, outside: list[int], time: Time | None) -> Columns:
    sheet, each, others, texts = origin.sheet, [], [], {}
    for n in origin.columns:
        levels = tuple(origin.levels(n))
        is_category = levels or n in sheet.categories
        kind = "label" if n in origin.labels else "category" if is_category else None
        each.append(Column(sheet.name(n), n, kind, levels, sheet.units[n]))
    typed = {*sheet.numbers, *sheet.dates, *sheet.kinds, *(time.spellers if time else ())}
    for n in outside:
        is_text = n not in typed
        is_known = (sheet.request.model_kinds or {}).get(sheet.name(n)) == "text"
        has_levels = is_known or (is_text and len(sheet.words(n).distinct) <= _MOST_LEVELS + 1)
        levels = tuple(origin.levels(n)) if has_levels else ()
        if is_known or 1 < len(levels) <= sheet.count / _ROWS_PER_LEVEL:
            texts[n] = np.full(origin.shape, np.nan)
            texts[n][origin.places] = origin.codes(n)
        others.append(Column(sheet.name(n), n, "label", levels))
    keys = {n: np.full(origin.shape, np.nan) for n in outside if n not in sheet.dates}
    for n, own in keys.items():
        own[origin.places] = sheet.numbers[n].real if n in sheet.numbers else origin.codes(n)
    text_keys = {n: tuple(origin.levels(n)) for n in keys.keys() - sheet.numbers.keys()}
    time_keys = tuple(time.spellers if time else ())
    bounds = origin.cell_bounds((*origin.shape, -1))
    found = Columns(1, each, 0, time is not None, others, texts, is_wide=True, cell_bounds=bounds)
    return replace(found, keys=keys, text_keys=text_keys, time_keys=time_keys)


def _rows(sheet: Sheet, naming: list[int], time: Time | None) -> Dimension:
    naming = list(time.spellers) if time else naming
    if not naming:
        return Dimension("row", labels=_LineLabels(sheet))
    parts = [sheet.words(column).texts for column in naming]
    texts: Array = parts[0]
    for part in parts[1:]:
        texts = texts + " " + part
    name = " ".join(sheet.names[column] for column in naming).strip() or "row"
    if time:
        return Dimension(name, time.stamps, {}, texts.tolist())
    words = sheet.words(naming[0])
    values = labels.read_numbers(words.distinct, sheet.decimal) if len(naming) == 1 else None
    return Dimension(name, texts if values is None else values[words.codes], {}, texts.tolist())


def _with_absent_rows(
    origin: Origin, rows: Dimension, time: Time | None
) -> tuple[Origin, Dimension]:
    sheet = origin.sheet
    line = timeline(time.stamps) if time else None
    if not (time and line and line.is_even and len(np.unique(line.places)) == sheet.count):
        raise InputError(
            "--add-rows needs a time column with an even step and no stamp twice, and "
            f"{sheet.path} has none. Drop it."
        )
    keys = {}
    for column, spell in time.spellers.items():
        texts = np.full(len(line.stamps), None, object)
        texts[line.places] = sheet.words(column).texts
        for at in np.setdiff1d(np.arange(len(texts)), line.places).tolist():
            texts[at] = spell(line.stamps[at], texts[at - 1])
        keys[column] = 0, Dimension(sheet.names[column], line.stamps, {}, texts.tolist())
    joined = [*map(" ".join, zip(*(key.labels or () for _, key in keys.values()), strict=True))]
    origin = replace(origin, places=line.places, shape=line.stamps.shape, keys=keys)
    return origin, Dimension(rows.name, line.stamps, {}, joined)
