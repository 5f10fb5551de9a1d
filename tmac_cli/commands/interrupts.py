"""SIGINT, SIGTERM and SIGHUP as an exception, so that every `with` block cleans up."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from tmac_cli.core import posix


class Interrupted(BaseException):
    def __init__(self, number: int) -> None:
        self.status = 128 + number
        self.note = ""


class Signals:
    def __init__(self) -> None:
        self.deferring = False
        """Keep the first signal in `pending`, for whoever set this to act on."""
        self.ignoring = False
        """For cleaning up, and for the last renames, which must not be left half done."""
        self.pending: int | None = None

    def handle(self, number: int, _frame: object) -> None:
        if not self.ignoring:
            patient = self.deferring and self.pending is None
            self.pending = number
            if not patient:
                self.raise_pending()

    def raise_pending(self) -> None:
        if self.pending is not None:
            self.ignoring = True
            raise Interrupted(self.pending)


@contextmanager
def catching_signals() -> Iterator[Signals]:
    signals = Signals()
    on_main = threading.current_thread() is threading.main_thread()
    numbers = posix.stop_signals() if on_main else []
    earlier = {number: signal.signal(number, signals.handle) for number in numbers}
    try:
        yield signals
    except Exception:
        # A library may have turned the interruption into an error of its own.
        signals.raise_pending()
        raise
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
