"""Tensors into files, in the format that the suffix names."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np

from tmac_cli.core.sizes import format_size
from tmac_cli.core.sources import Source
from tmac_cli.errors import OptionError, OutputError
from tmac_cli.formats import conventions, matlab
from tmac_cli.formats.npy import write_npy, write_npz
from tmac_cli.formats.variable import Dimension, Variable

DEFAULT_NAME = "tensor"
_FORMATS = {
    ".npy": "npy",
    ".npz": "npz",
    ".mat": "mat",
    ".h5": "hdf5",
    ".hdf5": "hdf5",
    ".nc": "nc",
}


@dataclass
class Destination:
    """A file to write. Making one checks what can be checked before there is a tensor."""

    option: str
    path: Path
    mat_version: str | None = None
    attributes: dict[str, Any] = field(default_factory=dict)
    dimensions: list[Dimension] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.path.suffix.lower() not in _FORMATS:
            raise OptionError(
                f"The suffix of {self.option} {self.path} names no format. "
                f"End it in one of {', '.join(_FORMATS)}."
            )

    @property
    def format(self) -> str:
        return _FORMATS[self.path.suffix.lower()]

    def inherit(self, variable: Variable) -> None:
        """Keep what describes the input, where the format has a place for it."""
        self.attributes = conventions.descriptive(variable.attributes)
        if self.format == "nc" and variable.dimensions:
            self.dimensions = variable.dimensions()

    def name(self, given: str | None, inherited: str = "") -> str:
        """The variable's name: the one given, if it is allowed, or else the input's, made so."""
        if given is None:
            name = inherited or DEFAULT_NAME
            if self.format == "mat":
                return matlab.valid_name(re.split(r"[./]", name)[-1])
            return name if _is_plain(name) else DEFAULT_NAME
        if self.format == "npy":
            raise OptionError("A .npy file holds one array, without a name. Drop --out-var.")
        if self.format == "mat" and matlab.valid_name(given) != given:
            raise OptionError(
                f"--out-var {given!r} is not a valid name in MATLAB. Start with a letter and go on "
                f"with letters, digits and underscores, as in {matlab.valid_name(given)!r}."
            )
        if not _is_plain(given):
            raise OptionError(f"--out-var {given!r} cannot name a dataset. Choose a plainer name.")
        return given

    def check_fits(self, size: int, dtype: np.dtype[Any]) -> None:
        if self.format in ("mat", "nc") and dtype == np.float16:
            raise OptionError(f"{self.path.suffix} files have no float16. Use --dtype float32.")
        if self.mat_version == "5" and size * dtype.itemsize >= matlab.VERSION_5_BYTES:
            raise OutputError(
                f"The tensor takes {format_size(size * dtype.itemsize)}, and a version 5 .mat file "
                "holds less than 2G a variable. Use --mat-version 7.3."
            )

    def write(
        self, file: IO[bytes], sources: dict[str, Source], scratch: Path | None = None
    ) -> None:
        scratch = scratch or self.path.parent
        if self.format == "npy":
            write_npy(file, next(iter(sources.values())), scratch)
        elif self.format == "npz":
            write_npz(file, sources, scratch)
        elif self.format != "mat":
            from tmac_cli.formats.hdf5 import write_hdf5

            write_hdf5(file, sources, scratch, self.attributes, self.dimensions)
        elif self.version_for(max(s.size * s.dtype.itemsize for s in sources.values())) == "5":
            from tmac_cli.formats.mat5 import write_mat5

            write_mat5(file, sources, scratch)
        else:
            from tmac_cli.formats.mat73 import write_mat73

            write_mat73(file, sources, scratch)

    def version_for(self, largest: int) -> str | None:
        """The .mat version of a file whose largest variable has this many bytes."""
        if self.format != "mat":
            return None
        return self.mat_version or ("5" if largest < matlab.VERSION_5_BYTES else "7.3")


def check_mat_version(mat_version: str | None, *destinations: Destination | None) -> None:
    if mat_version and not any(each and each.format == "mat" for each in destinations):
        raise OptionError("--mat-version is for .mat outputs, and there is none. Drop it.")


def _is_plain(name: str) -> bool:
    return name.isprintable() and not {"", ".", ".."} & set(name.removeprefix("/").split("/"))
