"""From the input options to a `Problem`."""

import sys
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from tmac_cli.core.axes import Axes
from tmac_cli.core.masks import as_mask, fit_shape
from tmac_cli.core.parsing import flag
from tmac_cli.core.problem import Problem, check_tensor
from tmac_cli.core.sizes import format_shape, format_size
from tmac_cli.core.sources import Array, InMemory, Mapped, Source
from tmac_cli.core.views import stacked
from tmac_cli.errors import InputError, OptionError, ResourceError
from tmac_cli.formats import choosing, listed, registry, stacking
from tmac_cli.formats.alignment import aligned, with_levels_of
from tmac_cli.formats.base.catalog import Catalog
from tmac_cli.formats.base.entries import Entries
from tmac_cli.formats.base.packing import Packing, as_unpacked
from tmac_cli.formats.base.request import TABLE_OPTIONS, Request
from tmac_cli.formats.base.stamp import Stamp, Watched
from tmac_cli.formats.base.variable import Dimension, Variable, axes_of
from tmac_cli.formats.lists import text as list_text
from tmac_cli.formats.matlab import index_lists


def read_catalog(path: Path, request: Request | None = None, room: int = sys.maxsize) -> Catalog:
    """`room` is the memory that may go on a file that must be read whole in order to be listed."""
    stamp, found = Stamp(path), registry.format_of(path, bool(request and request.keys))
    listing = found.part("list_variables")(path, request or Request(path), room)
    return Catalog(path, found, stamp, listing, listing.variables)


@dataclass
class Reader:
    """Opens a request's variables: `choose` the tensor, and then ask for the `problem`."""

    request: Request
    room: int
    """The memory that may go on what cannot be streamed."""
    skims: bool = False
    """Whether to leave out the passes over all values, for a file that is only described."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    mask_variable: Variable | None = None
    _markers: list[float | str] = field(default_factory=list)
    """Each --missing-value as it comes out of packed integers."""
    _catalogs: dict[Path, Catalog] = field(default_factory=dict)

    def catalog(self, path: Path | None = None) -> Catalog:
        path = path or self.request.path
        if path not in self._catalogs:
            request, columns = self.request, hasattr(self, "variable") and self.variable.columns()
            if columns and columns.is_wide:
                request = replace(
                    request,
                    measured=tuple(
                        each.name.casefold() for each in columns.each if each.kind != "label"
                    ),
                )
            self._catalogs[path] = read_catalog(path, request, self.room)
        return self._catalogs[path]

    def choose(self) -> Variable:
        """The tensor's variable. Also settles `mask_variable`."""
        request, catalog = self.request, self.catalog()
        variable = None
        if request.var in (None, "data"):
            variable = index_lists.authors_tensor(catalog, lambda v: self._load(catalog, v))
        if variable:
            self.notes.append("Read data, known and Nway as the authors' program takes them.")
            has_mask = bool(request.mask or request.mask_var not in (None, "known"))
        else:
            variable = self._tensor_in(self._without_roles(catalog), request.var, "--var")
            has_mask = bool(request.mask or request.mask_var)
            if request.var is None and len(catalog.variables) > 1:
                self.notes.append(f"Took {variable} as the tensor.")
        if variable.entries:
            wanted = partial(self._asked, variable) if request.at else None
            variable = listed.resolved(variable, request, wanted, self.room)
        elif request.at or request.shape or (request.no_add_rows and not variable.is_long):
            option = "--at" if request.at else "--shape" if request.shape else "--no-add-rows"
            raise OptionError(
                f"{option} is for a list of entries, or a long table with --keys and one "
                "--var. Drop it."
            )
        choosing.check_readable(catalog, variable)
        if request.more_paths:
            variable = self._stacked(variable)
        check_tensor(variable.shape, catalog.label(variable))
        self.variable = variable
        self.notes += variable.notes
        self.warnings += variable.warnings
        if has_mask:
            self.mask_variable = self._choose_mask(request.mask, request.mask_var, "--mask-var")
        else:
            self.mask_variable = self._companion_mask(variable)
        self._check_options()
        return variable

    @cached_property
    def dimensions(self) -> list[Dimension]:
        return self.variable.dimensions()

    def problem(self, column_axis: int | str | None = None) -> Problem:
        """The slices of `column_axis` are the columns, unless the file names its own."""
        request, variable = self.request, self.variable
        data, packing = self._values(self.catalog(), variable, is_tensor=True)
        mask, region, truth = None, variable.region(), None
        if self.mask_variable:
            mask = self.mask(request.mask, self.mask_variable, "The mask", request.invert_mask)
        if request.fill_region or request.fill_region_var:
            path, name = request.fill_region, request.fill_region_var
            chosen = self._choose_mask(path, name, "--fill-region-var")
            if region or variable.coordinates:
                raise OptionError(
                    "--at and --no-add-rows already say what to fill. Drop --fill-region."
                )
            region = self.mask(path, chosen, "The fill region", request.invert_fill_region)
        if request.truth or request.truth_var:
            truth = self.beside(request.truth, request.truth_var, "The truth", "--truth-var")
        unit = variable.attributes.get("units")
        problem = Problem(
            *(data, mask, (), region, truth),
            valid_range=packing.valid_range if packing else Problem.valid_range,
            axes=self._axes(),
            name=variable.name,
            unit=unit if isinstance(unit, str) and unit != "1" else "",
            columns=variable.columns(),
            coordinates=variable.coordinates,
        )
        problem = problem.with_columns_along(
            column_axis, "category" if variable.is_categorical else None
        )
        markers = tuple(dict.fromkeys((*request.missing_value, *self._markers)))
        return problem.with_markers(markers, self.catalog().format.is_table)

    def beside(self, path: Path | None, name: str | None, role: str, option: str) -> Source:
        """Other values of the tensor's shape."""
        catalog = self.catalog(path)
        name = name or self._same_columns(catalog)
        if (
            not name
            and self.variable.stacked_along
            and stacking.matching(catalog, self.variable.name)
        ):
            name = self.variable.name
        chosen = self._tensor_in(catalog, name, option)
        label = f"{role} ({catalog.label(chosen)})"
        if chosen.entries and (coordinates := self.variable.coordinates):
            return InMemory(
                chosen.entries().checked(coordinates.shape).values_at(coordinates.index)
            )
        if chosen.entries and not chosen.is_long:
            return chosen.entries().checked(self.variable.shape).dense()
        source = self._aligned(self._values(catalog, chosen)[0], catalog, chosen, label)
        source = fit_shape(source, self.variable.shape, label)
        return with_levels_of(self.variable, chosen, source) if catalog.format.is_table else source

    def written(self, path: Path, name: str | None, role: str) -> Source:
        """What a run on this input wrote. A table made from an array has keys of its own."""
        if path.name == registry.EACH_FILE:
            first, *more = (
                path.with_name(each.name) for each in (self.request.path, *self.request.more_paths)
            )
            other = Reader(replace(self.request, path=first, more_paths=tuple(more)), self.room)
            other.choose()
            return other.problem().data
        output = registry.format_for_output(path)
        if not (output and output.is_table) or self.catalog().format.is_table:
            return self.beside(path, name, role, "--result")
        order = len(self.variable.shape)
        keys = ",".join(str(column + 1) for column in range(order)) if order > 2 else None
        other = Reader(Request(path, keys=keys), self.room)
        other.choose()
        return fit_shape(other.problem().data, self.variable.shape, f"{role} ({path})")

    def mask(
        self, path: Path | None, variable: Variable, role: str, invert: bool = False
    ) -> Source:
        catalog, shape = self.catalog(path), self.variable.shape
        label = f"{role} ({catalog.label(variable)})"
        if variable.parts:
            raise OptionError(f"{role} is one variable, and {variable.name} are several. Name one.")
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

    def check_unchanged(self) -> None:
        """Call it before a result takes its name: it must belong to the inputs as they now are."""
        for catalog in self._catalogs.values():
            catalog.stamp.check(must_exist=False)

    def _axes(self) -> Axes:
        """A picture's two longest axes are space, and a volume's first three."""
        axes, shape, found = axes_of(self.dimensions), self.variable.shape, self.catalog().format
        first = len(self.request.more_paths) > 0
        if found.name == "nifti":
            axes.declared.update(dict(enumerate(["space"] * 3 + ["time"], first)))
        elif found.module.startswith("images."):
            longest = sorted(range(first, len(shape)), key=shape.__getitem__)[-2:]
            axes.declared.update(dict.fromkeys(longest, "space"))
        return axes

    def _tensor_in(self, catalog: Catalog, name: str | None, option: str) -> Variable:
        found = catalog.format.is_matlab and index_lists.toolbox_tensor(
            catalog, name, partial(self._load, catalog)
        )
        return found or choosing.choose_tensor(catalog, name, option)

    def _asked(self, tensor: Variable, order: int) -> Entries:
        path = self.request.at
        assert path
        if tensor.is_long:
            catalog = self._catalogs[path] = read_catalog(
                path, replace(self.request, keys=None, var=None), self.room
            )
            if catalog.format.is_table:
                return listed.rows_of_table(catalog.variables[0].origin.sheet, tensor.dimensions())
        elif registry.format_of(path).is_matlab:
            if entries := self._tensor_in(self.catalog(path), None, "--at").entries:
                return entries()
        else:
            return list_text.read(path, self.room, order)
        raise InputError(
            f"--at {path} does not list entries in the input's form. Give it one that does."
        )

    def _check_options(self) -> None:
        request = self.request
        if request.invert_mask and not self.mask_variable:
            raise OptionError("--invert-mask needs a mask. Give --mask or --mask-var, or drop it.")
        if request.invert_fill_region and not (request.fill_region or request.fill_region_var):
            raise OptionError("--invert-fill-region needs --fill-region. Give that, or drop it.")
        if request.add_rows and (self.variable.is_long or not self.catalog().format.is_table):
            raise OptionError("--add-rows is for a wide table with a time column. Drop it.")
        for name in (name for name in TABLE_OPTIONS if getattr(request, name) is not None):
            if not any(self.catalog(path).format.is_table for path in request.paths):
                raise OptionError(
                    f"{flag(name)} is for CSV and other tables, and there is none. Drop it."
                )
            users = {
                "sheet": {"xlsx"},
                "decimal": {"xlsx", "table"},
                "header": {"xlsx", "table"},
            }.get(name)
            if users and not users & {self.catalog(path).format.name for path in request.paths}:
                self.warnings.append(
                    f"{flag(name)} does nothing for a {self.catalog().format.title} file."
                )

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

    def _stacked(self, variable: Variable) -> Variable:
        """With the same variable of each further input."""
        request, parts = self.request, [(self.request.path, variable)]
        for path in request.more_paths:
            catalog = self.catalog(path)
            other = choosing.choose_tensor(catalog, request.var or variable.name or None, "--var")
            choosing.check_readable(catalog, other)
            parts.append((path, other))
        self.notes.append(f"Stacked {len(parts):,} files along a new axis 0, in the order given.")
        return stacking.of_files(parts)

    def _without_roles(self, catalog: Catalog) -> Catalog:
        """The input file less the variables that other options have claimed."""
        request = self.request
        roles = (
            (request.mask, request.mask_var),
            (request.truth, request.truth_var),
            (request.fill_region, request.fill_region_var),
        )
        claimed = [
            catalog.find(name) for path, name in roles if name and path in (None, request.path)
        ]
        if request.var is not None:
            claimed = [
                variable for variable in claimed if variable is not catalog.find(request.var)
            ]
        others = [v for v in catalog.variables if not any(v is taken for taken in claimed)]
        return replace(catalog, variables=others)

    def _companion_mask(self, variable: Variable) -> Variable | None:
        masks = choosing.companion_masks(self._without_roles(self.catalog()), variable)
        if masks and self.request.var is not None:
            self.notes.append(
                f"{choosing.listing(masks)} is not used as a mask: --mask-var would make it one."
            )
            return None
        if len(masks) > 1:
            raise InputError(
                f"{self.request.path} holds several arrays that could be the mask: "
                f"{choosing.listing(masks)}. Choose one with --mask-var."
            )
        if masks:
            self.notes.append(f"Took {masks[0]} as the mask.")
        return masks[0] if masks else None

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
        sources, packings = zip(
            *(self._values(self.catalog(path), part, is_tensor) for path, part in variable.parts),
            strict=True,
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
