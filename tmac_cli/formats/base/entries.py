"""A tensor as a list of entries. What is not listed is missing."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tmac_cli.core.problem import Coordinates
from tmac_cli.core.sources import Array, Index, InMemory, Shape, Source, distinct
from tmac_cli.errors import InputError

SPARSE = 10
"""A grid with more than this many cells for each listed entry is solved as a list."""
# Unless it has so few cells that the whole of it costs nothing.
_SMALL_GRID = 50_000


@dataclass(frozen=True)
class Entries:
    index: Index
    """From 0."""
    values: Array
    """NaN where a line names an entry and gives no value."""
    shape: Shape
    label: str
    place: Callable[[int], str]
    """Where the user finds an item, such as `line 7`."""
    origin: Any = None
    """What a writer needs to give back just these items, in the file's own form."""
    symmetry: int = 0
    """As `Problem.symmetry`."""

    def checked(self, shape: Shape) -> "Entries":
        """In a grid of that shape, once every index is known to lie in it."""
        if len(shape) != len(self.index):
            raise InputError(
                f"{self.label} has {len(self.index)} indices to an entry, and the tensor "
                f"{len(shape)} "
                "axes. Check that they belong together, and --shape."
            )
        for at, length in zip(self.index, shape, strict=True):
            if (is_outside := (at < 0) | (at >= length)).any():
                first = int(is_outside.argmax())
                raise InputError(
                    f"In {self.label}, {self.place(first)} has the index {at[first] + 1}, and that "
                    f"axis runs from 1 to {length:,}. Correct it, or give --shape."
                )
        return replace(self, shape=shape)

    def refuse_repeats(self) -> None:
        first, places = distinct(self.index)
        if len(first) < len(places):
            again = int(np.argmax(first[places] != np.arange(len(places))))
            raise InputError(
                f"In {self.label}, {self.place(again)} repeats the entry of "
                f"{self.place(int(first[places[again]]))}. Delete or average one of them."
            )

    def dense(self) -> Source:
        whole = np.full(self.shape, np.nan, np.result_type(self.values, np.float32))
        whole[self.index] = self.values
        return InMemory(whole, self.label)

    def values_at(self, index: Index) -> Array:
        """NaN for an entry that is not listed."""
        first, places = distinct(tuple(map(np.concatenate, zip(self.index, index, strict=True))))
        items = first[places[len(self.values) :]]
        return np.r_[self.values, np.nan].take(items, mode="clip")


@dataclass(frozen=True)
class Asked:
    """The entries to write, in their order."""

    coordinates: Coordinates
    places: Array
    """The flat position of each in the tensor that is solved."""
    keys: dict[str, Sequence[str]] = field(default_factory=dict)
    """The labels of each axis by its name, if the input is a table."""


def is_sparse(shape: Shape, count: int) -> bool:
    return math.prod(shape) > max(SPARSE * count, _SMALL_GRID)


def to_solve(
    known: Entries, wanted: Index
) -> tuple[Source, Coordinates | None, Source | None, Asked]:
    """The data, its coordinates, its fill region, and how to find the wanted entries in the result.

    The data is a vector of the known and the wanted entries, or else the grid if that costs little.
    """
    shape, asked = known.shape, Coordinates(wanted, known.shape)
    index = tuple(map(np.concatenate, zip(known.index, wanted, strict=True)))
    if not is_sparse(shape, len(index[0])):
        region = np.zeros(shape, bool)
        region[known.index] = ~np.isnan(known.values)  # or it would look like a land mask
        region[wanted] = True
        flat = np.asarray(np.ravel_multi_index(wanted, shape))
        return known.dense(), None, InMemory(region), Asked(asked, flat)
    first, places = distinct(index)
    values = np.r_[known.values, np.nan][np.minimum(first, len(known.values))]
    coordinates = Coordinates(tuple(at[first] for at in index), shape)
    chosen = Asked(asked, places[len(known.values) :])
    return InMemory(values, known.label), coordinates, None, chosen
