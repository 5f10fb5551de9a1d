"""From the arrays that Python callers give to a `Problem`, as `inputs.py` does for files."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tmac_cli.core import parsing
from tmac_cli.core.masks import as_mask, fit_shape
from tmac_cli.core.parsing import markers
from tmac_cli.core.problem import Problem, check_tensor
from tmac_cli.core.sources import EXACT_INTEGERS, InMemory, Source
from tmac_cli.errors import InputError, OptionError
from tmac_cli.formats.base.conventions import MARKER_ATTRIBUTES
from tmac_cli.formats.base.request import Request
from tmac_cli.formats.base.variable import axes_of, declared_unit, declares_classes
from tmac_cli.formats.coordinates import sheet_of
from tmac_cli.formats.labelled import ListOfEntries, Unlabelled, is_a
from tmac_cli.formats.opening import read_catalog
from tmac_cli.formats.tables.sheet import Sheet


def labels_of(
    array: Any,
    missing_value: tuple[float | str, ...],
    kind: tuple[str, ...] | dict[str, str] | None,
    add_rows: bool,
) -> Unlabelled:
    if is_a(array, "pandas", "DataFrame") or is_a(array, "pandas", "Series"):
        from tmac_cli.formats.frames import Frame

        request = Request(Path(), missing_value=missing_value, add_rows=add_rows)
        is_known = isinstance(kind, dict)
        return Frame(array, replace(request, **{"model_kinds" if is_known else "kind": kind or ()}))  # type: ignore[arg-type]
    if add_rows:
        raise OptionError("add_rows is for a DataFrame with times. Drop it.")
    return Unlabelled.of(array)


def array_problem(
    labels: Unlabelled,
    mask: ArrayLike | None,
    invert_mask: bool,
    fill_region: ArrayLike | None,
    invert_fill_region: bool,
    truth: ArrayLike | None,
    missing_value: tuple[float | str, ...],
    column_axis: int | str | None,
) -> Problem:
    data = _source(labels.data(), "The array", np.nan)
    check_tensor(data.shape, "The array")
    if invert_mask and mask is None:
        raise OptionError("invert_mask needs a mask. Give one, or drop it.")
    if invert_fill_region and fill_region is None:
        raise OptionError("invert_fill_region needs a fill_region. Give one, or drop it.")

    def optional(values: ArrayLike | None, label: str, invert: bool) -> Source | None:
        if values is None:
            return None
        source = _source(labels.values(values, label), label, invert)
        return as_mask(source, data.shape, label, invert)

    label = "The truth"
    known = None if truth is None else _source(labels.values(truth, label), label, np.nan)
    declared = [labels.attributes[key] for key in MARKER_ATTRIBUTES if key in labels.attributes]
    problem = Problem(
        data=data,
        mask=optional(mask, "The mask", invert_mask),
        region=optional(fill_region, "The fill region", invert_fill_region),
        truth=known and fit_shape(known, data.shape, "The truth"),
        valid_range=labels.valid_range(),
        axes=axes_of(labels.dimensions),
        name=labels.name,
        unit=declared_unit(labels.attributes),
        columns=labels.columns(),
    )
    if isinstance(labels, ListOfEntries):
        problem = replace(problem, coordinates=labels.coordinates, region=labels.region)
    is_table = problem.columns is not None
    kind = "category" if declares_classes(labels.attributes) else None
    problem = problem.with_columns_along(column_axis, kind)
    return problem.with_markers((*missing_value, *markers(declared)), is_table)


def _source(values: ArrayLike, label: str, for_masked: Any) -> Source:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{label} is not a rectangular array ({error}). Pad it.") from error
    if array.dtype.kind not in "biufc":
        raise InputError(f"{label} has type {array.dtype}. Convert it to numbers.")
    if np.ma.is_masked(values):
        masked = np.ma.asarray(values).mask
        if array.dtype.kind in "iu" and (abs(array[~masked] + 0.0) >= EXACT_INTEGERS).any():
            raise InputError(
                f"{label} holds integers beyond 2^53, which NaN cannot stand among. Give its "
                ".data, with mask=~its.mask and dtype=its.dtype."
            )
        array = np.where(masked, for_masked, array)
    return InMemory(array)


def table_of_places(coords: Any) -> str | Sheet | None:
    """Return `complete()`'s coords as a table, unless it names the input's own or is `none`."""
    if is_a(coords, "pandas", "DataFrame"):
        from tmac_cli.formats.frames import Frame

        return Frame(coords, Request(Path())).sheet
    if isinstance(coords, np.ndarray | dict):
        raise OptionError("coords takes a DataFrame, a file or names. Convert it to a DataFrame.")
    text = coords and parsing.names("coords", str(coords) if isinstance(coords, Path) else coords)
    path = Request(Path(), coords=text).table_of_places
    return sheet_of(read_catalog(path)) if path else text
