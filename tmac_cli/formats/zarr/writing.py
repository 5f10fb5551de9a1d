"""Writing a Zarr store: the input with the tensor replaced, or a new store of version 3."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from tmac_cli.core.sources import BLOCK_ENTRIES, Source, along, resized
from tmac_cli.formats.base import conventions
from tmac_cli.formats.base.destination import Destination
from tmac_cli.formats.base.variable import Dimension
from tmac_cli.formats.zarr.reading import DIMENSIONS, names_of, opened, quietly

_CHUNK_ENTRIES = 2**20


def write(folder: Path, sources: dict[str, Source], destination: Destination) -> None:
    origin = None if destination.is_companion else destination.origin
    store = zarr.storage.LocalStore(folder)
    with quietly():
        if origin and origin.name:
            replaced = {origin.path / destination.for_part(name).origin.name for name in sources}
            shutil.copytree(
                origin.path,
                folder,
                copy_function=shutil.copyfile,
                ignore=lambda place, names: [n for n in names if Path(place, n) in replaced],
            )
        elif not origin:
            zarr.create_group(store)
        for name, source in sources.items():
            part = destination.for_part(name)
            if origin:
                settings = _like(opened(origin.path, part.origin.name), source)
            else:
                settings = _fresh(store, name, source, part)
            name = "" if origin and not origin.name else name  # the store is one array
            _fill(
                zarr.create_array(
                    store,
                    name=name,
                    shape=source.shape,
                    dtype=source.dtype,
                    overwrite=True,
                    **settings,
                ),
                source,
            )
        if not origin or _is_consolidated(origin.path):
            zarr.consolidate_metadata(store)


def _is_consolidated(path: Path) -> bool:
    root = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")
    return bool(getattr(root.metadata, "consolidated_metadata", None))


def _like(array: Any, source: Source) -> dict[str, Any]:
    """The input's chunks and attributes, as far as they hold for unpacked and filled values."""
    gone, version = (*conventions.PACKING, "actual_range"), array.metadata.zarr_format
    settings = {
        "zarr_format": version,
        "chunks": array.chunks,
        "shards": array.shards,
        "attributes": {key: value for key, value in array.attrs.items() if key not in gone},
        "fill_value": _no_value(source, version),
    }
    if array.dtype == source.dtype:  # a compressor may be set up for the size of an entry
        settings["compressors"] = array.compressors
    return settings | ({"dimension_names": names_of(array) or None} if version == 3 else {})


def _fresh(store: Any, name: str, source: Source, destination: Destination) -> dict[str, Any]:
    """Also writes the coordinates."""
    names, group = list[str](), "".join(name.rpartition("/")[:2])
    for axis, given in enumerate(destination.dimensions or [Dimension("")] * len(source.shape)):
        own = given.name.replace("/", "_")
        names.append(own if own.strip(".") and own not in (name, *names) else f"dim_{axis}")
        if given.values is None:
            continue
        values, attributes = conventions.storable(given)
        coordinate = zarr.create_array(
            store,
            name=group + names[-1],
            shape=values.shape,
            dtype=str if values.dtype == object else values.dtype,
            attributes=_as_json(attributes),
            dimension_names=names[-1:],
            overwrite=True,
        )
        coordinate[:] = values
    axis = source.axis or 0
    rows = _CHUNK_ENTRIES * source.shape[axis] // source.size
    return {
        "chunks": resized(source.shape, axis, min(max(rows, 1), source.shape[axis])),
        "attributes": _as_json(destination.attributes),
        "dimension_names": names,
        "fill_value": _no_value(source, 3),
    }


def _no_value(source: Source, version: int) -> float | None:
    """In version 2, xarray takes any fill value for a gap."""
    return np.nan if source.dtype.kind == "f" else None if version == 2 else 0


def _as_json(attributes: dict[str, Any]) -> dict[str, Any]:
    return {k: np.squeeze(v).tolist() for k, v in attributes.items() if k != DIMENSIONS}


def _fill(array: Any, source: Source) -> None:
    """Whole chunks at a time, or each would be compressed many times over."""
    axis = source.axis or 0
    slab = (array.shards or array.chunks)[axis] * source.size // source.shape[axis]
    for start, block in source.blocks(axis, max(slab, BLOCK_ENTRIES // slab * slab)):
        array[along(axis, start, start + block.shape[axis])] = block
