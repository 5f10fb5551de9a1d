"""A long table: key columns that say which entry a row is, and columns with its values."""

import math
from functools import cache, partial

import numpy as np
import pandas as pd

from tmac_cli.core.sizes import format_shape
from tmac_cli.core.sources import Array, InMemory, Source
from tmac_cli.errors import InputError
from tmac_cli.formats.base.variable import Dimension, Listing, Variable
from tmac_cli.formats.tables import labels
from tmac_cli.formats.tables.origin import Origin
from tmac_cli.formats.tables.sheet import Sheet

MOST_ENTRIES_A_ROW = 10_000
_MOST_KEYS = 8
# A table with a few repeated rows is still long, and should be told about them.
_NEARLY_ALL = 0.98


def listing(sheet: Sheet, names: str) -> Listing:
    columns = sheet.find(names, "--keys")
    axes, indices = zip(*(labels.as_axis(sheet, column) for column in columns), strict=True)
    keys = dict(zip(columns, axes, strict=True))
    shape, rows = _shape(keys), len(sheet.records)
    if math.prod(shape) > MOST_ENTRIES_A_ROW * rows:
        raise InputError(
            f"The keys of {sheet.path} make a {format_shape(shape)} tensor of "
            f"{math.prod(shape):,} entries from {rows:,} rows: under one in {MOST_ENTRIES_A_ROW:,} "
            "would be observed. Drop a key that follows from another, or round dates and numbers "
            "to a common grid."
        )
    places = np.asarray(np.ravel_multi_index(indices, shape))

    def variable(name: str, values: list[int]) -> Variable:
        if both := set(values) & set(keys):
            raise InputError(
                f"In {sheet.path}, {sheet.title(min(both))} is a key. Give --var another."
            )
        origin, dimensions = Origin(sheet, values, places, keys), list(axes)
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
            warnings=tuple(sheet.warnings),
            notes=(f"Read {sheet.path} as a long table, with the axes {described}.", *sheet.notes),
        )

    candidates = [n for n in sorted(sheet.numbers) if n not in keys and _is_a_value(sheet, n)]
    variables = [variable(sheet.names[n] or str(n + 1), [n]) for n in candidates]
    return Listing(variables, lambda names: variable(names, sheet.find(names, "--var")))


def likely_keys(sheet: Sheet, numeric: list[int]) -> tuple[str, str] | None:
    """--keys and --var, if a table that was read as wide looks long."""
    rows, last = len(sheet.records), max(numeric, default=0)
    if not numeric or sheet.width - len(numeric) > 2 * _MOST_KEYS:
        return None

    @cache
    def codes(column: int) -> Array:
        is_numeric = column in sheet.numbers
        return (
            pd.factorize(sheet.numbers[column])[0] if is_numeric else sheet.words(column)[0].codes
        )

    def combinations(columns: list[int]) -> int:
        joint = np.zeros(rows, np.int64)
        for column in columns:
            joint = pd.factorize(joint * rows + codes(column))[0]
        return int(joint.max()) + 1

    def repeats(column: int) -> bool:
        return codes(column).min() >= 0 and 1 <= codes(column).max() < 0.75 * rows

    keys = [n for n in range(sheet.width) if n not in numeric and repeats(n)]
    for column in numeric[:_MOST_KEYS]:  # numbers are keys only at the left, and only if needed
        if column == last or not repeats(column) or combinations(keys) >= _NEARLY_ALL * rows:
            break
        keys.append(column)
    if (most := combinations(keys)) < _NEARLY_ALL * rows:
        return None
    for column in sorted(keys, key=lambda n: codes(n).max()):
        if combinations(fewer := [n for n in keys if n != column]) == most:
            keys = fewer
    values = [n for n in numeric if n not in keys and _is_a_value(sheet, n)]
    entries = math.prod(int(codes(n).max()) + 1 for n in keys)
    has_names = any(n not in sheet.numbers and not labels.read_dates(sheet, n, False) for n in keys)
    is_dense = entries <= (MOST_ENTRIES_A_ROW if has_names else 100) * rows
    if len(keys) < 2 or not values or not (has_names or len(values) == 1) or not is_dense:
        return None
    spelt = (
        ",".join(sheet.names[n] or str(n + 1) for n in part) for part in (sorted(keys), values)
    )
    return next(spelt), next(spelt)


def _is_a_value(sheet: Sheet, column: int) -> bool:
    """Not an empty column, nor the row numbers that pandas and R write."""
    is_nameless = sheet.has_header and not sheet.names[column]
    return not (is_nameless or np.isnan(sheet.numbers[column]).all())


def _shape(keys: dict[int, Dimension]) -> tuple[int, ...]:
    return tuple(len(dimension.labels or ()) for dimension in keys.values())


def _open(origin: Origin, shape: tuple[int, ...]) -> Source:
    sheet, matrix = (
        origin.sheet,
        np.full((math.prod(_shape(origin.keys)), len(origin.columns)), np.nan),
    )
    for number, column in enumerate(origin.columns):
        values = sheet.values(column)
        rows = np.flatnonzero(values == values)
        places, values = origin.places[rows], values[rows]
        matrix[places, number] = values
        if (differs := matrix[places, number] != values).any():
            first = int(differs.argmax())
            second = np.argmax((places == places[first]) & (values != values[first]))
            index = np.unravel_index(places[first], _shape(origin.keys))
            keys = [(d.labels or ())[at] for d, at in zip(origin.keys.values(), index, strict=True)]
            lines = sorted(sheet.line(int(rows[at])) for at in (first, second))
            raise InputError(
                f"Lines {lines[0]} and {lines[1]} of {sheet.path} have the same keys "
                f"({', '.join(keys)}) and different values in {sheet.title(column)}. Delete or "
                "average one, or add to --keys the column that tells them apart."
            )
    return InMemory(matrix.reshape(shape), unstreamable=str(sheet.path))
