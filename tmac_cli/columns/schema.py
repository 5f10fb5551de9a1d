"""What each column is taken to be: its kind, its bounds and its digits, guessed or as told."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tmac_cli.columns.kinds import (
    KINDS,
    MOST_CATEGORIES,
    Angle,
    Category,
    Kind,
    Label,
    Number,
    digits_of,
)
from tmac_cli.core.columns import Column, Columns, listed
from tmac_cli.core.options import Options
from tmac_cli.core.parsing import interval
from tmac_cli.core.sources import Array
from tmac_cli.errors import InputError, OptionError

_GUESSED = {
    "angle": "Took {} as angles in degrees",
    "category": "Took {} as categories, filled with their own values",
    "label": "Took {} as labels, which are not filled",
}


@dataclass(frozen=True)
class Quantity:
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

    @property
    def title(self) -> str:
        return self.column.name or "the data"

    @property
    def width(self) -> int:
        return self.kind.width

    def renamed(self, column: Column) -> "Quantity":
        """For a new file's column, which numbers its levels in an order of its own."""
        kind, old = self.kind, self.column.levels
        if isinstance(kind, Category) and old:
            levels = (*column.levels, *(level for level in old if level not in column.levels))
            kind = replace(
                kind, values=np.array([levels.index(old[int(n)]) for n in kind.values], float)
            )
            column = replace(column, levels=levels)
        return replace(self, column=column, kind=kind)

    def as_logarithm(self) -> "Quantity":
        return replace(self, kind=Number(is_logarithmic=True))


@dataclass(frozen=True)
class Schema:
    quantities: list[Quantity]
    notes: list[str]
    warnings: list[str]


def describe(
    columns: Columns, values: Array, options: Options, valid: tuple[float, float]
) -> Schema:
    """`values` has the columns last, and NaN in the gaps. `valid` is the file's own range."""
    told = {
        name: columns.assigned(name, getattr(options, name))
        for name in ("kind", "bounds", "transform")
    }
    schema, guessed, beyond, empty = Schema([], [], []), dict[str, list[str]](), [], []
    for index, column in enumerate(columns.each):
        own = values[..., index]
        observed = own[own == own]
        name, bounds, way = (told[option].get(index, [None])[-1] for option in told)
        kind = KINDS[name] if name else _guessed(column, observed, own.size, columns.are_named)
        if not name and kind.name in _GUESSED:
            guessed.setdefault(kind.name, []).append(column.name or "the values")
        quantity = Quantity(
            column,
            kind.of(observed),
            *(column.valid_range or valid),
            digits_of(observed),
            kind is not Label,
        )
        _refuse_misfits(quantity, observed, options, bounds, way)
        if quantity.is_filled and not len(observed):
            empty.append(column.name)
            quantity = Quantity(column, Label(), is_filled=False)
        elif kind is Number:
            quantity = _as_number(quantity, observed, options, bounds, way)
            count = np.count_nonzero((observed < quantity.low) | (observed > quantity.high))
            beyond += [f"{count:,} in {quantity.title}"] * bool(count and bounds)
        schema.quantities.append(quantity)
    for name, names in guessed.items():
        schema.notes.append(
            f"{_GUESSED[name].format(listed(names))}. --kind COLUMNS=number overrides that."
        )
    if empty:
        schema.warnings.append(f"Nothing was ever measured in {listed(empty)}, which stays empty.")
    if beyond:
        schema.warnings.append(about_bounds(listed(beyond)))
    return schema


def about_bounds(counts: str) -> str:
    return (
        f"Some observations lie outside --bounds, and were kept: {counts}. If they mark gaps, "
        "name them with --missing-value."
    )


def informants(columns: Columns) -> list[Quantity]:
    """The columns of text that have few enough values to tell something of the others."""
    return [
        Quantity(column, Category(np.arange(len(column.levels), dtype=float)), is_filled=False)
        for column in columns.labels
        if column.number in columns.texts
    ]


def _guessed(column: Column, observed: Array, count: int, is_named: bool) -> type[Kind]:
    if column.kind or not is_named:
        return KINDS[column.kind or Number.name]
    return next(
        (kind for kind in (Angle, Category) if kind.recognises(column, observed, count)), Number
    )


def _as_number(
    quantity: Quantity, observed: Array, options: Options, bounds: str | None, way: str | None
) -> Quantity:
    is_auto, low, high = options.family == "auto", quantity.low, quantity.high
    if not is_auto or options.clip:
        low, high = -math.inf, math.inf
    elif observed.min() >= 0:
        low = max(low, 0)
    if bounds:
        given = interval("bounds", bounds)
        low, high = (
            own if math.isinf(new) else new for own, new in zip((low, high), given, strict=True)
        )
    may_try = way == "auto" or (is_auto and not way)
    is_tried = may_try and Number.suits_logarithm(observed)
    quantity = replace(quantity, low=min(low, high), high=high, may_be_logarithmic=is_tried)
    return quantity.as_logarithm() if way == "log" else quantity


def _refuse_misfits(
    quantity: Quantity, observed: Array, options: Options, bounds: str | None, way: str | None
) -> None:
    kind, title = quantity.kind, quantity.title
    if isinstance(kind, Category) and len(kind.values) > MOST_CATEGORIES:
        raise InputError(
            f"There are {len(kind.values):,} distinct values in {title}, and a category may have "
            f"{MOST_CATEGORIES}. Merge the rare ones, or give it another --kind."
        )
    if isinstance(kind, Number):
        if way == "log" and len(observed) and observed.min() <= 0:
            raise InputError(
                f"--transform log needs positive values, and the least one in {title} is "
                f"{observed.min():g}. If such values mark gaps, name them with --missing-value; "
                "otherwise give --transform COLUMNS=log for the other columns."
            )
        return
    for option, value in (("bounds", bounds), ("transform", way if way == "log" else None)):
        if value and value not in (getattr(options, option) or ()) and kind.width:
            raise OptionError(
                f"--{option} is for numbers, and {title} is of the kind {kind.name}. "
                "Drop it, or give --kind."
            )
