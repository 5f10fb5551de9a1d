"""Writing HDF5 so that a full disk gives an ordinary error."""

import io
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from tmac_cli.core.sources import Shape, Source
from tmac_cli.formats.base.raw import write_raw

# The codes of gzip, shuffle, the checksum, LZF, Blosc, LZ4 and Zstandard.
_LOSSLESS = {1, 2, 3, 32000, 32001, 32004, 32015}


class Writer:
    """HDF5 lays the file out; the values go in afterwards, as plain writes.

    HDF5 does not recover from a failed write, so a full disk must never be its to notice.
    """

    def __init__(self, file: h5py.File, guarded: "_DeferredErrors") -> None:
        self.file, self._guarded = file, guarded
        self.pending: list[tuple[int, Source, bool]] = []

    def reserve(
        self, name: str, source: Source, fortran: bool = False, stored: np.dtype[Any] | None = None
    ) -> h5py.Dataset:
        """A dataset that will hold the source. `stored` must have the same bytes as its type."""
        shape = source.shape[:: -1 if fortran else 1]
        dtype = (source.dtype if stored is None else stored).newbyteorder("<")
        dataset = self.file.create_dataset(name, shape, dtype, dcpl=_unfilled())
        if source.size:
            self.pending.append((dataset.id.get_offset(), source, fortran))
        return dataset

    def can_hold(self, dataset: h5py.Dataset, shape: Shape, dtype: np.dtype[Any]) -> bool:
        """Whether the dataset's own storage gives such values back exactly."""
        try:
            # h5py shows bfloat16 as float32, so the stored type itself is compared.
            is_usual = dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype, logical=True)
        except (TypeError, ValueError):
            return False
        is_same = dataset.shape == shape and dataset.dtype.newbyteorder("=") == dtype
        return is_usual and is_same and {code for code, *_ in _filters(dataset)} <= _LOSSLESS

    def like(self, old: Any, shape: Shape, dtype: np.dtype[Any]) -> h5py.Dataset:
        """Make a nameless dataset with the chunks, limits and lossless filters of another."""
        properties = _unfilled()
        # Only with this can an attribute exceed 64 KB.
        properties.set_attr_creation_order(h5py.h5p.CRT_ORDER_TRACKED)
        space = h5py.h5s.create_simple(shape)
        if isinstance(old, h5py.Dataset) and old.chunks and old.shape == shape:
            space = old.id.get_space()
            properties.set_alloc_time(h5py.h5d.ALLOC_TIME_INCR)
            properties.set_fill_time(h5py.h5d.FILL_TIME_IFSET)
            properties.set_chunk(old.chunks)
            for code, flags, values, _ in _filters(old):
                if code in _LOSSLESS:
                    properties.set_filter(code, flags, values)
        stored = h5py.h5t.py_create(dtype.newbyteorder("<"), logical=True)
        return h5py.Dataset(h5py.h5d.create(self.file.id, None, stored, space, properties))

    def fill(self, dataset: h5py.Dataset, source: Source, fortran: bool = False) -> None:
        """Put the source where the dataset is stored. `fortran` reverses its axes there."""
        offset = None if dataset.chunks else dataset.id.get_offset()
        is_little_endian = dataset.dtype == dataset.dtype.newbyteorder("<")
        if offset is not None and dataset.id.get_storage_size() and is_little_endian:
            self.pending.append((offset, source, fortran))
            return
        order = slice(None, None, -1 if fortran else 1)
        rows = dataset.chunks[order][source.axis or 0] if dataset.chunks else 1
        for box, block in source.chunked(rows):
            box = (*box, *[slice(None)] * (block.ndim - len(box)))
            stored = np.ascontiguousarray(block.T if fortran else block)
            dataset[box[order]] = stored.view(dataset.dtype.newbyteorder("="))
            if self._guarded.error:
                raise self._guarded.error


def _unfilled() -> Any:
    """Return the properties of a dataset that has its place at once, with nothing written there."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    return properties


def _filters(dataset: h5py.Dataset) -> list[tuple[int, int, tuple[int, ...], bytes]]:
    properties = dataset.id.get_create_plist()
    return [properties.get_filter(n) for n in range(properties.get_nfilters())]


@contextmanager
def writing(
    file: IO[bytes], scratch: Path, like: Path | None = None, **file_options: Any
) -> Iterator[Writer]:
    """A new file, or a copy of `like`. Copying its bytes keeps its links and references whole."""
    if like:
        with like.open("rb") as given:
            shutil.copyfileobj(given, file)
        file.flush()
    guarded = _DeferredErrors(file.fileno(), "r+", closefd=False)
    options = {} if like else {"libver": ("earliest", "v108"), **file_options}
    with h5py.File(guarded, "r+" if like else "w", **options) as opened:
        writer = Writer(opened, guarded)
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
