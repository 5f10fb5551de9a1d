"""Writing a table: the input's own lines with their gaps filled, or a new one."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice, product
from typing import IO

import numpy as np

from tmac_cli.core.sources import Array, Source
from tmac_cli.errors import OptionError
from tmac_cli.formats.base.destination import Contents, Destination
from tmac_cli.formats.base.variable import Dimension
from tmac_cli.formats.tables import numbers
from tmac_cli.formats.tables.origin import Origin
from tmac_cli.formats.tables.text import Dialect, unquoted

_RECORDS_AT_ONCE = 10_000
_FORMULA_STARTS = ("=", "+", "-", "@")


def check(destination: Destination, contents: Contents) -> None:
    if contents.dtype.kind == "c":
        raise OptionError(
            f"A table holds no complex numbers. End {destination.option} in .npy or .h5."
        )


def write(file: IO[bytes], sources: dict[str, Source], destination: Destination) -> None:
    ((name, source),), origin = sources.items(), destination.origin
    values, is_tsv = source.load(), destination.suffix == ".tsv"
    values = values.astype(np.uint8) if values.dtype == bool else values
    if origin is None:
        dialect = Dialect("\t" if is_tsv else ",")
        records = _new_table(name, values, destination, dialect)
    else:
        dialect = own = origin.sheet.dialect
        records = _filled(origin, values.reshape(-1, len(origin.columns)))
        records = _protected(records, own)
        is_renamed = destination.suffix != origin.sheet.path.suffix.lower()
        if is_renamed and is_tsv != (own.delimiter == "\t"):
            dialect = replace(own, delimiter="\t" if is_tsv else ",")
            records = (_record(own.cells(record), dialect) if record else "" for record in records)
    file.write(dialect.byte_order_mark)
    lead = ""
    while batch := list(islice(records, _RECORDS_AT_ONCE)):
        file.write(
            (lead + dialect.newline.join(batch)).encode(dialect.encoding, "backslashreplace")
        )
        lead = dialect.newline


def _filled(origin: Origin, matrix: Array) -> Iterator[str]:
    """The input's records. Only a cell whose value has changed is written anew."""
    sheet, dialect, new = origin.sheet, origin.sheet.dialect, matrix[origin.places]
    old = np.column_stack([sheet.values(column) for column in origin.columns])
    with np.errstate(over="ignore"):
        old = old.astype(new.dtype) if new.dtype.kind == "f" else old
    is_changed = (new != old) & ((new == new) | (old == old))
    rows = dict(zip(sheet.records.tolist(), range(len(new)), strict=True))
    has_change, last = is_changed.any(axis=1), sheet.records[-1]
    for number, record in enumerate(sheet.text.records):
        if (row := rows.get(number)) is not None and has_change[row]:
            cells = dialect.split(record)
            for at in np.flatnonzero(is_changed[row]).tolist():
                cells[origin.columns[at]] = _cell(new[row, at], sheet.decimal, dialect)
            record = dialect.delimiter.join(cells)
        yield record
        if number == last and origin.keys:
            yield from _absent_rows(origin, matrix)


def _absent_rows(origin: Origin, matrix: Array) -> Iterator[str]:
    """A long table's rows for the entries that it lacked."""
    sheet, dialect = origin.sheet, origin.sheet.dialect
    shape = [len(key.labels or ()) for key in origin.keys.values()]
    is_new = (matrix == matrix).any(axis=1)
    is_new[origin.places] = False
    places, known = np.flatnonzero(is_new), np.unravel_index(origin.places, shape)
    texts = {n: (axis, key.labels or ()) for axis, (n, key) in enumerate(origin.keys.items())}
    others = sorted(set(range(sheet.width)) - {*origin.keys, *origin.columns})
    for column, words in zip(others, sheet.words(*others), strict=True):
        # A column that follows from one key, as a station's city does, is known for new rows too.
        for axis in np.argsort(shape).tolist():
            codes = np.full(shape[axis], words.codes[0] if len(words.distinct) == 1 else -1)
            codes[known[axis]] = words.codes
            if (codes[known[axis]] == words.codes).all():
                texts[column] = axis, np.array([*words.distinct, ""], object)[codes].tolist()
                break
    quoted = {n: (axis, [*map(dialect.quoted, own)]) for n, (axis, own) in texts.items()}
    for start in range(0, len(places), _RECORDS_AT_ONCE):
        chosen = places[start : start + _RECORDS_AT_ONCE]
        index, cells = (
            np.unravel_index(chosen, shape),
            [[dialect.quoted("")] * len(chosen)] * sheet.width,
        )
        for column, (axis, own) in quoted.items():
            cells[column] = [own[at] for at in index[axis].tolist()]
        for column, values in zip(origin.columns, matrix[chosen].T, strict=True):
            cells[column] = [_cell(value, sheet.decimal, dialect) for value in values]
        yield from map(dialect.delimiter.join, zip(*cells, strict=True))


def _cell(value: object, decimal: str, dialect: Dialect) -> str:
    if value != value:
        return "NaN" if dialect.delimiter == " " else ""
    text = numbers.spelt(value, decimal)
    return dialect.quoted(text) if decimal == dialect.delimiter else text


def _protected(records: Iterable[str], dialect: Dialect) -> Iterator[str]:
    mark = re.escape(dialect.delimiter)
    suspect = re.compile(rf'(?:^|{mark})[\s"]*(?:[=@]|[-+](?![\d.eE+-]*\d(?:{mark}|$)))')
    for record in records:
        if suspect.search(record):
            cells = [(cell, unquoted(cell)) for cell in dialect.split(record)]
            safe = (
                raw if _as_text(text) == text else dialect.quoted(_as_text(text))
                for raw, text in cells
            )
            record = dialect.delimiter.join(safe)
        yield record


def _as_text(label: str) -> str:
    """With an apostrophe before it, if a spreadsheet would run it as a formula."""
    is_harmless = numbers.is_number(label) or numbers.is_gap(label)
    return f"'{label}" if label.lstrip().startswith(_FORMULA_STARTS) and not is_harmless else label


def _record(labels: Iterable[str], dialect: Dialect) -> str:
    return dialect.delimiter.join(dialect.quoted(_as_text(label)) for label in labels)


def _new_table(
    name: str, values: Array, destination: Destination, dialect: Dialect
) -> Iterator[str]:
    """Wide for a matrix. Long for more axes, with a row for each entry."""
    axes = destination.dimensions or [Dimension(f"axis{n}") for n in range(values.ndim)]
    labels = [_labels(axis, length) for axis, length in zip(axes, values.shape, strict=True)]
    mark = dialect.delimiter
    if values.ndim == 2:
        is_labelled = any(axis.values is not None for axis in axes)
        if is_labelled:
            yield _record([axes[0].name, *labels[1]], dialect)
        for label, row in zip(labels[0], values, strict=True):
            cells = ["NaN" if value != value else numbers.spelt(value, ".") for value in row]
            yield mark.join([_record([label], dialect)] * is_labelled + cells)
    else:
        names = [axis.name.replace(",", " ") or f"axis{n}" for n, axis in enumerate(axes)]
        destination.notes.append(
            f"{destination.path} is a long table: read it with --keys {','.join(names)}."
        )
        yield _record([*names, "value" if name in names else name], dialect)
        keys = product(*([_record([label], dialect) for label in own] for own in labels))
        for key, value in zip(keys, values.flat, strict=True):
            yield mark.join([*key, _cell(value, ".", dialect)])
    yield ""


def _labels(axis: Dimension, length: int) -> Sequence[str]:
    if axis.labels is not None:
        return axis.labels
    values = range(length) if axis.values is None else axis.values
    return [value if isinstance(value, str) else numbers.spelt(value, ".") for value in values]
