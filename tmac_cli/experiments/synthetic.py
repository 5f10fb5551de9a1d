"""The paper's three families of random low-rank tensors, at any order."""

import math
from collections.abc import Sequence

import numpy as np

from tmac_cli.core.parsing import per_mode
from tmac_cli.core.sizes import format_shape
from tmac_cli.core.sources import MAX_ORDER, Array, Shape, is_tensor
from tmac_cli.errors import OptionError
from tmac_cli.pipeline.planning import require_memory


def check_ranks(shape: Shape, rank: Sequence[int]) -> list[int]:
    """One rank a mode, if a tensor of this shape can have them."""
    if not is_tensor(shape) or len(shape) > MAX_ORDER:
        raise OptionError(
            f"--shape needs 2 to {MAX_ORDER} axes, two of them longer than 1, as in 50,50,50."
        )
    ranks = per_mode("rank", tuple(rank), len(shape))
    for mode, (length, own) in enumerate(zip(shape, ranks, strict=True)):
        if own > (most := min(length, math.prod(ranks) // own)):
            raise OptionError(
                f"Mode {mode} of a {format_shape(shape)} tensor with ranks {ranks} can have rank "
                f"at most {most}: its length, or the product of the other ranks. Lower it."
            )
    return ranks


def random_tensor(kind: str, shape: Shape, rank: Sequence[int], rng: np.random.Generator) -> Array:
    """A random core times a random factor along each mode."""
    ranks = check_ranks(shape, rank)
    require_memory(2 * math.prod(shape) * np.dtype(float).itemsize, "Making the tensor")

    def draw(*size: int) -> Array:
        return rng.random(size) - 0.5 if kind == "uniform" else rng.standard_normal(size)

    tensor = rng.random(ranks) if kind == "power-law" else draw(*ranks)
    for length, own in zip(shape, ranks, strict=True):
        factor = draw(length, own)
        if kind == "power-law":
            factor = np.linalg.qr(factor)[0] / np.sqrt(np.arange(1, own + 1))
        # Each product takes the first axis and appends the new one, so the order comes round.
        tensor = np.tensordot(tensor, factor, (0, 1))
    return tensor


def degrees_of_freedom(shape: Shape, rank: int) -> int:
    """The dimension of the set of tensors with this rank in every mode."""
    return rank ** len(shape) + sum(rank * (length - rank) for length in shape)
