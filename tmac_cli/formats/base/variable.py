"""What a file says about one of its variables, before any values are read."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path
from types import NoneType
from typing import Any, NamedTuple

import numpy as np

from tmac_cli.core.axes import Axes, Axis
from tmac_cli.core.columns import Columns
from tmac_cli.core.parsing import SECONDS_IN
from tmac_cli.core.places import Attached
from tmac_cli.core.problem import Coordinates
from tmac_cli.core.sizes import format_shape
from tmac_cli.core.sources import Array, Shape, Source
from tmac_cli.errors import InputError
from tmac_cli.formats.base.entries import Asked, Entries

MAX_NESTING = 32
MAX_VARIABLES = 50_000
# By CF's attribute `axis`, or by the coordinate's units.
_ROLES = {"T": "time"} | dict.fromkeys(("X", "Y", "degrees_east", "degrees_north"), "space")


class Dimension(NamedTuple):
    """A named axis."""

    name: str
    values: Array | None = None
    """Numbers, dates or text."""
    attributes: dict[str, Any] = {}  # noqa: RUF012 - never changed
    labels: Sequence[str] | None = None
    """As a table spells them."""
    attached: dict[str, Attached] = {}  # noqa: RUF012 - never changed


class Grid(NamedTuple):
    """Where a raster's or a volume's entries lie, for formats that have no coordinates."""

    name: str
    numbers: tuple[float, ...]
    """For a volume, its 4 × 4 affine."""

    def agrees_with(self, other: "Grid") -> bool:
        is_alike = len(self.numbers) == len(other.numbers)
        return is_alike and np.allclose(self.numbers, other.numbers, 1e-7, self.slack)

    @property
    def slack(self) -> float:
        """An affine is in millimetres and in single precision; a map may be in degrees."""
        return 1e-3 if self.name == "affine" else 1e-9


class Standing(IntEnum):
    """Without --var, the tensor is sought among the variables of the highest standing."""

    NAMED_ONLY = 0
    """A coordinate, or a second name for another variable."""
    CONTAINED = 1
    """Inside a cell, a struct array or an object."""
    PLAIN = 2
    WRITTEN_BY_TMAC = 3


@dataclass(frozen=True)
class Variable:
    name: str
    """Empty in a file that holds one array."""
    shape: Shape
    type: str
    """A NumPy type's name for numbers; otherwise a word such as `text` or `cell`."""
    open: Callable[[], Source] | None = None
    """Gives the values as stored. None unless they are numbers that can be read."""
    streams: bool = False
    obstacle: str | None = None
    """Why numbers cannot be read, and the remedy."""
    standing: Standing = Standing.PLAIN
    attributes: dict[str, Any] = field(default_factory=dict)
    dimensions: Callable[[], list[Dimension]] = list
    """One for each axis, or none."""
    grid: Grid | None = None
    verify: Callable[[], object] | None = None
    """Reads all of it in a child process, so that damage cannot crash this one later."""
    open_mask: Callable[[], Source] | None = None
    """In place of `open`, if the format has its own ways of drawing a mask."""
    origin: Any = None
    """What the format's writer needs to give the file back as it came."""
    is_long: bool = False
    """Whether only its labels say where a value belongs, as in a long table."""
    columns: Callable[[], Columns | None] = NoneType
    row_labels: Callable[[], dict[str, list[str]]] = dict
    """For a wide table: the cells of each column of labels, by its name."""
    entries: Callable[[], Entries] | None = None
    """If the file lists them, so that they can be had without the whole grid."""
    region: Callable[[], Source | None] = NoneType
    """Where to fill, if the input options say so."""
    coordinates: Coordinates | None = None
    """If it is the vector of a list's items."""
    asked: Asked | None = None
    """If only some entries are to be written."""
    symmetry: int = 0
    """As `Problem.symmetry`."""
    holds_classes: bool = False
    """Whether its numbers only name things, as the indices of a palette do."""
    scaling: tuple[float, float] | None = None
    """The slope and the intercept, if `open` has applied them to integers."""
    parts: tuple[tuple[Path, "Variable"], ...] = ()
    """The variables that it is a stack of, each after its file."""
    stacked_along: int = 0
    axes_in_stack: tuple[int, ...] | None = None
    """For a part that lacks some of the stack's axes, and is repeated along them: those it has."""
    notes: tuple[str, ...] = ()
    """What was decided in reading it."""
    warnings: tuple[str, ...] = ()
    keys_hint: str = ""
    """A note for a wide table that may be a long one. A panel has no need of it."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_numeric(self) -> bool:
        return bool(self.open or self.obstacle)

    @property
    def is_categorical(self) -> bool:
        return self.holds_classes or declares_classes(self.attributes)

    def __str__(self) -> str:
        return f"{self.name} ({format_shape(self.shape)} {self.type})".strip()


@dataclass(frozen=True)
class Listing:
    variables: list[Variable]
    lookup: Callable[[str], Variable | None] | None = None
    """Finds what can be named but is not listed, such as a path through a link."""
    advice: dict[str, Any] = field(default_factory=dict)
    """Input options, by name, under which the file would be read better."""


def axes_of(dimensions: list[Dimension]) -> Axes:
    return Axes(dict(enumerate(map(_axis_of, dimensions))))


def _axis_of(dimension: Dimension) -> Axis:
    name, values, attributes, labels, _ = dimension
    unit = str(attributes.get("units", ""))
    step = re.match(r"(s|min|h|d)\w* since ", unit, re.IGNORECASE)
    seconds = SECONDS_IN[step[1].lower()] if step else None
    role = _ROLES.get(str(attributes.get("axis"))) or _ROLES.get(unit, "")
    if values is not None and values.dtype.kind not in "iufM":
        labels = [str(value) for value in values] if labels is None else labels
        values = None
    return Axis(name, labels, values, unit, seconds, role)


def is_number(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "biufc"


def type_name(dtype: np.dtype[Any]) -> str:
    if is_number(dtype):
        return dtype.name
    return {"S": "text", "U": "text", "O": "object", "V": "record"}.get(dtype.kind, dtype.name)


def check_nesting(path: Path, depth: int, count: int) -> None:
    if depth > MAX_NESTING:
        raise InputError(
            f"{path} nests groups or structs deeper than the limit of {MAX_NESTING}. "
            "Save the tensor in a file of its own."
        )
    if count > MAX_VARIABLES:
        raise InputError(
            f"{path} holds more than the limit of {MAX_VARIABLES:,} variables. "
            "Save the tensor in a file of its own."
        )


def declares_classes(attributes: dict[str, Any]) -> bool:
    """CF's `flag_masks` would make its values bits, which combine."""
    return attributes.keys() & {"flag_values", "flag_masks"} == {"flag_values"}


def declared_unit(attributes: dict[str, Any]) -> str:
    """Empty if there is none, which CF writes as 1."""
    unit = attributes.get("units")
    return unit if isinstance(unit, str) and unit != "1" else ""
