"""Matching new data to a saved model: columns by name, and other axes by their labels."""

from dataclasses import replace
from typing import Any

import numpy as np

from tmac_cli.core.columns import Column, Columns, listed
from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.core.kinds import Label
from tmac_cli.core.problem import Problem
from tmac_cli.core.schema import Quantity
from tmac_cli.core.sizes import format_shape
from tmac_cli.core.sources import Array
from tmac_cli.errors import InputError
from tmac_cli.pipeline.saved import Learned
from tmac_cli.result import ColumnReport
from tmac_cli.transforms.columns import ColumnCoding
from tmac_cli.transforms.encoding import Encoding
from tmac_cli.transforms.table import Table


def with_columns_of(model: Learned, problem: Problem, diagnostics: Diagnostics) -> Problem:
    """Return the problem with its columns along the model's axis, if its shape suits the model."""
    names, own = model.axis_names or {}, problem.axes.names
    if any(own.get(n, name) != name and name in own.values() for n, name in names.items()):
        raise InputError(
            f"The data has the axes {', '.join(own.values())}, and the model "
            f"{', '.join(names.values())}. "
            "Put the axes, or --keys, in the model's order."
        )
    columns, axis = problem.columns, model.column_axis
    is_named = bool(columns and columns.are_named and model.are_named)
    free = {model.axis, axis if is_named else None}
    pairs = enumerate(zip(problem.shape, model.shape, strict=False))
    fixed = (new != old for n, (new, old) in pairs if n not in free)
    if len(problem.shape) != len(model.shape) or any(fixed):
        wanted = ["N" if n == model.axis else str(length) for n, length in enumerate(model.shape)]
        raise InputError(
            f"The data is {format_shape(problem.shape)}, and the model takes {'×'.join(wanted)}. "
            "Give it data of that shape, or fit another model."
        )
    if model.name and problem.name and model.name != problem.name and not model.are_named:
        text = (
            f"The model was fitted on {model.name}, and this is {problem.name}. Check that it "
            "is the same quantity."
        )
        diagnostics.warn("model-mismatch", text)
    if not model.are_named:
        return replace(problem, columns=None).with_columns_along(axis)
    if not (columns and is_named):  # an array's columns go by their order
        each = [q.column for q in model.quantities[: model.shape[axis or 0]]]
        return replace(problem, columns=Columns(axis, each, model.axis))
    if axis is not None and columns.axis != axis:  # a long table took another key for its columns
        each = [Column(problem.axes[axis].label(n), n) for n in range(problem.shape[axis])]
        return replace(problem, columns=replace(columns, axis=axis, each=each))
    return problem


def places_in(model: Learned, problem: Problem, diagnostics: Diagnostics) -> dict[int, Array]:
    """Return, by axis, where the model's slices lie in the new data, if not in their own places."""
    axes, places = problem.axes, dict(model.turns or {})
    pairs: dict[int, Any] = {n: (at, axes[n].labels) for n, at in (model.labels or {}).items()}
    pairs |= {n: (old, axes[n].coordinates) for n, old in (model.coordinates or {}).items()}
    for axis, (old, new) in pairs.items():
        if new is None or np.asarray(new).dtype.kind == "M":
            continue
        if isinstance(old, np.ndarray):  # one file may hold them in single precision
            old, new = (np.asarray(each, np.float32).tolist() for each in (old, new))
        found = {label: at for at, label in enumerate(new)}
        if len(found) < len(new) or found.keys() != set(old):
            diagnostics.warn(
                "model-mismatch",
                *[
                    f"The model was fitted on other coordinates along {axes.name(axis)}, and was "
                    "applied by position. Fit a new model if this is another grid."
                ]
                * (list(new) != old),
            )
        else:
            places[axis] = np.array([found[label] for label in old])
    return {axis: own for axis, own in places.items() if (np.diff(own) != 1).any()}


def coding_of(
    model: Learned, problem: Problem, diagnostics: Diagnostics
) -> tuple[ColumnCoding, Array]:
    """Encode each new column as the model's column of its name was.

    Also return the place of each of the model's encoded columns among those of the new data.
    """
    table = Table.of(problem)
    columns = table.columns
    quantities = [Quantity(column, Label(), is_filled=False) for column in columns.each]
    inside = {column.name: n for n, column in enumerate(columns.each)}
    outside, order, texts, lacking = {each.name: each for each in columns.labels}, [], [], []
    is_by_order = not model.are_named or len(inside) < len(columns.each)
    if (
        not model.are_named
        and model.column_axis is not None
        and problem.axes[model.column_axis].labels
    ):
        is_by_order = inside.keys() != {each.column.name for each in model.quantities}
    for number, old in enumerate(model.quantities):
        name = old.column.name
        at = number if is_by_order else inside.get(name)
        if not old.width:
            continue
        if at is not None and at < len(columns.each):
            quantities[at] = old.renamed(columns.each[at])
        elif name in outside and not old.is_filled:
            at, column = len(quantities), outside[name]
            quantities.append(old.renamed(column))
            texts.append(columns.texts.get(column.number, np.full(problem.shape[0], np.nan)))
        else:
            lacking.append(name)
            continue
        order.append(at)
    if lacking:
        raise InputError(
            f"The data lacks the model's columns {listed(lacking, 20)}. Add them, even if "
            "empty, or fit a model without them."
        )
    known = {each.column.name for each in model.quantities}
    extra = [c.name for c in columns.each if c.name not in known and c.kind != Label.name]
    if extra and not is_by_order:
        text = f"The model does not know {listed(extra)}, which passes through unfilled."
        diagnostics.note("unknown-column", text)
    table = table.with_texts(texts)
    encoding = Encoding(quantities)
    places = np.concatenate([np.r_[encoding.parts[n]] for n in order])
    return ColumnCoding(table, encoding), places


def with_errors_of(model: Learned, columns: list[ColumnReport]) -> list[ColumnReport]:
    """Return the columns with the fit's errors, for data that is too small to measure its own."""
    old = {each.name: each for each in model.columns}
    pairs = ((each, old.get(each.name, each)) for each in columns)
    return [
        replace(new, holdout_rmse=fit.holdout_rmse, baseline_rmse=fit.baseline_rmse)
        for new, fit in pairs
    ]
