"""`tmac complete`: where the log goes. A file, or a stream that is written at the end."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from tmac_cli.errors import OutputError
from tmac_cli.formats.base.atomic import descriptor_behind


class LogPlace:
    def __init__(self, path: Path) -> None:
        self.path, self.is_dash = path, str(path) == "-"
        self._descriptor = None if self.is_dash else _open_descriptor(path)
        is_stream = self.is_dash or self._descriptor is not None
        self.is_file = not (is_stream or path.is_char_device() or path.is_fifo())

    def stream(self, text: str) -> None:
        if self.is_dash:
            sys.stdout.write(text)
            sys.stdout.flush()
        elif self._descriptor is None:
            self.path.write_text(text)
        else:
            with os.fdopen(self._descriptor, "wb", closefd=False) as file:
                file.write(text.encode())


def _open_descriptor(path: Path) -> int | None:
    """Replacing the file behind one would lose all else that a job prints there."""
    if (descriptor := descriptor_behind(path)) is not None:
        try:
            os.write(descriptor, b"")
        except OSError as error:
            raise OutputError(f"--log {path} is not open for writing. Give a file.") from error
        return descriptor
    for standard in (1, 2):
        with suppress(OSError):
            if os.path.samestat(path.stat(), os.fstat(standard)):
                return standard
    return None
