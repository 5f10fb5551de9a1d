"""The one table of formats: how each is recognised, listed and written."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from tmac_cli.errors import InputError
from tmac_cli.formats.base import signatures
from tmac_cli.formats.base.format import Format
from tmac_cli.formats.base.signatures import Head, starts


def _is_netcdf4(head: Head) -> bool:
    if not head.has_hdf5_signature:
        return False
    from tmac_cli.formats.hdf5.plain import is_netcdf

    return is_netcdf(head.path)


def _table(
    name: str, title: str, suffix: str, recognises: Callable[[Head], bool], module: str, extras: str
) -> Format:
    return Format(
        name,
        title,
        (suffix,),
        recognises,
        f"tables.{module}",
        has_names=False,
        is_table=True,
        extras=extras,
    )


def _picture(name: str, suffixes: tuple[str, ...], *signature: bytes) -> Format:
    recognises, extras = starts(*signature), "tags" if name == "tiff" else ""
    return Format(
        name, name.upper(), suffixes, recognises, f"images.{name}", has_names=False, extras=extras
    )


EACH_FILE = "*"
"""An output named FOLDER/* stands for a file there for each input, under the input's own name."""

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".rdb")
_NETCDF: dict[str, Any] = {"module": "netcdf", "extras": "coordinates and other variables"}

# A file is of the first format that recognises it.
FORMATS = (
    Format(
        "zarr",
        "Zarr",
        (".zarr",),
        lambda head: head.is_store,
        "zarr",
        is_folder=True,
        extras="coordinates and other variables",
    ),
    Format(
        "list",
        "list of entries",
        (".tns", ".tns.gz", ".mtx"),
        signatures.is_list,
        "lists.text",
        has_names=False,
    ),
    Format("npy", "NumPy .npy", (".npy",), starts(b"\x93NUMPY"), "numpy.npy", has_names=False),
    _table("xlsx", "Excel", ".xlsx", signatures.is_workbook, "excel", "other sheets and labels"),
    _table("parquet", "Parquet", ".parquet", starts(b"PAR1"), "parquet", "labels and types"),
    Format("npz", "NumPy .npz", (".npz",), starts(b"PK\x03\x04", b"PK\x05\x06"), "numpy.npz"),
    Format("netcdf3", "NetCDF-3", (".nc",), starts(b"CDF\1", b"CDF\2", b"CDF\5"), **_NETCDF),
    Format("mat5", "MATLAB 5 to 7", (".mat",), signatures.is_mat5, "matlab.mat5", is_matlab=True),
    Format("mat73", "MATLAB 7.3", (".mat",), signatures.is_mat73, "matlab.mat73", is_matlab=True),
    Format("hdf5", "NetCDF-4", (".nc",), _is_netcdf4, **_NETCDF),
    Format(
        "hdf5", "HDF5", (".h5", ".hdf5", ".h5ad", ".nwb", ".nxs"), signatures.is_hdf5, "hdf5.plain"
    ),
    _picture("png", (".png",), b"\x89PNG\r\n\x1a\n"),
    _picture("jpeg", (".jpg", ".jpeg"), b"\xff\xd8\xff"),
    _picture("tiff", (".tif", ".tiff"), b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    Format(
        *("nifti", "NIfTI", (".nii", ".nii.gz"), signatures.is_nifti, "images.nifti"),
        has_names=False,
        extras="affine and header",
    ),
    Format("mat4", "MATLAB 4", (".mat",), signatures.is_mat4, "matlab.mat4", is_matlab=True),
    Format(
        *("table", "CSV or TSV", _TEXT_SUFFIXES, signatures.is_table, "tables.csv"),
        has_names=False,
        is_table=True,
        is_text=True,
        extras="labels",
    ),
)
SUFFIXES = tuple(
    dict.fromkeys(
        s
        for each in sorted(FORMATS, key=lambda f: (f.is_table or f.name == "list", f.is_folder))
        for s in each.suffixes
    )
)


def format_of(path: Path, has_keys: bool = False) -> Format:
    """Told by the file's first bytes. Only its suffix tells a bare list from a table, or --keys."""
    head = Head.read(path)
    if found := next(
        (
            each
            for each in FORMATS
            if not (has_keys and each.name == "list") and each.recognises(head)
        ),
        None,
    ):
        return found
    raise head.refusal() or InputError(
        f"{path} is not a file of a kind that tmac reads, or is cut off. "
        f"Save it as one of {', '.join(SUFFIXES)}."
    )


def suffix_of(path: Path) -> str:
    """In lower case, and `.nii.gz` whole."""
    name = path.name.lower()
    return next((suffix for suffix in SUFFIXES if name.endswith(suffix)), path.suffix.lower())


def stem_of(path: Path) -> str:
    return path.name[: len(path.name) - len(suffix_of(path))]


def format_for_output(path: Path) -> Format | None:
    return next((each for each in FORMATS if suffix_of(path) in each.suffixes), None)
