"""The calls that only POSIX systems have, each with a fallback. No other module makes them."""

import faulthandler
import importlib
import os
import pickle
import signal
import stat
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple, NoReturn, TypeVar

T = TypeVar("T")

_PROC = Path("/proc")
_seeking = threading.Lock()
# Without locks, a file is taken as abandoned once nobody has written to it for this long.
_ABANDONED_SECONDS = 24 * 3600


class Memory(NamedTuple):
    """This process's, in bytes."""

    resident: int
    mapped: int
    data: int


class ChildLostError(Exception):
    """A child process crashed, or ran out of time."""


def read_at(descriptor: int, view: memoryview, offset: int) -> int:
    """Fill some of the view, and give the count. Threads may share the descriptor."""
    if hasattr(os, "preadv"):
        return os.preadv(descriptor, [view], offset)
    with _seeking, open(descriptor, "rb", buffering=0, closefd=False) as file:
        file.seek(offset)
        return file.readinto(view)


def write_at(descriptor: int, view: memoryview, offset: int) -> int:
    if hasattr(os, "pwrite"):
        return os.pwrite(descriptor, view, offset)
    with _seeking:
        os.lseek(descriptor, offset, os.SEEK_SET)
        return os.write(descriptor, view)


def copy_access(source: Path, descriptor: int) -> None:
    """Give an open file the group and the permissions of another, as far as that is allowed."""
    with suppress(OSError):
        found = source.stat()
        with suppress(OSError, AttributeError):
            os.fchown(descriptor, -1, found.st_gid)
        with suppress(AttributeError):
            os.fchmod(descriptor, stat.S_IMODE(found.st_mode))


def flush_folder(folder: Path) -> None:
    """A rename survives a power cut only once its folder is flushed."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def exchange(first: Path, second: Path) -> bool:
    """Swap two names in one step, as Linux can. False if that was not done."""
    import ctypes

    here, swap = -100, 2  # AT_FDCWD, RENAME_EXCHANGE
    with suppress(OSError, AttributeError, TypeError):
        return not ctypes.CDLL(None).renameat2(here, bytes(first), here, bytes(second), swap)
    return False


def claim(file: IO[bytes]) -> bool:
    """Show other processes that a file is in use, until it is closed. False if that cannot be."""
    with suppress(OSError):
        if fcntl := _module("fcntl"):
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
    return False


def is_abandoned(path: Path) -> bool:
    """Whether no other process has a claim on a file."""
    with suppress(OSError), path.open("r+b") as file:
        if claim(file):
            return True
    return time.time() - path.stat().st_mtime > _ABANDONED_SECONDS


def process_limit(name: str) -> int | None:
    """What `ulimit` allows, such as for `RLIMIT_AS`; None if there is no limit."""
    if not (resource := _module("resource")):
        return None
    limit = resource.getrlimit(getattr(resource, name))[0]
    return None if limit == resource.RLIM_INFINITY else limit


def own_memory() -> Memory:
    with suppress(OSError, AttributeError):
        counts = (_PROC / "self/statm").read_text().split()
        pages = [int(count) * os.sysconf("SC_PAGE_SIZE") for count in counts]
        return Memory(resident=pages[1], mapped=pages[0], data=pages[5])
    import psutil

    found = psutil.Process().memory_info()
    return Memory(found.rss, found.vms, 0)


def available_memory() -> int:
    """What the machine can give without swapping, page cache included."""
    with suppress(OSError, ValueError):
        words = (_PROC / "meminfo").read_text().split()
        return 1024 * int(words[words.index("MemAvailable:") + 1])
    import psutil

    return psutil.virtual_memory().available


def is_open_for_writing(path: Path) -> bool:
    """By a process that this one can see. Only Linux tells."""
    target = Path(os.path.realpath(path))
    for process in _PROC.glob("[0-9]*"):
        with suppress(OSError):
            for link in (process / "fd").iterdir():
                with suppress(OSError):
                    if link.readlink() == target and link.lstat().st_mode & stat.S_IWUSR:
                        return True
    return False


def stop_signals() -> list[int]:
    """Those that ask a run to end. Under `nohup`, a hang-up is not one of them."""
    hang_up = getattr(signal, "SIGHUP", None)
    is_heeded = hang_up and signal.getsignal(hang_up) != signal.SIG_IGN
    return [signal.SIGINT, signal.SIGTERM, *([hang_up] if hang_up and is_heeded else [])]


@contextmanager
def signals_deferred() -> Iterator[None]:
    """For a library whose threads would go on writing after an exception had left it."""
    is_main, caught = threading.current_thread() is threading.main_thread(), list[int]()
    earlier = {n: signal.signal(n, lambda n, _: caught.append(n)) for n in stop_signals() * is_main}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
        for number in caught[:1]:
            signal.raise_signal(number)


def in_child(function: Callable[[], T], seconds: float) -> T:
    """The function's value, from a child with `seconds` of processor time, or else from here."""
    if not hasattr(os, "fork"):
        with warnings.catch_warnings(action="ignore"):
            return function()
    receiving, sending = os.pipe()
    # Python warns of other threads, but the child uses nothing that they may hold.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        child = os.fork()
    if not child:
        os.close(receiving)
        _answer(function, sending, seconds)
    os.close(sending)
    try:
        with os.fdopen(receiving, "rb") as pipe:
            return pickle.load(pipe)  # written by `_answer`; no file is ever unpickled
    except (EOFError, pickle.UnpicklingError):
        raise ChildLostError from None
    finally:
        # Where SIGCHLD is ignored, the system has already cleared the child away.
        with suppress(ChildProcessError, ProcessLookupError):
            if not os.waitpid(child, os.WNOHANG)[0]:
                os.kill(child, getattr(signal, "SIGKILL", signal.SIGTERM))
                os.waitpid(child, 0)


def _answer(function: Callable[[], object], sending: int, seconds: float) -> NoReturn:
    try:
        silence = os.open(os.devnull, os.O_WRONLY)
        for stream in {1, 2} - {sending}:
            os.dup2(silence, stream)
        faulthandler.disable()
        warnings.simplefilter("ignore")
        if resource := _module("resource"):
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        with suppress(AttributeError):
            signal.signal(signal.SIGPROF, signal.SIG_DFL)
            signal.setitimer(signal.ITIMER_PROF, seconds)
        answer = function()
        with os.fdopen(sending, "wb") as pipe:
            pickle.dump(answer, pipe, protocol=5)
    finally:
        os._exit(0)


def _module(name: str) -> Any:
    with suppress(ImportError):
        return importlib.import_module(name)
    return None
