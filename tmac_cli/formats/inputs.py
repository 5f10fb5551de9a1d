"""From the input options to a `Problem`."""

from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

from tmac_cli.core.axes import Axes
from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.core.masks import fit_shape
from tmac_cli.core.places import Attached, role_of
from tmac_cli.core.problem import Problem, check_tensor
from tmac_cli.core.sources import Shape, Source
from tmac_cli.errors import InputError, OptionError
from tmac_cli.formats import choosing, listed, registry, stacking
from tmac_cli.formats.base.catalog import Catalog
from tmac_cli.formats.base.entries import Entries
from tmac_cli.formats.base.request import Request
from tmac_cli.formats.base.variable import Dimension, Variable, axes_of, declared_unit
from tmac_cli.formats.beside import MatchingFiles
from tmac_cli.formats.coordinates import sheet_of, with_places
from tmac_cli.formats.lists import text as list_text
from tmac_cli.formats.matlab import index_lists
from tmac_cli.formats.opening import read_catalog
from tmac_cli.formats.tables.sheet import Sheet


class Reader(MatchingFiles):
    """Opens a request's variables: `choose` the tensor, and then ask for the `problem`."""

    mask_variable: Variable | None = None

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
        self.variable, self._columns = variable, variable.columns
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
        problem = Problem(
            *(data, mask, (), region, truth),
            valid_range=packing.valid_range if packing else Problem.valid_range,
            axes=self._axes(),
            name=variable.name,
            unit=declared_unit(variable.attributes),
            columns=variable.columns(),
            coordinates=variable.coordinates,
            symmetry=variable.symmetry,
        )
        kind = "category" if variable.is_categorical else None
        problem = problem.with_columns_along(column_axis, kind)
        if problem.columns:
            self.notes += problem.columns.numbered("missing_value", request.missing_value)
        markers = tuple(dict.fromkeys((*request.missing_value, *self._markers)))
        return problem.with_markers(markers, self.catalog().format.is_table)

    def placed(self, problem: Problem, diagnostics: Diagnostics) -> Problem:
        """Return the problem with the places of its stations, if it has any."""
        coords: str | Sheet | None = self.request.coords
        if path := self.request.table_of_places:
            self._catalogs[path] = read_catalog(
                path, Request(path, decimal=self.request.decimal), self.room
            )
            coords = sheet_of(self._catalogs[path])
        attached = self._attached() if not path and coords != "none" else {}
        dimensions = [
            each._replace(attached=each.attached or attached.get(each.name, {}))
            for each in self.dimensions
        ]
        return with_places(problem, dimensions, coords, diagnostics)

    def _attached(self) -> dict[str, dict[str, Attached]]:
        """By dimension: other vectors that may be coordinates, such as CF's auxiliary ones."""
        catalog, found = self.catalog(), dict[str, dict[str, Attached]]()
        named = [each.strip() for each in (self.request.coords or "").split(",")]
        for each in catalog.variables:
            role = role_of(each.name, each.attributes)
            is_vector = len(each.shape) == 1 and each.open and each is not self.variable
            for dimension in (
                each.dimensions() if is_vector and (role or each.name in named) else ()
            ):
                values = self._values(catalog, each)[0].load()
                found.setdefault(dimension.name, {})[each.name] = Attached(role, values)
        return found

    def written(self, path: Path, name: str | None, role: str) -> Source:
        """What a run on this input wrote. A table made from an array has keys of its own."""
        if path.name == registry.EACH_FILE:
            inputs = (self.request.path, *self.request.more_paths)
            first, *more = (path.with_name(each.name) for each in inputs)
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

    def _axes(self) -> Axes:
        """A picture's two longest axes are space, and a volume's first three."""
        axes, shape, found = axes_of(self.dimensions), self.variable.shape, self.catalog().format
        first = len(self.request.more_paths) > 0
        roles = {}
        if found.name == "nifti":
            roles = dict(enumerate(["space"] * 3 + ["time"], first))
        elif found.module.startswith("images."):
            longest = sorted(range(first, len(shape)), key=shape.__getitem__)[-2:]
            roles = dict.fromkeys(longest, "space")
        return axes.having({n: replace(axes[n], declared=role) for n, role in roles.items()})

    def _asked(self, tensor: Variable, grid: Shape) -> Entries:
        path = self.request.at
        assert path
        if tensor.is_long:
            as_wide = replace(self.request, keys=None, var=None)
            catalog = self._catalogs[path] = read_catalog(path, as_wide, self.room)
            if catalog.format.is_table:
                return listed.rows_of_table(catalog.variables[0].origin.sheet, tensor.dimensions())
        elif registry.format_of(path).is_matlab:
            if entries := self._tensor_in(self.catalog(path), None, "--at").entries:
                return entries()
        else:
            return list_text.read(path, self.room, grid)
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
        self._check_table_options()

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
        claimed = [catalog.find(var) for path, var in roles if var and path in (None, request.path)]
        if request.var is not None:
            claimed = [each for each in claimed if each is not catalog.find(request.var)]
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
