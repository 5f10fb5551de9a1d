"""The CP model, a sum of outer products, by alternating least squares."""

import math
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import imul
from typing import Self

import numpy as np

from tmac_cli.core.sources import Array, Box, Index, Shape, box_shape
from tmac_cli.solver.lists.observed import Batch, Observed, in_chunks, other_rows, padded

_PASSES = 8


@dataclass(frozen=True)
class CP:
    factors: list[Array]
    """Each mode's length × the components."""
    is_non_negative: bool = False

    @classmethod
    def start(
        cls, observed: Observed, rank: int, rng: np.random.Generator, is_non_negative: bool = False
    ) -> Self:
        """Start from random mixtures of each mode's leading directions.

        Random rows would fail on sparse data.
        """
        factors = []
        for mode, length in enumerate(observed.shape):
            directions = observed.leading_directions(mode, min(rank, length), rng)
            shape = (directions.shape[1], rank)
            mixed = directions @ (np.eye(*shape) + 0.3 * rng.standard_normal(shape))
            factors.append(math.sqrt(length) * (np.abs(mixed) if is_non_negative else mixed))
        return cls(factors, is_non_negative)

    @property
    def ranks(self) -> Shape:
        """Return the number of components, once for each axis."""
        return (self.factors[0].shape[1],) * len(self.factors)

    def at(self, index: Index) -> Array:
        """Return the model's values at some entries."""
        return in_chunks(lambda own: _products(self.factors, own, None).sum(axis=-1), index)

    def within(self, box: Box) -> Array:
        """Return the model in a box, as one product of two matrices."""
        rows = [each[side] for each, side in zip(self.factors, box, strict=True)]
        half = len(box) // 2
        left, right = (
            reduce(lambda a, b: (a[:, None] * b).reshape(-1, b.shape[1]), own)
            for own in (rows[:half], rows[half:])
        )
        return (left @ right.T).reshape(box_shape(box))

    def improved(self, observed: Observed, noise: float) -> Self:
        """Take one sweep of alternating least squares. The ridge is the misfit's mean square."""
        factors, rank = list(self.factors), self.ranks[0]
        for mode in range(len(factors)):
            regression = partial(_regression, list(map(padded, factors)), mode)
            grams, sides = observed.normal_equations(mode, rank, regression)
            grams += (noise + 1e-12) * np.eye(rank)
            if self.is_non_negative:
                factors[mode] = _non_negative(grams, sides, factors[mode].copy())
            else:
                factors[mode] = np.linalg.solve(grams, sides[..., None])[..., 0]
        # The ridge is fair to all modes once each component is as large in each.
        sizes = np.array([np.sqrt(np.mean(each**2, axis=0)) + 1e-30 for each in factors])
        common = np.exp(np.log(sizes).mean(axis=0))
        factors = [each * common / size for each, size in zip(factors, sizes, strict=True)]
        return replace(self, factors=factors)

    @property
    def is_dead(self) -> Array:
        """Say of each component whether the ridge has shrunk it to nothing."""
        weights = np.prod([np.linalg.norm(each, axis=0) for each in self.factors], axis=0)
        return weights < 1e-6 * weights.max()

    def revived(self, noise: float, rng: np.random.Generator) -> Self:
        """Return it with each dead component started again, at the size of the misfit."""
        size = noise ** (0.5 / len(self.factors))
        fresh = (size * rng.exponential(size=each.shape) for each in self.factors)
        pairs = zip(fresh, self.factors, strict=True)
        return replace(self, factors=[np.where(self.is_dead, new, old) for new, old in pairs])

    def arrays(self, scale: float) -> dict[str, Array]:
        """Return the weights in falling order, and the factors.

        Each column has the norm 1 and, past the first mode, a positive sum.
        """
        norms = [np.linalg.norm(each, axis=0) + 1e-300 for each in self.factors]
        signs = [np.where(each.sum(axis=0) < 0, -1, 1) for each in self.factors[1:]]
        weights = scale * np.prod(norms, axis=0)
        order = np.argsort(-weights)
        parts = zip(self.factors, norms, [np.prod(signs, axis=0), *signs], strict=True)
        factors = [(each * sign / norm)[:, order] for each, norm, sign in parts]
        return {"weights": weights[order]} | {f"U{n}": each for n, each in enumerate(factors)}

    def congruences(self, other: "CP") -> Array:
        """Return the cosines between its columns and the other's, multiplied over the modes."""
        own, others = self.arrays(1), other.arrays(1)
        return np.prod([own[f"U{n}"].T @ others[f"U{n}"] for n in range(len(self.factors))], axis=0)


def _regression(rows: list[Array], mode: int, batch: Batch) -> tuple[Array, Array]:
    return _products(rows, batch.index, mode), batch.values


def _non_negative(grams: Array, sides: Array, rows: Array) -> Array:
    """Coordinate descent on all rows at once (HALS). A tiny floor lets a dead component revive."""
    for n in list(range(rows.shape[1])) * _PASSES:
        slope = sides[:, n] - np.einsum("ir,ir->i", grams[:, n], rows)
        rows[:, n] = np.maximum(rows[:, n] + slope / grams[:, n, n], 1e-9)
    return rows


def _products(factors: list[Array], index: Index, skipped: int | None) -> Array:
    """Entries × components: the product of each entry's rows."""
    return reduce(imul, other_rows(factors, index, skipped))
