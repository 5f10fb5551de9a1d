"""Tensors into files, in the format that the suffix names."""

import hashlib
import re
from dataclasses import dataclass, replace
from itertools import chain, count

import numpy as np

from tmac_cli.core.columns import Columns, listed
from tmac_cli.core.sources import Array, InMemory, Source
from tmac_cli.errors import OptionError
from tmac_cli.formats import registry
from tmac_cli.formats.base import conventions
from tmac_cli.formats.base.atomic import Transaction
from tmac_cli.formats.base.catalog import Catalog
from tmac_cli.formats.base.destination import Contents, Destination
from tmac_cli.formats.base.variable import Dimension, Variable
from tmac_cli.formats.matlab import common as matlab

DEFAULT_NAME = "tensor"


@dataclass
class Output(Destination):
    """Making one checks what can be checked before there is a tensor."""

    def __post_init__(self) -> None:
        if not (found := registry.format_for_output(self.path)):
            raise OptionError(
                f"The suffix of {self.option} {self.path} names no format. "
                f"End it in one of {', '.join(registry.SUFFIXES)}."
            )
        self.format, self.suffix = found, registry.suffix_of(self.path)

    def inherit(self, catalog: Catalog, variable: Variable, dimensions: list[Dimension]) -> None:
        """Keep what describes the input, where the format has a place for it."""
        self.dimensions, self.asked = ([] if variable.asked else dimensions), variable.asked
        if not self.is_companion:
            self.attributes = conventions.descriptive(variable.attributes) | self.attributes
        if variable.stacked_along and self.format.has_names and not self.is_companion:
            self.parts = {self.name(None, part.name): part for _, part in variable.parts}
        are_matlab = catalog.format.is_matlab and self.format.is_matlab
        if are_matlab and catalog.format.name == "mat73" and not self.is_companion:
            self.mat_version = self.mat_version or "7.3"
        if catalog.format.module == self.format.module or are_matlab:
            self.origin = variable.parts[0][1].origin if self.parts else variable.origin
            return
        if self.format.is_table and variable.row_labels() and variable.origin.sheet.has_header:
            self.rows_like = variable.origin
        if catalog.format.extras and not (
            self.is_companion or (self.rows_like and catalog.format.is_text)
        ):
            self.notes.append(
                f"{self.path} does not keep all the {catalog.format.extras} of {catalog.path}. "
                f"A {catalog.format.suffixes[0]} output would."
            )

    def know_levels(self, levels: dict[int, tuple[str, ...]], columns: Columns | None) -> None:
        """So that a table has the texts of its categories, and not their codes."""
        each = columns.each if columns else []
        is_whole = columns and columns.axis is None
        places = {own.number: None if is_whole else n for n, own in enumerate(each)}
        self.levels = {place: levels[n] for n, place in places.items() if n in levels}
        if self.format.is_table:
            self.origin = self.origin and self.origin.knowing(levels)
            self.rows_like = self.rows_like and self.rows_like.knowing(levels)
        elif keys := [f"{each[n or 0].name}: {listed(own, 12)}" for n, own in self.levels.items()]:
            self.notes.append(
                f"{self.path} numbers its categories from 0, in this order. {'; '.join(keys)}."
            )

    def follow(self, result: "Output", tensor: Source) -> None:
        """A companion that is a table has the rows of the result's table, in their order."""
        if self.format.is_table and result.format.is_table:
            origin = result.origin or result.rows_like
            self.rows_like = origin and origin.with_rows_of(tensor.load())
            self.origin = self.origin and self.rows_like

    def name(self, given: str | None, inherited: str = "") -> str:
        """The variable's name: the one given, if it is allowed, or else the input's, made so."""
        if given is None:
            name = inherited or DEFAULT_NAME
            if self.format.is_matlab:
                return matlab.valid_name(re.split(r"[./]", name)[-1].rstrip("}"))
            return name if _is_plain(name) else DEFAULT_NAME
        if not self.format.has_names:
            raise OptionError(
                f"A {self.suffix} file holds one array, without a name. Drop --out-var."
            )
        if self.format.is_matlab and matlab.valid_name(given) != given:
            raise OptionError(
                f"--out-var {given!r} is not a valid name in MATLAB. Start with a letter and go on "
                f"with letters, digits and underscores, as in {matlab.valid_name(given)!r}."
            )
        if not _is_plain(given):
            raise OptionError(f"--out-var {given!r} cannot name a dataset. Choose a plainer name.")
        return given

    def name_beside(self, catalog: Catalog, variable: Variable) -> str:
        """Return the input's name for the tensor, or one like it if another variable has that."""
        name = self.name(None, variable.name)
        if self.format.is_matlab and catalog.format.is_matlab and name != variable.name:
            taken = {re.split(r"[.{(]", each.name)[0] for each in catalog.variables}
            others = (f"{name[:50]}_filled{number or ''}" for number in count())
            return next(each for each in chain([name], others) if each not in taken)
        return name

    def check_fits(self, contents: Contents) -> None:
        """Also finds a missing extra, before any work is done."""
        if self.asked:
            contents = replace(contents, shape=self.asked.places.shape, may_have_gaps=False)
        if check := self.format.part("check"):
            check(self, contents)

    def save(self, transaction: Transaction, sources: dict[str, Source]) -> str | None:
        """Gives the SHA-256 of a file that is no companion."""
        if self.asked:
            places = self.asked.places
            sources = {name: InMemory(each.load().take(places)) for name, each in sources.items()}
        if self.parts:
            whole = np.moveaxis(next(iter(sources.values())).load(), -1, 0)
            pairs = zip(self.parts.items(), whole, strict=True)
            sources = {name: InMemory(self._in_own_shape(part, own)) for (name, part), own in pairs}
        if self.format.is_folder:
            with transaction.folder(self.path) as folder:
                self.format.part("write")(folder, sources, self)
            return None
        with transaction.open(self.path) as file:
            self.format.part("write")(file, sources, self)
            file.seek(0)
            return None if self.is_companion else hashlib.file_digest(file, "sha256").hexdigest()

    def _in_own_shape(self, part: Variable, values: Array) -> Array:
        """Without the repeats of a covariate, unless a new file must give all the same axes."""
        axes = part.axes_in_stack
        if not axes or (
            self.dimensions and any(d.name for d in self.dimensions[:-1]) and not self.origin
        ):
            return values
        return values[tuple(slice(None) if n in axes else 0 for n in range(values.ndim))]


def check_mat_version(mat_version: str | None, *destinations: Destination | None) -> None:
    if mat_version and not any(each and each.format.is_matlab for each in destinations):
        raise OptionError("--mat-version is for .mat outputs, and there is none. Drop it.")


def _is_plain(name: str) -> bool:
    return name.isprintable() and not {"", ".", ".."} & set(name.removeprefix("/").split("/"))
