"""What the picture formats share: limits, gaps, masks, and rounding to a pixel's type."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from tmac_cli.core.sizes import format_shape
from tmac_cli.core.sources import Array, InMemory, Mapped, Shape, Source, rounded
from tmac_cli.errors import InputError, OptionError
from tmac_cli.formats.base.destination import Contents, Destination

MAX_PIXELS = 2**28
# A JPEG's black and white stray by up to this much.
_RINGING = 96


def check_pixels(path: Path, sides: Shape) -> None:
    if math.prod(sides) > MAX_PIXELS:
        raise InputError(
            f"{path} has {format_shape(sides)} pixels, and the limit is {MAX_PIXELS:,} in one "
            "picture. Cut it into tiles, or save it as .npy, .h5 or .nc, which can be streamed."
        )


def with_gaps(path: Path, values: Array, is_gap: Array | None) -> Source:
    """NaN where `is_gap`, which broadcasts against the values."""
    if is_gap is not None and is_gap.any():
        values = np.where(is_gap, np.nan, values if values.dtype.kind in "fc" else values + 0.0)
    return InMemory(values, unstreamable=str(path))


def as_mask(source: Source, colour_axis: int | None, is_lossy: bool = False) -> Source:
    """A mask as people draw one: perhaps grey in three channels, and perhaps on nothing."""
    values = np.nan_to_num(source.load())
    if is_lossy and not ((values > _RINGING) & (values < 255 - _RINGING)).any():
        values = values > 127
    if colour_axis is not None and (values == values.take([0], colour_axis)).all():
        values = values.take(0, colour_axis)
    return InMemory(values, source.unstreamable)


def quantised(values: Array, dtype: np.dtype[Any]) -> Array:
    """NaN becomes 0 in an integer type."""
    if dtype.kind in "fc" or values.dtype == dtype:
        return values.astype(dtype, copy=False)
    return rounded(np.nan_to_num(values.astype(float)), dtype)


def as_type(source: Source, dtype: np.dtype[Any]) -> Source:
    return Mapped(source, lambda block: quantised(block, dtype), dtype)


def check_flat(destination: Destination, contents: Contents, depths: tuple[str, ...]) -> None:
    """For PNG and JPEG. Settles `destination.dtype`, from the types in `depths`."""
    title, shape, known = destination.format.title, contents.shape, contents.known
    sides = [length for length in shape if length > 1]
    own = getattr(destination.origin, "shape", None)
    if shape != own and not (len(sides) == 2 or sides[2:] == [3]):
        raise OptionError(
            f"A {title} file holds rows × columns, or rows × columns × 3 colours, and the tensor "
            f"is {format_shape(shape)}. End {destination.option} in .tif, which holds a stack."
        )
    if destination.dtype not in (None, *depths) or contents.dtype.kind == "c":
        raise OptionError(
            f"A {title} file holds {' or '.join(depths)}, not {contents.dtype}. "
            f"End {destination.option} in .tif, which holds any type."
        )
    if destination.dtype or contents.dtype.kind == "b":
        destination.dtype = destination.dtype or depths[0]
        return
    if known is None:
        return
    fitting = [d for d in depths if np.array_equal(quantised(known, np.dtype(d)), known)]
    inherited = getattr(destination.origin, "dtype", None)
    if not fitting:
        raise OptionError(
            f"A {title} file holds whole numbers from 0 to {np.iinfo(depths[-1]).max:,}, and the "
            f"values are not such. End {destination.option} in .tif, or add --dtype {depths[0]} to "
            "round and clip them."
        )
    destination.dtype = inherited if inherited in (*fitting, "bool") else fitting[0]


def flat(source: Source) -> Array:
    """Rows × columns, or with the channels last. A mask becomes black and white."""
    values = source.load()
    values = values.squeeze() if values.ndim > 3 or 1 in values.shape else values
    return values * np.uint8(255) if values.dtype == bool else values
