"""When `tmac complete` saves its checkpoint: at once, at intervals, on a signal and at the end."""

import time
from collections.abc import Callable
from pathlib import Path

from tmac_cli.commands.interrupts import Interrupted, Signals
from tmac_cli.core.options import DEFAULT_CHECKPOINT_SECONDS
from tmac_cli.pipeline.resume import Stored


class Checkpointer:
    def __init__(self, path: Path, interval: float | None, signals: Signals) -> None:
        # Imported here, so that runs without a checkpoint need not wait for h5py.
        from tmac_cli.formats.hdf5.states import read_checkpoint, write_checkpoint

        self.name, self._signals = str(path), signals
        self._interval = DEFAULT_CHECKPOINT_SECONDS if interval is None else interval
        self._write: Callable[[Stored], None] = lambda state: write_checkpoint(path, *state)
        self._saved = read_checkpoint(path) if path.exists() else None
        self._due = time.monotonic() + (self._interval if self._saved else 0)

    def load(self) -> Stored | None:
        return self._saved

    def offer(self, state: Callable[[], Stored], last: bool) -> None:
        # From here on a signal waits for the end of its iteration, when the state is whole.
        signals = self._signals
        signals.deferring = True
        if not (last or signals.pending or time.monotonic() >= self._due):
            return
        self._write(state())
        self._due = time.monotonic() + self._interval
        signals.deferring = not last
        try:
            signals.raise_pending()
        except Interrupted as interrupted:
            interrupted.note = f"The same command resumes from {self.name}. "
            raise
