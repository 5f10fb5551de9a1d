"""Writing so that a file under its final name is always whole."""

import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from io import BufferedRandom
from pathlib import Path
from typing import Any, Self

from tmac_cli.core import posix
from tmac_cli.errors import OutputError, ResourceError
from tmac_cli.formats.base.signatures import is_store

_NAME_LENGTH = 50
_MOST_LINKS = 40
_MOST_OPEN = 100
_CLAIM = "claim"


def check_destinations(outputs: dict[str, Path | None], inputs: list[Path]) -> None:
    """Refuse, before any work, outputs (by option) that could not or must not be written."""
    given = {option: path for option, path in outputs.items() if path}
    sources, taken = {_identity(each): each for each in inputs}, dict[object, str]()
    stores = [each for each in inputs if _is_store_name(each)]
    own_stores = {option: path for option, path in given.items() if _is_store_name(path)}
    for option, path in given.items():
        with _errors(path):
            if source := sources.get(_identity(path)):
                raise OutputError(
                    f"{option} {path} is the same file as the input {source}, and inputs are "
                    "never replaced. Choose another name."
                )
            for source in inputs if option in own_stores else stores:
                if _is_inside(source, path) or _is_inside(path, source):
                    raise OutputError(
                        f"{option} {path} and the input {source} lie one inside the other, and "
                        "inputs are never changed. Choose another place."
                    )
            _check_writable(option, path)
        around = (other for other, store in own_stores.items() if _is_inside(path, store))
        if (other := next(around, None) or taken.setdefault(_identity(path), option)) != option:
            raise OutputError(
                f"{other} {given[other]} and {option} {path} are the same file or store. "
                "Give each a name of its own."
            )
    targets = list(map(_resolved, given.values()))
    for folder in {each.parent for each in targets}:
        names = {each.name[:_NAME_LENGTH] for each in targets if each.parent == folder}
        _clear_abandoned(folder, names)


def check_scratch(folder: Path) -> None:
    if not folder.is_dir():
        raise ResourceError(f"The --scratch folder {folder} does not exist. Create it first.")
    try:
        with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
            file.write(b"trial")
    except OSError as error:
        raise ResourceError(
            f"Cannot use scratch files in {folder}: {error.strerror or error}. "
            "Choose another folder with --scratch."
        ) from error


def descriptor_behind(path: Path) -> int | None:
    """The open descriptor that a path such as /dev/stdout stands for. It is no file to replace."""
    path = path.absolute()
    for _ in range(_MOST_LINKS):
        place = f"{os.path.realpath(path.parent)}/{path.name}"
        if found := re.fullmatch(rf"(?:/dev|/proc/{os.getpid()}(?:/task/\d+)?)/fd/(\d+)", place):
            return int(found[1])
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return None


class Transaction:
    """Files are written under temporary names, and take their own together in `commit`."""

    def __init__(self) -> None:
        self._staged: dict[Path, Path] = {}
        self._folders: dict[Path, Path] = {}
        self._temporary: list[Path] = []
        self._claimed = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        with suppress(OSError):
            self._claimed.close()
        for path in self._temporary:
            with suppress(OSError):
                _remove(path)

    @contextmanager
    def open(self, path: Path) -> Iterator[BufferedRandom]:
        target = _resolved(path)
        with _errors(path):
            self._staged[target] = self._temporary_name(target)
            file = self._claimed.enter_context(self._staged[target].open("x+b"))
            is_claimed = posix.claim(file)
            posix.copy_access(target, file.fileno())
            yield file
            file.flush()
            os.fsync(file.fileno())
            # Windows cannot rename an open file, and a process may hold only so many.
            if not is_claimed or len(self._staged) > _MOST_OPEN:
                file.close()

    @contextmanager
    def folder(self, path: Path) -> Iterator[Path]:
        """Where to make a store. It lies in a temporary folder, beside a file that claims it."""
        target = _resolved(path)
        with _errors(path):
            (holder := self._temporary_name(target)).mkdir()
            posix.claim(self._claimed.enter_context((holder / _CLAIM).open("x+b")))
            self._folders[target] = holder / "store"
            yield self._folders[target]
            with suppress(OSError):
                shutil.copymode(target, self._folders[target])
            for each in self._folders[target].rglob("*"):
                posix.flush_folder(each)  # it flushes a file as well

    def commit(self) -> None:
        """The first file written is the last to appear, so where it exists the others do."""
        earlier: dict[Path, Path | None] = {}
        swapped = []
        try:
            for number, (target, staged) in reversed(list(enumerate(self._staged.items()))):
                with _errors(target):
                    earlier[target] = self._set_aside(target) if number or self._folders else target
                    staged.replace(target)
                posix.flush_folder(target.parent)
            for target, staged in reversed(self._folders.items()):
                with _errors(target):
                    _swap(staged, target)
                swapped.append(target)
                posix.flush_folder(target.parent)
        except BaseException:
            for target in swapped:
                with suppress(OSError):
                    _swap(target, self._folders[target])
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
        path = target.with_name(f".{target.name[:_NAME_LENGTH]}.{secrets.token_hex(6)}.tmp")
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


def _swap(new: Path, old: Path) -> None:
    """Two folders change places. `old` may be absent."""
    if not old.exists():
        new.rename(old)
    elif not posix.exchange(new, old):
        # If the run is killed here, the earlier store is whole, under a name that is never cleared.
        aside = old.rename(old.with_name(f"{old.name}.{secrets.token_hex(3)}.earlier"))
        try:
            new.rename(old)
        finally:
            aside.rename(new if old.exists() else old)


def _remove(path: Path) -> None:
    """A temporary file, or a temporary folder that a `Transaction` made."""
    if (path / _CLAIM).is_file():
        shutil.rmtree(path)
    else:
        path.unlink()


def _is_inside(path: Path, store: Path) -> bool:
    return _is_store_name(store) and _resolved(store) in _resolved(path).parents


def _is_store_name(path: Path) -> bool:
    return path.suffix.lower() == ".zarr" or is_store(path)


def _resolved(path: Path) -> Path:
    """A symbolic link stays, and the file that it names is replaced."""
    return Path(os.path.realpath(path))


def _clear_abandoned(folder: Path, names: set[str]) -> None:
    """Remove the temporary files that a killed run left for these targets."""
    with suppress(OSError):
        for path in folder.iterdir():
            found = re.fullmatch(r"\.(.*)\.[0-9a-f]{12}\.tmp", path.name, re.DOTALL)
            with suppress(OSError):
                is_ours = found and found[1] in names
                if is_ours and posix.is_abandoned(path / _CLAIM if path.is_dir() else path):
                    _remove(path)


def _identity(path: Path) -> object:
    """The same for all names of one file, whether or not it exists yet."""
    with suppress(OSError):
        found = path.stat()
        return found.st_dev, found.st_ino
    return _resolved(path)


def _check_writable(option: str, path: Path) -> None:
    target = _resolved(path)
    if not target.parent.is_dir():
        raise OutputError(f"The folder of {option} {path} does not exist. Create it first.")
    is_device = descriptor_behind(path) is not None or (target.exists() and not target.is_file())
    if path.suffix.lower() == ".zarr":
        is_empty = target.is_dir() and not any(target.iterdir())
        if target.exists() and not (is_store(target) or is_empty):
            raise OutputError(
                f"{option} {path} exists and is no Zarr store, so it is not replaced. Choose "
                "another name."
            )
    elif target.is_symlink() or is_device:
        raise OutputError(f"{option} {path} is a folder or a device. Give the name of a file.")
    if target.exists() and not os.access(target, os.W_OK):
        raise OutputError(
            f"{option} {path} is read-only. Make it writable, or choose another name."
        )
    with Transaction() as trial, trial.open(path):
        pass
