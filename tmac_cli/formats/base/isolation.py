"""Parsing in a child process, because compiled parsers can crash or spin on a damaged file."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from tmac_cli.core import posix
from tmac_cli.errors import TmacError
from tmac_cli.formats.base.failures import damaged, reading

T = TypeVar("T")

# Of processor time, so a slow file system does not count against it.
_LEAST_SECONDS = 15
_SLOWEST_BYTES_PER_SECOND = 2**20


def isolated(path: Path, parse: Callable[[], T], work: int = 0) -> T:
    """What `parse` returns. It is allowed time in proportion to `work`, a count of bytes."""

    def attempt() -> T | TmacError:
        try:
            with reading(path):
                return parse()
        except TmacError as error:
            return type(error)(str(error))  # without its cause, which may not be picklable

    try:
        answer = posix.in_child(attempt, allowed_seconds(work))
    except posix.ChildLostError:
        raise damaged(path, "the library that reads it crashed or did not finish") from None
    if isinstance(answer, TmacError):
        raise answer
    return answer


def allowed_seconds(work: int) -> int:
    return min(_LEAST_SECONDS + work // _SLOWEST_BYTES_PER_SECOND, 10**7)
