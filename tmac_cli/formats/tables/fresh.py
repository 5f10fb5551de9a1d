"""A table for a tensor that did not come from one: wide for a matrix, and long for more axes."""

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.errors import OptionError
from tmac_cli.formats.base.destination import Contents, Destination
from tmac_cli.formats.base.variable import Dimension
from tmac_cli.formats.tables import numbers


def check(destination: Destination, contents: Contents) -> None:
    if contents.dtype.kind == "c":
        raise OptionError(
            f"A table holds no complex numbers. End {destination.option} in .npy or .h5."
        )


def fresh_table(
    name: str, values: Array, destination: Destination
) -> tuple[list[str], list[Array]]:
    """The header, which is empty for a bare matrix, and the columns. Those of labels hold text."""
    axes = destination.dimensions or [Dimension(f"axis{n}") for n in range(values.ndim)]
    labels = [_labels(axis, length) for axis, length in zip(axes, values.shape, strict=True)]
    if values.ndim == 2:
        if all(axis.values is None for axis in axes):
            return [], list(values.T)
        return [axes[0].name, *labels[1]], [labels[0], *values.T]
    names = [axis.name.replace(",", " ") or f"axis{n}" for n, axis in enumerate(axes)]
    if values.ndim > 2:
        destination.notes.append(
            f"{destination.path} is a long table: read it with --keys {','.join(names)}."
        )
    keys = [own[at.ravel()] for own, at in zip(labels, np.indices(values.shape), strict=True)]
    return [*names, "value" if name in names else name], [*keys, values.ravel()]


def _labels(axis: Dimension, length: int) -> Array:
    values = axis.labels or (range(length) if axis.values is None else axis.values)
    return np.array(
        [each if isinstance(each, str) else numbers.spelt(each, ".") for each in values], object
    )
