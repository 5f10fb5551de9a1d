"""Parsing in a child process, because compiled parsers can crash or spin on a damaged file."""

import faulthandler
import os
import pickle
import resource
import signal
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn, TypeVar

from tmac_cli.errors import TmacError
from tmac_cli.formats.variable import damaged, reading

T = TypeVar("T")

# Of processor time, so a slow file system does not count against it.
_LEAST_SECONDS = 15
_SLOWEST_BYTES_PER_SECOND = 2**20


def isolated(path: Path, parse: Callable[[], T], reads_all: bool = False) -> T:
    """What `parse` returns. `reads_all` allows it time in proportion to the file's size."""
    seconds = _LEAST_SECONDS + reads_all * path.stat().st_size // _SLOWEST_BYTES_PER_SECOND
    receiving, sending = os.pipe()
    with warnings.catch_warnings():
        # The only other threads are BLAS's, which the child never uses.
        warnings.simplefilter("ignore", DeprecationWarning)
        child = os.fork()
    if not child:
        os.close(receiving)
        _answer(path, parse, sending, seconds)
    os.close(sending)
    try:
        with os.fdopen(receiving, "rb") as pipe:
            answer = pickle.load(pipe)  # written by `_answer`; no file is ever unpickled
    except (EOFError, pickle.UnpicklingError):
        answer = damaged(path, "the library that reads it crashed or did not finish")
    finally:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
    if isinstance(answer, TmacError):
        raise answer
    return answer


def _answer(path: Path, parse: Callable[[], object], sending: int, seconds: int) -> NoReturn:
    try:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        faulthandler.disable()
        warnings.simplefilter("ignore")
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        signal.signal(signal.SIGPROF, signal.SIG_DFL)
        signal.setitimer(signal.ITIMER_PROF, seconds)
        try:
            with reading(path):
                answer = parse()
        except TmacError as error:
            answer = error
        with os.fdopen(sending, "wb") as pipe:
            pickle.dump(answer, pipe, protocol=5)
    finally:
        os._exit(0)
