"""How a file's first bytes tell its format. No heavy library is imported until they match."""

import re
import stat
import struct
import zipfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from tmac_cli.errors import InputError
from tmac_cli.formats.base.encodings import encoding_of
from tmac_cli.formats.base.failures import damaged, unreadable

GZIP = b"\x1f\x8b"
SAVE_V7 = "In Octave, save it again with: save -v7 FILE.mat"

_HEAD_BYTES = 2**16
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_REFUSED = {
    b"version https://git-lfs": "is a Git LFS pointer, not the data. Fetch it with: git lfs pull",
    b"# Created by Octave": f"is in Octave's text format. {SAVE_V7}",
    b"# name:": f"is in Octave's text format. {SAVE_V7}",
    b"Octave-1-": f"is in Octave's binary format. {SAVE_V7}",
    GZIP: f"is compressed with gzip, and is not NIfTI. Unpack it first. {SAVE_V7}",
    b"\xd0\xcf\x11\xe0": "is an old Excel or other Office file. Save it as .xlsx or CSV.",
    b"\x0e\x03\x13\x01": "is HDF4. Convert it with: h4toh5",
    **dict.fromkeys(
        (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
        "is a Python pickle, which is never loaded because it can run code. Save it with np.save.",
    ),
}


@dataclass(frozen=True)
class Head:
    path: Path
    start: bytes
    has_hdf5_signature: bool
    is_store: bool = False

    @classmethod
    def read(cls, path: Path) -> "Head":
        try:
            if is_store(path):
                return cls(path, b"", False, True)
            if not stat.S_ISREG(mode := path.stat().st_mode):
                kind = "a folder" if stat.S_ISDIR(mode) else "a pipe or a device"
                raise InputError(f"{path} is {kind}. Give the path of an ordinary file.")
            with path.open("rb") as file:
                start = file.read(_HEAD_BYTES)
                # HDF5 may start after a user block of 512 bytes, or of any doubling of that.
                offsets = [0, *(512 << shift for shift in range(20))]
                found = (file.seek(at) == at and file.read(8) == _HDF5_SIGNATURE for at in offsets)
                return cls(path, start, any(found))
        except FileNotFoundError:
            raise InputError(f"{path} does not exist. Check the path.") from None
        except OSError as error:
            raise unreadable(path, error) from error

    def refusal(self) -> InputError | None:
        """For a file that no format recognises, if its first bytes say what it is."""
        if self.start.startswith(b"MATLAB"):
            return damaged(self.path, "its MATLAB header is incomplete or not followed by data")
        for start, refusal in _REFUSED.items():
            if self.start.startswith(start):
                return InputError(f"{self.path} {refusal}")
        if not self.start:
            return InputError(f"{self.path} is empty. Copy or save it again.")
        return None


def is_store(path: Path) -> bool:
    """Whether it is a folder in the Zarr format, version 3 or 2."""
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def starts(*signatures: bytes) -> Callable[[Head], bool]:
    return lambda head: head.start.startswith(signatures)


def is_workbook(head: Head) -> bool:
    if head.start.startswith(b"PK\x03\x04"):
        with (
            suppress(zipfile.BadZipFile, OSError, ValueError, NotImplementedError),
            zipfile.ZipFile(head.path) as archive,
        ):
            return "xl/workbook.xml" in archive.namelist()
    return False


def is_list(head: Head) -> bool:
    is_named = head.path.name.lower().endswith((".tns", ".tns.gz", ".mtx.gz"))
    is_text = head.start.startswith(GZIP) or is_table(head)
    first = head.start.lstrip(b"\xef\xbb\xbf")
    has_banner = first.startswith(b"sptensor") or b"%%matrixmarket" in first[:40].lower()
    return (is_named and is_text) or has_banner


def is_hdf5(head: Head) -> bool:
    return head.has_hdf5_signature


def is_mat73(head: Head) -> bool:
    return head.has_hdf5_signature and head.start.startswith(b"MATLAB")


def is_mat5(head: Head) -> bool:
    return head.start[124:128] in (b"\x00\x01IM", b"\x01\x00MI")


def is_mat4(head: Head) -> bool:
    """Version 4 has no signature, only five integers that must be plausible."""
    for order, machine in (("<", 0), (">", 1000)):
        integers = struct.unpack(f"{order}5i", head.start[:20].ljust(20))
        kind, rows, columns, imaginary, name = integers
        if 0 <= kind - machine <= 52 and min(rows, columns) >= 0 and imaginary in (0, 1):
            return 1 < name <= 256
    return False


def is_nifti(head: Head) -> bool:
    start = head.start
    if start.startswith(GZIP):
        with suppress(zlib.error):
            start = zlib.decompressobj(wbits=31).decompress(start, 348)
    return start[344:348] == b"n+1\0" or start[4:8] == b"n+2\0"


def is_table(head: Head) -> bool:
    """Text with lines, and with numbers or something that could part cells."""
    if head.start.startswith((*_REFUSED, b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT", b"{", b"<")):
        return False
    text = head.start.decode(encoding_of(head.start)[0], "replace")
    has_lines = len(head.start) == _HEAD_BYTES or re.search(r"[\r\n]", text)
    is_binary = 100 * len(re.findall(r"[\x00-\x08\x0e-\x19]", text)) > len(text)
    return bool(has_lines and not is_binary and re.search(r"[,;\t| ]|\d[\r\n]", text))
