"""NIfTI-1 and NIfTI-2 in one file, plain or gzipped."""

import gzip
import math
import shutil
import tempfile
from contextlib import suppress
from functools import partial
from operator import methodcaller
from pathlib import Path
from typing import IO, Any

import nibabel
import numpy as np

from tmac_cli.core.sizes import format_shape
from tmac_cli.core.sources import Array, InMemory, Mapped, Source, check_limits, raw
from tmac_cli.errors import OptionError
from tmac_cli.formats.base.destination import Contents, Destination
from tmac_cli.formats.base.failures import damaged, reading
from tmac_cli.formats.base.raw import RawFile, write_raw
from tmac_cli.formats.base.signatures import GZIP
from tmac_cli.formats.base.variable import Grid, Listing, Variable, is_number, type_name
from tmac_cli.formats.images import pixels

_MOST_AXES = 7
_LONGEST_IN_VERSION_1 = 2**15 - 1
_PIECE_BYTES = 2**22


def list_variables(path: Path, *_: Any) -> Listing:
    with reading(path), _opened(path) as file:
        is_version_2 = file.read(8)[4:] == b"n+2\0"
        file.seek(0)
        kind: Any = nibabel.Nifti2Header if is_version_2 else nibabel.Nifti1Header
        header = kind.from_fileobj(file, check=False)
        shape, dtype = tuple(map(int, header.get_data_shape())), header.get_data_dtype()
        check_limits(shape, str(path))
        streams, end = not isinstance(file, gzip.GzipFile), _offset(header)
        end += math.prod(shape) * dtype.itemsize
    if min(shape, default=0) < 0 or (streams and path.stat().st_size < end):
        raise damaged(path, f"it is too short for the shape {format_shape(shape)}")
    opener = partial(_open, path, header, streams) if is_number(dtype) else None
    is_scaled = dtype.kind in "iu" and _scaling(header) != (1, 0)
    variable = Variable(
        "",
        shape,
        type_name(dtype),
        opener,
        streams,
        origin=header,
        grid=_grid(header),
        scaling=_scaling(header) if is_scaled else None,
        open_mask=partial(_open_mask, path, header, streams) if is_scaled else None,
    )
    return Listing([variable])


def check(destination: Destination, contents: Contents) -> None:
    destination.refuse_half_precision(contents)
    if len(contents.shape) > _MOST_AXES:
        raise OptionError(
            f"A NIfTI file holds up to {_MOST_AXES} axes, and the tensor has "
            f"{len(contents.shape)}. End {destination.option} in .npy or .h5."
        )


def write(file: IO[bytes], sources: dict[str, Source], destination: Destination) -> None:
    (source,), origin = sources.values(), destination.origin
    header, scaling = _header_for(source, origin), (1.0, 0.0)
    if origin is not None and not (destination.is_companion or destination.dtype):
        if _fits(source, origin):
            scaling = slope, intercept = _scaling(origin)
            if scaling != (1, 0):
                source = Mapped(source, lambda block: (block - intercept) / slope, source.dtype)
            source = pixels.as_type(source, origin.get_data_dtype().newbyteorder("="))
        else:
            text = f"{destination.path} is {source.dtype}: integers cannot leave a gap."
            destination.notes.append(text)
    source = pixels.as_type(source, np.dtype(np.uint8)) if source.dtype == bool else source
    if destination.is_companion:
        header["cal_min"] = header["cal_max"] = header["intent_code"] = 0
    header.set_data_dtype(source.dtype)
    header.set_slope_inter(*scaling)
    destination.dtype = source.dtype.name
    if destination.path.suffix.lower() != ".gz":
        return _write_plain(file, header, source, destination.scratch)
    with (
        tempfile.TemporaryFile(dir=destination.scratch) as staged,  # gzip cannot seek
        gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as packed,
    ):
        _write_plain(staged, header, source, destination.scratch)
        staged.seek(0)
        shutil.copyfileobj(staged, packed)


def _opened(path: Path) -> Any:
    with path.open("rb") as file:
        is_packed = file.read(2) == GZIP
    return gzip.open(path) if is_packed else path.open("rb")


def _offset(header: Any) -> int:
    return max(int(header["vox_offset"]), header.single_vox_offset)


def _scaling(header: Any) -> tuple[float, float]:
    slope, intercept = float(header["scl_slope"]), float(header["scl_inter"])
    is_set = slope and math.isfinite(slope)
    return (slope, intercept if math.isfinite(intercept) else 0.0) if is_set else (1.0, 0.0)


def _open(path: Path, header: Any, streams: bool) -> Source:
    shape, dtype = tuple(map(int, header.get_data_shape())), header.get_data_dtype()
    source: Source = RawFile(path, _offset(header), shape or (1,), dtype, fortran=True)
    if not streams:
        values = np.empty(math.prod(shape), dtype)
        with reading(path), gzip.open(path) as file:
            file.seek(_offset(header))
            for start in range(0, values.nbytes, _PIECE_BYTES):
                piece = raw(values)[start : start + _PIECE_BYTES]
                if file.readinto(piece) < len(piece):
                    raise EOFError("the values end early")
            while file.read(_PIECE_BYTES):  # the checksum is tested at the end
                pass
        source = InMemory(values.reshape(shape, order="F"), unstreamable=str(path))
    if (scaling := _scaling(header)) == (1, 0):
        return source
    return Mapped(source, partial(_scaled, *scaling), np.result_type(dtype, np.float64))


def _grid(header: Any) -> Grid | None:
    with suppress(ValueError, nibabel.spatialimages.HeaderDataError):
        if header["sform_code"] or header["qform_code"]:
            return Grid("affine", tuple(header.get_best_affine().ravel().tolist()))
    return None


def _open_mask(path: Path, header: Any, streams: bool) -> Source:
    """A slope in single precision brings 1 back as 0.9999999998."""
    return Mapped(_open(path, header, streams), methodcaller("round", 4), float)


def _scaled(slope: float, intercept: float, block: Array) -> Array:
    return block.astype(np.result_type(block, np.float64)) * slope + intercept


def _fits(source: Source, header: Any) -> bool:
    """Whether the input's type can hold the result: integers have no NaN."""
    is_integer = header.get_data_dtype().kind in "iu"
    blocks = source.blocks(source.axis or 0)
    return not (is_integer and any(np.isnan(block).any() for _, block in blocks))


def _header_for(source: Source, origin: Any) -> Any:
    """Little-endian, as `write_raw` writes."""
    if origin is None:
        is_long = max(source.shape) > _LONGEST_IN_VERSION_1
        kind: Any = nibabel.Nifti2Header if is_long else nibabel.Nifti1Header
        header = kind(endianness="<")
        header.set_data_shape(source.shape)
        return header
    header = origin.as_byteswapped("<")
    header.extensions[:] = origin.extensions
    return header


def _write_plain(file: IO[bytes], header: Any, source: Source, scratch: Path) -> None:
    header["vox_offset"] = 0  # nibabel then works it out
    header.write_to(file)
    file.write(bytes(_offset(header) - file.tell()))
    write_raw(file, source, True, scratch)
