"""MATLAB's .mat 7.3: HDF5 with reversed axes, behind a 512-byte header."""

from functools import partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from tmac_cli.core.sources import Array, InMemory, Shape, Source
from tmac_cli.formats.hdf5_access import (
    as_numbers,
    describe,
    external_link,
    obstacle_to,
    open_file,
    text_of,
    walk,
    writing,
)
from tmac_cli.formats.isolation import isolated
from tmac_cli.formats.matlab import CLASSES, class_of, file_header, matlab_shape
from tmac_cli.formats.variable import Variable

_USER_BLOCK = 512


def list_mat73(path: Path, file: h5py.File) -> list[Variable]:
    variables = []
    for name, item in walk(path, file, _is_struct):
        name = name.replace("/", ".")
        if isinstance(item, h5py.ExternalLink):
            variables.append(external_link(name, item))
        elif isinstance(item, h5py.Dataset | h5py.Group) and not name.startswith("#"):
            variables.append(_describe(path, name, item))
    return variables


def write_mat73(file: IO[bytes], sources: dict[str, Source], scratch: Path) -> None:
    with writing(file, scratch, userblock_size=_USER_BLOCK) as writer:
        for name, source in sources.items():
            if len(source.shape) < 2:
                source = InMemory(source.load().reshape(matlab_shape(source.shape)))
            class_name = class_of(source.dtype)
            stored = np.dtype(np.uint8) if class_name == "logical" else CLASSES[class_name]
            if source.dtype.kind == "c":
                stored = np.dtype([("real", stored), ("imag", stored)])
            dataset = writer.reserve(name, source, fortran=True, stored=stored)
            dataset.attrs["MATLAB_class"] = np.bytes_(class_name)
            if class_name == "logical":
                dataset.attrs["MATLAB_int_decode"] = np.int32(1)
    file.seek(0)
    file.write(file_header("7.3", 0x0200))


def _class_name(item: h5py.Dataset | h5py.Group) -> str:
    return text_of(item.attrs.get("MATLAB_class", ""))


def _is_struct(group: h5py.Group) -> bool:
    return _class_name(group) in ("struct", "") and not group.name.startswith("/#")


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
    parts = dict(walk(path, item, descend=lambda _: False))
    if any(not isinstance(part, h5py.Dataset) or obstacle_to(part) for part in parts.values()):
        return Variable(name, (), "sparse", obstacle="has parts in other files. Save it again.")
    shape = (int(item.attrs["MATLAB_sparse"]), len(parts["jc"]) - 1)
    is_complex = "data" in parts and parts["data"].dtype.names
    dtype = np.dtype(complex) if is_complex else CLASSES[class_name]
    return Variable(name, shape, dtype.name, partial(_open_sparse, path, item.name, shape, dtype))


def _open_sparse(path: Path, name: str, shape: Shape, dtype: np.dtype[Any]) -> Source:
    def load() -> Array:
        dense = np.zeros(shape, dtype, order="F")
        with open_file(path) as file:
            group = file[name]
            if "data" in group:
                columns = np.repeat(np.arange(shape[1]), np.diff(group["jc"][()].astype(np.intp)))
                used = slice(len(columns))
                dense[group["ir"][used], columns] = as_numbers(group["data"][used], dtype)
        return dense

    return InMemory(isolated(path, load, reads_all=True), unstreamable=f"sparse {name} in {path}")
