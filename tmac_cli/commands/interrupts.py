"""SIGINT, SIGTERM and SIGHUP as an exception, so that every `with` block cleans up."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tmac_cli.core import posix

_MOMENT = 0.01  # seconds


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
        self.resending: threading.Timer | None = None

    def handle(self, number: int, _frame: object) -> None:
        if not self.ignoring:
            patient = self.deferring and self.pending is None
            self.pending = number
            if not patient:
                self.raise_pending()

    def send_again(self) -> None:
        """Python drops an exception that is raised in a finalizer, so the signal must come anew."""
        assert self.pending
        self.resending = threading.Timer(_MOMENT, _thread.interrupt_main, [self.pending])
        self.resending.daemon = True
        self.ignoring, self.pending = False, None
        self.resending.start()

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
    earlier_hook = sys.unraisablehook

    def on_dropped(dropped: Any) -> None:
        if isinstance(dropped.exc_value, Interrupted):
            signals.send_again()
        else:
            earlier_hook(dropped)

    sys.unraisablehook = on_dropped
    try:
        yield signals
        if signals.resending:
            signals.resending.join()
    except Exception:
        # A library may have turned the interruption into an error of its own.
        signals.raise_pending()
        raise
    finally:
        sys.unraisablehook = earlier_hook
        if signals.resending:
            signals.resending.cancel()
        for number, handler in earlier.items():
            signal.signal(number, handler)
