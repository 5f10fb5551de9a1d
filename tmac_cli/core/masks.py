"""The rules that turn a user's mask into booleans of the tensor's shape."""

from functools import partial
from itertools import combinations, islice

import numpy as np

from tmac_cli.core.sizes import format_shape
from tmac_cli.core.sources import Array, Mapped, Shape, Source, Spread
from tmac_cli.errors import InputError


def as_mask(source: Source, shape: Shape, label: str, invert: bool = False) -> Source:
    """Booleans of `shape`, from 0/1 or 0/255 values of that shape or of a lower order."""
    booleans = Mapped(source, partial(_to_booleans, label=label, invert=invert), bool)
    return fit_shape(booleans, shape, label, broadcast=True)


def fit_shape(source: Source, shape: Shape, label: str, broadcast: bool = False) -> Source:
    """The source in `shape`, which may differ by axes of length 1 or, if allowed, by repeats."""
    if source.shape == shape:
        return source
    axes, targets = _long_axes(source.shape), _long_axes(shape)
    lengths = [source.shape[axis] for axis in axes]
    ways = []
    if axes and (broadcast or len(axes) == len(targets)):
        ways = _placements(lengths, shape)
        in_place = len(source.shape) == len(shape) and [shape[axis] for axis in axes] == lengths
        # MATLAB pads a vector to two axes, so there the 1 says nothing about its place.
        if in_place and len(shape) > 2 - (len(axes) == 1):
            ways = [tuple(axes)]
    if len(ways) == 1:
        return Spread(source, shape, dict(zip(axes, ways[0], strict=True)))

    mismatch = (
        f"{label} has shape {format_shape(source.shape)} and the tensor {format_shape(shape)}"
    )
    if ways:
        explicit = [length if axis in ways[0] else 1 for axis, length in enumerate(shape)]
        raise InputError(
            f"{mismatch}, so it fits in more than one way. Give it an axis of length 1 "
            f"wherever it repeats, for instance {format_shape(explicit)}."
        )
    if axes and _placements(lengths[::-1], shape):
        raise InputError(
            f"{mismatch}: its axes are reversed, as happens between MATLAB and NumPy. Transpose it."
        )
    raise InputError(f"{mismatch}. Give one of the tensor's shape.")


def _long_axes(shape: Shape) -> list[int]:
    return [axis for axis, length in enumerate(shape) if length != 1]


def _placements(lengths: list[int], shape: Shape) -> list[tuple[int, ...]]:
    """Up to two ways to find these lengths, in order, among the axes of `shape`."""
    fitting = [axis for axis, length in enumerate(shape) if length in lengths]
    choices = combinations(fitting, len(lengths))
    ways = (axes for axes in choices if [shape[axis] for axis in axes] == lengths)
    return list(islice(ways, 2))


def _to_booleans(block: Array, label: str, invert: bool) -> Array:
    if block.dtype != bool:
        marked = block != 0
        values = block[marked]
        if not ((values == 1).all() or (values == 255).all() or (values == 65535).all()):
            found = ", ".join(f"{value:g}" for value in np.unique(block)[:6].tolist())
            raise InputError(
                f"{label} holds values other than 0 and 1 (or 0 and 255): {found}. "
                "Threshold it to true and false first."
            )
        block = marked
    return ~block if invert else block
