"""What each variable is taken to be: its kind, its bounds and its digits, guessed or as told."""

import math
import re
from dataclasses import replace

import numpy as np

from tmac_cli.core.columns import Column, Columns, listed, select
from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.core.kinds import KINDS, MOST_CATEGORIES, Category, Kind, Label, Number, digits_of
from tmac_cli.core.options import Options
from tmac_cli.core.parsing import assignment, flag, interval
from tmac_cli.core.problem import Problem
from tmac_cli.core.schema import Quantity
from tmac_cli.core.sources import Array
from tmac_cli.errors import InputError, OptionError
from tmac_cli.inference.kinds import guess_kind

_GUESSED = {
    "angle": "Took {} as angles in degrees",
    "radians": "Took {} as angles in radians",
    "category": "Took {} as categories, filled with their own values",
    "label": "Took {} as labels, which are not filled",
}
_OPTIONS = ("kind", "bounds", "transform")
# Whole numbers are the answers of a scale if there are this few, each given this often on average.
_MOST_ANSWERS, _REPEATS_OF_AN_ANSWER = 11, 10
# An amount that is exactly 0 this often, as rain is, has fills of exactly 0 too.
_DRY_SHARE = 0.4
# A logarithm is tried for amounts whose greatest is this many times their least above 0.
_WIDE_SPAN = 500
# A record's fill may lie this many times as far from the median as any observation does.
_REACH = 2.0


def of_columns(
    problem: Problem, values: Array, options: Options, diagnostics: Diagnostics
) -> list[Quantity]:
    """`values` has the problem's columns last, and NaN in the gaps."""
    columns = problem.columns
    assert columns
    told = {name: columns.assigned(name, getattr(options, name)) for name in _OPTIONS}
    quantities, guessed, beyond, empty = [], dict[str, list[str]](), [], []
    roles = problem.schema.roles if columns.is_wide else {}
    places = problem.column_places
    keys = {*roles.get("unit", ()), *roles.get("time", ())}
    for index, column in enumerate(columns.each):
        observed = values[..., index][~np.isnan(values[..., index])]
        if not len(observed) and places and not np.isnan(places.points[index]).any():
            # A station that was never observed is kriged, and takes the values that others do.
            observed = values[..., np.isfinite(places.east)]
            observed = observed[~np.isnan(observed)]
        name, bounds, way = (told[option].get(index, [None])[-1] for option in told)
        kind = KINDS[name] if name else kind_of(column, observed, columns.are_named)
        if not name and column.name in keys:
            kind = Label
        elif not name and kind.name in _GUESSED:
            guessed.setdefault(kind.name, []).append(column.spoken)
        valid = column.valid_range or problem.valid_range
        digits, is_filled = digits_of(observed), kind is not Label
        quantity = Quantity(column, kind.of(observed), *valid, digits, is_filled)
        _refuse_misfits(quantity, observed, options, bounds, way)
        if quantity.is_filled and not len(observed):
            empty.append(column.spoken)
            quantity = Quantity(column, Label(), is_filled=False)
        elif kind is Number:
            quantity = _as_number(quantity, observed, options, way, columns.are_named)
            quantity = bounded(quantity, options, bounds, observed.min(), observed.max())
            count = np.count_nonzero((observed < quantity.low) | (observed > quantity.high))
            beyond += [f"{count:,} in {column.spoken}"] * bool(count and bounds)
        quantities.append(quantity)
    for name, names in guessed.items():
        guess = _GUESSED[name].format(listed(names))
        diagnostics.note("kind", f"{guess}. --kind COLUMNS=number overrides that.")
    if empty:
        text = f"Nothing was ever measured in {listed(empty)}, which stays empty."
        diagnostics.warn("empty-column", text)
    if beyond:
        warn_of_bounds(listed(beyond), diagnostics)
    _warn_of_idle_options(columns, quantities, options, diagnostics)
    return quantities


def kind_of(column: Column, observed: Array, is_named: bool) -> type[Kind]:
    """The file's word, or else a guess. A plain array's values say too little without a unit."""
    if column.kind or not (is_named or column.unit):
        return KINDS[column.kind or Number.name]
    return guess_kind(column, observed)


def bounded(
    quantity: Quantity, options: Options, bounds: str | None, least: float, greatest: float
) -> Quantity:
    """With the bounds on its fills, given the least and the greatest of its observations.

    Under auto they keep the file's range, the data's sign, and a percentage's 100.
    """
    low, high = quantity.low, quantity.high
    # Denoised output must be exactly what the factors give.
    if options.family != "auto" or options.clip or (options.factors and options.denoise):
        low, high = -math.inf, math.inf
    elif least >= 0:
        column = quantity.column
        is_percentage = re.search(r"(?i)%$|%\)|percent|pct", f"{column.name} {column.unit}".strip())
        low, high = max(low, 0), min(high, 100) if is_percentage and greatest <= 100 else high
    given = interval("bounds", bounds or ":")
    low, high = (
        low if math.isinf(given[0]) else given[0],
        high if math.isinf(given[1]) else given[1],
    )
    return replace(quantity, low=min(low, high), high=high)


def within_reach(quantity: Quantity, values: Array, zero_is_a_gap: bool) -> Quantity:
    """For records: a fill far beyond its column's range would need evidence that no row has."""
    if not (quantity.is_filled and isinstance(quantity.kind, Number)) or np.isnan(values).all():
        return quantity
    least, middle, greatest = np.nanquantile(values, [0, 0.5, 1]).tolist()
    reach = _REACH * max(greatest - middle, middle - least)
    is_positive = least > 0 and (zero_is_a_gap or quantity.kind.is_logarithmic)
    ends = [least / _REACH if is_positive else middle - reach, middle + reach]
    low, high = np.clip(ends, quantity.low, quantity.high).tolist()
    return replace(quantity, low=low, high=high)


def warn_of_bounds(counts: str, diagnostics: Diagnostics) -> None:
    diagnostics.warn(
        "outside-bounds",
        f"Some observations lie outside --bounds, and were kept: {counts}. If they mark gaps, "
        "name them with --missing-value.",
    )


def informants(columns: Columns) -> list[Quantity]:
    """The columns of text that have few enough values to tell something of the others."""
    texts = [column for column in columns.labels if column.number in columns.texts]
    return [Quantity(c, Category(np.arange(float(len(c.levels)))), is_filled=False) for c in texts]


def _as_number(
    quantity: Quantity, observed: Array, options: Options, way: str | None, is_named: bool
) -> Quantity:
    is_auto, least, greatest = options.family == "auto", observed.min(), observed.max()
    if is_auto and is_named and quantity.digits == 0:
        count = len(np.unique(observed))
        is_scale = greatest - least + 1 == count <= _MOST_ANSWERS
        if is_scale and len(observed) >= _REPEATS_OF_AN_ANSWER * count:
            quantity = replace(quantity, low=float(least), high=float(greatest))
    if is_auto and is_named and least == 0 and np.mean(observed == 0) >= _DRY_SHARE:
        quantity = replace(quantity, dry_below=0.0)
    if way == "log":
        return quantity.as_logarithm()
    may_try = way == "auto" or (is_auto and not way)
    smallest = observed[observed > 0].min(initial=np.inf)
    if not (may_try and len(observed) > 2 and least >= 0 and greatest > _WIDE_SPAN * smallest):
        return quantity
    kind = Number(offset=None if least else float(smallest))
    return replace(quantity, kind=kind, may_be_logarithmic=True)


def _warn_of_idle_options(
    columns: Columns, quantities: list[Quantity], options: Options, diagnostics: Diagnostics
) -> None:
    everything = [*columns.each, *columns.labels]
    for option in _OPTIONS:
        for pattern, value in map(assignment, getattr(options, option) or ()):
            chosen = select(pattern, everything, option) if pattern and value != "label" else []
            is_used = (
                option == "kind" or quantities[n].width for n in chosen if n < len(quantities)
            )
            if chosen and not any(is_used):
                diagnostics.warn(
                    "idle-option",
                    f"{flag(option)} {pattern}={value} does nothing, since {pattern} is not "
                    "among the columns that are filled. Check --var and --kind.",
                )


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


def possible_values(problem: Problem, index: int, observed: Array, options: Options) -> Quantity:
    """Return one column as a number, with its bounds and its digits."""
    assert problem.columns
    column = problem.columns.each[index]
    bounds = problem.columns.assigned("bounds", options.bounds).get(index, [None])[-1]
    valid = column.valid_range or problem.valid_range
    quantity = Quantity(column, Number(), *valid, digits_of(observed))
    return bounded(quantity, options, bounds, observed.min(), observed.max())
