"""What is read beside the tensor, and matched to it: a mask, a fill region, a truth, a result."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from tmac_cli.core.masks import as_mask, fit_shape
from tmac_cli.core.sources import InMemory, Mapped, Source
from tmac_cli.errors import InputError, OptionError
from tmac_cli.formats import choosing, stacking
from tmac_cli.formats.alignment import aligned, with_levels_of
from tmac_cli.formats.base.catalog import Catalog
from tmac_cli.formats.base.entries import Entries
from tmac_cli.formats.base.packing import Packing
from tmac_cli.formats.base.variable import Variable
from tmac_cli.formats.matlab import index_lists
from tmac_cli.formats.opening import Files


class MatchingFiles(Files):
    variable: Variable
    """The tensor's."""

    def beside(self, path: Path | None, name: str | None, role: str, option: str) -> Source:
        """Other values of the tensor's shape."""
        catalog = self.catalog(path)
        name = name or self._same_columns(catalog)
        is_stack = self.variable.stacked_along
        if not name and is_stack and stacking.matching(catalog, self.variable.name):
            name = self.variable.name
        chosen = self._tensor_in(catalog, name, option)
        label = f"{role} ({catalog.label(chosen)})"
        if chosen.entries and (self.variable.coordinates or not chosen.is_long):
            return self._laid_out(chosen.entries())
        source = self._aligned(self._values(catalog, chosen)[0], catalog, chosen, label)
        source = fit_shape(source, self.variable.shape, label)
        return with_levels_of(self.variable, chosen, source) if catalog.format.is_table else source

    def mask(
        self, path: Path | None, variable: Variable, role: str, invert: bool = False
    ) -> Source:
        catalog, shape = self.catalog(path), self.variable.shape
        label = f"{role} ({catalog.label(variable)})"
        if variable.parts:
            raise OptionError(f"{role} is one variable, and {variable.name} are several. Name one.")
        if variable.entries and not variable.is_long:
            return as_mask(self._listed_mask(variable.entries()), shape, label, invert)
        source = self._open(catalog, replace(variable, open=variable.open_mask or variable.open))
        source = self._aligned(source, catalog, variable, label)
        if catalog.format.is_table:  # an empty cell marks nothing
            source = Mapped(source, np.nan_to_num, source.dtype)
        elif packing := Packing.of(source.dtype, variable.attributes, label):
            source = Mapped(source, packing.as_flags, packing.stored)
        is_matlab = catalog.format.is_matlab or variable.name == "known"
        if is_matlab and index_lists.is_index_list(variable, source.load):
            self._reserve(int(np.prod(shape)), label)
            source = index_lists.mask_from_indices(source.load(), shape, label, label)
        return as_mask(source, shape, label, invert)

    def _listed_mask(self, entries: Entries) -> Source:
        """An entry without a value is true, as in a pattern. One that is not listed is false."""
        entries = replace(entries, values=np.nan_to_num(entries.values, nan=1))
        return InMemory(np.nan_to_num(self._laid_out(entries).load()), entries.label)

    def _laid_out(self, entries: Entries) -> Source:
        """A list's values at the tensor's own entries, or on its whole grid."""
        if coordinates := self.variable.coordinates:
            return InMemory(entries.checked(coordinates.shape).values_at(coordinates.index))
        return entries.checked(self.variable.shape).dense()

    def _tensor_in(self, catalog: Catalog, name: str | None, option: str) -> Variable:
        if catalog.format.is_matlab:
            joined = index_lists.with_toolbox_tensors(catalog, partial(self._load, catalog))
            if name is None:
                catalog = joined
            elif (found := joined.find(name)) and found.entries:
                return found
        return choosing.choose_tensor(catalog, name, option)

    def _choose_mask(self, path: Path | None, name: str | None, option: str) -> Variable:
        catalog = self.catalog(path)
        return choosing.choose_mask(catalog, name or self._same_columns(catalog), option)

    def _same_columns(self, catalog: Catalog) -> str | None:
        """--var, if it names columns of the input, and another table has them too."""
        name, own = self.request.var, self.catalog()
        if name and catalog is not own and catalog.format.is_table and own.format.is_table:
            try:
                return name if catalog.search(name) else None
            except InputError:
                pass
        return None

    def _aligned(self, source: Source, catalog: Catalog, variable: Variable, label: str) -> Source:
        is_table = catalog.format.is_table or self.catalog().format.is_table
        return aligned(source, variable, self.variable, is_table, label, self.warnings)
