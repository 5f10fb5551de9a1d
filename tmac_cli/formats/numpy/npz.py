"""NumPy's .npz: a zip archive of .npy files."""

import shutil
import tempfile
import zipfile
from copy import copy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

from numpy.lib import format as npy_format

from tmac_cli.core.sources import InMemory, Source
from tmac_cli.errors import InputError
from tmac_cli.formats.base.destination import Destination
from tmac_cli.formats.base.failures import reading
from tmac_cli.formats.base.variable import (
    Listing,
    Standing,
    Variable,
    check_nesting,
    is_number,
    type_name,
)
from tmac_cli.formats.numpy.npy import read_header, write_array

# With its name, the comment of an archive marks the completed tensor among the others.
_COMPLETED = b"completed by tmac: "


def list_variables(path: Path, *_: Any) -> Listing:
    variables = []
    with reading(path), zipfile.ZipFile(path) as archive:
        check_nesting(path, 0, len(archive.infolist()))
        if "content.xml" in archive.namelist():
            raise InputError(f"{path} is an OpenDocument workbook. Save it as .xlsx or CSV.")
        for member in archive.infolist():
            with archive.open(member) as file:  # also checks the entry against the directory
                if not member.filename.endswith(".npy"):
                    continue
                shape, _fortran, dtype = read_header(file, path, member.file_size)
            opener = partial(_load_member, path, member.filename) if is_number(dtype) else None
            name = member.filename.removesuffix(".npy")
            is_own = archive.comment == _COMPLETED + name.encode()
            standing = Standing.WRITTEN_BY_TMAC if is_own else Standing.PLAIN
            variable = Variable(name, shape, type_name(dtype), opener, origin=path)
            variables.append(replace(variable, standing=standing))
    return Listing(variables)


def write(file: IO[bytes], sources: dict[str, Source], destination: Destination) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        if destination.origin and not destination.is_companion:
            _copy_others(destination.origin, archive, [f"{name}.npy" for name in sources])
            archive.comment = (_COMPLETED + ",".join(sources).encode()) * bool(archive.namelist())
        for name, source in sources.items():
            # A zip member cannot seek, and blocks may arrive out of order.
            with (
                tempfile.TemporaryFile(dir=destination.scratch) as staged,
                archive.open(f"{name}.npy", "w", force_zip64=True) as member,
            ):
                write_array(staged, source, destination.scratch)
                staged.seek(0)
                shutil.copyfileobj(staged, member)


def _load_member(path: Path, member: str) -> Source:
    with reading(path), zipfile.ZipFile(path) as archive, archive.open(member) as file:
        return InMemory(npy_format.read_array(file, allow_pickle=False), unstreamable=str(path))


def _copy_others(path: Path, archive: zipfile.ZipFile, replaced: list[str]) -> None:
    with zipfile.ZipFile(path) as given:
        for each in (each for each in given.infolist() if each.filename not in replaced):
            with given.open(each) as old, archive.open(copy(each), "w", force_zip64=True) as new:
                shutil.copyfileobj(old, new)
