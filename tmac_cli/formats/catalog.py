"""What is in a file. The format is told by its first bytes, never by its suffix."""

import stat
import struct
from dataclasses import dataclass
from pathlib import Path

from tmac_cli.errors import InputError
from tmac_cli.formats.isolation import isolated
from tmac_cli.formats.matlab import HEADER_BYTES
from tmac_cli.formats.npy import list_npy, list_npz
from tmac_cli.formats.variable import Variable, damaged

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SAVE_V7 = "In Octave, save it again with: save -v7 FILE.mat"
_REFUSED = {
    b"version https://git-lfs": "is a Git LFS pointer, not the data. Fetch it with: git lfs pull",
    b"# Created by Octave": f"is in Octave's text format. {_SAVE_V7}",
    b"# name:": f"is in Octave's text format. {_SAVE_V7}",
    b"Octave-1-": f"is in Octave's binary format. {_SAVE_V7}",
    b"\x1f\x8b": f"is compressed with gzip. Unpack it first. {_SAVE_V7}",
    b"CDF\x05": "is 64-bit NetCDF (CDF-5). Convert it with: nccopy -k nc4",
    **dict.fromkeys(
        (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
        "is a Python pickle, which is never loaded because it can run code. Save it with np.save.",
    ),
}


@dataclass(frozen=True)
class Catalog:
    path: Path
    format: str
    variables: list[Variable]

    def find(self, name: str) -> Variable | None:
        """`s.field` and `group/name` both reach inside, in any format."""
        exact = (variable for variable in self.variables if variable.name == name)
        spelling = name.strip("/").replace("/", ".")
        similar = (v for v in self.variables if v.name.replace("/", ".") == spelling)
        return next(exact, None) or next(similar, None)

    def label(self, variable: Variable) -> str:
        return f"{variable.name} in {self.path}" if variable.name else str(self.path)


def read_catalog(path: Path) -> Catalog:
    # SciPy and h5py are imported only for the files that need them: each takes a while.
    match format_name := _sniff(path):
        case "npy":
            variables = list_npy(path)
        case "npz":
            variables = list_npz(path)
        case "mat4" | "mat5":
            from tmac_cli.formats.mat5 import list_mat5

            variables = list_mat5(path)
        case "netcdf3":
            from tmac_cli.formats.netcdf3 import list_netcdf3

            variables = list_netcdf3(path)
        case _:
            variables = _list_hdf5_based(path, format_name)
    return Catalog(path, format_name, variables)


def _list_hdf5_based(path: Path, format_name: str) -> list[Variable]:
    from tmac_cli.formats.hdf5 import list_hdf5
    from tmac_cli.formats.hdf5_access import open_file, walk
    from tmac_cli.formats.mat73 import list_mat73

    def parse() -> list[Variable]:
        with open_file(path) as file:
            for _, item in walk(path, file, descend=lambda _: False):
                attributes = getattr(item, "attrs", ())
                if "OCTAVE_NEW_FORMAT" in attributes:
                    raise InputError(f"{path} is in Octave's -hdf5 format. {_SAVE_V7}")
                if "MATLAB_class" in attributes and format_name != "mat73" and file.userblock_size:
                    # Read as plain HDF5, its axes would come out reversed.
                    raise damaged(path, "it holds MATLAB's variables, but not MATLAB's header")
            return (list_mat73 if format_name == "mat73" else list_hdf5)(path, file)

    return isolated(path, parse)


def _sniff(path: Path) -> str:
    try:
        if not stat.S_ISREG(mode := path.stat().st_mode):
            kind = "a folder" if stat.S_ISDIR(mode) else "a pipe or a device"
            raise InputError(f"{path} is {kind}. Give the path of an ordinary file.")
        with path.open("rb") as file:
            head = file.read(HEADER_BYTES)
            # HDF5 may start after a user block of 512 bytes, or of any doubling of that.
            offsets = [0, *(512 << shift for shift in range(20))]
            is_hdf5 = any(file.seek(at) == at and file.read(8) == _HDF5_SIGNATURE for at in offsets)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Check the path and its permissions."
        ) from error

    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "npz"
    if head.startswith((b"CDF\x01", b"CDF\x02")):
        return "netcdf3"
    if head[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "mat5"
    if is_hdf5:
        return "mat73" if head.startswith(b"MATLAB") else "hdf5"
    if head.startswith(b"MATLAB"):
        raise damaged(path, "its MATLAB header is incomplete or not followed by data")
    if _is_mat4(head):
        return "mat4"
    for start, refusal in _REFUSED.items():
        if head.startswith(start):
            raise InputError(f"{path} {refusal}")
    if not head:
        raise InputError(f"{path} is empty. Copy or save it again.")
    raise InputError(
        f"{path} is not a .npy, .npz, .mat, HDF5 or NetCDF file, or is damaged or cut off. "
        "Save it in one of those formats."
    )


def _is_mat4(head: bytes) -> bool:
    """Version 4 has no signature, only five integers that must be plausible."""
    for order, machine in (("<", 0), (">", 1000)):
        kind, rows, columns, imaginary, name = struct.unpack(f"{order}5i", head[:20].ljust(20))
        if 0 <= kind - machine <= 52 and min(rows, columns) >= 0 and imaginary in (0, 1):
            return 1 < name <= 256
    return False
