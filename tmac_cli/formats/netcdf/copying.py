"""Copying the rest of a NetCDF file, as it is stored."""

from contextlib import suppress
from typing import Any

import numpy as np

from tmac_cli.core.sources import block_ranges
from tmac_cli.formats.base import conventions
from tmac_cli.formats.netcdf import library

_COPIED_ENTRIES = 2**21


def copy_around(
    root: Any, out: Any, tensors: list[str], names: list[str], only_placing: bool
) -> list[str]:
    """All of a file but the tensors, or only what places them. Gives what was dropped.

    `names` are those that the output needs for itself.
    """
    wanted, dropped = _placing(root[tensors[0]], root) if only_placing else None, []
    for group in library.groups(root):
        own = out if group is root else out.createGroup(group.path)
        dropped += set_attributes(own, library.stored_attributes(group))
        for dimension in group.dimensions.values():
            own.createDimension(dimension.name, None if dimension.isunlimited() else len(dimension))
        for variable in group.variables.values():
            name = library.full_name(variable)
            if name in tensors or (wanted is not None and variable.name not in wanted):
                continue
            if name in names or (kind := _type_for(variable, own)) is None:
                dropped.append(name)
            else:
                dropped += _copy(variable, kind, own)
    return dropped


def dimensions_for(tensor: Any, group: Any) -> list[str]:
    """The tensor's dimensions, made visible from a group of the output."""
    if group.path != tensor.group().path:
        for dimension in tensor.get_dims():
            is_inherited = f"{group.path}/".startswith(dimension.group().path.rstrip("/") + "/")
            if not is_inherited and dimension.name not in group.dimensions:
                group.createDimension(dimension.name, len(dimension))
    return list(tensor.dimensions)


def storage_of(variable: Any) -> dict[str, Any]:
    """Its chunks; and zlib, which every reader has, if it is compressed in any way."""
    filters, chunks = variable.filters() or {}, variable.chunking()
    if not isinstance(chunks, list):
        return {}
    storage: dict[str, Any] = {
        "chunksizes": [max(1, min(pair)) for pair in zip(chunks, variable.shape, strict=True)]
    }
    if any(filters.get(kind) for kind in ("zlib", "szip", "zstd", "bzip2", "blosc")):
        level = min(max(filters["complevel"], 1), 9)
        storage |= {"compression": "zlib", "complevel": level, "shuffle": filters["shuffle"]}
    return storage


def encoded(attributes: dict[str, Any]) -> dict[str, Any]:
    """Text as bytes, which the library writes as characters, the type that all readers know."""
    return {k: v.encode() if isinstance(v, str) else v for k, v in attributes.items()}


def set_attributes(item: Any, attributes: dict[str, Any]) -> list[str]:
    """Gives those that the library refused."""
    refused = []
    for key, value in attributes.items():
        try:
            (item.setncattr_string if isinstance(value, list) else item.setncattr)(key, value)
        except (AttributeError, TypeError, ValueError):
            refused.append(f"the attribute {key}")
    return refused


def _placing(tensor: Any, root: Any) -> set[str]:
    """The names of the tensor's coordinates, and of what they in turn refer to."""
    variables = [each for group in library.groups(root) for each in group.variables.values()]
    wanted, count = {tensor.name, *tensor.dimensions}, 0
    wanted |= conventions.names_in(library.plain_attributes(root), ("coordinates",))
    while count < (count := len(wanted)):
        for variable in (each for each in variables if each.name in wanted):
            wanted |= conventions.names_in(library.plain_attributes(variable), conventions.PLACING)
    return wanted


def _type_for(variable: Any, group: Any) -> Any:
    """None if it cannot be made in the output."""
    kind = variable.datatype
    if variable.dtype is str or isinstance(kind, np.dtype):
        return str if variable.dtype is str else variable.dtype.newbyteorder("=")
    if known := (group.enumtypes | group.cmptypes | group.vltypes).get(kind.name):
        return known
    with suppress(RuntimeError, TypeError, ValueError, KeyError):
        if hasattr(kind, "enum_dict"):
            return group.createEnumType(kind.dtype, kind.name, kind.enum_dict)
        make = group.createCompoundType if kind.dtype.names else group.createVLType
        return make(kind.dtype, kind.name)
    return None


def _copy(variable: Any, kind: Any, group: Any) -> list[str]:
    attributes, storage = library.stored_attributes(variable), storage_of(variable)
    if kind is str or type(kind).__name__ == "VLType":
        storage = {}
    fill = attributes.pop("_FillValue", None)
    fill = fill.decode("utf-8", "replace") if kind is str and isinstance(fill, bytes) else fill
    storage["fill_value"] = fill
    copy = group.createVariable(variable.name, kind, variable.dimensions, **storage)
    copy.set_auto_maskandscale(False)
    copy.set_auto_chartostring(False)
    refused = set_attributes(copy, attributes)
    if hasattr(kind, "enum_dict"):
        # Unwritten entries are no member, and only the Python object asks that they be one.
        found = np.unique(variable[...]).tolist()
        copy.datatype.enum_dict = kind.enum_dict | {f" {value}": value for value in found}
    if not variable.shape:
        copy[...] = variable[...]
    elif variable.size:
        for start, stop in block_ranges(variable.shape, 0, entries=_COPIED_ENTRIES):
            copy[start:stop] = variable[start:stop]
    return refused
