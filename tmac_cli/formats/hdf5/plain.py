"""Plain HDF5."""

import posixpath
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tmac_cli.errors import InputError
from tmac_cli.formats.base import conventions
from tmac_cli.formats.base.conventions import marks_gaps
from tmac_cli.formats.base.failures import damaged
from tmac_cli.formats.base.isolation import isolated
from tmac_cli.formats.base.packing import DEFAULT_FILL
from tmac_cli.formats.base.signatures import SAVE_V7
from tmac_cli.formats.base.variable import (
    MAX_NESTING,
    Dimension,
    Listing,
    Standing,
    Variable,
    is_number,
)
from tmac_cli.formats.hdf5.access import (
    describe,
    external_link,
    obstacle_to,
    open_file,
    text_of,
    walk,
)
from tmac_cli.formats.hdf5.replacing import COMPLETED, Origin, check, write

__all__ = ["check", "is_netcdf", "list_variables", "write"]
# How NetCDF marks a dimension that has no coordinate variable.
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."
_NETCDF_MARKS = ("_NCProperties", "_nc3_strict", "_Netcdf4Dimid", "_Netcdf4Coordinates")


def is_netcdf(path: Path) -> bool:
    """Whether NetCDF wrote it, and its library can be given it: that would follow any link."""

    def examine() -> bool:
        with open_file(path) as file:
            items = [file, *(item for _, item in walk(path, file))]
            for item in items:
                is_dataset = isinstance(item, h5py.Dataset)
                is_own = is_dataset and not (item.external or item.is_virtual)
                if not (is_own or isinstance(item, h5py.Group | h5py.Datatype)):
                    return False
            return any(mark in item.attrs for item in items for mark in _NETCDF_MARKS)

    return isolated(path, examine)


def list_variables(path: Path, *_: Any) -> Listing:
    variables, links = isolated(path, partial(_list, path))

    def lookup(name: str) -> Variable | None:
        found = None if name in variables else variables.get(_resolved(name, links))
        # Another name for a listed dataset can be asked for, but is no second candidate.
        if not found:
            return None
        origin = found.origin and replace(found.origin, aliases=frozenset([name.strip("/")]))
        return replace(found, name=name.strip("/"), standing=Standing.NAMED_ONLY, origin=origin)

    aliases = filter(None, map(lookup, links))
    return Listing(conventions.mark_coordinates([*variables.values(), *aliases]), lookup)


def _list(path: Path) -> tuple[dict[str, Variable], dict[str, str]]:
    """The datasets, and where each link within the file leads."""
    variables, links = {}, {}
    with open_file(path) as file:
        for name, item in walk(path, file):
            marks = getattr(item, "attrs", ()) if "/" not in name else ()
            if "OCTAVE_NEW_FORMAT" in marks:
                raise InputError(f"{path} is in Octave's -hdf5 format. {SAVE_V7}")
            if "MATLAB_class" in marks and file.userblock_size:
                # Read as plain HDF5, its axes would come out reversed.
                raise damaged(path, "it holds MATLAB's variables, but not MATLAB's header")
            if isinstance(item, h5py.SoftLink):
                links[name] = item.path
            elif isinstance(item, h5py.ExternalLink):
                variables[name] = external_link(name, item)
            elif isinstance(item, h5py.Dataset):
                variables[name] = _describe(path, name, item)
        with suppress(TypeError, ValueError, OSError):
            if own := variables.get(text_of(file.attrs.get(COMPLETED, ""))):
                variables[own.name] = replace(own, standing=Standing.WRITTEN_BY_TMAC)
    return variables, links


def _resolved(name: str, links: dict[str, str]) -> str:
    """The path with no link in it; empty if the links go round in a circle."""
    left, done, followed = name.split("/"), "", 0
    while left:
        step = left.pop(0)
        here = posixpath.join(done, step) if step not in ("", ".") else done
        if here == done or here not in links:
            done = here
        elif (followed := followed + 1) > MAX_NESTING:
            return ""
        else:
            left, done = links[here].split("/") + left, "" if links[here][:1] == "/" else done
    return done


def _describe(path: Path, name: str, dataset: h5py.Dataset) -> Variable:
    variable, attributes = describe(path, name, dataset, fortran=False), _attributes(dataset)
    with suppress(RuntimeError, TypeError, ValueError):  # the fill value may be undefined
        is_real = variable.open and dataset.dtype.kind in "iuf" and "_FillValue" not in attributes
        if is_real and marks_gaps(dataset.fillvalue):
            attributes[DEFAULT_FILL] = np.array([dataset.fillvalue])
    is_scale = text_of(attributes.get("CLASS")) == "DIMENSION_SCALE"
    has_scales = "DIMENSION_LIST" in dataset.attrs
    return replace(
        variable,
        attributes=attributes,
        origin=variable.open and Origin(path.absolute(), name, attributes, np.dtype(variable.type)),
        standing=Standing.NAMED_ONLY if is_scale else Standing.PLAIN,
        dimensions=partial(_dimensions, path, dataset.name) if has_scales else list,
    )


def _attributes(dataset: h5py.Dataset) -> dict[str, Any]:
    """Those that are text or numbers."""
    found: dict[str, Any] = {}
    for key in dataset.attrs:
        with suppress(TypeError, ValueError):  # a type that NumPy has no match for
            dtype = dataset.attrs.get_id(key).dtype
            if is_number(dtype) or h5py.check_string_dtype(dtype):
                value = dataset.attrs[key]
                if not isinstance(value, h5py.Empty):
                    found[conventions.plain_attribute(key)] = conventions.plain_attribute(value)
    return found


def _dimensions(path: Path, name: str) -> list[Dimension]:
    def read() -> list[Dimension]:
        # Scales that were left behind when the dataset was copied are no reason to refuse it.
        with open_file(path) as file, suppress(RuntimeError, KeyError, ValueError):
            axes, shape = file[name].dims, file[name].shape
            if all(map(len, axes)):
                return [_dimension(axis[0], n) for axis, n in zip(axes, shape, strict=True)]
        return []

    return isolated(path, read)


def _dimension(scale: h5py.Dataset, length: int) -> Dimension:
    attributes, values = _attributes(scale), None
    is_bare = text_of(attributes.get("NAME")).startswith(_BARE_DIMENSION)
    if not is_bare and not obstacle_to(scale) and scale.shape == (length,):
        if h5py.check_string_dtype(scale.dtype):
            values = scale.asstr(errors="replace")[()]
        elif is_number(scale.dtype):
            values = conventions.scaled(scale[()], attributes)
    name = posixpath.basename(text_of(scale.name))
    return Dimension(name, values, conventions.descriptive(attributes))
