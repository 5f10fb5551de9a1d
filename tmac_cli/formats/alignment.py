"""Putting a table's values in the order of another's labels."""

import numpy as np

from tmac_cli.core.sources import Array, InMemory, Source
from tmac_cli.errors import InputError
from tmac_cli.formats.base.variable import Dimension


def aligned(
    source: Source, own: list[Dimension], wanted: list[Dimension], by_labels_only: bool, label: str
) -> Source:
    """A mask or a truth, with its entries where the tensor has the same labels.

    A long table has no order of its own, and what it lacks is NaN. Any other is rearranged only
    if it has the tensor's very labels.
    """
    if len(own) != len(wanted) or not any(dimension.labels for dimension in own):
        return source
    for axis, (have, want) in enumerate(zip(own, wanted, strict=True)):
        if have.values is None or want.values is None:
            continue
        places = _places(have, want)
        is_permutation = np.array_equal(np.sort(places), np.arange(len(have.values)))
        if np.array_equal(places, np.arange(len(have.values))):
            continue
        if not (is_permutation or (by_labels_only and (places >= 0).any())):
            if by_labels_only and want.labels:
                raise InputError(
                    f"{label} has none of the tensor's labels along {want.name}, such as "
                    f"{want.labels[0]}. Check that the files belong together."
                )
            continue
        values = source.load().take(places, axis)
        if (places < 0).any():
            np.moveaxis(values, axis, 0)[places < 0] = np.nan
        source = InMemory(values, source.unstreamable)
    return source


def _places(have: Dimension, want: Dimension) -> Array:
    """Where each wanted label is, or -1. Dates and numbers match however they are spelt."""
    assert have.values is not None and want.values is not None
    kinds = {
        "f" if each.dtype.kind in "iu" else each.dtype.kind for each in (have.values, want.values)
    }
    own, wanted = (
        each.labels if len(kinds) > 1 and each.labels else np.asarray(each.values).tolist()
        for each in (have, want)
    )
    if list(own) == list(wanted):
        return np.arange(len(own))
    found = {name: at for at, name in enumerate(own)}
    return np.array([found.get(name, -1) for name in wanted])
