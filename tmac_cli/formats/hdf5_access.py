"""What every HDF5-based format shares: safe opening, walking, streaming and writing."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from tmac_cli.core.sources import Array, InMemory, Shape, Source, along, streaming_axis
from tmac_cli.formats.isolation import isolated
from tmac_cli.formats.raw import write_raw
from tmac_cli.formats.variable import Variable, check_nesting, is_number, reading, type_name

_OWN_FILE_REMEDY = "Give tmac that file itself, or copy the values into this one."


def open_file(path: Path) -> h5py.File:
    """Without locks, which read-only and network file systems refuse."""
    return h5py.File(path, "r", locking=False)


def walk(
    path: Path, group: h5py.Group, descend: Callable[[h5py.Group], bool]
) -> Iterator[tuple[str, Any]]:
    """Each object under its name, or the link itself where it is not a hard one.

    Links are never followed here: even a soft one can lead through another file.
    """
    seen, count = {group.id}, 0
    pending = [("", group, 0)]
    while pending:
        prefix, parent, depth = pending.pop(0)
        for key in parent:
            count += 1
            check_nesting(path, depth, count)
            link = parent.get(key, getlink=True)
            item = parent[key] if isinstance(link, h5py.HardLink) else link
            if not (isinstance(item, h5py.Group) and descend(item)):
                yield f"{prefix}{key}", item
            elif item.id not in seen:
                seen.add(item.id)
                pending.append((f"{prefix}{key}/", item, depth + 1))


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
    dtype = np.dtype(bool) if logical else _numeric_dtype(dataset.dtype)
    if not is_number(dtype):
        return Variable(name, shape, "text" if h5py.check_string_dtype(dtype) else type_name(dtype))
    if obstacle := obstacle_to(dataset):
        return Variable(name, shape, dtype.name, obstacle=obstacle)
    source = partial(Dataset, path, dataset.name, shape, dtype, fortran, dataset.chunks)
    return Variable(name, shape, dtype.name, partial(_tried, source), streams=True)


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
            block = as_numbers(dataset[index], self.dtype)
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
    first = isolated(source.path, partial(source.read_stored, corner), reads_all=True)
    return source if source.shape else InMemory(np.asarray(first))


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


class Writer:
    """HDF5 lays the file out; the values go in afterwards, as plain writes.

    HDF5 does not recover from a failed write, so a full disk must never be its to notice.
    """

    def __init__(self, file: h5py.File) -> None:
        self.file = file
        self.pending: list[tuple[int, Source, bool]] = []

    def reserve(
        self, name: str, source: Source, fortran: bool = False, stored: np.dtype[Any] | None = None
    ) -> h5py.Dataset:
        """A dataset that will hold the source. `stored` must have the same bytes as its type."""
        properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        shape = source.shape[:: -1 if fortran else 1]
        dtype = (source.dtype if stored is None else stored).newbyteorder("<")
        dataset = self.file.create_dataset(name, shape, dtype, dcpl=properties)
        if source.size:
            self.pending.append((dataset.id.get_offset(), source, fortran))
        return dataset


@contextmanager
def writing(file: IO[bytes], scratch: Path, **file_options: Any) -> Iterator[Writer]:
    guarded = _DeferredErrors(file.fileno(), "r+", closefd=False)
    with h5py.File(guarded, "w", libver=("earliest", "v108"), **file_options) as opened:
        writer = Writer(opened)
        yield writer
    if guarded.error:
        raise guarded.error
    for offset, source, fortran in writer.pending:
        file.seek(offset)
        write_raw(file, source, fortran, scratch)


class _DeferredErrors(io.FileIO):
    error: OSError | None = None

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        with self._deferring():
            remaining = view
            while remaining:
                remaining = remaining[super().write(remaining) :]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        with self._deferring():
            super().truncate(size)
        return size or 0

    @contextmanager
    def _deferring(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.error = self.error or error
