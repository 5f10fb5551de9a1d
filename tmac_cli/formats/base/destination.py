"""What a format's writer is told about the file that it is to write."""

import math
from copy import copy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tmac_cli.core.columns import listed
from tmac_cli.core.sources import Array, Shape
from tmac_cli.errors import OptionError
from tmac_cli.formats.base.conventions import descriptive
from tmac_cli.formats.base.entries import Asked
from tmac_cli.formats.base.format import Format
from tmac_cli.formats.base.variable import Dimension, Variable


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
    """A file to write."""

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
    parts: dict[str, Variable] = field(default_factory=dict)
    """By name, if the tensor is several variables, and each is to be written on its own."""
    is_companion: bool = False
    """Whether it says something of each entry, as a mask does, and is not the data itself."""
    levels: dict[int | None, tuple[str, ...]] = field(default_factory=dict)
    """The texts for which categories stand: by the column's index, or None for the whole tensor."""
    asked: Asked | None = None
    """If only these entries are written. The writer is then given a vector of them."""
    rows_like: Any = None
    """For a table that goes with another: the `Origin` whose rows it must have, in their order."""
    format: Format = field(init=False)
    suffix: str = field(init=False)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def scratch(self) -> Path:
        return self.folder or self.path.parent

    def for_part(self, name: str) -> "Destination":
        """As it describes one of the variables that are written."""
        if not (part := self.parts.get(name)):
            return self
        own = copy(self)
        own.attributes, own.dimensions = descriptive(part.attributes), self.dimensions[:-1]
        own.origin = self.origin and part.origin
        return own

    def warn_of_loss(self, lost: list[str], remedy: str = "") -> None:
        if lost:
            text = f"{self.path} lacks what could not be written again: {listed(lost, 20)}."
            self.warnings.append(f"{text} {remedy}".strip())

    def refuse_half_precision(self, contents: Contents) -> None:
        if contents.dtype == np.float16:
            raise OptionError(f"{self.suffix} files have no float16. Use --dtype float32.")
