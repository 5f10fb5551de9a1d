"""NumPy's .npy and .npz. Nothing is ever unpickled."""

import math
import shutil
import tempfile
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from tmac_cli.core.sources import InMemory, Shape, Source, check_limits
from tmac_cli.errors import InputError
from tmac_cli.formats.raw import RawFile, write_raw
from tmac_cli.formats.variable import (
    Variable,
    check_nesting,
    damaged,
    is_number,
    reading,
    type_name,
)


def list_npy(path: Path) -> list[Variable]:
    with reading(path), path.open("rb") as file:
        shape, fortran, dtype = _read_header(file, path, path.stat().st_size)
        offset = file.tell()
    if dtype.hasobject:
        raise InputError(
            f"{path} holds pickled Python objects, which are never loaded because they can run "
            "code. Save a numeric array: np.save(path, np.asarray(values, dtype=float))."
        )
    opener = (
        partial(RawFile, path, offset, shape or (1,), dtype, fortran) if is_number(dtype) else None
    )
    return [Variable("", shape, type_name(dtype), opener, streams=True)]


def list_npz(path: Path) -> list[Variable]:
    variables = []
    with reading(path), zipfile.ZipFile(path) as archive:
        check_nesting(path, 0, len(archive.infolist()))
        for member in archive.infolist():
            with archive.open(member) as file:  # also checks the entry against the directory
                if not member.filename.endswith(".npy"):
                    continue
                shape, _, dtype = _read_header(file, path, member.file_size)
            opener = partial(_load_member, path, member.filename) if is_number(dtype) else None
            name = member.filename.removesuffix(".npy")
            variables.append(Variable(name, shape, type_name(dtype), opener))
    return variables


def write_npy(file: IO[bytes], source: Source, scratch: Path) -> None:
    header = {
        "descr": source.dtype.newbyteorder("<").str,
        "fortran_order": False,
        "shape": source.shape,
    }
    npy_format.write_array_header_1_0(file, header)
    write_raw(file, source, False, scratch)


def write_npz(file: IO[bytes], sources: dict[str, Source], scratch: Path) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        for name, source in sources.items():
            # A zip member cannot seek, and blocks may arrive out of order.
            with tempfile.TemporaryFile(dir=scratch) as staged:
                write_npy(staged, source, scratch)
                staged.seek(0)
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    shutil.copyfileobj(staged, member)


def _read_header(file: IO[bytes], path: Path, size: int) -> tuple[Shape, bool, np.dtype[Any]]:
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


def _load_member(path: Path, member: str) -> Source:
    with reading(path), zipfile.ZipFile(path) as archive, archive.open(member) as file:
        return InMemory(npy_format.read_array(file, allow_pickle=False), unstreamable=str(path))
