"""The attributes that turn stored numbers into physical ones, and that mark some as missing."""

import math
import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tmac_cli.core.parsing import assignment, is_numeral
from tmac_cli.core.sources import BLOCK_ENTRIES, EXACT_INTEGERS, Array, Mapped, Source
from tmac_cli.errors import InputError
from tmac_cli.formats.base.conventions import MARKER_ATTRIBUTES, PACKING

DEFAULT_FILL = "_default fill value"
"""Stands among the attributes for what a library leaves in entries that were never written."""


@dataclass(frozen=True)
class Bound:
    attribute: str
    value: Any
    is_upper: bool
    is_physical: bool
    """Whether it is in the unpacked units."""


@dataclass
class Packing:
    stored: np.dtype[Any]
    """As the values are meant: unsigned, if the attributes say so."""
    label: str
    scale: float = 1.0
    offset: float = 0.0
    markers: dict[str, Array] = field(default_factory=dict)
    bounds: list[Bound] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    _found: int | None = None
    """How many entries are marked, once they have been counted."""

    @classmethod
    def of(cls, dtype: np.dtype[Any], attributes: dict[str, Any], label: str) -> "Packing | None":
        """None if no attribute has anything to say."""
        given = {key: attributes[key] for key in (*PACKING, DEFAULT_FILL) if key in attributes}
        if not given or dtype.kind == "b":
            return None
        packing, is_unsigned = cls(dtype, label), str(given.pop("_Unsigned", "")).lower() == "true"
        numbers = {key: _numbers(value) for key, value in given.items()}
        if dtype.kind == "i" and (is_unsigned or _has_unsigned_range(dtype, numbers)):
            packing.stored = np.dtype(f"u{dtype.itemsize}")
            for key, values in numbers.items():
                if values.dtype.kind == "i" and key not in ("scale_factor", "add_offset"):
                    numbers[key] = np.where(values < 0, values.astype(packing.stored), values)
        for key in sorted(numbers, key=lambda key: key not in ("scale_factor", "add_offset")):
            if not packing._take(key, numbers[key]):
                packing.warnings.append(
                    f"The attribute {key} of {label} is {_spelt(given[key])}, which makes no "
                    "sense, and was passed over."
                )
        return packing

    @property
    def valid_range(self) -> tuple[float, float]:
        """In physical units."""
        low, high = -math.inf, math.inf
        for bound in self.bounds:
            scale, offset = (1, 0) if bound.is_physical else (self.scale, self.offset)
            value = float(bound.value) * scale + offset
            low, high = (low, value) if bound.is_upper == (scale > 0) else (value, high)
        return low, high

    @property
    def scaling(self) -> tuple[float, float] | None:
        """If it is of integers."""
        is_packed = self.stored.kind in "iu" and (self.scale, self.offset) != (1, 0)
        return (self.scale, self.offset) if is_packed else None

    def unpacked(self, source: Source) -> Source:
        """The source in physical units, with NaN where an attribute says missing."""
        is_plain = (
            (self.scale, self.offset) == (1, 0) and self.stored == source.dtype and not self.bounds
        )
        if is_plain and self._found == 0 and self.stored.itemsize == 8:
            return source  # so that 64-bit integers stay exact
        return Mapped(source, self.unpack, self.unpack(np.zeros(1, source.dtype)).dtype)

    def unpack(self, stored: Array) -> Array:
        values, reasons = self._examine(stored)
        for missing in reasons.values():
            values[missing] = np.nan
        if self.stored.kind in "iu" and (np.abs(values) >= EXACT_INTEGERS).any():
            self._refuse_large_integers()
        return values

    def as_flags(self, stored: Array) -> Array:
        """For a mask: 0 where it has no value."""
        fills = [value for values in self.markers.values() for value in values if value != 1]
        is_nan = any(np.isnan(value) for value in fills) & np.isnan(stored)
        stored = stored.astype(self.stored)
        return np.where(np.isin(stored, fills) | is_nan, stored.dtype.type(0), stored)

    def count_missing(self, source: Source) -> tuple[list[str], list[str]]:
        """Warnings and notes that name each attribute with the entries that it took away."""
        counts, axis = Counter[str](), source.axis or 0
        if self.bounds or any(not np.isnan(values).all() for values in self.markers.values()):
            entries = max(BLOCK_ENTRIES, source.grain * source.size // source.shape[axis])
            for _, block in source.blocks(axis, entries):
                counts.update({k: int(found.sum()) for k, found in self._examine(block)[1].items()})
        warnings, notes, self._found = [], [], counts.total()
        for key, count in (+counts).items():
            taken = f"Took {count:,} {'entry' if count == 1 else 'entries'} of {self.label}"
            if key in self.markers:
                name = "the default fill value" if key == DEFAULT_FILL else f"its {key}"
                notes.append(f"{taken} as missing: {name} is {_spelt(self.markers[key])}.")
            else:
                warnings.append(
                    "{} as missing because of its {}, which allows {:g} to {:g}. If they are data, "
                    "add --ignore-valid-range.".format(taken, key, *self.valid_range)
                )
        return warnings, notes

    def _take(self, key: str, numbers: Array) -> bool:
        """False if the attribute makes no sense."""
        if key in (*MARKER_ATTRIBUTES, DEFAULT_FILL):
            self.markers[key] = numbers
            return bool(numbers.size)
        if numbers.size != 1 + (key == "valid_range") or np.isnan(numbers).any():
            return False
        if key in ("scale_factor", "add_offset"):
            if not np.isfinite(numbers[0]) or (key == "scale_factor" and not numbers[0]):
                return False
            setattr(self, "scale" if key == "scale_factor" else "offset", float(numbers[0]))
            return True
        # A bound of the type of the unpacked values is in their units.
        is_physical = self.stored.kind in "iu" and numbers.dtype.kind == "f"
        with np.errstate(over="ignore"):
            numbers = numbers.astype(self.stored) if self.stored.kind == "f" else numbers
        sides = {"valid_range": (False, True), "valid_min": (False,), "valid_max": (True,)}[key]
        new = [Bound(key, *pair, is_physical) for pair in zip(numbers, sides, strict=True)]
        before, self.bounds = self.bounds, [b for b in self.bounds if b.is_upper not in sides] + new
        if self.stored.kind == "c" or not self.valid_range[0] < self.valid_range[1]:
            self.bounds = before
        return self.bounds is not before

    def _examine(self, block: Array) -> tuple[Array, dict[str, Array]]:
        """Physical values; and by attribute, the entries that it is the first to call missing."""
        stored, reasons = block.astype(self.stored, copy=False), dict[str, Array]()
        with np.errstate(all="ignore"):
            values = stored.astype(stored.dtype if stored.dtype.kind in "fc" else np.float64)
            if (self.scale, self.offset) != (1, 0):
                values = values * self.scale + self.offset
            tests = [(k, _matches(stored, m)) for k, found in self.markers.items() for m in found]
            for bound in self.bounds:
                beyond, sign = (np.greater, 1) if bound.is_upper else (np.less, -1)
                # The step in which values are packed seldom divides a physical bound.
                slack = sign * abs(self.scale) / 2 * ((self.scale, self.offset) != (1, 0))
                physical = (values, float(bound.value) + slack)
                compared = physical if bound.is_physical else (stored, bound.value)
                tests.append((bound.attribute, beyond(*compared)))
        taken = np.zeros(stored.shape, bool)
        for key, missing in tests:
            reasons[key] = (missing & ~taken) | reasons.get(key, False)
            taken |= missing
        return values, reasons

    def _refuse_large_integers(self) -> None:
        if (self.scale, self.offset) == (1, 0):
            raise InputError(
                f"{self.label} holds integers beyond 2^53, which would not come back exactly. "
                "Subtract a constant from them first."
            )


def as_unpacked(marker: float | str, scale: float, offset: float) -> float | str:
    """What a --missing-value becomes when it is packed into an integer, and unpacked again."""
    if not isinstance(marker, str):
        return float(np.rint((marker - offset) / scale) * scale + offset)
    columns, value = assignment(marker)
    return f"{columns}={as_unpacked(float(value), scale, offset)}" if is_numeral(value) else marker


def _matches(stored: Array, marker: Any) -> Array:
    """In the lower precision of the two: a float32 1e20 is not the float64 one."""
    if stored.dtype.kind != "f":
        return stored == marker
    if marker.dtype == np.float32 and stored.dtype.itemsize > 4:
        return (stored == marker) | (stored == float(str(marker)))
    return stored == marker.astype(stored.dtype)


def _has_unsigned_range(dtype: np.dtype[Any], numbers: dict[str, Array]) -> bool:
    """NetCDF-3 has only signed bytes, and a range such as 0 to 255 says that they are not."""
    found = numbers.get("valid_range", numbers.get("valid_max", np.empty(0)))
    is_scaled = "scale_factor" in numbers or "add_offset" in numbers
    if dtype.itemsize != 1 or not found.size or (is_scaled and found.dtype.kind == "f"):
        return False
    low = found[0] if found.size == 2 else numbers.get("valid_min", np.zeros(1)).min(initial=0)
    return bool(low >= 0 and (127 < found[-1] <= 255 or (found.size == 2 and found[-1] < 0)))


def _numbers(value: Any) -> Array:
    """Empty if it holds none. Text may spell them as CDL does: -999.f"""
    if not isinstance(value, str):
        return np.ravel(value) if np.asarray(value).dtype.kind in "iuf" else np.empty(0)
    words = [re.sub(r"(?<=[\d.])[fFdDsSbBL]$", "", word) for word in re.findall(r"[^\s,;]+", value)]
    for kind in (int, float):
        try:
            return np.array([kind(word) for word in words], kind)
        except (ValueError, OverflowError):
            continue
    return np.empty(0)


def _spelt(value: Any) -> str:
    if isinstance(value, str):
        return repr(value)
    return ", ".join(str(number).removesuffix(".0") for number in np.ravel(value)[:4]) or "empty"
