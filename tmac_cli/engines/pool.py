"""Threads that share out pieces of work and add up their partial results."""

import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import is_dataclass
from functools import reduce
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from tmac_cli.core.sources import Array

T = TypeVar("T")
Work = TypeVar("Work")

_local = threading.local()


def add(total: Any, part: Any) -> Any:
    """Add partial results: None is nothing, lists concatenate, and the rest add part by part."""
    if total is None or part is None:
        return part if total is None else total
    if isinstance(total, dict):
        for key, value in part.items():
            total[key] = add(total.get(key), value)
        return total
    if isinstance(total, tuple):
        return tuple(map(add, total, part))
    if is_dataclass(total) and not isinstance(total, type):
        return type(total)(**add(vars(total), vars(part)))
    return total + part


def add_all(parts: Iterable[T]) -> T:
    return reduce(add, parts, None)


def split(start: int, stop: int, count: int) -> list[tuple[int, int]]:
    """At most `count` ranges of nearly equal length, none empty."""
    count = max(1, min(count, stop - start))
    return list(pairwise(start + (stop - start) * part // count for part in range(count + 1)))


def workspace(name: object, shape: tuple[int, ...], dtype: Any) -> Array:
    """An uninitialised array, reused by this thread: fresh pages cost more than the arithmetic."""
    buffers = _local.__dict__
    count = math.prod(shape) * np.dtype(dtype).itemsize
    key = repr(name)
    if key not in buffers or len(buffers[key]) < count:
        buffers.pop(key, None)
        buffers[key] = np.empty(count, np.uint8)
    return np.ndarray(shape, dtype, buffers[key])


@contextmanager
def fresh_workspaces() -> Iterator[None]:
    """Free this thread's workspaces before and after, for work that needs others."""
    _local.__dict__.clear()
    try:
        yield
    finally:
        _local.__dict__.clear()


class Pool:
    """Each thread takes a fixed run of the pieces, so sums round alike in every run."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._executor = ThreadPoolExecutor(threads, thread_name_prefix="tmac")
        self._closing = False

    def sum(self, function: Callable[[Work], T], pieces: Sequence[Work]) -> T:
        def run(share: tuple[int, int]) -> T:
            # The loop checks the fits, which is where an overflow shows.
            with np.errstate(all="ignore"):
                own = pieces[slice(*share)]
                return add_all(function(piece) for piece in own if not self._closing)

        return add_all(self._map(run, split(0, len(pieces), self.threads)))

    def each(self, function: Callable[[Work], T], pieces: Iterable[Work]) -> dict[Work, T]:
        """The function's value for each piece."""

        def run(piece: Work) -> T:
            with np.errstate(all="ignore"):
                return function(piece)

        pieces = list(pieces)
        return dict(zip(pieces, self._map(run, pieces), strict=True))

    def _map(self, function: Callable[[Work], T], pieces: list[Work]) -> Iterator[T]:
        """Handing a lone piece to another thread would cost a small job most of its time."""
        is_shared = len(pieces) > 1 and self.threads > 1
        return self._executor.map(function, pieces) if is_shared else map(function, pieces)

    def close(self) -> None:
        """Drop the work that has not begun, and wait for the rest."""
        self._closing = True
        self._executor.shutdown(cancel_futures=True)
        _local.__dict__.clear()
