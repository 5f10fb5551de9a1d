"""The role of each axis. An option beats the file, and the file beats a guess."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from tmac_cli.core.axes import Axes
from tmac_cli.core.columns import listed
from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.core.options import Options
from tmac_cli.core.parsing import flag
from tmac_cli.core.problem import Problem
from tmac_cli.core.schema import Groups, Schema, table_axis
from tmac_cli.core.sources import BLOCK_ENTRIES, Shape, block_ranges, is_tensor
from tmac_cli.errors import OptionError
from tmac_cli.inference.order import ORDERED, is_named_like_time, roughness_of
from tmac_cli.inference.tables import of_wide_table

_SPACE_NAMES = {"lat", "lon", "latitude", "longitude", "x", "y"}


def with_roles(problem: Problem, options: Options, diagnostics: Diagnostics) -> Problem:
    """The problem with its schema, which has no quantities yet."""
    columns = problem.columns
    if problem.coordinates:
        schema = _of_list(problem, options)
    elif columns and columns.is_wide:
        schema = of_wide_table(problem, options, diagnostics)
    else:
        schema = _of_axes(problem, options, diagnostics)
    roles = {role: schema.roles.get(role, []) for role in ("time", "unit", "space", "variable")}
    schema = replace(schema, roles=roles, variable=columns.axis if columns else None)
    return replace(problem, schema=schema)


def _of_list(problem: Problem, options: Options) -> Schema:
    names = ("time", "unit", "wrap", "fold", "max_gap", "inside_only", "save_model")
    given = [flag(name) for name in names if getattr(options, name) != getattr(Options, name)]
    if isinstance(options.standardize, int):
        given.append("--standardize AXIS")
    if given:
        raise OptionError(
            f"{given[0]} needs the whole grid, and this is a list of entries. Drop it."
        )
    assert problem.coordinates
    groups = Groups(list(problem.coordinates.solved.index), np.arange(problem.shape[0]))
    return Schema(rows=0, unordered=(0,), groups=groups)


def _of_axes(problem: Problem, options: Options, diagnostics: Diagnostics) -> Schema:
    axes, shape, columns = problem.axes, problem.shape, problem.columns
    variable = columns.axis if columns else None
    units = tuple(_axis(problem, "unit", each) for each in _listed(options.unit))
    time = next((_axis(problem, "time", each) for each in _listed(options.time)), None)
    if time in units:
        raise OptionError("--time and --unit name the same axis. Give each its own.")
    mapped = {n for n, each in axes.each.items() if each.declared == "space"}
    mapped |= {n for n, name in axes.names.items() if name.lower() in _SPACE_NAMES}
    stations = tuple(n for n, each in axes.each.items() if each.places and n != time)
    mapped |= {*stations}
    space = tuple(n for n in range(len(shape)) if n in mapped and n not in (time, *units))
    free = [n for n in range(len(shape)) if shape[n] > 1 and n not in (variable, *units, *space)]
    if options.time is None:
        time = _time_in_file(axes, free, shape)
    rows = None if problem.data.dtype.kind == "c" else table_axis(shape)
    rows = None if rows in space and len(space) > 1 else rows  # a strip of a map is no table
    if stations and time is not None:  # however many the stations, each is a series
        rows = time if rows is not None else None
    if columns and columns.row_axis is not None:
        rows = columns.row_axis if time is None else time
    needs_time = options.max_gap is not None or options.inside_only
    if needs_time and options.time is None and time is None:
        time = _guessed_time(problem, options, rows, free, diagnostics)
    records = (rows,) if options.time == "none" and rows is not None else ()
    is_table = bool(columns and columns.labels)

    def shown(chosen: Iterable[int | None]) -> list[Any]:
        return [axes.names.get(n, n) if is_table else n for n in chosen if n is not None]

    named = {"time": [time], "unit": units, "space": space, "variable": [variable]}
    return Schema(
        rows=rows,
        time=time,
        space=space,
        unordered=(*units, *records, *stations),
        wrapped=_wrapped(problem, options, diagnostics),
        roles={role: shown(chosen) for role, chosen in named.items()},
    )


def _listed(given: str | None) -> list[str]:
    return [] if given in (None, "none") else [each.strip() for each in str(given).split(",")]


def _axis(problem: Problem, option: str, given: str) -> int:
    """By its name, or by its number."""
    known = {str(n): n for n in range(len(problem.shape))}
    known |= {name: n for n, name in problem.axes.names.items()}
    if given not in known:
        raise OptionError(
            f"{flag(option)} finds no axis {given!r}. Give one of {listed([*known], 12)}."
        )
    return known[given]


def _time_in_file(axes: Axes, free: list[int], shape: Shape) -> int | None:
    """The longest axis that has dates, or else the longest that is named like a time."""
    dated = [n for n in free if axes[n].declared == "time" or axes[n].in_seconds() is not None]
    named = [n for n in free if is_named_like_time(axes[n].name)]
    return max(dated or named, key=shape.__getitem__, default=None)


def _guessed_time(
    problem: Problem, options: Options, rows: int | None, free: list[int], diagnostics: Diagnostics
) -> int | None:
    """For the options that count along time: a table's rows, or the only axis that is ordered."""
    time = rows
    if time is None:
        values, observed = problem.read(problem.data.axis or 0, 0, _preview_length(problem))
        known = np.where(observed, values.real, np.nan)
        ordered = [n for n in free if (roughness_of(known, n) or 1) < ORDERED]
        time = ordered[0] if len(ordered) == 1 and len(free) > 2 else None
    if time is None and options.max_gap is not None:
        time = max(free or [0], key=problem.shape.__getitem__)
    if time is not None and is_tensor(problem.shape):
        diagnostics.note(
            "role",
            f"Nothing marks the time, so gaps are measured along {problem.axes.name(time)}. "
            "--time AXIS chooses another.",
        )
    return time


def _preview_length(problem: Problem) -> int:
    return block_ranges(problem.shape, problem.data.axis or 0, entries=8 * BLOCK_ENTRIES)[0][1]


def _wrapped(problem: Problem, options: Options, diagnostics: Diagnostics) -> tuple[int, ...]:
    if options.wrap is not None:
        told = [_axis(problem, "wrap", each) for each in _listed(options.wrap)]
        variable = problem.columns.axis if problem.columns else None
        if variable in told:
            text = f"--wrap does nothing along axis {variable}, whose slices are the columns."
            diagnostics.warn("idle-option", text)
        return tuple(n for n in told if n != variable)
    axes = problem.axes
    for axis, each in axes.each.items():
        degrees = each.coordinates
        is_longitude = each.unit.lower() in ("degrees_east", "degree_east")
        is_longitude |= each.name.lower() in ("lon", "longitude")
        if (
            is_longitude
            and degrees is not None
            and len(degrees) > 3
            and degrees.dtype.kind in "iuf"
        ):
            step = 360 / len(degrees)
            if np.allclose(np.abs(np.diff(degrees.astype(float))), step, rtol=0.01):
                diagnostics.note(
                    "role",
                    f"Took {axes.name(axis)} as periodic, since it goes all the way round. "
                    "--wrap none turns that off.",
                )
                return (axis,)
    return ()
