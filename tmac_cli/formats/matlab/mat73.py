"""MATLAB's .mat 7.3: HDF5 with reversed axes, behind a 512-byte header."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from tmac_cli.core.sources import Array, InMemory, Shape, Source
from tmac_cli.formats.base.isolation import isolated
from tmac_cli.formats.base.variable import Listing, Variable, is_number
from tmac_cli.formats.hdf5.access import (
    as_numbers,
    children,
    describe,
    external_link,
    obstacle_to,
    open_file,
    text_of,
)
from tmac_cli.formats.hdf5.succession import copy_attributes, succeed
from tmac_cli.formats.hdf5.writing import Writer, writing
from tmac_cli.formats.matlab import common as matlab
from tmac_cli.formats.matlab.common import (
    CLASSES,
    Origin,
    Place,
    Variables,
    by_origin,
    class_of,
    file_header,
    matlab_shape,
)
from tmac_cli.formats.matlab.converting import variables_of

_USER_BLOCK = 512


def list_variables(path: Path, *_: Any) -> Listing:
    def walk_file(root: Place) -> list[Variable]:
        with open_file(path) as file:
            places = ((root.field(name), item) for name, item in children(file) if name[0] != "#")
            return [each for place, item in places if place for each in _walk(item, place)]

    return matlab.listing(path, lambda root: isolated(path, partial(walk_file, root)))


def write(
    file: IO[bytes], variables: Variables, origins: dict[str, Origin], scratch: Path
) -> list[str]:
    """Gives the names of the input's variables that are left out."""
    first, lost, everything = next(iter(origins.values()), None), list[str](), dict(variables)
    like = first.path if first and first.version == "7.3" else None
    if first and not like:
        others, lost = variables_of(first, by_origin(variables, origins))
        arrays = {name: each for name, each in others.items() if isinstance(each, np.ndarray)}
        plain = {name: each for name, each in arrays.items() if is_number(each.dtype) and each.size}
        everything = {name: InMemory(each) for name, each in plain.items()} | variables
        lost += sorted(others.keys() - everything.keys())
    with writing(file, scratch, like, userblock_size=_USER_BLOCK) as writer:
        for name, origin in origins.items() if like else ():
            is_inside = not re.fullmatch(r"/\w+", origin.dataset)
            lost += [name] * (origin.name != name and name in writer.file)
            source = variables[name]
            if isinstance(source, Source) and origin.dataset and (is_inside or origin.name == name):
                lost += _replace(writer, origin, source)
                if origin.name == name:
                    del everything[name]
        for name, each in everything.items():
            if name in writer.file:
                del writer.file[name]
            _add(writer, name, each)
    file.seek(0)
    file.write(file_header("7.3", 0x0200, ",".join(origins)))
    return lost


def _add(writer: Writer, name: str, value: Source | dict[str, Array]) -> None:
    if isinstance(value, dict):
        writer.file.create_group(name).attrs["MATLAB_class"] = np.bytes_("struct")
        for field, each in value.items():
            _add(writer, f"{name}/{field}", InMemory(each))
        return
    source = _as_matrix(value)
    _set_class(writer.reserve(name, source, fortran=True, stored=_stored(source)), source)


def _replace(writer: Writer, origin: Origin, source: Source) -> list[str]:
    """Keep the array's storage. The cells that referred to it refer to the completed one."""
    source, lost = _as_matrix(source), []
    dataset = old = writer.file[origin.dataset]
    layout = source.shape[::-1], _stored(source)
    if not (isinstance(old, h5py.Dataset) and writer.can_hold(old, *layout)):
        dataset = writer.like(old, *layout)
        lost = copy_attributes(old, dataset, but={key for key in old.attrs if "MATLAB_" in key})
        lost += succeed(origin.path, old, dataset)
    _set_class(dataset, source)
    writer.fill(dataset, source, fortran=True)
    return lost


def _as_matrix(source: Source) -> Source:
    if len(source.shape) > 1:
        return source
    return InMemory(source.load().reshape(matlab_shape(source.shape)))


def _stored(source: Source) -> np.dtype[Any]:
    real = np.dtype(np.uint8) if source.dtype == bool else CLASSES[class_of(source.dtype)]
    return np.dtype([("real", real), ("imag", real)]) if source.dtype.kind == "c" else real


def _set_class(dataset: h5py.Dataset, source: Source) -> None:
    dataset.attrs["MATLAB_class"] = np.bytes_(class_of(source.dtype))
    if source.dtype == bool:
        dataset.attrs["MATLAB_int_decode"] = np.int32(1)


def _class_name(item: h5py.Dataset | h5py.Group) -> str:
    return text_of(item.attrs.get("MATLAB_class", ""))


def _walk(item: Any, place: Place) -> Iterator[Variable]:
    if isinstance(item, h5py.ExternalLink):
        yield external_link(place.name, item)
    if not isinstance(item, h5py.Dataset | h5py.Group):
        return
    kind = _class_name(item)
    fields: dict[str | None, Any] = {None: item} if kind == "cell" and _refers(item) else {}
    if isinstance(item, h5py.Group) and "MATLAB_sparse" not in item.attrs:
        fields = dict(children(item)) if kind != "function_handle" else {}
    if not fields:
        origin = Origin(place.path, "7.3", place.name, dataset=item.name)
        variable = _describe(place.path, place.name, item)
        yield replace(variable, standing=place.standing, origin=origin)
        return
    # A struct array has, for each field, an array of references with no class of its own.
    is_array = all(_refers(f) and (f is item or not _class_name(f)) for f in fields.values())
    shape = next(iter(fields.values())).shape[::-1] if is_array else (1, 1)
    if is_array or kind not in ("struct", ""):
        yield place.variable(shape, kind or "struct")
    parts, class_name = list(fields.values()), "" if kind in ("struct", "cell") else kind
    for number, member in enumerate(place.members(shape, list(fields), class_name)):
        index, part = number // len(parts), parts[number % len(parts)]
        if member and is_array:
            part = item.file[part[np.unravel_index(index, part.shape)]]
        yield from _walk(part, member) if member else ()


def _refers(item: Any) -> bool:
    is_stored = isinstance(item, h5py.Dataset) and not obstacle_to(item)
    return is_stored and h5py.check_ref_dtype(item.dtype) is h5py.Reference


def _describe(path: Path, name: str, item: h5py.Dataset | h5py.Group) -> Variable:
    class_name = _class_name(item)
    if item.attrs.get("MATLAB_empty"):
        return Variable(name, (0, 0), f"empty {class_name}")
    if isinstance(item, h5py.Dataset):
        if class_name in CLASSES or not class_name:
            return describe(path, name, item, fortran=True, logical=class_name == "logical")
        return Variable(name, (item.shape or ())[::-1], class_name)
    if "MATLAB_sparse" not in item.attrs or class_name not in CLASSES:
        return Variable(name, (), class_name)
    parts = dict(children(item))
    if any(not isinstance(part, h5py.Dataset) or obstacle_to(part) for part in parts.values()):
        return Variable(name, (), "sparse", obstacle="has parts in other files. Save it again.")
    shape = (int(item.attrs["MATLAB_sparse"]), len(parts["jc"]) - 1)
    is_complex = "data" in parts and parts["data"].dtype.names
    dtype = np.dtype(complex) if is_complex else CLASSES[class_name]
    return Variable(name, shape, dtype.name, partial(_open_sparse, path, item.name, shape, dtype))


def _open_sparse(path: Path, name: str, shape: Shape, dtype: np.dtype[Any]) -> Source:
    def load() -> Array:
        with open_file(path) as file:
            if "data" not in (group := file[name]):
                return np.zeros(shape, dtype)
            values = as_numbers(group["data"][()], dtype)
            return matlab.densified(shape, group["ir"][()], group["jc"][()], values)

    array = isolated(path, load, path.stat().st_size)
    return InMemory(array, unstreamable=f"sparse {name} in {path}")
