"""What the registry knows of a format. Its module is imported only on use."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from tmac_cli.errors import missing_extra
from tmac_cli.formats.base.signatures import Head

_EXTRAS = {
    "pandas": "tables",
    "pyarrow": "parquet",
    "openpyxl": "excel",
    "zarr": "zarr",
    "PIL": "images",
    "tifffile": "images",
    "nibabel": "images",
    "imagecodecs": "images",
}


@dataclass(frozen=True)
class Format:
    name: str
    """As `tmac inspect --json` gives it."""
    title: str
    suffixes: tuple[str, ...]
    """An output gets the first format of the table that has its suffix."""
    recognises: Callable[[Head], bool]
    module: str
    """It has `list_variables(path, request, room)`, `write(file, sources, destination)` and, if
    it cannot hold every tensor, `check(destination, contents)`. It is imported on use."""
    has_names: bool = True
    """Whether a file that is written holds named variables, and so can hold several."""
    is_matlab: bool = False
    is_table: bool = False
    is_text: bool = False
    is_folder: bool = False
    """If so, `write` is given a path that does not exist yet, in place of a file."""
    extras: str = ""
    """What its files hold beside the values, and an output in another format may lose."""

    def part(self, name: str) -> Any:
        """One of the module's functions, or None."""
        try:
            return getattr(importlib.import_module(f"tmac_cli.formats.{self.module}"), name, None)
        except ImportError as error:
            package = (error.name or "").split(".")[0]
            if package not in _EXTRAS:
                raise
            extra = "parquet" if self.name == "parquet" else _EXTRAS[package]  # it has pandas too
            shown = "Pillow" if package == "PIL" else package
            raise missing_extra(f"The {self.title} format", shown, extra) from error
