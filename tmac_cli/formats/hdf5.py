"""Plain HDF5, and NetCDF-4, which is HDF5 with named dimensions."""

import posixpath
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from tmac_cli.core.sources import Source
from tmac_cli.formats import conventions
from tmac_cli.formats.hdf5_access import (
    describe,
    external_link,
    obstacle_to,
    open_file,
    text_of,
    walk,
    writing,
)
from tmac_cli.formats.isolation import isolated
from tmac_cli.formats.variable import Dimension, Variable, is_number

# How NetCDF marks a dimension that has no coordinate variable.
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."
# A dataset's own fill value marks gaps only if it is plainly not data, as 0 or 1 may be.
_LEAST_MARKING_FILL = 999


def list_hdf5(path: Path, file: h5py.File) -> list[Variable]:
    variables, aliases = {}, {}
    for name, item in walk(path, file, descend=lambda _: True):
        if isinstance(item, h5py.SoftLink):
            aliases[name] = posixpath.join("/", posixpath.dirname(name), item.path).lstrip("/")
        elif isinstance(item, h5py.ExternalLink):
            variables[name] = external_link(name, item)
        elif isinstance(item, h5py.Dataset):
            variables[name] = _describe(path, name, item)
    # Another name for a listed dataset can be asked for, but is no second candidate.
    others = [
        replace(variables[target], name=name, is_coordinate=True)
        for name, target in aliases.items()
        if target in variables
    ]
    return conventions.mark_coordinates([*variables.values(), *others])


def write_hdf5(
    file: IO[bytes],
    sources: dict[str, Source],
    scratch: Path,
    attributes: dict[str, Any],
    dimensions: list[Dimension],
) -> None:
    # NetCDF's library can only add to a file that tracks the order of its objects.
    with writing(file, scratch, track_order=bool(dimensions)) as writer:
        for name, source in sources.items():
            dataset = writer.reserve(name, source)
            _set_attributes(dataset, attributes)
            for axis, dimension in enumerate(dimensions):
                if dimension.name not in sources:
                    dataset.dims[axis].attach_scale(
                        _scale(writer.file, dimension, source.shape[axis])
                    )


def _describe(path: Path, name: str, dataset: h5py.Dataset) -> Variable:
    variable = describe(path, name, dataset, fortran=False)
    attributes = _attributes(dataset)
    is_real = variable.open and dataset.dtype.kind in "iuf"
    if is_real and abs(float(dataset.fillvalue)) >= _LEAST_MARKING_FILL:
        attributes.setdefault("_FillValue", np.array([dataset.fillvalue]))
    return replace(
        variable,
        attributes=attributes,
        is_coordinate=attributes.get("CLASS") == "DIMENSION_SCALE",
        dimensions=partial(_dimensions, path, name) if "DIMENSION_LIST" in dataset.attrs else None,
    )


def _attributes(dataset: h5py.Dataset) -> dict[str, Any]:
    """Those that are text or numbers."""
    found: dict[str, Any] = {}
    for key in dataset.attrs:
        with suppress(TypeError):  # a type that NumPy has no match for
            dtype = dataset.attrs.get_id(key).dtype
            if is_number(dtype) or h5py.check_string_dtype(dtype):
                value = dataset.attrs[key]
                if not isinstance(value, h5py.Empty):
                    found[key] = conventions.plain_attribute(value)
    return found


def _set_attributes(dataset: h5py.Dataset, attributes: dict[str, Any]) -> None:
    for key, value in attributes.items():
        # HDF5 1.8's layout holds at most 64 KB in an attribute of numbers.
        if np.asarray(value).nbytes < 2**15 or isinstance(value, str):
            dataset.attrs[key] = value.replace("\0", "") if isinstance(value, str) else value


def _dimensions(path: Path, name: str) -> list[Dimension]:
    def read() -> list[Dimension]:
        with open_file(path) as file:
            axes = file[name].dims
            return [_dimension(axis[0]) for axis in axes] if all(map(len, axes)) else []

    return isolated(path, read)


def _dimension(scale: h5py.Dataset) -> Dimension:
    attributes, values = _attributes(scale), None
    if not text_of(attributes.get("NAME")).startswith(_BARE_DIMENSION) and not obstacle_to(scale):
        if h5py.check_string_dtype(scale.dtype):
            values = scale.asstr(errors="replace")[()]
        elif is_number(scale.dtype):
            values = conventions.unpack(scale[()], attributes)
    return Dimension(posixpath.basename(scale.name), values, conventions.descriptive(attributes))


def _scale(file: h5py.File, dimension: Dimension, length: int) -> h5py.Dataset:
    if dimension.name in file:
        return file[dimension.name]
    values = dimension.values
    if values is None or values.shape != (length,):
        scale = file.create_dataset(dimension.name, (length,), "f4")
        scale.make_scale(f"{_BARE_DIMENSION}{length:10}")
        return scale
    dtype = h5py.string_dtype() if values.dtype.kind == "O" else values.dtype
    scale = file.create_dataset(dimension.name, data=values, dtype=dtype)
    scale.make_scale(dimension.name)
    _set_attributes(scale, dimension.attributes)
    return scale
