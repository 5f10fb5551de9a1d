"""What every HDF5-based format shares in reading: safe opening, walking and streaming."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tmac_cli.core.sources import Array, InMemory, Shape, Source, along, streaming_axis
from tmac_cli.formats.base.failures import reading
from tmac_cli.formats.base.isolation import isolated
from tmac_cli.formats.base.variable import Variable, check_nesting, is_number, type_name

_OWN_FILE_REMEDY = "Give tmac that file itself, or copy the values into this one."


def open_file(path: Path) -> h5py.File:
    """Without locks, which read-only and network file systems refuse."""
    return h5py.File(path, "r", locking=False)


def children(group: h5py.Group) -> Iterator[tuple[str, Any]]:
    """Each object under its name, or the link itself where it is not a hard one.

    Links are never followed here: even a soft one can lead through another file.
    """
    for key in group.id:
        kind, item = group.id.links.get_info(key).type, None
        if kind == h5py.h5l.TYPE_HARD:
            item = group[key]
        elif kind == h5py.h5l.TYPE_SOFT:
            item = h5py.SoftLink(_name(group.id.links.get_val(key)))
        elif kind == h5py.h5l.TYPE_EXTERNAL:
            item = h5py.ExternalLink(*map(_name, group.id.links.get_val(key)))
        yield _name(key), item


def walk(path: Path, file: h5py.File) -> Iterator[tuple[str, Any]]:
    """As `children`, at every depth. A second name for an object comes as a link to its first."""
    names, count, pending = {file["/"].id: ""}, 0, deque([("", file, 0)])
    while pending:
        prefix, parent, depth = pending.popleft()
        for key, item in children(parent):
            count, name = count + 1, prefix + key
            check_nesting(path, depth, count)
            is_object = isinstance(item, h5py.Group | h5py.Dataset)
            if is_object and names.setdefault(item.id, name) != name:
                yield name, h5py.SoftLink(f"/{names[item.id]}")
            elif isinstance(item, h5py.Group):
                pending.append((f"{name}/", item, depth + 1))
                yield name, item
            else:
                yield name, item


def _name(stored: bytes) -> str:
    """A name that is not UTF-8 reads as it does from the command line."""
    return stored.decode("utf-8", "surrogateescape")


def encoded(name: str) -> bytes:
    return name.encode("utf-8", "surrogateescape")


def text_of(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def external_link(name: str, link: h5py.ExternalLink) -> Variable:
    obstacle = f"is an external link to {link.filename}, which is not followed. {_OWN_FILE_REMEDY}"
    return Variable(name, (), "external link", obstacle=obstacle)


def describe(
    path: Path, name: str, dataset: h5py.Dataset, fortran: bool, logical: bool = False
) -> Variable:
    """With `fortran`, the axes are reversed, as MATLAB and Octave store them."""
    shape: Shape = (0,) if dataset.shape is None else dataset.shape[:: -1 if fortran else 1]
    try:
        dtype = np.dtype(bool) if logical else _numeric_dtype(dataset.dtype)
    except (TypeError, ValueError):  # NumPy has no match for it, as for integers of 24 bits
        is_integer = dataset.id.get_type().get_class() == h5py.h5t.INTEGER
        if not is_integer or dataset.id.get_type().get_size() > 8:
            return Variable(name, shape, "unsupported")
        dtype = np.dtype(np.int64)
    if not is_number(dtype):
        return Variable(name, shape, "text" if h5py.check_string_dtype(dtype) else type_name(dtype))
    if obstacle := obstacle_to(dataset):
        return Variable(name, shape, dtype.name, obstacle=obstacle)
    source = partial(Dataset, path, dataset.name, shape, dtype, fortran, dataset.chunks)
    verify = partial(verify_chunks, path, dataset.name) if dataset.chunks else None
    return Variable(name, shape, dtype.name, partial(_tried, source), streams=True, verify=verify)


def verify_chunks(path: Path, name: str | bytes) -> None:
    """Decode each stored chunk in a child process. A filter can crash on a damaged one."""

    def list_chunks() -> tuple[list[Shape], int]:
        with open_file(path) as file:
            dataset, corners = file[name], list[Shape]()
            dataset.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
            is_filtered = dataset.id.get_create_plist().get_nfilters()
            return corners if is_filtered else [], 8 * int(np.prod(dataset.chunks)) + 2**10

    def decode() -> None:
        with open_file(path) as file:
            dataset = file[name]
            _missing_filters(dataset)  # loads the plugins
            dtype = dataset.dtype if _has_numpy_type(dataset) else int
            first = np.empty((1,) * dataset.ndim, dtype)
            for corner in corners:
                if all(at < length for at, length in zip(corner, dataset.shape, strict=True)):
                    dataset.read_direct(first, tuple(slice(at, at + 1) for at in corner))

    corners, work = isolated(path, list_chunks, path.stat().st_size)
    if corners:
        isolated(path, decode, work * len(corners))


def obstacle_to(dataset: h5py.Dataset) -> str | None:
    if dataset.external or dataset.is_virtual:
        first = dataset.external[0][0] if dataset.external else "a virtual dataset's sources"
        return (
            f"keeps its values in external storage ({first}), which is not read. {_OWN_FILE_REMEDY}"
        )
    if missing := _missing_filters(dataset):
        return (
            f"is compressed with HDF5 filter {missing[0]}, which is not available. "
            "Install it with: pip install hdf5plugin"
        )
    return None


class Dataset(Source):
    """It opens the file for each block, so it pickles and threads can share it."""

    def __init__(
        self,
        path: Path,
        name: str,
        shape: Shape,
        dtype: np.dtype[Any],
        fortran: bool,
        chunks: Shape | None,
    ) -> None:
        self.path, self._name, self._chunked = path.absolute(), name, bool(chunks)
        self.shape, self.dtype, self.fortran = shape, dtype, fortran
        self.axis = streaming_axis(shape, fortran)
        if chunks:
            self.grain = min(chunks[:: -1 if fortran else 1][self.axis], shape[self.axis])

    def read(self, axis: int, start: int, stop: int) -> Array:
        stored_axis = len(self.shape) - 1 - axis if self.fortran else axis
        return self.read_stored(along(stored_axis, start, stop))

    def read_stored(self, index: tuple[slice, ...]) -> Array:
        with reading(self.path), open_file(self.path) as file:
            dataset = file[self._name]
            if self._chunked:
                _missing_filters(dataset)  # loads the plugins in this process
            if _has_numpy_type(dataset):
                block = as_numbers(dataset[index], self.dtype)
            else:
                block = np.empty(np.broadcast_to(0, dataset.shape)[index].shape, self.dtype)
                dataset.read_direct(block, index)
        return block.T if self.fortran else block


def as_numbers(block: Array, dtype: np.dtype[Any]) -> Array:
    if not block.dtype.names:
        return block.astype(dtype, copy=False)
    numbers = np.empty(block.shape, dtype)
    numbers.real, numbers.imag = block["real"], block["imag"]
    return numbers


def _tried(make: Callable[[], Dataset]) -> Source:
    """The source, once a child process has survived reading from it."""
    source = make()
    corner = tuple(slice(0, 1) for _ in source.shape)
    first = isolated(source.path, partial(source.read_stored, corner), source.path.stat().st_size)
    return source if source.shape else InMemory(np.asarray(first))


def _has_numpy_type(dataset: h5py.Dataset) -> bool:
    try:
        return dataset.dtype is not None
    except (TypeError, ValueError):
        return False


def _numeric_dtype(stored: np.dtype[Any]) -> np.dtype[Any]:
    if stored.names == ("real", "imag"):
        return np.dtype(np.complex64 if stored["real"].name == "float32" else np.complex128)
    return np.dtype(stored.name) if is_number(stored) else stored


def _missing_filters(dataset: h5py.Dataset) -> list[int]:
    properties = dataset.id.get_create_plist()
    codes = [properties.get_filter(index)[0] for index in range(properties.get_nfilters())]
    if not all(map(h5py.h5z.filter_avail, codes)):
        with suppress(ImportError):
            import hdf5plugin  # noqa: F401 - importing it registers the filters
    return [code for code in codes if not h5py.h5z.filter_avail(code)]
