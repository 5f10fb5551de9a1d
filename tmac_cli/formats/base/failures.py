"""Why a file could not be read: damaged, still being written, or out of reach."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tmac_cli.core import posix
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
