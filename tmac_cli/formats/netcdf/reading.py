"""Listing and streaming a NetCDF file."""

import re
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tmac_cli.core.sources import Array, InMemory, Shape, Source, along, streaming_axis
from tmac_cli.errors import InputError
from tmac_cli.formats.base import conventions
from tmac_cli.formats.base.failures import reading
from tmac_cli.formats.base.isolation import isolated
from tmac_cli.formats.base.packing import DEFAULT_FILL
from tmac_cli.formats.base.signatures import Head
from tmac_cli.formats.base.variable import (
    Dimension,
    Listing,
    Standing,
    Variable,
    check_nesting,
    is_number,
    type_name,
)
from tmac_cli.formats.netcdf import classic, library


@dataclass(frozen=True)
class Origin:
    path: Path
    name: str


def list_variables(path: Path, *_: Any) -> Listing:
    try:
        return Listing(conventions.mark_coordinates(isolated(path, partial(_list, path))))
    except InputError:
        if not Head.read(path).has_hdf5_signature:
            raise
    # Another program may have added what the NetCDF library cannot open.
    from tmac_cli.formats.hdf5 import plain as hdf5

    return Listing([replace(each, origin=None) for each in hdf5.list_variables(path).variables])


class Values(Source):
    """It opens the file for each block, so it pickles and threads can share it."""

    def __init__(
        self, origin: Origin, shape: Shape, dtype: np.dtype[Any], chunks: Shape | None
    ) -> None:
        self._origin, self.shape, self.dtype = origin, shape, dtype
        self.axis = streaming_axis(shape, fortran=False)
        if chunks:
            self.grain = min(chunks[self.axis], shape[self.axis])

    def read(self, axis: int, start: int, stop: int) -> Array:
        with reading(self._origin.path), library.opened(self._origin.path) as dataset:
            block = dataset[self._origin.name][along(axis, start, stop) if self.shape else ...]
        return np.asarray(block).astype(self.dtype, copy=False)


def _list(path: Path) -> list[Variable]:
    classic.check_length(path)
    with library.opened(path) as dataset:
        found = [each for group in library.groups(dataset) for each in group.variables.values()]
        check_nesting(path, 0, len(found))
        attributes = library.plain_attributes(dataset)
        line = library.HISTORY_LINE.format(version=r"\S+", name="(.*)")
        written = re.search(rf"{line}\s*\Z", str(attributes.get("history", "")))
        placing = conventions.names_in(attributes, ("coordinates",))
        variables = []
        for stored in found:
            variable = _describe(path, stored)
            if written and variable.name == written[1]:
                variable = replace(variable, standing=Standing.WRITTEN_BY_TMAC)
            elif stored.name in placing:
                variable = replace(variable, standing=Standing.NAMED_ONLY)
            variables.append(variable)
    return variables


def _describe(path: Path, stored: Any) -> Variable:
    name, shape = library.full_name(stored), tuple(map(int, stored.shape))
    is_ragged = type(stored.datatype).__name__ == "VLType" and stored.dtype is not str
    dtype = np.dtype(object if is_ragged else stored.dtype).newbyteorder("=")
    attributes = library.plain_attributes(stored)
    if not is_number(dtype):
        return Variable(name, shape, type_name(dtype), attributes=attributes)
    if str(attributes.get("dtype")) == "bool":  # as xarray writes booleans
        dtype, _ = np.dtype(bool), attributes.pop("dtype")
    # A byte has no value to spare, so NetCDF asks that its default not be taken as a gap.
    if dtype.kind in "iuf" and dtype.itemsize > 1 and "_FillValue" not in attributes:
        attributes[DEFAULT_FILL] = np.array([library.DEFAULT_FILLS[dtype.str[1:]]], dtype)
    origin, chunks = Origin(path.absolute(), name), stored.chunking()
    chunks = tuple(chunks) if isinstance(chunks, list) else None
    return Variable(
        *(name, shape, dtype.name, partial(_open, origin, shape, dtype, chunks)),
        streams=True,
        standing=Standing.NAMED_ONLY if stored.dimensions == (stored.name,) else Standing.PLAIN,
        attributes=attributes,
        dimensions=partial(_dimensions, origin),
        verify=partial(_verify, origin, shape, chunks) if chunks else None,
        origin=origin,
    )


def _open(origin: Origin, shape: Shape, dtype: np.dtype[Any], chunks: Shape | None) -> Source:
    source = Values(origin, shape, dtype, chunks)
    return source if shape else InMemory(source.read(0, 0, 1))


def _verify(origin: Origin, shape: Shape, chunks: Shape) -> None:
    """One entry of each chunk makes the library decode it all."""

    def decode() -> None:
        with library.opened(origin.path) as dataset:
            stored, counts = dataset[origin.name], -(-np.array(shape) // chunks)
            for cell in np.ndindex(*counts[:-1]) if any(stored.filters().values()) else ():
                stored[*np.multiply(cell, chunks[:-1]).astype(int), :: chunks[-1]]

    isolated(origin.path, decode, 8 * int(np.prod(shape, dtype=float)))


def _dimensions(origin: Origin) -> list[Dimension]:
    def read() -> list[Dimension]:
        with library.opened(origin.path) as dataset:
            return [_dimension(each) for each in dataset[origin.name].get_dims()]

    return isolated(origin.path, read)


def _dimension(dimension: Any) -> Dimension:
    stored = dimension.group().variables.get(dimension.name)
    if stored is None or stored.dimensions[:1] != (dimension.name,) or stored.ndim > 2:
        return Dimension(dimension.name)
    attributes, values = library.plain_attributes(stored), None
    if stored.ndim == 1 and is_number(np.dtype(stored.dtype)):
        values = conventions.scaled(stored[:], attributes)
    elif stored.dtype is str or np.dtype(stored.dtype).kind == "S":
        rows = (row if isinstance(row, str) else row.tobytes().rstrip(b"\0") for row in stored[:])
        values = np.array([conventions.plain_attribute(row) for row in rows], object)
    return Dimension(dimension.name, values, conventions.descriptive(attributes))
