"""The CF conventions of NetCDF and HDF5 files: which attributes describe, and which refer."""

import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.formats.base.variable import Dimension, Standing, Variable

RANGE_ATTRIBUTES = ("valid_range", "valid_min", "valid_max")
NO_DATA = "no-data value"
"""Stands among the attributes for a GeoTIFF's mark for a gap."""
MARKER_ATTRIBUTES = ("_FillValue", "missing_value", NO_DATA)
PACKING = (*MARKER_ATTRIBUTES, *RANGE_ATTRIBUTES, "scale_factor", "add_offset", "_Unsigned")
PLACING = ("coordinates", "bounds", "climatology", "grid_mapping", "cell_measures", "formula_terms")
"""They name the variables that say where the values lie."""
_REFERENCES = (*PLACING, "ancillary_variables")
_NOT_DESCRIPTIVE = {*PACKING, *_REFERENCES, "actual_range", "CLASS", "NAME"}


def plain_attribute(value: Any) -> Any:
    """Text as `str`, and anything else as an array."""
    if isinstance(value, bytes | str):
        encoded = value if isinstance(value, bytes) else value.encode("utf-8", "surrogateescape")
        return encoded.decode("utf-8", "replace")
    array = np.array(value)
    if array.dtype.kind in "SOU":
        return " ".join(map(plain_attribute, array.reshape(-1).tolist()))
    return array


def descriptive(attributes: dict[str, Any]) -> dict[str, Any]:
    """The attributes that still hold for the completed tensor, in a file of its own."""
    public = {k: v for k, v in attributes.items() if not k.startswith(("_", "DIMENSION_"))}
    return {key: value for key, value in public.items() if key not in _NOT_DESCRIPTIVE}


def scaled(values: Array, attributes: dict[str, Any]) -> Array:
    """A coordinate in physical units. It has no gaps, so a stale range is not held against it."""
    scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
    is_packed = "scale_factor" in attributes or "add_offset" in attributes
    if not is_packed or any(isinstance(x, str) or np.size(x) != 1 for x in (scale, offset)):
        return values
    return values * float(np.ravel(scale)[0]) + float(np.ravel(offset)[0])


def as_seconds(dimension: Dimension, calendar: str | None = None) -> Array | None:
    """Since 1970 in UTC, if they are times. They are counted in their own calendar, or this one."""
    values, units = np.asarray(dimension.values), str(dimension.attributes.get("units"))
    if values.dtype.kind == "M":
        return (values - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    if " since " not in units.lower() or values.dtype.kind not in "iuf":
        return None
    import cftime

    calendar = calendar or str(dimension.attributes.get("calendar", "standard")).lower()
    with suppress(ValueError, OverflowError, TypeError), warnings.catch_warnings(action="ignore"):
        origin, later = cftime.num2date([0, 1], units, calendar)
        start = cftime.date2num(origin, "seconds since 1970-01-01", calendar)
        return values * (later - origin).total_seconds() + float(start)
    return None


def calendar_of(dimension: Dimension) -> str:
    """One name for those that count the days of modern dates alike."""
    name = str(dimension.attributes.get("calendar", "standard")).lower()
    same = {
        "gregorian": "standard",
        "proleptic_gregorian": "standard",
        "365_day": "noleap",
        "366_day": "all_leap",
    }
    return same.get(name, name)


def storable(dimension: Dimension) -> tuple[Array, dict[str, Any]]:
    """A coordinate and its attributes, with dates as numbers."""
    values = np.asarray(dimension.values)
    if values.dtype.kind != "M":
        return values, dimension.attributes
    return np.asarray(as_seconds(dimension)), {"units": "seconds since 1970-01-01"}


def names_in(attributes: dict[str, Any], keys: tuple[str, ...]) -> set[str]:
    """The last parts of the names of the variables that these attributes refer to."""
    words = (word for key in keys for word in str(attributes.get(key, "")).split())
    return {word.rstrip(":").split("/")[-1] for word in words}


def mark_coordinates(variables: list[Variable]) -> list[Variable]:
    """Mark what others name as their coordinates, bounds or flags."""
    named = set[str]().union(*(names_in(each.attributes, _REFERENCES) for each in variables))
    return [
        replace(each, standing=Standing.NAMED_ONLY)
        if each.name.split("/")[-1] in named and each.standing == Standing.PLAIN
        else each
        for each in variables
    ]


def marks_gaps(fill_value: Any) -> bool:
    """Whether what unwritten storage holds is plainly no data. 0 or 1 may well be data."""
    return abs(float(fill_value)) >= 999
