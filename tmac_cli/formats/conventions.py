"""The CF conventions of NetCDF and HDF5 files: fill values, packing and coordinates."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tmac_cli.core.sources import Array, Mapped, Source
from tmac_cli.errors import InputError
from tmac_cli.formats.variable import Variable

_PACKING = (
    *("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max"),
    *("scale_factor", "add_offset", "_Unsigned"),
)
_REFERENCES = ("coordinates", "bounds", "climatology", "grid_mapping", "ancillary_variables")
_NOT_DESCRIPTIVE = {*_PACKING, *_REFERENCES, "actual_range", "cell_measures", "CLASS", "NAME"}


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
    """The attributes that still hold for the completed tensor."""
    return {
        key: value
        for key, value in attributes.items()
        if key not in _NOT_DESCRIPTIVE and not key.startswith(("_", "DIMENSION_"))
    }


def mark_coordinates(variables: list[Variable]) -> list[Variable]:
    """Mark what others name as their coordinates, bounds or flags."""
    named = {
        word
        for variable in variables
        for key in _REFERENCES
        for word in str(variable.attributes.get(key, "")).split()
    }
    return [
        replace(variable, is_coordinate=True) if variable.name.split("/")[-1] in named else variable
        for variable in variables
    ]


def unpacked(source: Source, attributes: dict[str, Any]) -> Source:
    """The source in physical units, with NaN for fill values."""
    packing = {key: attributes[key] for key in _PACKING if key in attributes}
    if not packing or source.dtype.kind == "b":
        return source
    convert = partial(unpack, attributes=packing)
    return Mapped(source, convert, convert(np.zeros(1, source.dtype)).dtype)


def unpack(stored: Array, attributes: dict[str, Any]) -> Array:
    numbers = {key: _numbers(key, attributes[key]) for key in _PACKING[:-1] if key in attributes}
    if not numbers and "_Unsigned" not in attributes:
        return stored
    signed = stored.dtype
    if str(attributes.get("_Unsigned")).lower() == "true" and signed.kind == "i":
        stored = stored.astype(f"u{signed.itemsize}")

    def as_stored(values: Array) -> Array:
        """A float32 field's 1e20 is not the float64 attribute's."""
        wraps = values.dtype.kind == "i" and stored.dtype != signed
        return values.astype(stored.dtype) if wraps or stored.dtype.kind == "f" else values

    with np.errstate(all="ignore"):
        values = stored.astype(stored.dtype if stored.dtype.kind in "fc" else np.float64)
        if "scale_factor" in numbers or "add_offset" in numbers:
            scale, offset = numbers.get("scale_factor", [1])[0], numbers.get("add_offset", [0])[0]
            values = values * float(scale) + float(offset)
        invalid = np.zeros(stored.shape, bool)
        for key in ("_FillValue", "missing_value"):
            for marker in as_stored(numbers[key]) if key in numbers else ():
                invalid |= stored == marker
        for key, place, beyond in (("valid_min", 0, np.less), ("valid_max", -1, np.greater)):
            if (bounds := numbers.get(key, numbers.get("valid_range"))) is not None:
                # Bounds with fractions cannot be in the units of packed integers.
                physical = stored.dtype.kind in "iu" and (bounds % 1 > 0).any()
                invalid |= beyond(values if physical else stored, as_stored(bounds)[place])
    values[invalid] = np.nan
    return values


def _numbers(key: str, value: Any) -> Array:
    try:
        numbers = np.array(value.split(), float) if isinstance(value, str) else np.ravel(value)
    except ValueError:
        numbers = np.empty(0)
    if not numbers.size:
        raise InputError(f"The attribute {key} is {value!r}, not a number. Correct or remove it.")
    return numbers
