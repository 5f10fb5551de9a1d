"""A table for a tensor that did not come from one: wide for a matrix, and long for more axes."""

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.errors import OptionError
from tmac_cli.formats.base.destination import Contents, Destination
from tmac_cli.formats.base.variable import Dimension
from tmac_cli.formats.tables import numbers
from tmac_cli.formats.tables.labels import read_numbers
from tmac_cli.formats.tables.origin import Origin, row_order
from tmac_cli.formats.tables.sheet import Sheet


def check(destination: Destination, contents: Contents) -> None:
    if contents.dtype.kind == "c":
        raise OptionError(
            f"A table holds no complex numbers. End {destination.option} in .npy or .h5."
        )


def fresh_table(
    name: str, values: Array, destination: Destination
) -> tuple[list[str], list[Array]]:
    """The header, which is empty for a bare matrix, and the columns. Those of labels hold text."""
    if destination.rows_like:
        return _like(destination.rows_like, values, destination)
    if asked := destination.asked:
        names = list(asked.keys) or [f"axis{n}" for n in range(len(asked.coordinates.shape))]
        own = zip(names, asked.coordinates.index, strict=True)
        keys = [np.array(asked.keys[key], object)[at] if asked.keys else at + 1 for key, at in own]
        return [*names, name], [*keys, _spelt(values, destination.levels.get(None))]
    axes = destination.dimensions or [Dimension(f"axis{n}") for n in range(values.ndim)]
    labels = [_labels(axis, length) for axis, length in zip(axes, values.shape, strict=True)]
    if values.ndim == 2:
        levels = destination.levels
        columns = [_spelt(own, levels.get(n, levels.get(None))) for n, own in enumerate(values.T)]
        if all(axis.values is None for axis in axes):
            return [], columns
        return [axes[0].name, *labels[1]], [labels[0], *columns]
    names = [axis.name.replace(",", " ") or f"axis{n}" for n, axis in enumerate(axes)]
    if values.ndim > 2:
        destination.notes.append(
            f"{destination.path} is a long table: read it with --keys {','.join(names)}."
        )
    keys = [own[at.ravel()] for own, at in zip(labels, np.indices(values.shape), strict=True)]
    cells = _spelt(values.ravel(), destination.levels.get(None))
    return [*names, "value" if name in names else name], [*keys, cells]


def _labels(axis: Dimension, length: int) -> Array:
    values = axis.labels or (range(length) if axis.values is None else axis.values)
    return np.array([v if isinstance(v, str) else numbers.spelt(v, ".") for v in values], object)


def _spelt(values: Array, levels: tuple[str, ...] | None) -> Array:
    """A category's texts in place of their codes."""
    if not levels:
        return values
    return np.array([*levels, np.nan], object)[np.nan_to_num(values, nan=-1).round().astype(int)]


def _like(origin: Origin, values: Array, destination: Destination) -> tuple[list[str], list[Array]]:
    """With the rows and the labels of a table in another format."""
    sheet, edits, columns = origin.sheet, origin.edits(values, True), []
    for number in range(sheet.width):
        if (at := origin.filled_columns.get(number)) is not None:
            columns.append(_spelt(edits.values[:, at], destination.levels.get(at)))
            continue
        texts, added = sheet.words(number).texts, edits.added.get(number)
        if added and added.key:
            texts = np.r_[texts, np.array(added.key.labels, object)[added.index]]
        elif added:
            texts = np.r_[texts, np.append(texts, "")[added.donors]]
        columns.append(_typed(texts, sheet, number))
    order = row_order(origin, edits)
    return list(map(sheet.name, range(sheet.width))), [each[order] for each in columns]


def _typed(texts: Array, sheet: Sheet, column: int) -> Array:
    """Return a column of labels as numbers, if that is what they are and no digit is lost."""
    distinct, codes = np.unique(texts, return_inverse=True)
    is_number = column in sheet.numbers and column not in sheet.flags
    given = [word for word in distinct.tolist() if not numbers.is_gap(word)]
    if not is_number or read_numbers(given, sheet.decimal) is None:
        return texts
    values = np.array([numbers.parse(word, sheet.decimal) for word in distinct], float)[codes]
    return values.astype(np.int64) if (values % 1 == 0).all() else values
