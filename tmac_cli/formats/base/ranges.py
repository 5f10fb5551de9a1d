"""The attributes that state a range of values, as far as they hold for the completed tensor."""

import math
from typing import Any

import numpy as np

from tmac_cli.core.sources import Array, Source
from tmac_cli.formats.base.packing import Packing


def extremes_of(source: Source) -> tuple[float, float, bool]:
    """The least and the greatest value, and whether any is NaN."""
    low, high, has_gaps = math.inf, -math.inf, False
    for _, block in source.blocks(source.axis or 0):
        known = block[~np.isnan(block)].real
        has_gaps |= known.size < block.size
        if known.size:
            low, high = min(low, float(known.min())), max(high, float(known.max()))
    return low, high, has_gaps


def ranges_that_hold(
    attributes: dict[str, Any],
    stored: np.dtype[Any],
    dtype: np.dtype[Any],
    extremes: tuple[float, float],
) -> dict[str, Array]:
    """In unpacked units. `attributes` and `stored` are the input's, and `dtype` is the output's."""
    kept, packing = {}, Packing.of(stored, attributes, "")
    if "actual_range" in attributes and dtype.kind != "c":
        kept["actual_range"] = np.array(extremes, dtype)
    is_in_its_units = dtype.kind == "f" or (dtype == stored and not (packing and packing.scaling))
    if packing and packing.bounds and is_in_its_units:
        ends = np.array(packing.valid_range, dtype if dtype.kind == "f" else float)
        # Readers would hide the values outside a range that no longer holds.
        if ends[0] <= extremes[0] and extremes[1] <= ends[1]:
            bounds = {"valid_range": ends, "valid_min": ends[0], "valid_max": ends[1]}
            given = {key: value for key, value in bounds.items() if key in attributes}
            kept |= {k: v.astype(dtype) for k, v in given.items() if np.isfinite(v).any()}
    return kept
