"""Noticing that an input has changed while it is in use."""

import os
import socket
from contextlib import suppress
from pathlib import Path

from tmac_cli.core.sources import Array, Source
from tmac_cli.errors import InputError


class Stamp:
    """A file as it was when a run first looked at it."""

    def __init__(self, path: Path) -> None:
        self._name, self._path = str(path), path.absolute()
        self._host, self._process, self._marks = socket.gethostname(), os.getpid(), self._now()

    def check(self, must_exist: bool = True) -> None:
        host, marks = socket.gethostname(), self._now()
        if not marks and (host, os.getpid()) != (self._host, self._process):
            raise InputError(
                f"A Dask worker on {host} cannot see {self._path}. Put the file on a shared file "
                "system, at the same path on every worker."
            )
        # Another machine may have its own copy, so only the size must agree there.
        compared = slice(None if host == self._host else 1)
        if marks[compared] != self._marks[compared] and (marks or must_exist):
            raise InputError(
                f"{self._name} was changed or replaced while tmac was using it, so nothing was "
                "written. Run again once it stays as it is."
            )

    def _now(self) -> tuple[int, ...]:
        with suppress(OSError):
            found = self._path.stat()
            return found.st_size, found.st_mtime_ns, found.st_ino
        return ()


class Watched(Source):
    """A source that opens its file for each block, and so could meet another under that name."""

    def __init__(self, inner: Source, stamp: Stamp) -> None:
        self._inner, self._stamp = inner, stamp
        self.shape, self.dtype = inner.shape, inner.dtype
        self.axis, self.fortran, self.grain = inner.axis, inner.fortran, inner.grain
        self.unstreamable = inner.unstreamable

    def read(self, axis: int, start: int, stop: int) -> Array:
        self._stamp.check()
        try:
            return self._inner.read(axis, start, stop)
        finally:
            self._stamp.check()
