"""Writing plain HDF5: the input with the tensor replaced, or a new file."""

from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from tmac_cli.core.sources import Source
from tmac_cli.errors import OptionError
from tmac_cli.formats.base import conventions
from tmac_cli.formats.base.destination import Contents, Destination
from tmac_cli.formats.base.ranges import extremes_of, ranges_that_hold
from tmac_cli.formats.hdf5.access import children, encoded, walk
from tmac_cli.formats.hdf5.succession import copy_attributes, succeed
from tmac_cli.formats.hdf5.writing import Writer, writing

COMPLETED = "tmac_completed"
"""The attribute of a file that names its completed tensor, among others that could be taken for it.
"""


@dataclass(frozen=True)
class Origin:
    path: Path
    name: str
    """With no link in it."""
    attributes: dict[str, Any]
    dtype: np.dtype[Any]
    aliases: frozenset[str] = frozenset()


def check(destination: Destination, contents: Contents) -> None:
    if destination.suffix not in (".h5", ".hdf5") and (
        destination.is_companion or not destination.origin
    ):
        raise OptionError(
            f"A {destination.suffix} file has a layout of its own, which only an input of that "
            f"kind can give it. End {destination.option} in .h5."
        )


def write(file: IO[bytes], sources: dict[str, Source], destination: Destination) -> None:
    like = None if destination.is_companion or not destination.origin else destination.origin.path
    with writing(file, destination.scratch, like) as writer:
        for name, source in sources.items():
            part, name = destination.for_part(name), name.strip("/")
            if like and name in (part.origin.name, *part.origin.aliases):
                destination.warn_of_loss(_replace(writer, part.origin, source))
                continue
            if like:
                _make_room(writer.file, name, destination)
            dataset = writer.reserve(name, source)
            for key, value in part.attributes.items():
                # HDF5 1.8's layout holds at most 64 KB in an attribute of numbers.
                if isinstance(value, str):
                    dataset.attrs[key] = value.replace("\0", "")
                elif np.asarray(value).nbytes < 2**15:
                    dataset.attrs[key] = value
        if like and sum(isinstance(item, h5py.Dataset) for _, item in walk(like, writer.file)) > 1:
            writer.file.attrs[COMPLETED] = ",".join(sources).strip("/").encode("utf-8", "replace")


def _make_room(file: h5py.File, name: str, destination: Destination) -> None:
    """No link is followed, since one may lead into another file."""
    group, steps = file, name.split("/")
    for depth, step in enumerate(steps, 1):
        if (found := dict(children(group)).get(step)) is None:
            return
        if depth == len(steps) or not isinstance(found, h5py.Group):
            destination.warnings.append(
                f"The input's {'/'.join(steps[:depth])} is replaced in {destination.path}."
            )
            del group[step]
            return
        group = found


def _replace(writer: Writer, origin: Origin, source: Source) -> list[str]:
    """Keep its storage, and the attributes that still hold. Return what could not be kept."""
    dataset = old = writer.file[encoded(origin.name)]
    gone, lost, ranges = [*conventions.RANGE_ATTRIBUTES, "actual_range"], [], {}
    if origin.attributes.keys() & gone:
        extremes = extremes_of(source)[:2]
        ranges = ranges_that_hold(origin.attributes, origin.dtype, source.dtype, extremes)
    is_packed = origin.attributes.keys() & {"scale_factor", "add_offset"}
    if is_packed or not writer.can_hold(old, source.shape, source.dtype):
        dataset = writer.like(old, source.shape, source.dtype)
        lost = copy_attributes(old, dataset, but={*conventions.PACKING})
        lost += succeed(origin.path, old, dataset)
    writer.fill(dataset, source)
    for key in dataset.attrs.keys() & gone:
        if not np.array_equal(np.ravel(dataset.attrs[key]), np.ravel(ranges.get(key, []))):
            del dataset.attrs[key]
    for key in ranges.keys() - dataset.attrs.keys():
        dataset.attrs[key] = ranges[key]
    return lost
