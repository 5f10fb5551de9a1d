"""What the rows of a wide table are: a series, a panel of units over time, or records."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tmac_cli.core.columns import Column, Columns, select
from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.core.options import Options
from tmac_cli.core.parsing import flag
from tmac_cli.core.problem import Problem
from tmac_cli.core.schema import Groups, Schema
from tmac_cli.core.sources import Array
from tmac_cli.errors import InputError, OptionError
from tmac_cli.inference.order import (
    ORDERED,
    is_named_like_time,
    is_sorted_with_gaps_apart,
    rank_roughness,
)

# With more repeated stamps than this share, rows are records that have a date, and no series.
_MOST_REPEATS = 0.05
# A panel has at least this many rows for each unit, and this share of all its units × times.
_ROWS_PER_UNIT, _LEAST_DENSITY = 2.5, 0.25
_MOST_GROUPINGS = 10
# Neighbours must be alike by so many standard errors, as the best of several columns is by chance.
_EVIDENCE_OF_ORDER = 4.0
# With fewer pairs of neighbours, half that evidence is enough to try lines along the rows.
_FEW_PAIRS = 60


@dataclass(frozen=True)
class _Key:
    """A column that has no gap, and so may tell rows apart or date them."""

    column: Column
    values: Array
    is_text: bool = False

    @cached_property
    def codes(self) -> Array:
        return np.unique(self.values, return_inverse=True)[1]

    @property
    def levels(self) -> int:
        return int(self.codes.max()) + 1


def of_wide_table(problem: Problem, options: Options, diagnostics: Diagnostics) -> Schema:
    columns, count = problem.columns, problem.shape[0]
    assert columns
    if options.wrap not in (None, "none"):
        raise OptionError("--wrap is for an axis of an array or of a long table. Drop it.")
    values = problem.load().real.astype(float)
    keys = _keys(columns, values)
    time, names = _time(problem, keys, options)
    measured = [n for n, each in enumerate(columns.each) if each.kind != "label"]
    roles: dict[str, list[Any]] = {"variable": [columns.each[n].name for n in measured]}
    groupings = [each for each in keys if _may_group(each)]
    if panel := _panel(columns, keys, groupings, time, names, options):
        units, unit_names, time, names = panel
        if options.unit is None:
            diagnostics.note(
                "role",
                f"Took the rows as a panel, with a series in {' '.join(names)} for each "
                f"{' '.join(unit_names)}. --unit and --time override that.",
            )
        groupings = [each for each in groupings if each.column.name not in unit_names]
        codes = [units, *(each.codes for each in groupings)][:_MOST_GROUPINGS]
        groups = Groups(codes, _as_numbers(time), True, _as_numbers(time)[:, None])
        roles |= {"time": names, "unit": unit_names}
        return Schema(rows=0, stamps=time, groups=groups, roles=roles, is_order_judged=True)
    order = np.arange(count) if time is None else _as_numbers(time)
    labels = [each.values for each in keys if each.column.kind == "label" and not each.is_text]
    covariates = np.transpose([order, *labels[:_MOST_GROUPINGS]])
    codes = [each.codes for each in groupings][:_MOST_GROUPINGS]
    grouped = Groups(codes, order, False, covariates) if codes else None
    schema = Schema(rows=0, groups=grouped, roles=roles)
    if time is not None and (options.time or len(np.unique(time)) >= (1 - _MOST_REPEATS) * count):
        return replace(schema, time=0, stamps=time, groups=None, roles=roles | {"time": names})
    if options.time == "none":
        return replace(schema, unordered=(0,))
    return _by_order_of_rows(schema, values[:, measured], roles["variable"], diagnostics)


def _by_order_of_rows(
    schema: Schema, values: Array, names: list[str], diagnostics: Diagnostics
) -> Schema:
    """For rows with no time. Validation then decides how far their neighbours are used."""
    by_name = dict(zip(names, values.T, strict=True))
    keys = [name for name, each in by_name.items() if is_sorted_with_gaps_apart(each)]
    if keys and len(names) > 1:
        diagnostics.note(
            "role",
            f"Took the rows as records that are sorted by {keys[0]}, since all of its gaps lie "
            "at one end. For a series, give --time COLUMN or --time rows.",
        )
        return replace(schema, unordered=(0,))
    roughness = {name: rank_roughness(each) for name, each in by_name.items()}
    judged = {name: each for name, each in roughness.items() if each is not None}
    if not judged:  # too few rows to tell, so lines along them stay candidates
        return schema
    name = min(judged, key=judged.__getitem__)
    pairs = np.count_nonzero(~np.isnan(np.diff(by_name[name])))
    evidence = (1 - judged[name]) * math.sqrt(pairs) / _EVIDENCE_OF_ORDER
    if judged[name] < ORDERED and evidence > 1:
        diagnostics.note(
            "role",
            f"Took the rows as a series, since neighbours are alike in {name}. --time none takes "
            "them as records.",
        )
        return replace(schema, time=0)
    has_some_order = evidence > (0.5 if pairs < _FEW_PAIRS else 1)
    return replace(schema, is_order_judged=has_some_order, unordered=() if has_some_order else (0,))


def _keys(columns: Columns, values: Array) -> list[_Key]:
    labels = {each.number: each for each in columns.labels if each.number in columns.keys}
    keys = [_Key(each, columns.keys[n], n in columns.text_keys) for n, each in labels.items()]
    keys += [_Key(each, values[:, n], bool(each.levels)) for n, each in enumerate(columns.each)]
    whole = (each for each in keys if not np.isnan(each.values).any())
    return sorted(whole, key=lambda each: each.column.number)


def _may_group(key: _Key) -> bool:
    return bool((key.values % 1 == 0).all() and 1 < key.levels <= len(key.values) / 2)


def _named(columns: Columns, keys: list[_Key], option: str, patterns: str) -> list[_Key]:
    everything = [*columns.each, *columns.labels]
    found = {each.column.number: each for each in keys}
    chosen = [everything[n] for n in select(patterns, everything, option)]
    if gappy := [each.name for each in chosen if each.number not in found]:
        raise InputError(
            f"{flag(option)} needs a value in every row, and {gappy[0]} has gaps. Fill them."
        )
    return [found[each.number] for each in chosen]


def _time(problem: Problem, keys: list[_Key], options: Options) -> tuple[Array | None, list[str]]:
    """Each row's time as --time or the file gives it, and the names of its columns."""
    columns = problem.columns
    assert columns
    names = [c.name for c in (*columns.labels, *columns.each) if c.number in columns.time_keys]
    stamps = problem.axes[0].coordinates if columns.is_timed else None
    if options.time == "none":
        return None, []
    if options.time is None or options.time in names:
        return (stamps, names) if stamps is not None and not np.isnan(stamps).any() else (None, [])
    if options.time == "rows":
        return np.arange(problem.shape[0], dtype=float), []
    key = _named(columns, keys, "time", options.time)[0]
    return key.values, [key.column.name]  # text keeps the order in which it first appears


def _panel(
    columns: Columns,
    keys: list[_Key],
    groupings: list[_Key],
    time: Array | None,
    names: list[str],
    options: Options,
) -> tuple[Array, list[str], Array, list[str]] | None:
    """Each row's unit and time, with their columns' names, if every unit has each time once."""
    if options.unit == "none":
        return None
    times = [] if time is None else [(time, names)]
    if time is None and options.time is None:
        timed = (each for each in keys if is_named_like_time(each.column.name))
        times = [(each.values, [each.column.name]) for each in timed if each.levels > 1]
    if options.unit is not None:
        chosen = _named(columns, keys, "unit", options.unit)
        units = np.unique([each.codes for each in chosen], axis=1, return_inverse=True)[1].ravel()
        own = [each.column.name for each in chosen]
        time, names = next((each for each in times if each[1] != own), (np.arange(len(units)), []))
        return units, own, time, names
    for time, names in times:
        steps, count = np.unique(time, return_inverse=True)[1], len(time)
        if steps.max() + 1 >= (1 - _MOST_REPEATS) * count:
            continue
        for unit in sorted(groupings, key=lambda each: (each.levels, not each.is_text)):
            pairs = len(np.unique(unit.codes * count + steps))
            is_dense = count >= _LEAST_DENSITY * unit.levels * (steps.max() + 1)
            is_a_name = unit.is_text or unit.column.kind == "label"
            is_long = count >= _ROWS_PER_UNIT * unit.levels
            if pairs >= 0.98 * count and is_long and (is_dense or is_a_name):
                return unit.codes, [unit.column.name], time, names
    return None


def _as_numbers(times: Array) -> Array:
    is_dated = times.dtype.kind == "M"
    return (times - times.min()) / np.timedelta64(1, "s") if is_dated else times.astype(float)
