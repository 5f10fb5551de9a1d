"""Opening the variables of a run's files: each file is listed once, and memory is accounted for."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import NoneType

import numpy as np

from tmac_cli.core.columns import Columns
from tmac_cli.core.parsing import flag
from tmac_cli.core.sizes import format_shape, format_size
from tmac_cli.core.sources import Array, Source, Spread
from tmac_cli.core.views import stacked
from tmac_cli.errors import OptionError, ResourceError
from tmac_cli.formats import choosing, registry
from tmac_cli.formats.base.catalog import Catalog
from tmac_cli.formats.base.packing import Packing, as_unpacked
from tmac_cli.formats.base.request import TABLE_OPTIONS, Request
from tmac_cli.formats.base.stamp import Stamp, Watched
from tmac_cli.formats.base.variable import Variable


def read_catalog(path: Path, request: Request | None = None, room: int = sys.maxsize) -> Catalog:
    """`room` is the memory that may go on a file that must be read whole in order to be listed."""
    stamp, found = Stamp(path), registry.format_of(path, bool(request and request.keys))
    listing = found.part("list_variables")(path, request or Request(path), room)
    return Catalog(path, found, stamp, listing, listing.variables)


@dataclass
class Files:
    request: Request
    room: int
    """The memory that may go on what cannot be streamed."""
    skims: bool = False
    """Whether to leave out the passes over all values, for a file that is only described."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    _markers: list[float | str] = field(default_factory=list)
    """Each --missing-value as it comes out of packed integers."""
    _columns: Callable[[], Columns | None] = NoneType
    """The tensor's, once it is chosen. In other tables, columns of their names are no labels."""
    _catalogs: dict[Path, Catalog] = field(default_factory=dict)

    def catalog(self, path: Path | None = None) -> Catalog:
        """Of a file, or else of the input."""
        path = path or self.request.path
        if path not in self._catalogs:
            each = columns.each if (columns := self._columns()) and columns.is_wide else []
            measured = tuple(column.name.casefold() for column in each if column.kind != "label")
            request = replace(self.request, measured=measured)
            self._catalogs[path] = read_catalog(path, request, self.room)
        return self._catalogs[path]

    def check_unchanged(self) -> None:
        """Call it before a result takes its name: it must belong to the inputs as they now are."""
        for catalog in self._catalogs.values():
            catalog.stamp.check(must_exist=False)

    def _values(
        self, catalog: Catalog, variable: Variable, is_tensor: bool = False
    ) -> tuple[Source, Packing | None]:
        if variable.parts:
            return self._stacked_values(variable, is_tensor)
        source, attributes = self._open(catalog, variable), variable.attributes
        packing = Packing.of(source.dtype, attributes, catalog.label(variable))
        if is_tensor and (scaling := variable.scaling or (packing and packing.scaling)):
            self._markers += [as_unpacked(each, *scaling) for each in self.request.missing_value]
        if not packing:
            return source, None
        if self.request.ignore_valid_range:
            packing.bounds.clear()
        self.warnings += packing.warnings
        if not self.skims:
            warnings, notes = packing.count_missing(source)
            self.warnings += warnings
            self.notes += notes if is_tensor else []
        return packing.unpacked(source), packing

    def _stacked_values(self, variable: Variable, is_tensor: bool) -> tuple[Source, Packing | None]:
        opened = [
            self._values(self.catalog(path), part, is_tensor) for path, part in variable.parts
        ]
        sources, packings = zip(*opened, strict=True)
        sources = tuple(
            Spread(each, variable.shape[:-1], dict(enumerate(part.axes_in_stack)))
            if part.axes_in_stack
            else each
            for each, (_, part) in zip(sources, variable.parts, strict=True)
        )
        if variable.stacked_along:
            self._reserve(8 * variable.size, variable.name)
        is_one_range = len({each and each.valid_range for each in packings}) == 1
        return stacked(list(sources), variable.stacked_along), packings[0] if is_one_range else None

    def _load(self, catalog: Catalog, variable: Variable) -> Array:
        return self._open(catalog, variable).load()

    def _open(self, catalog: Catalog, variable: Variable) -> Source:
        choosing.check_readable(catalog, variable)
        assert variable.open
        if not variable.streams:
            size = variable.size * np.dtype(variable.type).itemsize
            self._reserve(size, f"{catalog.label(variable)} ({format_shape(variable.shape)})")
        if variable.verify and not self.skims:
            variable.verify()
        source = variable.open()
        return source if source.axis is None else Watched(source, catalog.stamp)

    def _reserve(self, size: int, label: str) -> None:
        # Readers hold the stored form and the converted one for a moment.
        if 2 * size > self.room:
            raise ResourceError(
                f"{label} cannot be streamed, and loading it needs {format_size(2 * size)} of "
                f"memory where the limit leaves {format_size(max(self.room, 0))}. "
                "Save it as .npy, .h5, .nc or .mat 7.3, or raise --memory-limit."
            )
        self.room -= size

    def _check_table_options(self) -> None:
        users = {"sheet": {"xlsx"}, "decimal": {"xlsx", "table"}, "header": {"xlsx", "table"}}
        for name in (name for name in TABLE_OPTIONS if getattr(self.request, name) is not None):
            formats = [self.catalog(path).format for path in self.request.paths]
            if not any(each.is_table for each in formats):
                text = f"{flag(name)} is for CSV and other tables, and there is none. Drop it."
                raise OptionError(text)
            if name in users and not users[name] & {each.name for each in formats}:
                self.warnings.append(f"{flag(name)} does nothing for a {formats[0].title} file.")
