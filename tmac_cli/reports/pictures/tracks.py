"""Choosing and reading the columns that a picture of a table shows."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tmac_cli.core.columns import select
from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import Array, Source, is_tensor
from tmac_cli.errors import OptionError
from tmac_cli.formats.base.conventions import as_seconds
from tmac_cli.formats.base.variable import Dimension
from tmac_cli.pipeline.column_findings import error_text, worst_first
from tmac_cli.result import ColumnReport
from tmac_cli.transforms.table import Table

_MOST_SHOWN, _MOST_UNITS = 8, 5
# More filled columns than this make one picture, if their medians lie within so many spreads.
_MANY_COLUMNS, _LIKE_MEDIANS = 15, 10


@dataclass(frozen=True)
class Track:
    """One column. Its arrays have an item for each row, in time order, and NaN where none."""

    title: str
    caption: str
    kind: str
    levels: tuple[str, ...]
    observed: Array
    fills: Array
    standard_errors: Array | None
    is_outlier: Array
    is_logarithmic: bool = False
    bounds: tuple[float | None, float | None] = (None, None)


@dataclass(frozen=True)
class Tracks:
    each: list[Track]
    times: Array | None
    """Dates or numbers; None for records."""
    time_name: str
    not_shown: int
    units: dict[str, Array] = field(default_factory=dict)
    """For a panel: the rows of each of a few units, by its name."""


@dataclass(frozen=True)
class Choice:
    """What the user asked to see."""

    columns: str | None = None
    start: str | None = None
    end: str | None = None


def is_table(problem: Problem) -> bool:
    has_rows = problem.columns is not None and problem.columns.row_axis is not None
    return has_rows or not is_tensor(problem.shape)


def has_like_columns(problem: Problem, result: dict[str, Any]) -> bool:
    """Whether a table has so many columns of one sort that it is best drawn as one picture."""
    reports = [each for each in result.get("columns") or () if each["kind"] != "label"]
    is_many = sum(bool(each["filled"]) for each in reports) > _MANY_COLUMNS
    if not is_many or len(problem.shape) != 2 or any(each["kind"] != "number" for each in reports):
        return False
    values = Table.of(problem).values
    values = values[:, ~np.isnan(values).all(axis=0)]
    if is_logarithmic(result):
        values = np.log(np.where(values > 0, values, np.nan))
    spreads, medians = np.nanstd(values, axis=0), np.nanmedian(values, axis=0)
    return bool(max(np.ptp(medians), spreads.max()) <= _LIKE_MEDIANS * np.quantile(spreads, 0.1))


def is_logarithmic(result: dict[str, Any]) -> bool:
    """Whether most of what was filled was solved as logarithms."""
    filled = [each for each in result.get("columns") or () if each["filled"]]
    return 2 * sum(bool(each.get("is_logarithmic")) for each in filled) > len(filled)


def read_tracks(
    problem: Problem,
    dimensions: list[Dimension],
    written: dict[str, Source],
    result: dict[str, Any],
    choice: Choice,
) -> Tracks:
    """`written` has the run's files by role, and `result` is its log's."""
    table = Table.of(problem)
    columns, rows = table.columns, table.rows
    times = _times(table, dimensions[rows.axis] if dimensions else Dimension(""))
    span = _span(times, choice)
    arrays = {role: each[span] for role, each in _by_row(table, written, result).items()}
    is_filled = np.isnan(arrays["data"]) & ~np.isnan(arrays["result"])
    reports = {each["name"]: ColumnReport(**each) for each in result.get("columns") or ()}
    ranks = {each.name: n for n, each in enumerate(worst_first(list(reports.values())))}
    filled = np.flatnonzero(is_filled.reshape(-1, len(columns.each)).any(axis=0)).tolist()
    chosen = sorted(filled, key=lambda n: ranks.get(columns.each[n].name, len(ranks)))
    shown = (
        select(choice.columns, columns.each, "columns") if choice.columns else chosen[:_MOST_SHOWN]
    )
    others = [n for n in range(len(problem.shape)) if n not in (rows.axis, columns.axis)]
    tracks = []
    for number in shown:
        # A long table has a series for each of its other keys. Show the one with the most fills.
        counts, column = is_filled[..., number].sum(axis=0), columns.each[number]
        at = np.unravel_index(counts.argmax(), counts.shape)
        own = {role: each[:, *at, number] for role, each in arrays.items()}
        pairs = zip(others, at, strict=True)
        places = [problem.axes[n].label(int(i)) for n, i in pairs if problem.shape[n] > 1]
        report, unit = reports.get(column.name), f" ({column.unit})" * bool(column.unit)
        tracks.append(
            Track(
                title=", ".join([(column.name or "the data") + unit, *places]),
                caption=_caption(report),
                kind=report.kind if report else "number",
                levels=column.levels,
                observed=own["data"],
                fills=np.where(np.isnan(own["data"]), own["result"], np.nan),
                standard_errors=own.get("uncertainty"),
                is_outlier=own["outlier_mask"] > 0,
                is_logarithmic=bool(report and report.is_logarithmic),
                bounds=(report.low, report.high) if report else (None, None),
            )
        )
    name, not_shown = problem.axes.names.get(rows.axis, "row"), len(set(chosen) - set(shown))
    units = _units(table, span, is_filled[..., shown]) if problem.schema.is_panel else {}
    name = " ".join(problem.schema.roles["time"]) or "row" if units else name
    times, not_shown = None if times is None else times[span], 0 if choice.columns else not_shown
    return Tracks(tracks, times, name, not_shown, units)


def _by_row(table: Table, written: dict[str, Source], result: dict[str, Any]) -> dict[str, Array]:
    """The data and the run's files, by role: rows in time order first, and columns last."""
    given = {role: source.load().astype(float) for role, source in written.items()}
    if "outlier_mask" not in given:
        given["outlier_mask"] = np.zeros(table.given.shape)
        for place in result.get("worst_outliers") or ():
            given["outlier_mask"][tuple(place)] = 1
    arrays = {"data": table.values}
    for role, each in given.items():
        arrays[role] = table.arranged(each)
    return {role: np.moveaxis(each, table.row_axis, 0) for role, each in arrays.items()}


def _caption(report: ColumnReport | None) -> str:
    if not (report and report.filled):
        return ""
    ours, plain = (error_text(report.kind, e) for e in (report.holdout_rmse, report.baseline_rmse))
    return f"{report.filled:,} filled; typical error {ours}, plain fill {plain}"


def _units(table: Table, span: Array | slice, is_filled: Array) -> dict[str, Array]:
    """Those with the most fills. `is_filled` is the rows of `span` × the columns that are shown."""
    schema, columns = table.given.schema, table.columns
    assert schema.groups
    codes = table.rows.onto_grid(schema.groups.codes[0], 0)[span]
    counts, units = np.bincount(codes, is_filled.sum(axis=1)), {}
    keys = {c.number: columns.keys[c.number] for c in columns.labels if c.number in columns.keys}
    keys |= {c.number: table.as_given(table.values)[:, n] for n, c in enumerate(columns.each)}
    naming = [c for c in (*columns.labels, *columns.each) if c.name in schema.roles["unit"]]
    for code in np.argsort(-counts, kind="stable")[:_MOST_UNITS]:
        row, words = int(np.argmax(schema.groups.codes[0] == code)), []
        for each in (each for each in naming if each.number in keys):
            texts, value = columns.text_keys.get(each.number, each.levels), keys[each.number][row]
            words.append(texts[int(value)] if texts else f"{each.name} {value:.15g}")
        units[" ".join(words) or f"row {row + 1}"] = np.flatnonzero(codes == code)
    return {name: rows for name, rows in units.items() if len(rows)}


def _times(table: Table, dimension: Dimension) -> Array | None:
    if (schema := table.given.schema).is_panel and schema.stamps is not None:
        return table.rows.onto_grid(schema.stamps, schema.stamps[0])
    if table.rows.stamps is not None:
        return table.rows.stamps
    if not table.given.schema.is_series and is_tensor(table.given.shape):
        return None
    return times_along(dimension, table.rows.count)


def times_along(dimension: Dimension, count: int) -> Array:
    """Return its dates or its numbers, or else count its steps."""
    if dimension.values is None or dimension.values.dtype == object:
        return np.arange(count)
    seconds = as_seconds(dimension, "proleptic_gregorian")
    return dimension.values if seconds is None else seconds.astype("M8[s]")


def _span(times: Array | None, choice: Choice) -> Array | slice:
    if not (choice.start or choice.end):
        return slice(None)
    if times is None:
        raise OptionError(
            "--from and --to are for a series, and these rows have no order. Drop them."
        )
    is_inside, is_dated = np.ones(len(times), bool), times.dtype.kind == "M"
    for text, compare in ((choice.start, np.greater_equal), (choice.end, np.less_equal)):
        try:
            if text:  # in the bound's own unit, so that --to with a day takes all of that day
                bound = np.array(text, "M8" if is_dated else float)
                is_inside &= compare(times.astype(bound.dtype), bound)
        except ValueError:
            form = "a date such as 2024-06-01 or 2024-06-01T12:00" if is_dated else "a number"
            raise OptionError(f"--from and --to take {form} here, not {text!r}.") from None
    if not is_inside.any():
        raise OptionError(
            f"--from and --to leave no row. The series runs from {times[0]} to {times[-1]}."
        )
    return is_inside
