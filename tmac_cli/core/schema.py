"""What each axis and each variable of a tensor is. `inference` decides it; all else reads it."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tmac_cli.core.columns import Column
from tmac_cli.core.kinds import Category, Kind, Number
from tmac_cli.core.sources import Array, Shape


@dataclass(frozen=True)
class Quantity:
    """One variable, with the values that it can take."""

    stored_as = "column kind low high digits is_filled may_be_logarithmic dry_below size"

    column: Column
    kind: Kind
    low: float = -math.inf
    high: float = math.inf
    digits: int | None = None
    """Those that it was written with."""
    is_filled: bool = True
    """False for text that only informs the others, and for a column that was never measured."""
    may_be_logarithmic: bool = False
    """Whether held-out cells are to decide that."""
    dry_below: float | None = None
    """For an amount that is often exactly 0, such as rain: a smaller fill is written as 0."""
    size: float | None = None
    """Of a typical unit of a panel, if each unit is solved on its own scale."""

    @property
    def title(self) -> str:
        return self.column.name or "the data"

    @property
    def width(self) -> int:
        return self.kind.width

    @property
    def is_logarithmic(self) -> bool:
        return isinstance(self.kind, Number) and self.kind.is_logarithmic

    def renamed(self, column: Column) -> "Quantity":
        """For a new file's column, which numbers its levels in an order of its own."""
        kind, old = self.kind, self.column.levels
        if isinstance(kind, Category) and old:
            levels = (*column.levels, *(level for level in old if level not in column.levels))
            codes = [levels.index(old[int(code)]) for code in kind.values]
            kind = replace(kind, values=np.array(codes, float))
            column = replace(column, levels=levels)
        return replace(self, column=column, kind=kind)

    def as_logarithm(self) -> "Quantity":
        assert isinstance(self.kind, Number)
        return replace(self, kind=replace(self.kind, is_logarithmic=True))


@dataclass(frozen=True)
class Groups:
    """How the rows of a table belong together. Arrays have an item for each row."""

    codes: list[Array]
    """Each way to group the rows: by firm, by species. Groups are numbered from 0."""
    times: Array
    """The order of the rows within a group, as numbers."""
    is_panel: bool = False
    """Whether the first way gives units, each of which is a series of its own."""
    covariates: Array | None = None
    """Rows × the labels that are numbers, such as a year.

    They are never filled, but may predict.
    """

    def taken(self, rows: Array | slice) -> "Groups":
        covariates = None if self.covariates is None else self.covariates[rows]
        codes = [each[rows] for each in self.codes]
        return Groups(codes, self.times[rows], self.is_panel, covariates)


@dataclass(frozen=True)
class Schema:
    rows: int | None = None
    """If the tensor is also a table: the axis that has an index for each row."""
    time: int | None = None
    """The axis that is known, or taken, to be time."""
    stamps: Array | None = None
    """The times of the rows, if they must be sorted by them and put on an even grid."""
    space: tuple[int, ...] = ()
    unordered: tuple[int, ...] = ()
    """The axes whose neighbours mean nothing: units, and the rows of records."""
    ordered: tuple[int, ...] = ()
    """The axes along which neighbours are plainly alike. The solver measures that."""
    maybe_ordered: tuple[int, ...] = ()
    """Those and the doubtful ones. Estimators are tried along them, and the stack decides."""
    wrapped: tuple[int, ...] = ()
    """The axes whose last index is followed by the first."""
    is_order_judged: bool = False
    """Whether the rows are known to be a series or not, so that the solver need not measure it."""
    groups: Groups | None = None
    variable: int | None = None
    """The axis that has an index for each quantity; None if the whole tensor is one."""
    quantities: list[Quantity] = field(default_factory=list)
    roles: dict[str, list[Any]] = field(default_factory=dict)
    """For the log: the columns or the axes of each role."""

    @property
    def is_series(self) -> bool:
        """Whether the rows of a table follow one another in time."""
        return self.rows is not None and self.time == self.rows

    @property
    def is_panel(self) -> bool:
        return bool(self.groups and self.groups.is_panel)


def table_axis(shape: Shape) -> int | None:
    """The axis that is so much longer than the others that the tensor is much like a table."""
    axis = int(np.argmax(shape))
    others = [length for n, length in enumerate(shape) if n != axis]
    return axis if shape[axis] >= 4 * max(others, default=1) else None
