"""The Tucker model by alternating least squares, under a ridge that falls with the misfit."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from tmac_cli.core.sources import Array, Box, Index, Shape
from tmac_cli.solver.fitting.model import unfold
from tmac_cli.solver.lists.observed import Batch, Observed, in_chunks, other_rows, padded

LARGEST_CORE = 1800
"""Its step solves a system of this size."""


@dataclass(frozen=True)
class Tucker:
    core: Array
    factors: list[Array]
    """With orthonormal columns."""

    @classmethod
    def start(cls, observed: Observed, ranks: Shape, rng: np.random.Generator) -> Self:
        """Start from each unfolding's leading eigenvectors, and the best core for them."""
        factors = [observed.leading_directions(n, rank, rng) for n, rank in enumerate(ranks)]
        power = float(np.mean(observed.values**2))
        return cls(np.zeros(ranks), factors)._with_best_core(observed, power)

    @property
    def ranks(self) -> Shape:
        """Return the core's length along each axis."""
        return self.core.shape

    def at(self, index: Index) -> Array:
        """Return the model's values at some entries."""

        def predict(own: Index) -> Array:
            inner = _others(self.factors, own, 0) @ unfold(self.core, 0).T
            return np.einsum("nr,nr->n", inner, self.factors[0][own[0]])

        return in_chunks(predict, index)

    def within(self, box: Box) -> Array:
        """Return the model's values in a box."""
        values = self.core
        for factor, side in zip(self.factors, box, strict=True):
            values = np.tensordot(values, factor[side], (0, 1))
        return values

    def improved(self, observed: Observed, noise: float) -> Self:
        """Take one sweep. `noise` is the mean square that the model is taken not to explain."""
        core, factors = self.core, list(self.factors)
        for mode, rank in enumerate(self.ranks):
            rows, inner = list(map(padded, factors)), unfold(core, mode).T
            regression = partial(_regression, rows, inner, mode)
            grams, sides = observed.normal_equations(mode, rank, regression)
            # A row of an orthonormal factor has the variance 1 / its length.
            ridge = (noise + 1e-14) * len(grams) * np.eye(rank)
            solved = np.linalg.solve(grams + ridge, sides[..., None])[..., 0]
            factors[mode], upper = np.linalg.qr(solved)
            core = np.moveaxis(np.tensordot(upper, core, (1, mode)), 0, mode)
        return type(self)(core, factors)._with_best_core(observed, noise)

    def truncated(self, least: float) -> Self:
        """Return it in its principal axes, without those that explain less than `least`."""
        core, factors, size = self.core, [], math.prod(float(len(each)) for each in self.factors)
        for mode, factor in enumerate(self.factors):
            axes, strengths, _ = np.linalg.svd(unfold(core, mode), full_matrices=False)
            axes = axes[:, : max(1, np.count_nonzero(strengths**2 / size > least))]
            core = np.moveaxis(np.tensordot(axes.T, core, (1, mode)), 0, mode)
            factors.append(factor @ axes)
        return type(self)(core, factors)

    def arrays(self, scale: float) -> dict[str, Array]:
        """Return the core and the factors by name, in the principal axes."""
        own = self.truncated(-1)
        return {"core": scale * own.core} | {f"U{n}": each for n, each in enumerate(own.factors)}

    def _with_best_core(self, observed: Observed, noise: float) -> Self:
        """The core's Gram matrix is summed by slices of one mode, which is far cheaper."""
        mode = int(np.argmin(observed.shape))
        rows, own, rank = list(map(padded, self.factors)), self.factors[mode], self.ranks[mode]
        width = self.core.size // rank
        grams, sides = observed.normal_equations(
            mode, width, lambda b: (_others(rows, b.index, mode), b.values)
        )
        pairs = (own[:, :, None] * own[:, None]).reshape(len(own), -1)
        gram = (pairs.T @ grams.reshape(len(own), -1)).reshape(rank, rank, width, width)
        gram = gram.swapaxes(1, 2).reshape(rank * width, -1)
        variance = np.mean(observed.values**2) * math.prod(map(float, observed.shape)) / len(gram)
        ridge = (noise + 1e-14) / variance * np.eye(len(gram))
        core = np.linalg.solve(gram + ridge, (own.T @ sides).ravel())
        others = self.ranks[:mode] + self.ranks[mode + 1 :]
        return type(self)(np.moveaxis(core.reshape(rank, *others), 0, mode), self.factors)


def parameters(shape: Shape, ranks: Shape) -> int:
    """Return the free parameters of a Tucker model: Πrₙ + Σ rₙ(Iₙ − rₙ)."""
    # No rank of a tensor exceeds the product of the others.
    ranks = tuple(min(rank, math.prod(ranks) // rank) for rank in ranks)
    pairs = zip(shape, ranks, strict=True)
    return math.prod(ranks) + sum(rank * (length - rank) for length, rank in pairs)


def ranks_up_to(shape: Shape, most: int) -> Shape:
    """Return the highest ranks, up to `most`, that the shape allows."""
    return tuple(min(most, length, math.prod(shape) // length) for length in shape)


def _regression(rows: list[Array], inner: Array, mode: int, batch: Batch) -> tuple[Array, Array]:
    products = _others(rows, batch.index, mode)
    return (products.reshape(-1, len(inner)) @ inner).reshape(*batch.values.shape, -1), batch.values


def _others(factors: list[Array], index: Index, mode: int) -> Array:
    """For each entry, the Kronecker product of its rows in the other factors."""
    first, *rest = other_rows(factors, index, mode)
    for rows in rest:
        first = np.einsum("...a,...b->...ab", first, rows).reshape(*first.shape[:-1], -1)
    return first
