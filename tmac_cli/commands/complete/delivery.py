"""Where the completed tensor goes: into one file, or into a folder, in a file for each input."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from tmac_cli.core.sources import BLOCK_ENTRIES, InMemory, Source, Staged
from tmac_cli.errors import OptionError, OutputError
from tmac_cli.formats.base.atomic import Transaction
from tmac_cli.formats.base.destination import Contents
from tmac_cli.formats.inputs import Reader
from tmac_cli.formats.registry import EACH_FILE, stem_of
from tmac_cli.formats.writing import Output


class Delivery:
    def __init__(self, values: dict[str, Any], dtype: str | None) -> None:
        self.path: Path = values["output"]
        self.is_folder = self.path.name == EACH_FILE
        inputs = [values["path"], *values["more_paths"]]
        paths = [self.path.parent / each.name for each in inputs] if self.is_folder else [self.path]
        if len(set(paths)) < len(paths):
            raise OptionError(
                "Two inputs have one name, which a folder cannot hold twice. Rename one."
            )
        place = self.path.parent.absolute() if self.is_folder else self.path
        self.default_log = place.with_name(f"{stem_of(place) or 'tmac'}.log.json")
        self.scratch: Path = values["scratch"] or self.path.parent
        output = partial(Output, "--output", mat_version=values["mat_version"], dtype=dtype)
        self.files = [output(path, folder=self.scratch) for path in paths]
        self.first = self.files[0]

    def numbered(self, number: int) -> "Delivery":
        """For a draw: out.csv becomes out_1.csv."""

        def renamed(path: Path) -> Path:
            stem = stem_of(path)
            return path.with_name(f"{stem}_{number}{path.name[len(stem) :]}")

        other = copy(self)
        other.files = [replace(f, option="--draws", path=renamed(f.path)) for f in self.files]
        other.path, other.first = renamed(self.path), other.files[0]
        return other

    def left_over(self, count: int) -> list[str]:
        """Return the files beside the output that are named like draws past the first `count`."""
        path, stem = self.first.path, stem_of(self.first.path)
        pattern = re.compile(rf"{re.escape(stem)}_([1-9]\d*){re.escape(path.name[len(stem) :])}")
        matches = (pattern.fullmatch(each.name) for each in path.parent.glob("*_[1-9]*"))
        numbered = sorted((int(each[1]), each[0]) for each in matches if each)
        return [name for number, name in numbered if number > count]

    @contextmanager
    def folder_made(self) -> Iterator[None]:
        """A run that fails leaves no new folder."""
        folder, is_new = self.path.parent, self.is_folder and not self.path.parent.exists()
        try:
            if is_new:
                folder.mkdir()
        except OSError as error:
            raise OutputError(
                f"Cannot make {folder}: {error.strerror}. Choose another place."
            ) from None
        try:
            yield
        finally:
            if is_new:
                with suppress(OSError):
                    folder.rmdir()

    def inherit(self, reader: Reader) -> None:
        if len(self.files) == 1:
            return self.first.inherit(reader.catalog(), reader.variable, reader.dimensions)
        for each, (path, variable) in zip(self.files, reader.variable.parts, strict=True):
            each.inherit(reader.catalog(path), variable, variable.dimensions())

    def check_fits(self, contents: Contents) -> None:
        own = replace(contents, shape=contents.shape[1:]) if len(self.files) > 1 else contents
        for each in self.files:
            each.check_fits(own)

    def save(self, transaction: Transaction, name: str, tensor: Source) -> str | None:
        """Gives the SHA-256, if there is one file."""
        if len(self.files) == 1:
            return self.first.save(transaction, {name: tensor})
        if tensor.axis:
            tensor = Staged(tensor, 0, self.scratch, BLOCK_ENTRIES)
        for number, each in enumerate(self.files):
            each.save(transaction, {name: InMemory(tensor.read(0, number, number + 1)[0])})
        return None
