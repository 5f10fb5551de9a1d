"""Lists of entries in .mat files: the inputs of the authors' program, and the Tensor Toolbox's."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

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


def with_toolbox_tensors(catalog: Catalog, load: Callable[[Variable], Array]) -> Catalog:
    """List each of the Tensor Toolbox's sparse tensors, in place of its subs, vals and size."""
    variables = list(catalog.variables)
    for subs in (each for each in catalog.variables if each.name.split(".")[-1] == "subs"):
        prefix = subs.name.removesuffix("subs")
        values, size = catalog.find(f"{prefix}vals"), catalog.find(f"{prefix}size")
        if values and size:
            own = (subs.name, values.name, size.name, prefix[:-1])
            variables = [each for each in variables if each.name not in own]
            variables.insert(0, _toolbox_tensor(catalog, prefix, [subs, values, size], load))
    return replace(catalog, variables=variables)


def _toolbox_tensor(
    catalog: Catalog, prefix: str, parts: list[Variable], load: Callable[[Variable], Array]
) -> Variable:
    lengths = _whole_numbers(load(parts[2]), f"{prefix}size in {catalog.path}", "axis lengths")
    shape, label = tuple(lengths.tolist()), f"{prefix}subs in {catalog.path}"
    dtype = wide_dtype(np.dtype(parts[1].type))

    @cache
    def entries() -> Entries:
        subs, values = load(parts[0]), load(parts[1]).astype(dtype).ravel()
        if subs.shape != (values.size, len(shape)) or (subs != subs.round()).any():
            raise InputError(
                f"{label} must have a row of {len(shape)} whole numbers for each value. "
                "Save it again."
            )
        index, origin = tuple(subs.T.astype(np.int64) - 1), parts[1].origin.container
        return Entries(index, values, shape, label, lambda n: f"row {n + 1}", origin)

    return Variable(prefix[:-1], shape, dtype.name, lambda: entries().dense(), entries=entries)
