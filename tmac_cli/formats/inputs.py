"""From the input options to a `Problem`."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from tmac_cli.core.masks import as_mask, fit_shape
from tmac_cli.core.problem import Problem, check_tensor
from tmac_cli.core.sizes import format_size
from tmac_cli.core.sources import Array, Shape, Source, check_limits
from tmac_cli.errors import InputError, OptionError, ResourceError
from tmac_cli.formats import choosing, conventions, index_lists
from tmac_cli.formats.catalog import Catalog, read_catalog
from tmac_cli.formats.variable import Variable


@dataclass(frozen=True)
class Request:
    """The input options, under their own names. A variable without a file is in the input."""

    path: Path
    var: str | None = None
    mask: Path | None = None
    mask_var: str | None = None
    invert_mask: bool = False
    missing_value: tuple[float, ...] = ()
    truth: Path | None = None
    truth_var: str | None = None
    fill_region: Path | None = None
    fill_region_var: str | None = None

    @property
    def paths(self) -> list[Path]:
        return [path for path in (self.path, self.mask, self.truth, self.fill_region) if path]


@dataclass
class Reader:
    """Opens a request's variables. `room` is the memory that may go on unstreamable ones."""

    request: Request
    room: int
    notes: list[str] = field(default_factory=list)
    mask_variable: Variable | None = None
    _catalogs: dict[Path, Catalog] = field(default_factory=dict)

    def catalog(self, path: Path | None = None) -> Catalog:
        path = path or self.request.path
        if path not in self._catalogs:
            self._catalogs[path] = read_catalog(path)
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
            variable = choosing.choose_tensor(self._without_roles(catalog), request.var, "--var")
            has_mask = bool(request.mask or request.mask_var)
            if request.var is None and len(catalog.variables) > 1:
                self.notes.append(f"Took {variable} as the tensor.")
        self._check_readable(catalog, variable)
        check_tensor(variable.shape, catalog.label(variable))
        if has_mask:
            masks = self.catalog(request.mask)
            self.mask_variable = choosing.choose_mask(masks, request.mask_var, "--mask-var")
        else:
            self.mask_variable = self._companion_mask(variable)
        if request.invert_mask and not self.mask_variable:
            raise OptionError("--invert-mask needs a mask. Give --mask or --mask-var, or drop it.")
        return variable

    def problem(self, variable: Variable) -> Problem:
        request, shape = self.request, variable.shape
        data, mask, region, truth = self._values(self.catalog(), variable), None, None, None
        if self.mask_variable:
            catalog = self.catalog(request.mask)
            mask = self._mask(catalog, self.mask_variable, shape, "The mask", request.invert_mask)
        if request.fill_region or request.fill_region_var:
            catalog = self.catalog(request.fill_region)
            chosen = choosing.choose_mask(catalog, request.fill_region_var, "--fill-region-var")
            region = self._mask(catalog, chosen, shape, "The fill region")
        if request.truth or request.truth_var:
            catalog = self.catalog(request.truth)
            chosen = choosing.choose_tensor(catalog, request.truth_var, "--truth-var")
            label = f"The truth ({catalog.label(chosen)})"
            truth = fit_shape(self._values(catalog, chosen), shape, label)
        return Problem(data, mask, request.missing_value, region, truth)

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
        return Catalog(catalog.path, catalog.format, others)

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

    def _mask(
        self, catalog: Catalog, variable: Variable, shape: Shape, role: str, invert: bool = False
    ) -> Source:
        source, label = self._open(catalog, variable), f"{role} ({catalog.label(variable)})"
        is_matlab = catalog.format.startswith("mat") or variable.name == "known"
        if is_matlab and index_lists.is_index_list(variable, source.load):
            self._reserve(int(np.prod(shape)), label)
            source = index_lists.mask_from_indices(source.load(), shape, label, label)
        return as_mask(source, shape, label, invert)

    def _values(self, catalog: Catalog, variable: Variable) -> Source:
        return conventions.unpacked(self._open(catalog, variable), variable.attributes)

    def _load(self, catalog: Catalog, variable: Variable) -> Array:
        return self._open(catalog, variable).load()

    def _open(self, catalog: Catalog, variable: Variable) -> Source:
        self._check_readable(catalog, variable)
        assert variable.open
        if not variable.streams:
            self._reserve(variable.size * np.dtype(variable.type).itemsize, catalog.label(variable))
        return variable.open()

    def _check_readable(self, catalog: Catalog, variable: Variable) -> None:
        label = catalog.label(variable)
        if variable.obstacle:
            raise InputError(f"{label} {variable.obstacle}")
        if not variable.open:
            raise InputError(
                f"{label} holds {variable.type} data, not numbers. Give a numeric array."
            )
        check_limits(variable.shape, label)
        if 0 in variable.shape:
            check_tensor(variable.shape, label)

    def _reserve(self, size: int, label: str) -> None:
        # Readers hold the stored form and the converted one for a moment.
        if 2 * size > self.room:
            raise ResourceError(
                f"{label} cannot be streamed, and loading it needs {format_size(2 * size)} of "
                f"memory where the limit leaves {format_size(max(self.room, 0))}. "
                "Save it as .npy, .h5 or .mat 7.3, or raise --memory-limit."
            )
        self.room -= size
