"""Several variables of one file, or one variable of several files, as one tensor."""

from dataclasses import replace
from fnmatch import fnmatchcase
from itertools import combinations
from pathlib import Path

import numpy as np

from tmac_cli.core.columns import Column, Columns
from tmac_cli.core.sizes import format_shape
from tmac_cli.errors import InputError
from tmac_cli.formats.alignment import disagreement
from tmac_cli.formats.base.catalog import Catalog
from tmac_cli.formats.base.packing import Packing
from tmac_cli.formats.base.variable import Dimension, Standing, Variable

Parts = list[tuple[Path, Variable]]


def matching(catalog: Catalog, patterns: str) -> list[Variable]:
    """What names and globs with commas mean; nothing, if one of them means nothing."""
    found: dict[str, Variable] = {}
    readable = [v for v in catalog.variables if v.open and v.standing > Standing.NAMED_ONLY]
    for pattern in map(str.strip, patterns.split(",")):
        named = catalog.search(pattern)
        if not (own := [named] if named else [v for v in readable if fnmatchcase(v.name, pattern)]):
            return []
        found |= {each.name: each for each in own}
    return list(found.values())


def of_variables(path: Path, variables: list[Variable]) -> Variable:
    """They become the columns, along a new last axis."""
    widest = max(variables, key=lambda each: len(each.shape))
    parts = [(path, _repeated(each, widest)) for each in variables]
    names = [each.name for each in variables]
    whole = [each for each in parts if each[1].axes_in_stack is None]
    remedy = "Give --var variables that share their dimensions."
    _refuse_unlike(whole, [each.name for _, each in whole], remedy)
    dimensions, axis = _dimensions(widest), len(widest.shape)
    each = [_column(variable, number) for number, variable in enumerate(variables)]
    columns = Columns(axis, each, 0 if axis == 1 else None)
    across = Dimension("variable", np.array(names, object), {}, names)
    stack = _stack(parts, axis, [*dimensions, across])
    return replace(stack, name=",".join(names), columns=lambda: columns)


def _repeated(variable: Variable, widest: Variable) -> Variable:
    """With its place among the axes of the widest, if it lacks some, as a height lacks the time."""
    if not 0 < len(variable.shape) < len(widest.shape):
        return variable
    own, all_of = _dimensions(variable), _dimensions(widest)
    ways = [
        axes
        for axes in combinations(range(len(widest.shape)), len(variable.shape))
        if tuple(widest.shape[n] for n in axes) == variable.shape
        and all(each.name == all_of[n].name for each, n in zip(own, axes, strict=True))
    ]
    return replace(variable, axes_in_stack=ways[0]) if len(ways) == 1 else variable


def of_files(parts: Parts) -> Variable:
    """Along a new first axis."""
    first, names = parts[0][1], [path.name for path, _ in parts]
    _refuse_unlike(parts, [str(path) for path, _ in parts], "Give files of one shape and grid.")
    if first.parts:
        raise InputError("Several files take one variable each. Give --var one name.")
    if columns := first.columns():
        axis, rows = (None if n is None else n + 1 for n in (columns.axis, columns.row_axis))
        columns = replace(columns, axis=axis, row_axis=rows, texts={}, keys={}, is_wide=False)
    across = Dimension("file", np.array(names, object), {}, names)
    return replace(
        _stack(parts, 0, [across, *_dimensions(first)]),
        name=first.name,
        attributes={k: v for k, v in first.attributes.items() if k == "units"},
        columns=lambda: columns,
        holds_classes=first.is_categorical,
    )


def _stack(parts: Parts, axis: int, dimensions: list[Dimension]) -> Variable:
    first = next(each for _, each in parts if each.axes_in_stack is None)
    return Variable(
        "",
        (*first.shape[:axis], len(parts), *first.shape[axis:]),
        np.result_type(*(each.type for _, each in parts)).name,
        dimensions=dimensions.copy,
        grid=first.grid,
        parts=tuple(parts),
        stacked_along=axis,
        warnings=tuple(warning for _, each in parts for warning in each.warnings),
    )


def _dimensions(variable: Variable) -> list[Dimension]:
    """An axis of length 1 may be each file's own date, which the stack does not share."""
    named = variable.dimensions() or [Dimension("")] * len(variable.shape)
    return [d if n > 1 else Dimension(d.name) for d, n in zip(named, variable.shape, strict=True)]


def _column(variable: Variable, number: int) -> Column:
    attributes, dtype = variable.attributes, np.dtype(variable.type)
    packing = Packing.of(dtype, attributes, variable.name)
    is_flags = dtype.kind == "b" or variable.is_categorical
    kind, unit = "category" if is_flags else None, str(attributes.get("units", ""))
    valid = packing.valid_range if packing else None
    return Column(variable.name, number, kind, unit=unit, valid_range=valid)


def _refuse_unlike(parts: Parts, names: list[str], remedy: str) -> None:
    first = parts[0][1]
    dimensions, columns = _dimensions(first), first.columns()
    for name, (path, other) in zip(names[1:], parts[1:], strict=True):
        fault, own = None, other.columns()
        if other.shape != first.shape:
            fault = f"shape, {format_shape(other.shape)} against {format_shape(first.shape)}"
        elif first.grid and not (other.grid and first.grid.agrees_with(other.grid)):
            fault = first.grid.name
        elif (columns and columns.each) != (own and own.each):
            fault = "columns"
        elif path != parts[0][0] and _units(other) != _units(first):
            fault = "units"
        if fault := fault or disagreement(_dimensions(other), dimensions):
            raise InputError(f"{name} differs from {names[0]} in its {fault}. {remedy}")


def _units(variable: Variable) -> str:
    return str(variable.attributes.get("units"))
