"""NumPy's .npy. Nothing is ever unpickled."""

import math
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from tmac_cli.core.sources import Shape, Source, check_limits
from tmac_cli.errors import InputError
from tmac_cli.formats.base.destination import Destination
from tmac_cli.formats.base.failures import damaged, reading
from tmac_cli.formats.base.raw import RawFile, write_raw
from tmac_cli.formats.base.variable import Listing, Variable, is_number, type_name


def list_variables(path: Path, *_: Any) -> Listing:
    with reading(path), path.open("rb") as file:
        shape, fortran, dtype = read_header(file, path, path.stat().st_size)
        offset = file.tell()
    if dtype.hasobject:
        raise InputError(
            f"{path} holds pickled Python objects, which are never loaded because they can run "
            "code. Save a numeric array: np.save(path, np.asarray(values, dtype=float))."
        )
    values = partial(RawFile, path, offset, shape or (1,), dtype, fortran)
    opener = values if is_number(dtype) else None
    return Listing([Variable("", shape, type_name(dtype), opener, streams=True)])


def write(file: IO[bytes], sources: dict[str, Source], destination: Destination) -> None:
    write_array(file, next(iter(sources.values())), destination.scratch)


def write_array(file: IO[bytes], source: Source, scratch: Path) -> None:
    header = {
        "descr": source.dtype.newbyteorder("<").str,
        "fortran_order": False,
        "shape": source.shape,
    }
    npy_format.write_array_header_1_0(file, header)
    write_raw(file, source, False, scratch)


def read_header(file: IO[bytes], path: Path, size: int) -> tuple[Shape, bool, np.dtype[Any]]:
    version = npy_format.read_magic(file)
    if version not in ((1, 0), (2, 0), (3, 0)):
        raise damaged(path, f"unknown .npy version {version}")
    read = npy_format.read_array_header_1_0 if version[0] == 1 else npy_format.read_array_header_2_0
    shape, fortran, dtype = read(file)
    check_limits(shape, str(path))
    claimed, present = math.prod(shape) * dtype.itemsize, size - file.tell()
    if not dtype.hasobject and (claimed != present or min(shape, default=0) < 0):
        raise damaged(path, f"shape {shape} needs {claimed:,} bytes, and there are {present:,}")
    return shape, fortran, dtype
