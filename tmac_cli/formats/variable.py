"""What a file says about one of its variables, before any values are read."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tmac_cli.core.sizes import format_shape
from tmac_cli.core.sources import Array, Shape, Source
from tmac_cli.errors import InputError, TmacError

MAX_NESTING = 32
MAX_VARIABLES = 50_000


class Dimension(NamedTuple):
    """A named axis of a NetCDF variable."""

    name: str
    values: Array | None
    attributes: dict[str, Any]


@dataclass(frozen=True)
class Variable:
    name: str
    """Empty in a .npy file."""
    shape: Shape
    type: str
    """A NumPy type's name for numbers; otherwise a word such as `text` or `cell`."""
    open: Callable[[], Source] | None = None
    """Gives the values as stored. None unless they are numbers that can be read."""
    streams: bool = False
    obstacle: str | None = None
    """Why numbers cannot be read, and the remedy."""
    is_coordinate: bool = False
    attributes: dict[str, Any] = field(default_factory=dict)
    dimensions: Callable[[], list[Dimension]] | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_numeric(self) -> bool:
        return bool(self.open or self.obstacle)

    def __str__(self) -> str:
        return f"{self.name} ({format_shape(self.shape)} {self.type})".strip()


def is_number(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "biufc"


def type_name(dtype: np.dtype[Any]) -> str:
    if is_number(dtype):
        return dtype.name
    return {"S": "text", "U": "text", "O": "object", "V": "record"}.get(dtype.kind, dtype.name)


def damaged(path: Path, detail: object) -> InputError:
    detail = " ".join(str(detail).split())[:200]
    return InputError(f"{path} is damaged or cut off ({detail}). Copy or save it again.")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Parsers fail on damaged files in every way there is. Say the same of them all."""
    try:
        yield
    except TmacError:
        raise
    except MemoryError as error:
        raise InputError(
            f"{path} claims more data than memory can hold. If it is not damaged, save it as "
            ".npy, .h5 or .mat 7.3, which can be streamed."
        ) from error
    except Exception as error:
        raise damaged(path, error if str(error) else type(error).__name__) from error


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
