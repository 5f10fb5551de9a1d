"""Writing HDF5 so that a full disk gives an ordinary error."""

import io
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from tmac_cli.core.sources import Source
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
        properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        shape = source.shape[:: -1 if fortran else 1]
        dtype = (source.dtype if stored is None else stored).newbyteorder("<")
        dataset = self.file.create_dataset(name, shape, dtype, dcpl=properties)
        if source.size:
            self.pending.append((dataset.id.get_offset(), source, fortran))
        return dataset

    def overwrite(self, dataset: h5py.Dataset, source: Source) -> bool:
        """Put the source where the dataset is stored, if that can hold it exactly."""
        properties = dataset.id.get_create_plist()
        filters = {properties.get_filter(n)[0] for n in range(properties.get_nfilters())}
        if dataset.dtype != source.dtype or dataset.shape != source.shape or filters - _LOSSLESS:
            return False
        if not dataset.chunks:
            if (offset := dataset.id.get_offset()) is not None:
                self.pending.append((offset, source, False))
            return offset is not None
        for box, block in source.chunked(dataset.chunks[source.axis or 0]):
            dataset[box] = block
            if self._guarded.error:
                raise self._guarded.error
        return True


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
