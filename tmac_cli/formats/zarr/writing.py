"""Writing a Zarr store: the input with the tensor replaced, or a new store of version 3."""

import re
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from tmac_cli.core import posix
from tmac_cli.core.sources import Source, resized
from tmac_cli.errors import OutputError
from tmac_cli.formats.base import conventions
from tmac_cli.formats.base.conventions import marks_gaps
from tmac_cli.formats.base.destination import Destination
from tmac_cli.formats.base.ranges import extremes_of, ranges_that_hold
from tmac_cli.formats.base.variable import Dimension
from tmac_cli.formats.zarr.reading import DIMENSIONS, attributes_of, names_of, opened, quietly

_CHUNK_ENTRIES = 2**20


def write(folder: Path, sources: dict[str, Source], destination: Destination) -> None:
    origin = None if destination.is_companion else destination.origin
    store = zarr.storage.LocalStore(folder)
    with quietly():
        if origin and origin.name:
            _copy_others(origin.path, folder, list(sources), destination)
        for name, source in sources.items():
            part = destination.for_part(name)
            if origin and not origin.name and name != "tensor":
                destination.warnings.append(
                    f"--out-var does nothing: {origin.path} is one array, and so is its output."
                )
            with posix.signals_deferred():
                if origin:
                    settings = _like(opened(origin.path, part.origin.name), source)
                else:
                    zarr.open_group(store, mode="a")
                    settings = _fresh(store, name, source, part)
                place = name if not origin or origin.name else ""
                array = zarr.create_array(
                    store,
                    name=place,
                    shape=source.shape,
                    dtype=source.dtype,
                    overwrite=True,
                    **settings,
                )
            for box, block in source.chunked((array.shards or array.chunks)[source.axis or 0]):
                with posix.signals_deferred():
                    array[box] = block
        if not origin or _is_consolidated(origin.path):
            with posix.signals_deferred():
                zarr.consolidate_metadata(store)


def _copy_others(store: Path, folder: Path, names: list[str], destination: Destination) -> None:
    """Links stay links, since a file must not make tmac copy another that lies outside it."""
    own = {store / destination.for_part(name).origin.name for name in names}
    taken = {store / name for name in names if (store / name).exists()} - own
    for each in taken:
        destination.warnings.append(
            f"The array {each.relative_to(store)} of {store} is replaced in {destination.path}."
        )
    replaced = own | taken

    def skipped(place: str, found: list[str]) -> list[str]:
        return [name for name in found if Path(place, name) in replaced]

    shutil.copytree(store, folder, symlinks=True, ignore=skipped, copy_function=shutil.copyfile)
    if links := [each for each in folder.rglob("*") if each.is_symlink()]:
        for link in links:
            target = (store / link.relative_to(folder)).resolve()
            link.unlink()
            link.symlink_to(target)
        groups = {group for name in names for group in (folder / name).parents}
        if any(link.name.startswith((".z", "zarr.json")) or link in groups for link in links):
            raise OutputError(
                f"The groups or the metadata of {store} are links, which would be written "
                "through. Copy the store with cp -rL."
            )
        text = f"{len(links):,} links in {store} were kept as links, and not copied."
        destination.warnings.append(text)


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
    attributes = attributes_of(array)
    if attributes.keys() & {*conventions.RANGE_ATTRIBUTES, "actual_range"}:
        ranges = ranges_that_hold(attributes, array.dtype, source.dtype, extremes_of(source)[:2])
        settings["attributes"] |= _as_json(ranges)
    if version == 2:
        settings["order"] = array.metadata.order
        settings["chunk_key_encoding"] = {
            "name": "v2",
            "separator": array.metadata.dimension_separator,
        }
    else:
        settings["chunk_key_encoding"] = array.metadata.chunk_key_encoding
    if array.dtype == source.dtype:  # a codec may be set up for the size of an entry
        settings["compressors"] = array.compressors
        # Other filters round or pack the values, and could not hold the fills.
        lossless = [each for each in array.filters if re.search("Shuffle|Transpose", repr(each))]
        settings["filters"] = lossless or None
        is_plain = DIMENSIONS not in array.attrs  # xarray would take a fill of 0 for a gap
        if array.dtype.kind == "f" and (is_plain or marks_gaps(array.fill_value or 0)):
            settings["fill_value"] = array.fill_value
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
