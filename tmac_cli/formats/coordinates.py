"""Where the stations are: from the input's own coordinates, or from a table of places."""

from dataclasses import replace

import numpy as np

from tmac_cli.core.axes import Axis
from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.core.parsing import is_numeral
from tmac_cli.core.places import Attached, Places, role_of
from tmac_cli.core.problem import Problem
from tmac_cli.core.sizes import format_shape
from tmac_cli.errors import InputError, OptionError
from tmac_cli.formats.base.catalog import Catalog
from tmac_cli.formats.base.variable import Dimension
from tmac_cli.formats.tables.sheet import Sheet


def with_places(
    problem: Problem,
    dimensions: list[Dimension],
    coords: str | Sheet | None,
    diagnostics: Diagnostics,
) -> Problem:
    """Return the problem with places on one of its axes, if any are known.

    `coords` is a table of places, the names of the input's own coordinates, or `none`.
    """
    if coords == "none" or (problem.coordinates and coords is None):
        return problem
    if problem.coordinates:
        raise OptionError("--coords needs the whole grid, and this is a list of entries. Drop it.")
    if isinstance(coords, Sheet):
        found: tuple[int, Places] | None = _from_table(problem, coords)
    else:
        found = _own(problem, dimensions, coords)
    if not found:
        return problem
    axis, places = found
    places.check()
    name, is_lacking = problem.axes.name(axis), np.isnan(places.east + places.north)
    diagnostics.note(
        "coordinates",
        f"Took {', '.join(places.names)} as the places along {name}, for kriging. --coords none "
        "turns that off.",
    )
    if is_lacking.any():
        lacking = problem.axes.slices(axis, np.flatnonzero(is_lacking))
        diagnostics.warn(
            "no-place", f"No place is given for {lacking}, which is filled without one."
        )
    return replace(
        problem, axes=problem.axes.having({axis: replace(problem.axes[axis], places=places)})
    )


def _own(
    problem: Problem, dimensions: list[Dimension], names: str | None
) -> tuple[int, Places] | None:
    by_axis = {n: each.attached for n, each in enumerate(dimensions) if len(each.attached) > 1}
    if problem.columns and problem.columns.is_wide:
        by_axis = {0: _of_records(problem, names is not None)}
    wanted = [each.strip() for each in names.split(",")] if names else []
    for axis, attached in by_axis.items():
        if wanted and len(wanted) in (2, 3) and attached.keys() >= {*wanted}:
            own = {name: attached[name] for name in wanted}
            # Under names that say nothing, they are x, y and the height, in that order.
            in_order = zip(own.items(), ("x", "y", "height"), strict=False)
            attached = (
                own if Places.among(own) else {n: Attached(r, a.values) for (n, a), r in in_order}
            )
        elif wanted:
            continue
        if (places := Places.among(attached)) and problem.shape[axis] > 2:
            is_spread = 2 * len(np.unique(places.east + 1j * places.north)) > len(places.east)
            # Rows that share their places are a panel, and are no sample of a surface.
            if wanted or is_spread:
                return axis, places
    if wanted:
        raise OptionError(
            f"--coords {names} is no file, and does not name two or three coordinates of the input "
            "that have one value for each station, or no gap in a table's rows. Give those, a "
            "table of places, or none."
        )
    return None


def _of_records(problem: Problem, is_named: bool) -> dict[str, Attached]:
    """The columns that may place a wide table's rows. Those that have gaps are to be filled."""
    columns = problem.columns
    assert columns
    wanted = {n: each for n, each in enumerate(columns.each) if is_named or role_of(each.name)}
    values = problem.load().real if len(wanted) > 1 or is_named else None
    found = {each.name: values[:, n] for n, each in wanted.items() if values is not None}
    numbers = columns.keys.keys() - columns.text_keys
    found |= {
        each.name: columns.keys[each.number] for each in columns.labels if each.number in numbers
    }
    return {
        name: Attached(role_of(name), own) for name, own in found.items() if not np.isnan(own).any()
    }


def _from_table(problem: Problem, sheet: Sheet) -> tuple[int, Places]:
    roles = {n: role_of(sheet.names[n]) for n in range(sheet.width)}
    places = Places.among(
        {sheet.names[n]: Attached(role, sheet.values(n)) for n, role in roles.items() if role}
    )
    if not places:
        raise InputError(
            f"--coords finds no coordinates in {sheet.path}. Name them lat and lon, or x and y."
        )
    others = [n for n, role in roles.items() if not role]
    matches = [
        (sum(at >= 0 for at in rows), axis, column, rows)
        for axis in range(len(problem.shape))
        if (labels := _labels_of(problem.axes[axis]))
        for column in others
        if (rows := _rows_of(labels, sheet, column))
    ]
    count, axis, column, rows = max(matches, default=(0, 0, 0, []))
    if 2 * count > min(len(rows), sheet.count):
        _refuse_twins(sheet, column)
        return axis, places.taken(np.array(rows))
    fitting = [n for n, length in enumerate(problem.shape) if length == sheet.count]
    has_labels = any(n not in sheet.numbers for n in others)
    if len(fitting) == 1 and not (has_labels and _labels_of(problem.axes[fitting[0]])):
        return fitting[0], places
    cause = "none of the data's axes has its labels"
    if len(fitting) != 1:
        axes = "several axes" if fitting else "no axis"
        cause = f"its {sheet.count:,} rows fit {axes} of {format_shape(problem.shape)}"
    raise InputError(
        f"{sheet.path} cannot be matched to the data: {cause}. Give it a row for each station, "
        "with a column of the labels that the data has."
    )


def _labels_of(axis: Axis) -> list[str]:
    if axis.labels is not None:
        return [_plain(each) for each in axis.labels]
    is_numbered = axis.coordinates is not None and axis.coordinates.dtype.kind in "iuf"
    return (
        [_plain(str(each)) for each in np.asarray(axis.coordinates).tolist()] if is_numbered else []
    )


def _rows_of(labels: list[str], sheet: Sheet, column: int) -> list[int]:
    """For each label, its row in the table; -1 if it has none."""
    rows = {_plain(text): row for row, text in enumerate(sheet.words(column).texts.tolist())}
    return [rows.get(label, -1) for label in labels]


def _plain(label: str) -> str:
    """An id is the same as 7, 7.0 and 007."""
    return repr(float(label)) if is_numeral(label) and len(label) < 16 else label


def _refuse_twins(sheet: Sheet, column: int) -> None:
    words = sheet.words(column)
    if len(words.distinct) < sheet.count:
        row = int(np.flatnonzero(words.codes == np.bincount(words.codes).argmax())[1])
        raise sheet.error(row, column, "which is listed twice. Keep one row for each station.")


def sheet_of(catalog: Catalog) -> Sheet:
    """Return the table of places that a file holds."""
    if not catalog.format.is_table:
        raise InputError(f"--coords takes a table, and {catalog.path} is none. Save it as CSV.")
    return catalog.variables[0].origin.sheet
