"""Plain arrays and xarray's `DataArray`. Whoever passes one has imported its package."""

import sys
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tmac_cli.core.columns import Column, Columns
from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.core.places import Attached, role_of
from tmac_cli.core.problem import Problem, wide_dtype
from tmac_cli.core.sources import Array
from tmac_cli.errors import InputError, OptionError
from tmac_cli.formats.base import conventions
from tmac_cli.formats.base.entries import Entries, to_solve
from tmac_cli.formats.base.packing import Packing
from tmac_cli.formats.base.variable import Dimension


@dataclass
class Unlabelled:
    """A plain array. Subclasses have labels to go by."""

    given: Any
    dimensions: list[Dimension] = field(default_factory=list)
    attributes: dict[str, Any] = field(default_factory=dict)
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    """What was found in reading it."""
    name: str = ""

    @staticmethod
    def of(given: Any) -> "Unlabelled":
        if isinstance(given, Unlabelled):
            return given
        if is_a(given, "xarray", "Dataset"):
            raise InputError("A Dataset holds several arrays. Give one of them: dataset['name'].")
        if is_a(given, "xarray", "DataArray"):
            axes = [_dimension(name, given) for name in given.dims]
            return _DataArray(given, axes, given.attrs, name=str(given.name or ""))
        return Unlabelled(given)

    def values(self, other: Any, label: str) -> Any:
        """Those of the input, or of a mask or a truth, in the input's order."""
        return other

    def labelled(self, tensor: Array, levels: dict[int, tuple[str, ...]]) -> Any:
        return None

    def data(self) -> Any:
        return self.values(self.given, "The array")

    def columns(self) -> Columns | None:
        return None

    def shown(self, result: Array, tensor: Array) -> Array:
        """Return what `Result` holds of an array that goes with the completed tensor."""
        return result

    def valid_range(self) -> tuple[float, float]:
        """As the attributes declare it, if the values keep it: xarray leaves it in packed units."""
        ranges = {k: v for k, v in self.attributes.items() if k in conventions.RANGE_ATTRIBUTES}
        packing = Packing.of(np.dtype(float), ranges, "")
        if packing and "scale_factor" not in self.given.encoding:
            low, high = packing.valid_range
            if not ((self.given < low) | (self.given > high)).any():
                return low, high
        return Problem.valid_range


class Records(Unlabelled):
    """A matrix whose columns have names, and are all measurements."""

    def __init__(self, values: Array, names: list[str]) -> None:
        super().__init__(values, [Dimension("row"), Dimension("column", labels=names)])

    def columns(self) -> Columns:
        each = [Column(name, n) for n, name in enumerate(self.dimensions[1].labels or ())]
        return Columns(1, each, 0, is_wide=True)


class _DataArray(Unlabelled):
    def values(self, other: Any, label: str) -> Any:
        given = self.given
        if not is_a(other, "xarray", "DataArray"):
            return other
        if not set(other.dims) <= set(given.dims):
            raise InputError(
                f"{label} has the dimensions {other.dims}, and the array {given.dims}. Rename "
                "them to match, or give its .values."
            )
        for name in set(other.indexes) & set(given.indexes) & set(other.dims):
            places = places_in(other.indexes[name], given.indexes[name], label)
            other = other if places is None else other.isel({name: places})
        absent = [name for name in given.dims if name not in other.dims]
        return other.variable.set_dims([*absent, *other.dims]).transpose(*given.dims).values

    def labelled(self, tensor: Array, levels: dict[int, tuple[str, ...]]) -> Any:
        result = self.given.copy(data=tensor)
        # Written with the input's packing, a fill beyond its range would wrap around.
        gone = ("dtype", "scale_factor", "add_offset", "_Unsigned", *conventions.MARKER_ATTRIBUTES)
        result.encoding = {k: v for k, v in result.encoding.items() if k not in gone}
        if "scale_factor" in self.given.encoding or "add_offset" in self.given.encoding:
            ranges = conventions.RANGE_ATTRIBUTES
            result.attrs = {k: v for k, v in result.attrs.items() if k not in ranges}
        return result


def is_a(value: Any, package: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(package), name, ()))


def _dimension(name: Any, given: Any) -> Dimension:
    attached = {
        str(key): Attached(role_of(str(key), each.attrs), each.values)
        for key, each in given.coords.items()
        if each.dims == (name,) and key != name and each.dtype.kind in "iuf"
    }
    if (index := given.indexes.get(name)) is None:
        return Dimension(str(name), attached=attached)
    values = np.asarray(index.tz_convert(None) if getattr(index, "tz", None) else index)
    units = {key: value for key, value in given[name].attrs.items() if key in ("units", "axis")}
    return Dimension(str(name), values, units, attached=attached)


def places_in(own: Any, wanted: Any, label: str) -> Array | None:
    """None if the two indexes are the same."""
    if own.equals(wanted):
        return None
    if not own.is_unique or (places := own.get_indexer(wanted)).min() < 0:
        raise InputError(
            f"{label} lacks some of the array's labels. Reindex it like the array, or give its "
            "values alone."
        )
    return places


class ListOfEntries(Unlabelled):
    """A SciPy `coo_array`, with the entries that are asked for."""

    def __init__(self, given: Any, at: Any) -> None:
        if not any(is_a(given, "scipy.sparse", name) for name in ("coo_array", "coo_matrix")):
            raise OptionError("at is for a SciPy coo_array. For an array, give fill_region.")
        index = getattr(at, "coords", at)
        index = np.asarray(index) if isinstance(index, tuple) else np.asarray(index).T
        if index.ndim != 2 or index.dtype.kind not in "iu" or not (index.size and given.nnz):
            raise InputError("A list needs some entries, and at some whole indices. Give both.")
        values = given.data.astype(wide_dtype(given.dtype))
        place = "item {}, counting from 0,".format
        given_index = tuple(np.array(given.coords, np.int64))
        known = Entries(given_index, values, given.shape, "the list", place)
        known.refuse_repeats()
        wanted = replace(known, index=tuple(index.astype(np.int64)), label="at")
        wanted = wanted.checked(given.shape)
        data, self.coordinates, self.region, self._asked = to_solve(known, wanted.index)
        super().__init__(data.load())

    def values(self, other: Any, label: str) -> Any:
        if other is not self.given:
            raise OptionError(f"{label} does not go with at. Drop one of them.")
        return other

    def shown(self, result: Array, tensor: Array) -> Array:
        return result.take(self._asked.places)
