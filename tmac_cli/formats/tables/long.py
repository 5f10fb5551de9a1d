"""A long table: key columns that say which entry a row is, and columns with its values."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from types import NoneType
from typing import Any

import numpy as np

from tmac_cli.core.columns import Column, Columns
from tmac_cli.core.places import Attached, role_of
from tmac_cli.core.sizes import format_shape
from tmac_cli.core.sources import Array, InMemory, Shape, Source, distinct
from tmac_cli.errors import InputError
from tmac_cli.formats.base.entries import SPARSE, Entries
from tmac_cli.formats.base.variable import Dimension, Listing, Variable
from tmac_cli.formats.tables import labels
from tmac_cli.formats.tables.dates import read_dates
from tmac_cli.formats.tables.origin import Origin
from tmac_cli.formats.tables.sheet import Sheet

MOST_ENTRIES_A_ROW = 10_000
_MOST_KEYS = 8
_LONG_LIST = 2000
# A table with a few repeated rows is still long, and should be told about them.
_NEARLY_ALL = 0.98


def listing(sheet: Sheet, names: str) -> Listing:
    keys, places = _keys_and_places(sheet, sheet.find(names, "--keys"))
    shape, axes = _shape(keys), keys.values()
    by_column = {column: (axis, key) for axis, (column, key) in enumerate(keys.items())}

    def variable(name: str, values: list[int]) -> Variable:
        if both := set(values) & set(keys):
            raise InputError(
                f"In {sheet.path}, {sheet.title(min(both))} is a key. Give --var another."
            )
        origin, dimensions = Origin(sheet, values, places, shape, by_column), list(axes)
        for axis, attached in _attached(sheet, places, shape, {*keys, *values}).items():
            dimensions[axis] = dimensions[axis]._replace(attached=attached)
        if len(values) > 1:
            titles = [sheet.names[column] or str(column + 1) for column in values]
            dimensions.append(Dimension("variable", np.array(titles, object), {}, titles))
        lengths = tuple(len(dimension.labels or ()) for dimension in dimensions)
        described = ", ".join(f"{d.name} ({n:,})" for d, n in zip(dimensions, lengths, strict=True))
        return Variable(
            *(name, lengths, "float64", partial(_open, origin, lengths)),
            dimensions=dimensions.copy,
            origin=origin,
            is_long=True,
            entries=partial(_entries, origin) if len(values) == 1 else None,
            region=partial(_rows_present, origin, lengths)
            if sheet.request.no_add_rows
            else NoneType,
            columns=lambda: replace(_columns(origin), cell_bounds=origin.cell_bounds(lengths)),
            warnings=tuple(sheet.warnings),
            notes=(f"Read {sheet.path} as a long table, with the axes {described}.", *sheet.notes),
        )

    candidates = [n for n in sorted(sheet.numbers) if n not in keys and _is_a_value(sheet, n)]
    if not (candidates or sheet.request.var):
        raise InputError(
            f"{sheet.path} has no column of numbers beside its keys. Check --keys, or name the "
            "values with --var."
        )
    variables = [variable(sheet.names[n] or str(n + 1), [n]) for n in candidates]
    return Listing(
        variables, lambda names: variable(names, sheet.find(names, "--var")), marker_advice(sheet)
    )


def _keys_and_places(sheet: Sheet, columns: list[int]) -> tuple[dict[int, Dimension], Array]:
    """The axis of each key column, and each row's flat index among them."""
    # Stamps that are a little late snap to their step, unless two readings would then collide.
    ways = (True,) if all(n in sheet.numbers for n in columns) else (True, False)
    readings = [[labels.as_axis(sheet, n, may_snap) for n in columns] for may_snap in ways]
    reading = max(readings, key=lambda own: _combinations([at for _, at in own]))
    axes, indices = zip(*reading, strict=True)
    keys = dict(zip(columns, axes, strict=True))
    shape, rows = _shape(keys), sheet.count
    request = sheet.request
    is_listed = request.no_add_rows or request.at
    if math.prod(shape) > (2**62 if is_listed else MOST_ENTRIES_A_ROW * rows):
        raise InputError(
            f"The keys of {sheet.path} make a {format_shape(shape)} tensor of "
            f"{math.prod(shape):,} entries from {rows:,} rows: under one in {MOST_ENTRIES_A_ROW:,} "
            "would be observed. Drop a key that follows from another, or round dates and numbers "
            "to a common grid; or fill only what you need, with --no-add-rows or --at."
        )
    return keys, np.asarray(np.ravel_multi_index(indices, shape))


def _attached(
    sheet: Sheet, places: Array, shape: Shape, taken: set[int]
) -> dict[int, dict[str, Attached]]:
    """By axis: the columns that may be coordinates, since each has one value for each key."""
    named = [each.strip() for each in (sheet.request.coords or "").split(",")]
    found = dict[int, dict[str, Attached]]()
    for column in sheet.numbers.keys() - taken:
        name, values = sheet.names[column], sheet.numbers[column].real
        if (role := role_of(name)) or name in named:
            rows = ~np.isnan(values)
            for axis, at in enumerate(np.unravel_index(places[rows], shape)):
                own = np.full(shape[axis], np.nan)
                own[at] = values[rows]
                if (own[at] == values[rows]).all():
                    found.setdefault(axis, {})[name] = Attached(role, own)
    return found


def marker_advice(sheet: Sheet) -> dict[str, Any]:
    markers = (*sheet.request.missing_value, *dict.fromkeys(sheet.likely_markers))
    return {"missing_value": markers} if sheet.likely_markers else {}


def likely_keys(sheet: Sheet, numeric: list[int]) -> dict[str, Any]:
    """The options that read it as long, if a table that was read as wide looks so."""
    numeric = [column for column in numeric if column in sheet.numbers]
    rows, last = sheet.count, max(numeric, default=0)
    if not numeric or sheet.width - len(numeric) > 2 * _MOST_KEYS:
        return {}

    @cache
    def codes(column: int) -> Array:
        if column not in sheet.numbers:
            return sheet.words(column).codes
        values = sheet.numbers[column]
        return np.where(~np.isnan(values), np.unique(values, return_inverse=True)[1], -1)

    def combinations(columns: list[int]) -> int:
        return _combinations([codes(column) for column in columns])

    def repeats(column: int) -> bool:
        has_blanks = column not in sheet.numbers and "" in sheet.words(column).distinct
        has_gaps = has_blanks or codes(column).min() < 0
        return not has_gaps and 1 <= codes(column).max() < 0.75 * rows

    keys = [n for n in range(sheet.width) if n not in numeric and repeats(n)]
    for column in numeric[:_MOST_KEYS]:  # numbers are keys only at the left, and only if needed
        if column == last or not repeats(column) or combinations(keys) >= _NEARLY_ALL * rows:
            break
        keys.append(column)
    if (most := combinations(keys)) < _NEARLY_ALL * rows:
        return {}
    for column in sorted(keys, key=lambda n: codes(n).max()):
        if combinations(fewer := [n for n in keys if n != column]) == most:
            keys = fewer
    values = [n for n in numeric if n not in keys and _is_a_value(sheet, n)]
    entries = math.prod(int(codes(n).max()) + 1 for n in keys)
    has_names = any(n not in sheet.numbers and not read_dates(sheet, n, False) for n in keys)
    if len(keys) < 2 or not values or not (has_names or len(values) == 1):
        return {}
    has_empty_cells = any(np.isnan(sheet.numbers[n]).any() for n in values)
    is_list = len(keys) + 1 == sheet.width and rows >= _LONG_LIST and entries > SPARSE * rows
    # Any few columns may happen to tell the rows of plain records apart, but not fill a grid.
    most_entries = 2 if has_empty_cells else SPARSE if len(values) > 1 else 100
    if (entries > most_entries * rows and not is_list) or (has_empty_cells and most < rows):
        return {}
    spelt = (",".join(sheet.names[n] or str(n + 1) for n in own) for own in (sorted(keys), values))
    advice: dict[str, Any] = {"keys": next(spelt), "var": next(spelt)}
    with suppress(InputError):
        entries = math.prod(_shape(_keys_and_places(sheet, keys)[0]))  # with the skipped steps
    keeps_rows = is_list or (has_empty_cells and entries > rows)
    return advice | ({"no_add_rows": True} if keeps_rows else {})


def _combinations(codes: list[Array]) -> int:
    """How many distinct rows these columns of indices have."""
    return len(distinct(tuple(codes))[0]) if codes else 1


def _columns(origin: Origin) -> Columns:
    """Several value columns are the columns. Of one, they are the labels of a key of text."""
    sheet, keys = origin.sheet, dict(origin.keys.values())
    ordered = [axis for axis, key in keys.items() if np.asarray(key.values).dtype != object]
    dated = [axis for axis in ordered if np.asarray(keys[axis].values).dtype.kind == "M"]
    row_axis = max(dated or ordered, key=origin.shape.__getitem__, default=None)
    values = []
    for n in origin.columns:
        levels = tuple(origin.levels(n))
        kind = "category" if levels else None
        values.append(Column(sheet.name(n), n, kind, levels, sheet.units[n]))
    others = [Column(sheet.name(n), -1 - n, "label") for n in origin.keys]
    named = [axis for axis in keys if axis not in ordered and origin.shape[axis] > 1]
    if len(values) > 1 or not named or values[0].levels:
        return Columns(len(keys) if len(values) > 1 else None, values, row_axis, False, others)
    index, own = np.unravel_index(origin.places, origin.shape), origin.values(origin.columns[0])
    axis = max(named, key=lambda n: _diversity(index[n][~np.isnan(own)], own[~np.isnan(own)]))
    each = [Column(name, n, group=values[0].name) for n, name in enumerate(keys[axis].labels or ())]
    return Columns(axis, each, row_axis, False, others)


def _diversity(groups: Array, values: Array) -> float:
    """How much the typical size of the values differs from group to group."""
    counts = np.bincount(groups)
    sizes = np.bincount(groups, np.abs(values))[counts > 0] / counts[counts > 0]
    return float(np.std(np.log(sizes[sizes > 0]))) if sizes.any() else 0.0


def _is_a_value(sheet: Sheet, column: int) -> bool:
    """Not an empty column, nor the row numbers that pandas and R write."""
    is_nameless = sheet.has_header and not sheet.names[column]
    return not (is_nameless or column in sheet.index or np.isnan(sheet.numbers[column]).all())


def _shape(keys: dict[int, Dimension]) -> tuple[int, ...]:
    return tuple(len(dimension.labels or ()) for dimension in keys.values())


def _open(origin: Origin, shape: tuple[int, ...]) -> Source:
    sheet = origin.sheet
    matrix = np.full((math.prod(origin.shape), len(origin.columns)), np.nan)
    for number, column in enumerate(origin.columns):
        values = origin.values(column)
        rows = np.flatnonzero(~np.isnan(values))
        places, values = origin.places[rows], values[rows]
        matrix[places, number] = values
        if (differs := matrix[places, number] != values).any():
            first = int(differs.argmax())
            second = np.argmax((places == places[first]) & (values != values[first]))
            index = np.unravel_index(places[first], origin.shape)
            keys = [(key.labels or ())[index[axis]] for axis, key in origin.keys.values()]
            lines = sorted(sheet.line(int(rows[at])) for at in (first, second))
            raise InputError(
                f"Lines {lines[0]} and {lines[1]} of {sheet.path} have the same keys "
                f"({', '.join(keys)}) and different values in {sheet.title(column)}. Delete or "
                "average one, or add to --keys the column that tells them apart."
            )
    return InMemory(matrix.reshape(shape), unstreamable=str(sheet.path))


def _entries(origin: Origin) -> Entries:
    """An item for each row. Two rows with the same keys are refused."""
    sheet, values = origin.sheet, origin.values(origin.columns[0])
    rows = replace(origin, places=np.arange(sheet.count), shape=(sheet.count,), keys={})
    index = np.unravel_index(origin.places, origin.shape)
    label = str(sheet.path)
    return Entries(index, values, origin.shape, label, lambda n: f"line {sheet.line(n)}", rows)


def _rows_present(origin: Origin, shape: Shape) -> Source:
    present = np.zeros((math.prod(origin.shape), len(origin.columns)), bool)
    present[origin.places] = True
    return InMemory(present.reshape(shape))
