"""Lists of entries in .mat files: the inputs of the authors' program, and the Tensor Toolbox's."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from tmac_cli.core.problem import wide_dtype
from tmac_cli.core.sources import Array, InMemory, Shape, Source, check_limits, is_tensor
from tmac_cli.errors import InputError
from tmac_cli.formats.base.catalog import Catalog
from tmac_cli.formats.base.entries import Entries
from tmac_cli.formats.base.variable import Variable


def authors_tensor(catalog: Catalog, load: Callable[[Variable], Array]) -> Variable | None:
    """The three vectors as one tensor with NaN in its gaps, if the file holds them."""
    data, known, lengths = (catalog.find(name) for name in ("data", "known", "Nway"))
    if not (data and known and lengths and data.open) or is_tensor(data.shape):
        return None
    label = catalog.label(lengths)
    shape = tuple(_whole_numbers(load(lengths), label, "axis lengths").tolist())
    check_limits(shape, label)
    if data.size != known.size:
        raise InputError(
            f"{catalog.path} has {data.size:,} values in data and {known.size:,} indices in "
            "known. Save one value for each index."
        )
    opener = partial(_scatter, partial(load, data), partial(load, known), shape, catalog)
    return Variable(data.name, shape, data.type, opener, origin=data.origin)


def is_index_list(variable: Variable, values: Callable[[], Array]) -> bool:
    """Whether a would-be mask is a vector of indices, not of flags."""
    if is_tensor(variable.shape) or variable.type == "bool" or variable.size < 2:
        return False
    flags = values()
    return bool(flags.min() >= 1 and flags.max() > flags.min())


def mask_from_indices(indices: Array, shape: Shape, label: str, unstreamable: str) -> Source:
    flat = np.zeros(math.prod(shape), bool)
    flat[_positions(indices, shape, label)] = True
    return InMemory(flat.reshape(shape, order="F"), unstreamable)


def _scatter(
    data: Callable[[], Array], known: Callable[[], Array], shape: Shape, catalog: Catalog
) -> Source:
    values = data().reshape(-1)
    flat = np.full(math.prod(shape), np.nan, values.dtype if values.dtype.kind in "fc" else float)
    flat[_positions(known(), shape, f"known in {catalog.path}")] = values
    return InMemory(flat.reshape(shape, order="F"), unstreamable=str(catalog.path))


def _positions(indices: Array, shape: Shape, label: str) -> Array:
    positions = _whole_numbers(indices, label, "MATLAB's indices, which count from 1") - 1
    if positions.max(initial=0) >= math.prod(shape):
        raise InputError(
            f"{label} has the index {positions.max() + 1:,}, but the tensor has only "
            f"{math.prod(shape):,} entries. Check that they belong together."
        )
    return positions


def _whole_numbers(values: Array, label: str, meaning: str) -> Array:
    with np.errstate(invalid="ignore"):
        whole = values.real.astype(np.int64)
    if (whole != values).any() or (whole < 1).any():
        raise InputError(f"{label} must hold whole numbers from 1 up ({meaning}). Correct it.")
    return whole.reshape(-1)


def toolbox_tensor(
    catalog: Catalog, name: str | None, load: Callable[[Variable], Array]
) -> Variable | None:
    """The Tensor Toolbox's sparse tensor: `subs`, `vals` and `size`, in a struct or not."""
    names = [each.name for each in catalog.variables if each.name.split(".")[-1] == "subs"]
    prefixes = [each.removesuffix("subs") for each in names if name in (None, each[:-5])]
    found = {p: [catalog.find(p + part) for part in ("subs", "vals", "size")] for p in prefixes}
    found = {prefix: parts for prefix, parts in found.items() if all(parts)}
    if len(found) != 1:
        return None
    ((prefix, parts),) = found.items()
    subs, values, size = (load(each) for each in parts if each)
    label = f"{prefix}subs in {catalog.path}"
    shape = tuple(_whole_numbers(size, f"{prefix}size in {catalog.path}", "axis lengths").tolist())
    if subs.shape != (values.size, len(shape)) or (subs != subs.round()).any():
        raise InputError(
            f"{label} must have a row of {len(shape)} whole numbers for each value. Save it again."
        )
    index, values = tuple(subs.T.astype(np.int64) - 1), values.astype(wide_dtype(values.dtype))
    entries = Entries(index, values.ravel(), shape, label, lambda n: f"row {n + 1}")
    return Variable(prefix[:-1], shape, values.dtype.name, entries.dense, entries=lambda: entries)
