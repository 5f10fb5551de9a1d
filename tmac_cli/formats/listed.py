"""What is solved of a tensor that a file lists: the whole grid, or only what was asked for."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import NoneType
from typing import Any

import numpy as np

from tmac_cli.core.columns import Column, Columns
from tmac_cli.core.parsing import list_of, whole
from tmac_cli.core.problem import Coordinates
from tmac_cli.core.sizes import format_shape
from tmac_cli.core.sources import EXACT_INTEGERS, InMemory, Shape
from tmac_cli.errors import InputError
from tmac_cli.formats.base.entries import Entries, is_sparse, to_solve
from tmac_cli.formats.base.request import Request
from tmac_cli.formats.base.variable import Dimension, Variable

# The whole grid is written only if at least one cell in so many is listed.
_MOST_CELLS_AN_ENTRY = 10_000
# The memory that a cell takes, from reading to writing.
_CELL_BYTES = 16
_WHOLE_GRID = (
    "The whole grid is filled. --at FILE or --no-add-rows fills only what you need, and sooner."
)


def resolved(
    variable: Variable, request: Request, wanted: Callable[[Shape], Entries] | None, room: int
) -> Variable:
    """`wanted` reads the entries of --at, given the tensor's shape."""
    assert variable.entries
    if variable.is_long and not (
        wanted or (request.no_add_rows and is_sparse(variable.shape, len(variable.origin.places)))
    ):
        return variable
    known = variable.entries()
    asked = wanted(known.shape) if wanted else None
    shape = known.shape
    if request.shape:
        shape = list_of(partial(whole, most=EXACT_INTEGERS))("shape", request.shape)
    elif asked and known.origin == "bare" and len(asked.shape) == len(shape):
        shape = tuple(map(max, shape, asked.shape))
    (known := known.checked(shape)).refuse_repeats()
    if not (asked or request.no_add_rows):
        cells, count = math.prod(shape), len(known.values)
        if cells > _MOST_CELLS_AN_ENTRY * count or _CELL_BYTES * cells > room:
            raise InputError(
                f"{known.label} lists {count:,} entries of a {format_shape(shape)} grid, "
                "which is too "
                "large to write whole. Name the entries that you want with --at FILE; or list them "
                "with the value nan, and add --no-add-rows."
            )
        notes = [*variable.notes, *[_WHOLE_GRID] * is_sparse(shape, count)]
        return replace(
            variable, shape=shape, open=known.dense, origin=known.origin, notes=tuple(notes)
        )
    plain = replace(variable, origin=known.origin, region=NoneType, columns=NoneType, is_long=False)
    if variable.is_long:
        number = variable.origin.columns[0]
        levels = tuple(variable.origin.levels(number))
        column = Column(variable.name, number, "category" if levels else None, levels)
        if levels or not asked:  # what --at asks of numbers is a prediction, and is not rounded
            plain = replace(plain, columns=lambda: Columns(None, [column]))
    if variable.is_long and not asked:  # the table's own rows come back
        return replace(
            plain,
            shape=known.values.shape,
            open=lambda: InMemory(known.values, known.label),
            dimensions=list,
            coordinates=Coordinates(known.index, shape),
        )
    written = asked.checked(shape) if asked else known
    data, coordinates, region, chosen = to_solve(known, written.index)
    labels = variable.dimensions()
    return replace(
        plain,
        shape=data.shape,
        open=lambda: data,
        origin=None if variable.is_long else known.origin,
        dimensions=list if coordinates else variable.dimensions,
        region=lambda: region,
        coordinates=coordinates,
        asked=replace(chosen, keys={each.name: each.labels for each in labels if each.labels}),
    )


def rows_of_table(sheet: Any, dimensions: list[Dimension]) -> Entries:
    """The entries that the rows of a table name, by the keys of the input."""
    index = []
    for each in dimensions:
        column = sheet.find(each.name, "--at")[0]
        words = sheet.words(column)
        known = {label: at for at, label in enumerate(each.labels or ())}
        index.append(np.array([known.get(word, -1) for word in words.distinct])[words.codes])
        if index[-1].min() < 0:
            remedy = "Add such rows to the input with empty values, and use --no-add-rows."
            raise sheet.error(int(index[-1].argmin()), column, f"which the input lacks. {remedy}")
    shape = tuple(len(each.labels or ()) for each in dimensions)
    return Entries(tuple(index), np.full(sheet.count, np.nan), shape, str(sheet.path), str)
