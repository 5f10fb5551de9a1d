"""The one table of formats: how each is recognised, listed and written."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tmac_cli.errors import missing_extra
from tmac_cli.formats import signatures
from tmac_cli.formats.signatures import Head, starts

if TYPE_CHECKING:
    from tmac_cli.formats.variable import Listing

_EXTRAS = {"pandas": "tables", "PIL": "images", "tifffile": "images", "nibabel": "images"}


@dataclass(frozen=True)
class Format:
    name: str
    """As `tmac inspect --json` gives it."""
    title: str
    suffixes: tuple[str, ...]
    """An output gets the first format of the table that has its suffix."""
    recognises: Callable[[Head], bool]
    module: str
    """It has `list_variables(path, request, room)`, `write(file, sources, destination)` and, if
    it cannot hold every tensor, `check(destination, contents)`. It is imported on use."""
    has_names: bool = True
    """Whether a file that is written holds named variables, and so can hold several."""
    is_matlab: bool = False
    is_table: bool = False
    extras: str = ""
    """What its files hold beside the values, and an output in another format may lose."""

    def part(self, name: str) -> Any:
        """One of the module's functions, or None."""
        try:
            return getattr(importlib.import_module(f"tmac_cli.formats.{self.module}"), name, None)
        except ImportError as error:
            package = (error.name or "").split(".")[0]
            if package not in _EXTRAS:
                raise
            shown = "Pillow" if package == "PIL" else package
            raise missing_extra(f"A {self.title} file", shown, _EXTRAS[package]) from error

    def list_variables(self, *arguments: Any) -> "Listing":
        return self.part("list_variables")(*arguments)


def _picture(name: str, suffixes: tuple[str, ...], *signature: bytes) -> Format:
    recognises, extras = starts(*signature), "tags" if name == "tiff" else ""
    return Format(
        name, name.upper(), suffixes, recognises, f"images.{name}", has_names=False, extras=extras
    )


_NETCDF: dict[str, Any] = {"module": "netcdf", "extras": "coordinates and other variables"}

# A file is of the first format that recognises it.
FORMATS = (
    Format("npy", "NumPy .npy", (".npy",), starts(b"\x93NUMPY"), "npy", has_names=False),
    Format("npz", "NumPy .npz", (".npz",), starts(b"PK\x03\x04", b"PK\x05\x06"), "npz"),
    Format("netcdf3", "NetCDF-3", (".nc",), starts(b"CDF\1", b"CDF\2", b"CDF\5"), **_NETCDF),
    Format("mat5", "MATLAB 5 to 7", (".mat",), signatures.is_mat5, "mat5", is_matlab=True),
    Format("mat73", "MATLAB 7.3", (".mat",), signatures.is_mat73, "mat73", is_matlab=True),
    Format("hdf5", "NetCDF-4", (".nc",), signatures.is_netcdf4, **_NETCDF),
    Format("hdf5", "HDF5", (".h5", ".hdf5"), signatures.is_hdf5, "hdf5"),
    _picture("png", (".png",), b"\x89PNG\r\n\x1a\n"),
    _picture("jpeg", (".jpg", ".jpeg"), b"\xff\xd8\xff"),
    _picture("tiff", (".tif", ".tiff"), b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    Format(
        *("nifti", "NIfTI", (".nii", ".nii.gz"), signatures.is_nifti, "images.nifti"),
        has_names=False,
        extras="affine and header",
    ),
    Format("mat4", "MATLAB 4", (".mat",), signatures.is_mat4, "mat4", is_matlab=True),
    Format(
        *("table", "CSV or TSV", (".csv", ".tsv"), signatures.is_table, "tables"),
        has_names=False,
        is_table=True,
        extras="labels",
    ),
)
SUFFIXES = tuple(dict.fromkeys(suffix for each in FORMATS for suffix in each.suffixes))


def suffix_of(path: Path) -> str:
    """In lower case, and `.nii.gz` whole."""
    name = path.name.lower()
    return next((suffix for suffix in SUFFIXES if name.endswith(suffix)), path.suffix.lower())


def stem_of(path: Path) -> str:
    return path.name[: len(path.name) - len(suffix_of(path))]


def format_for_output(path: Path) -> Format | None:
    return next((each for each in FORMATS if suffix_of(path) in each.suffixes), None)
