"""Masks and noise for trials."""

import math
from typing import Any

import numpy as np

from tmac_cli.core.parsing import per_mode
from tmac_cli.core.problem import Problem, wide_dtype
from tmac_cli.core.sources import EXACT_INTEGERS, Array, InMemory, Shape, resized
from tmac_cli.errors import InputError, OptionError
from tmac_cli.pipeline.planning import require_memory

_BLOCKS_PER_AXIS = 10


def cell_shape(
    shape: Shape, pattern: str, axis: int | None, block: tuple[int, ...] | None
) -> Shape:
    """The extents of the pieces that are kept or hidden whole."""
    if axis is not None and pattern == "random":
        raise OptionError(
            "--pattern random cannot use --axis. Drop it, or choose fibers or blocks."
        )
    if block and pattern != "blocks":
        raise OptionError("--block-size is for --pattern blocks. Drop it, or choose that pattern.")
    if axis is not None and not -len(shape) <= axis < len(shape):
        raise OptionError(
            f"--axis {axis} is not an axis of the tensor. Give 0 to {len(shape) - 1}."
        )
    cell = (1,) * len(shape)
    if pattern == "fibers" and axis is None:
        axis = -1
    if pattern == "blocks":
        tenths = tuple(max(2, length // _BLOCKS_PER_AXIS) for length in shape)
        cell = tuple(per_mode("block_size", block, len(shape))) if block else tenths
    return cell if axis is None else resized(cell, axis % len(shape), shape[axis])


def random_mask(shape: Shape, sample_ratio: float, cell: Shape, rng: np.random.Generator) -> Array:
    """True on exactly that share, to rounding, of the cells of a grid."""
    grid = [math.ceil(length / extent) for length, extent in zip(shape, cell, strict=True)]
    kept = np.zeros(math.prod(grid), bool)
    kept[: round(sample_ratio * kept.size)] = True
    rng.shuffle(kept)
    cells = (np.arange(length) // extent for length, extent in zip(shape, cell, strict=True))
    return kept.reshape(grid)[np.ix_(*cells)]


def with_noise(tensor: Array, sigma: float, rng: np.random.Generator) -> Array:
    """The paper's M + σ ‖M‖∞ / ‖N‖∞ · N, for standard Gaussian N. NaN stays NaN."""
    noise = rng.standard_normal(tensor.shape).astype(wide_dtype(tensor.dtype))
    if tensor.dtype.kind == "c":
        noise.imag = rng.standard_normal(tensor.shape)
    peak = np.abs(tensor[np.isfinite(tensor)]).max(initial=0)
    return (tensor + sigma * peak / np.abs(noise).max() * noise).astype(tensor.dtype)


def hide_entries(
    problem: Problem,
    dtype: np.dtype[Any],
    sample_ratio: float,
    cell: Shape,
    sigma: float,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """The tensor with noise added and NaN in its gaps, old and new; and where it is observed."""
    size = problem.data.size * (2 * dtype.itemsize + 32 * bool(sigma))
    require_memory(size, "Masking the tensor")
    loaded = problem.with_sources(lambda source: InMemory(source.load()))
    values, observed = loaded.read(0, 0, problem.shape[0])
    kept = observed & random_mask(problem.shape, sample_ratio, cell, rng)
    tensor = values.astype(dtype)
    if values.dtype.kind in "iu" and (np.abs(tensor[kept]) >= EXACT_INTEGERS).any():
        raise InputError(
            "The data holds integers beyond 2^53, which NaN cannot stand among without rounding "
            "them. Subtract a constant from them first."
        )
    if sigma:
        tensor[~observed] = np.nan
        tensor = with_noise(tensor, sigma, rng)
    tensor[~kept] = np.nan
    return tensor, kept
