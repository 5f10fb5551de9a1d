"""Why a file could not be read: damaged, still being written, out of reach, or changed."""

import errno
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tmac_cli.core import posix
from tmac_cli.core.sources import Array, Source
from tmac_cli.errors import InputError, TmacError

_OUT_OF_REACH = {errno.ENOENT, errno.EACCES, errno.EIO, errno.ESTALE, errno.EMFILE, errno.ENFILE}


def damaged(path: Path, detail: object) -> InputError:
    if "already open for write" in str(detail) or posix.is_open_for_writing(path):
        return InputError(
            f"{path} is still being written by another program. Wait until that has closed it. "
            "If it was HDF5 and the program crashed, run: h5clear -s FILE"
        )
    detail = " ".join(str(detail).split())[:200]
    return InputError(f"{path} is damaged or cut off ({detail}). Copy or save it again.")


def unreadable(path: Path, error: OSError) -> InputError:
    cause = os.strerror(error.errno) if error.errno else error
    return InputError(f"Cannot read {path}: {cause}. Check the path and its permissions.")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Parsers fail on damaged files in every way there is. Say the same of them all."""
    try:
        yield
    except TmacError:
        raise
    except MemoryError as error:
        raise InputError(
            f"{path} claims more data than memory can hold. Save it as .npy, .h5, .nc or "
            ".mat 7.3, which can be streamed."
        ) from error
    except Exception as error:
        if isinstance(error, OSError) and error.errno in _OUT_OF_REACH:
            raise unreadable(path, error) from error
        raise damaged(path, error if str(error) else type(error).__name__) from error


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
