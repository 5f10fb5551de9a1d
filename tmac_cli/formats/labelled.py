"""xarray's `DataArray` and pandas' `DataFrame`. Whoever passes one has imported its package."""

import sys
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import Array
from tmac_cli.errors import InputError
from tmac_cli.formats.base import conventions
from tmac_cli.formats.base.packing import Packing
from tmac_cli.formats.base.variable import Dimension


@dataclass(frozen=True)
class Unlabelled:
    """A plain array. Subclasses have labels to go by."""

    given: Any
    dimensions: list[Dimension] = field(default_factory=list)
    attributes: dict[str, Any] = field(default_factory=dict)

    @staticmethod
    def of(given: Any) -> "Unlabelled":
        if _is(given, "xarray", "Dataset"):
            raise InputError("A Dataset holds several arrays. Give one of them: dataset['name'].")
        if _is(given, "xarray", "DataArray"):
            axes = [_dimension(name, given.indexes.get(name)) for name in given.dims]
            return _DataArray(given, axes, given.attrs)
        if _is(given, "pandas", "DataFrame"):
            rows, columns = given.index, given.columns[_numeric(given)]
            axes = [_dimension(rows.name or "row", rows), _dimension("column", columns.map(str))]
            return _DataFrame(given, axes)
        return Unlabelled(given)

    def values(self, other: Any, label: str) -> Any:
        """Those of the input, or of a mask or a truth, in the input's order."""
        return other

    def labelled(self, tensor: Array) -> Any:
        return None

    def valid_range(self) -> tuple[float, float]:
        """As the attributes declare it, if the values keep it: xarray leaves it in packed units."""
        ranges = {k: v for k, v in self.attributes.items() if k in conventions.RANGE_ATTRIBUTES}
        packing = Packing.of(np.dtype(float), ranges, "")
        if packing and "scale_factor" not in self.given.encoding:
            low, high = packing.valid_range
            if not ((self.given < low) | (self.given > high)).any():
                return low, high
        return Problem.valid_range


class _DataArray(Unlabelled):
    def values(self, other: Any, label: str) -> Any:
        given = self.given
        if not _is(other, "xarray", "DataArray"):
            return other
        if not set(other.dims) <= set(given.dims):
            raise InputError(
                f"{label} has the dimensions {other.dims}, and the array {given.dims}. Rename "
                "them to match, or give its .values."
            )
        for name in set(other.indexes) & set(given.indexes) & set(other.dims):
            places = _places(other.indexes[name], given.indexes[name], label)
            other = other if places is None else other.isel({name: places})
        absent = [name for name in given.dims if name not in other.dims]
        return other.variable.set_dims([*absent, *other.dims]).transpose(*given.dims).values

    def labelled(self, tensor: Array) -> Any:
        result = self.given.copy(data=tensor)
        # Written with the input's packing, a fill beyond its range would wrap around.
        gone = ("dtype", "scale_factor", "add_offset", "_Unsigned", *conventions.MARKER_ATTRIBUTES)
        result.encoding = {k: v for k, v in result.encoding.items() if k not in gone}
        if "scale_factor" in self.given.encoding or "add_offset" in self.given.encoding:
            ranges = conventions.RANGE_ATTRIBUTES
            result.attrs = {k: v for k, v in result.attrs.items() if k not in ranges}
        return result


class _DataFrame(Unlabelled):
    """Columns that are not numbers are labels, and come back as they were."""

    def values(self, other: Any, label: str) -> Any:
        if not _is(other, "pandas", "DataFrame"):
            return other
        other = other.iloc[:, _numeric(other)]
        wanted = (self.given.index, self.given.columns[_numeric(self.given)])
        for axis, (own, theirs) in enumerate(zip(other.axes, wanted, strict=True)):
            places = _places(own, theirs, label)
            other = other if places is None else other.take(places, axis)
        if all(isinstance(dtype, np.dtype) and dtype.kind != "b" for dtype in other.dtypes):
            return other.to_numpy()
        return other.astype(float).to_numpy()

    def labelled(self, tensor: Array) -> Any:
        result, numeric = self.given.copy(), _numeric(self.given)
        if len(numeric) == result.shape[1]:
            return type(result)(tensor, result.index, result.columns)
        for column, values in zip(numeric, tensor.T, strict=True):
            result.isetitem(column, values)
        return result


def _is(value: Any, package: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(package), name, ()))


def _numeric(frame: Any) -> list[int]:
    """Flags count only in a frame with nothing else, such as a mask."""
    kinds = [dtype.kind for dtype in frame.dtypes]
    for column, dtype in enumerate(frame.dtypes):
        if dtype == np.dtype(object) and any(
            isinstance(v, float | int) and v == v for v in frame.iloc[:, column]
        ):
            raise InputError(
                f"The column {frame.columns[column]!r} holds numbers as Python objects, perhaps "
                "among text. Convert it with pandas.to_numeric, or to str if it holds labels."
            )
    wanted = "iufc" if set(kinds) & set("iufc") else "b"
    if not (found := [column for column, kind in enumerate(kinds) if kind in wanted]):
        raise InputError(
            "The DataFrame has no column of numbers. Convert it with pandas.to_numeric."
        )
    return found


def _dimension(name: Any, index: Any) -> Dimension:
    if index is None:
        return Dimension(str(name))
    is_zoned = getattr(index, "tz", None)
    return Dimension(str(name), np.asarray(index.tz_convert(None) if is_zoned else index))


def _places(own: Any, wanted: Any, label: str) -> Array | None:
    """None if the two indexes are the same."""
    if own.equals(wanted):
        return None
    if not own.is_unique or (places := own.get_indexer(wanted)).min() < 0:
        raise InputError(
            f"{label} lacks some of the array's labels. Reindex it like the array, or give its "
            "values alone."
        )
    return places
