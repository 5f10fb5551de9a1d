"""What the versions of .mat share: classes, names, the way into containers, and the header."""

import math
import re
import struct
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from tmac_cli.core.sources import Array, Shape, Source
from tmac_cli.formats.base.variable import Listing, Standing, Variable, check_nesting

HEADER_BYTES = 128
VERSION_5_BYTES = 2**31
"""A variable must be smaller than this to go in a version 5 file."""
CLASSES: dict[str, np.dtype[Any]] = {
    "double": np.dtype(np.float64),
    "single": np.dtype(np.float32),
    "logical": np.dtype(bool),
    **{name: np.dtype(name) for bits in (8, 16, 32, 64) for name in (f"int{bits}", f"uint{bits}")},
}
_LONGEST_NAME = 63
# Of one cell or struct array, and in all of a file's. The others can still be named.
_LISTED_ELEMENTS, _LISTED_CONTAINED = 100, 2000
_KEYWORDS = {
    *("break", "case", "catch", "classdef", "continue", "else", "elseif", "end", "for"),
    *("function", "global", "if", "otherwise", "parfor", "persistent", "return", "spmd"),
    *("switch", "try", "while"),
}


@dataclass(frozen=True)
class Place:
    """Where a walk through a file stands, named as MATLAB would: `S(2).data`, `C{1}`."""

    path: Path
    wanted: tuple[str, ...] | None
    """The steps that are left to one array; None if all are listed."""
    listed: Iterator[int]
    """Counts the variables that are not `contained`."""
    contained: Iterator[int]
    name: str = ""
    standing: Standing = Standing.PLAIN
    depth: int = 0

    def variable(
        self, shape: Shape, kind: str, opener: Callable[[], Source] | None = None
    ) -> Variable:
        return Variable(self.name, shape, kind, opener, standing=self.standing)

    def field(self, name: str) -> "Place | None":
        """None if it is not on the way to what is wanted."""
        if self.wanted is not None and self.wanted[:1] != (name,):
            return None
        return self._inside(f".{name}" if self.name else name, self.standing)

    def members(
        self, shape: Shape, fields: Sequence[str | None], class_name: str = ""
    ) -> Iterator["Place | None"]:
        """Each field of each element, in the order of storage. A cell's one field is None."""
        is_cell, size = fields == [None], math.prod(shape) if fields else 0
        standing = self.standing
        if class_name or is_cell or size > 1:
            # Of the Tensor Toolbox's classes only this one holds entries, not factors.
            is_tensor = class_name in ("", "tensor")
            standing = min(standing, Standing.CONTAINED if is_tensor else Standing.NAMED_ONLY)
        asked = _linear_index(self.wanted[0], shape) if self.wanted else None
        last = _LISTED_ELEMENTS if self.wanted is None else (asked or 0) + 1
        for index in range(min(size, last)):
            is_extra = self.wanted is None and standing < Standing.PLAIN
            if is_extra and next(self.contained) > _LISTED_CONTAINED:
                return
            element: Place | None = replace(self, standing=standing)
            if is_cell or size > 1 or asked is not None:
                step = f"{{{index + 1}}}" if is_cell else f"({index + 1})" * (size > 1)
                is_wanted = self.wanted is None or index == asked
                element = self._inside(step, standing) if is_wanted else None
            for name in fields:
                yield element.field(name) if element and name is not None else element

    def _inside(self, step: str, standing: Standing) -> "Place":
        is_counted = standing == Standing.PLAIN
        check_nesting(self.path, self.depth, next(self.listed) if is_counted else 0)
        wanted, name = self.wanted and self.wanted[1:], self.name + step
        return replace(self, wanted=wanted, name=name, standing=standing, depth=self.depth + 1)


@dataclass(frozen=True)
class Origin:
    """Where in its file an array is stored."""

    path: Path
    version: str
    name: str
    """As MATLAB would name it."""
    offset: int = 0
    starts: tuple[int, ...] = ()
    """In version 5: the top-level variable; and within it, each container and the array itself."""
    dataset: str = ""
    """In version 7.3."""

    @property
    def container(self) -> "Origin":
        """The struct of which it is a field. That of a top-level variable replaces nothing."""
        name, starts = self.name.rpartition(".")[0], self.starts[:-1]
        offset = self.offset if starts else 0
        return Origin(
            self.path, self.version, name, offset, starts, self.dataset.rpartition("/")[0]
        )


Variables = dict[str, Source | dict[str, Array]]
"""What is to be written, by name: arrays, and structs of arrays."""


def by_origin(variables: Variables, origins: dict[str, Origin]) -> dict[str, Source]:
    """Return the arrays among them, by the names of those that they replace."""
    found = {origin.name: variables[name] for name, origin in origins.items()}
    return {name: each for name, each in found.items() if isinstance(each, Source)}


def listing(path: Path, walk: Callable[[Place], list[Variable]]) -> Listing:
    """`walk` gives the variables at and below the places that it is led to."""
    variables = walk(Place(path, None, count(1), count(1)))
    with path.open("rb") as file:
        found = re.search(rb"tmac, completed (\w+)(?: |$)", file.read(116))
    own = found[1].decode() if found else None
    written = partial(replace, standing=Standing.WRITTEN_BY_TMAC)
    variables = [written(each) if each.name == own else each for each in variables]

    def lookup(name: str) -> Variable | None:
        listed = {variable.name: variable for variable in variables}
        if name in listed:
            return listed.get(f"{name}.data") if listed[name].type == "tensor" else None
        steps = tuple(re.findall(r"[({][\d, ]+[)}]|[^./({]+", name))
        found = walk(Place(path, steps, count(1), count(1))) if re.search("[({.]", name) else []
        ending = steps[-1] if steps and steps[-1][0] not in "({" else "}"
        depth = sum(step[0] != "(" for step in steps)
        is_it = found and found[-1].name.endswith(ending)
        return found[-1] if is_it and len(re.split("[.{]", found[-1].name)) == depth else None

    return Listing(variables, lookup)


def densified(shape: Shape, rows: Array, starts: Array, values: Array) -> Array:
    """From compressed sparse columns."""
    dense = np.zeros(shape, values.dtype, order="F")
    counts: Array = np.diff(starts.astype(np.intp))
    if counts.sum() > len(rows):
        raise ValueError("a sparse array has more entries than row numbers")
    columns = np.repeat(np.arange(shape[1]), counts)
    dense[rows[: len(columns)], columns] = values[: len(columns)]
    return dense


def _linear_index(step: str, shape: Shape) -> int | None:
    """From 0, for a step such as `{3}` or `(1,2)`; -1 if it is out of bounds."""
    if step[0] not in "({":
        return None
    numbers = [int(number) - 1 for number in re.findall(r"\d+", step)]
    try:
        lengths = shape if len(numbers) > 1 else (math.prod(shape),)
        return int(np.ravel_multi_index(numbers, lengths, order="F"))
    except ValueError:
        return -1


def class_of(dtype: np.dtype[Any]) -> str:
    real = np.finfo(dtype).dtype if dtype.kind == "c" else dtype
    return next(name for name, candidate in CLASSES.items() if candidate == real)


def matlab_shape(shape: Shape) -> Shape:
    """MATLAB has no arrays of fewer than two axes."""
    return (1,) * (2 - len(shape)) + shape


def valid_name(name: str) -> str:
    """The name itself if MATLAB accepts it, and otherwise the nearest one that it does."""
    name = re.sub(r"[^A-Za-z0-9_]", "_", name)
    if not name[:1].isalpha() or name in _KEYWORDS:
        name = f"x{name}"
    return name[:_LONGEST_NAME]


def file_header(version: str, code: int, completed: str = "") -> bytes:
    """It names the completed tensor, among others that could be taken for it."""
    text = f"MATLAB {version} MAT-file, Created by: tmac"
    text += f", completed {completed}" if completed else ""
    schema = " HDF5 schema 1.00 ." if version == "7.3" else ""
    return (text + schema).encode().ljust(116)[:116] + bytes(8) + struct.pack("<H", code) + b"IM"


def version_for(asked: str | None, largest: int) -> str:
    """The version of a file whose largest variable has this many bytes."""
    return asked or ("5" if largest < VERSION_5_BYTES else "7.3")
