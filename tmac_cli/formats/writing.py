"""Tensors into files, in the format that the suffix names."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np

from tmac_cli.core.sources import Array, Shape, Source
from tmac_cli.errors import OptionError
from tmac_cli.formats import conventions, matlab, registry
from tmac_cli.formats.catalog import Catalog
from tmac_cli.formats.variable import Dimension, Variable

DEFAULT_NAME = "tensor"


@dataclass(frozen=True)
class Contents:
    """What is known of a tensor before it is computed."""

    shape: Shape
    dtype: np.dtype[Any]
    may_have_gaps: bool = False
    known: Array | None = None
    """Some of the observed values, with the least and the greatest."""

    @property
    def size(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


@dataclass
class Destination:
    """A file to write. Making one checks what can be checked before there is a tensor."""

    option: str
    path: Path
    mat_version: str | None = None
    attributes: dict[str, Any] = field(default_factory=dict)
    dimensions: list[Dimension] = field(default_factory=list)
    folder: Path | None = None
    """For scratch files, if not the file's own."""
    dtype: str | None = None
    """What the user asked for. A format that keeps its input's type notes that type here."""
    origin: Any = None
    """The input's `Variable.origin`, if the input has this format."""
    is_companion: bool = False
    """Whether it says something of each entry, as a mask does, and is not the data itself."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if not (found := registry.format_for_output(self.path)):
            raise OptionError(
                f"The suffix of {self.option} {self.path} names no format. "
                f"End it in one of {', '.join(registry.SUFFIXES)}."
            )
        self.format = found

    @property
    def scratch(self) -> Path:
        return self.folder or self.path.parent

    def inherit(self, catalog: Catalog, variable: Variable, dimensions: list[Dimension]) -> None:
        """Keep what describes the input, where the format has a place for it."""
        self.dimensions = dimensions
        if not self.is_companion:
            self.attributes = conventions.descriptive(variable.attributes) | self.attributes
        if catalog.format.module == self.format.module:
            self.origin = variable.origin
        elif catalog.format.extras and not self.is_companion:
            self.notes.append(
                f"{self.path} does not keep all the {catalog.format.extras} of {catalog.path}. "
                f"A {catalog.format.suffixes[0]} output would."
            )

    def name(self, given: str | None, inherited: str = "") -> str:
        """The variable's name: the one given, if it is allowed, or else the input's, made so."""
        if given is None:
            name = inherited or DEFAULT_NAME
            if self.format.is_matlab:
                return matlab.valid_name(re.split(r"[./]", name)[-1].rstrip("}"))
            return name if _is_plain(name) else DEFAULT_NAME
        if not self.format.has_names:
            raise OptionError(
                f"A {registry.suffix_of(self.path)} file holds one array, without a name. "
                "Drop --out-var."
            )
        if self.format.is_matlab and matlab.valid_name(given) != given:
            raise OptionError(
                f"--out-var {given!r} is not a valid name in MATLAB. Start with a letter and go on "
                f"with letters, digits and underscores, as in {matlab.valid_name(given)!r}."
            )
        if not _is_plain(given):
            raise OptionError(f"--out-var {given!r} cannot name a dataset. Choose a plainer name.")
        return given

    def check_fits(self, contents: Contents) -> None:
        """Also finds a missing extra, before any work is done."""
        if check := self.format.part("check"):
            check(self, contents)

    def refuse_half_precision(self, contents: Contents) -> None:
        if contents.dtype == np.float16:
            suffix = registry.suffix_of(self.path)
            raise OptionError(f"{suffix} files have no float16. Use --dtype float32.")

    def write(self, file: IO[bytes], sources: dict[str, Source]) -> None:
        self.format.part("write")(file, sources, self)

    def version_for(self, largest: int) -> str | None:
        """The .mat version of a file whose largest variable has this many bytes."""
        if not self.format.is_matlab:
            return None
        return self.mat_version or ("5" if largest < matlab.VERSION_5_BYTES else "7.3")


def check_mat_version(mat_version: str | None, *destinations: Destination | None) -> None:
    if mat_version and not any(each and each.format.is_matlab for each in destinations):
        raise OptionError("--mat-version is for .mat outputs, and there is none. Drop it.")


def _is_plain(name: str) -> bool:
    return name.isprintable() and not {"", ".", ".."} & set(name.removeprefix("/").split("/"))
