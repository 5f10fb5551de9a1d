"""Classic NetCDF, which SciPy reads."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from tmac_cli.core.sources import InMemory, Source
from tmac_cli.formats import conventions
from tmac_cli.formats.isolation import isolated
from tmac_cli.formats.variable import Dimension, Variable, is_number, type_name

# What NetCDF leaves in entries that were never written, when there is no _FillValue.
_DEFAULT_FILLS = {
    "int16": -32767,
    "int32": -2147483647,
    "float32": 9.969209968386869e36,
    "float64": 9.969209968386869e36,
}


def list_netcdf3(path: Path) -> list[Variable]:
    def describe_all() -> list[Variable]:
        return [_describe(path, name, stored) for name, stored in _variables(path).items()]

    return conventions.mark_coordinates(isolated(path, describe_all))


def _variables(path: Path) -> dict[str, Any]:
    """Mapped, not read. Only child processes call this, and their exit closes the file."""
    return dict(netcdf_file(path, mmap=True).variables)


def _attributes(stored: Any) -> dict[str, Any]:
    return {key: conventions.plain_attribute(value) for key, value in stored._attributes.items()}


def _describe(path: Path, name: str, stored: Any) -> Variable:
    dtype, attributes = stored.data.dtype, _attributes(stored)
    if dtype.name in _DEFAULT_FILLS:
        attributes.setdefault("_FillValue", np.array([_DEFAULT_FILLS[dtype.name]], dtype.name))
    return Variable(
        name,
        stored.shape,
        type_name(dtype),
        partial(_open, path, name) if is_number(dtype) else None,
        is_coordinate=name in stored.dimensions,
        attributes=attributes,
        dimensions=partial(_dimensions, path, stored.dimensions),
    )


def _open(path: Path, name: str) -> Source:
    array = isolated(path, lambda: np.array(_variables(path)[name].data), reads_all=True)
    return InMemory(array, unstreamable=str(path))


def _dimensions(path: Path, names: tuple[str, ...]) -> list[Dimension]:
    def describe(name: str, stored: Any) -> Dimension:
        if stored is None or not is_number(stored.data.dtype):
            return Dimension(name, None, {})
        values = conventions.unpack(np.array(stored.data), _attributes(stored))
        return Dimension(name, values, conventions.descriptive(_attributes(stored)))

    return isolated(path, lambda: [describe(name, _variables(path).get(name)) for name in names])
