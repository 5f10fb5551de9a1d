"""Writing so that a file under its final name is always whole."""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import BufferedRandom
from itertools import combinations
from pathlib import Path
from typing import Any, Self

from tmac_cli.errors import OutputError


def check_destinations(outputs: dict[str, Path | None], inputs: list[Path]) -> None:
    """Refuse, before any work, outputs (by option) that could not or must not be written."""
    given = {option: path for option, path in outputs.items() if path}
    for option, path in given.items():
        with _errors(path):
            for source in inputs:
                if _same_file(path, source):
                    raise OutputError(
                        f"{option} {path} is the same file as the input {source}, and inputs are "
                        "never replaced. Choose another name."
                    )
            _check_writable(option, path)
    for (option, path), (other_option, other) in combinations(given.items(), 2):
        if _same_file(path, other):
            raise OutputError(
                f"{option} {path} and {other_option} {other} are the same file. "
                "Give each a name of its own."
            )


class Transaction:
    """Files are written under temporary names, and take their own together in `commit`."""

    def __init__(self) -> None:
        self._staged: dict[Path, Path] = {}
        self._temporary: list[Path] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        for path in self._temporary:
            with suppress(OSError):
                path.unlink()

    @contextmanager
    def open(self, path: Path) -> Iterator[BufferedRandom]:
        target = _resolved(path)
        with _errors(path):
            self._staged[target] = self._temporary_name(target)
            with self._staged[target].open("x+b") as file:
                with suppress(OSError):  # a new file, or a file system without permissions
                    os.fchmod(file.fileno(), stat.S_IMODE(target.stat().st_mode))
                yield file
                file.flush()
                os.fsync(file.fileno())

    def commit(self) -> None:
        """The first file written is the last to appear, so where it exists the others do."""
        earlier: dict[Path, Path | None] = {}
        try:
            for number, (target, staged) in reversed(list(enumerate(self._staged.items()))):
                with _errors(target):
                    earlier[target] = self._set_aside(target) if number else target
                    staged.replace(target)
        except BaseException:
            for target, backup in earlier.items():
                with suppress(OSError):
                    if backup:
                        backup.replace(target)
                    else:
                        target.unlink()
            raise

    def _set_aside(self, target: Path) -> Path | None:
        if not target.exists():
            return None
        backup = self._temporary_name(target)
        try:
            backup.hardlink_to(target)
        except OSError:
            target.replace(backup)
        return backup

    def _temporary_name(self, target: Path) -> Path:
        path = target.with_name(f".{target.name[:50]}.{secrets.token_hex(6)}.tmp")
        self._temporary.append(path)
        return path


@contextmanager
def replacing(path: Path) -> Iterator[BufferedRandom]:
    """One file, replaced atomically."""
    with Transaction() as transaction:
        with transaction.open(path) as file:
            yield file
        transaction.commit()


@contextmanager
def _errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OutputError(
            f"Cannot write {path}: {error.strerror or error}. No existing file was changed. "
            "Free some space, or choose another place."
        ) from error


def _resolved(path: Path) -> Path:
    """A symbolic link stays, and the file that it names is replaced."""
    return Path(os.path.realpath(path))


def _same_file(first: Path, second: Path) -> bool:
    with suppress(OSError):
        return first.samefile(second)
    return _resolved(first) == _resolved(second)


def _check_writable(option: str, path: Path) -> None:
    target = _resolved(path)
    if not target.parent.is_dir():
        raise OutputError(f"The folder of {option} {path} does not exist. Create it first.")
    if target.is_symlink() or (target.exists() and not target.is_file()):
        raise OutputError(f"{option} {path} is a folder or a device. Give the name of a file.")
    if target.exists() and not os.access(target, os.W_OK):
        raise OutputError(
            f"{option} {path} is read-only. Make it writable, or choose another name."
        )
    with Transaction() as trial, trial.open(path):
        pass
