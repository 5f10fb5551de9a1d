"""Stacked regressions (Breiman, 1996): the weighted mean of several fills with the least error.

The weights w are at least 0, add up to 1, and minimise wᵀGw, where G holds the products of the
fills' held-out errors. A few gaps measure G badly, so it is shrunk twice:

    G ← (1 − doubt) · G + doubt · σσᵀ + I / gaps,      with σ² the diagonal of G

The first keeps a poor fill from gaining weight because its errors cancelled others' by luck. The
second shares the weight among fills that are about equally good. Ordinary gaps get one set of
weights, and gaps in which the global fit is blind, such as empty slices, get another. In a table
each column has sets of its own, shrunk toward the common ones. Weights flatter the entries that
they were fitted on, so the errors that are reported come from cross-validating the weights too.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from tmac_cli.core.sources import Array, Shape, split_by
from tmac_cli.solver.base.blocks import column_of
from tmac_cli.solver.validation.validation import Validation


@dataclass(frozen=True)
class StackSettings:
    doubt: float = 16.0
    """The independent gaps at which the errors' correlations are half believed."""
    column_prior: float = 150.0
    """A column's own entries count as much as the common weights once it has this many."""
    wild_miss: float = 10.0
    """An entry counts a quarter if the nearest fill is this many times as far off as usual."""


STACK = StackSettings()
_PARTS = 5
# More columns than this have too few entries each for weights of their own.
_MOST_COLUMNS = 1024


@dataclass(frozen=True)
class Stack:
    weights: Array
    """(Ordinary, blind) × columns × fills. One column may stand for all."""
    errors: Array
    """Of the blend at each held-out entry, under weights that were fitted without that entry."""
    loss: float
    """Their mean square, in units of each column's spread."""


@dataclass(frozen=True)
class Stacker:
    """The held-out entries as the stack sees them. Arrays have an item for each."""

    weights: Array
    counts: Array
    """How much of an independent entry each is: those of one gap err together."""
    is_blind: Array
    columns: Array
    spreads: Array
    """Of each entry's column, so that no column outweighs the others by its units."""
    width: int
    """The number of columns that get weights of their own."""
    cells: float
    """About how many independent gaps they come from."""

    @classmethod
    def of(cls, held: Validation, shape: Shape, rows: int | None, spreads: Array) -> Self:
        """Gather each held-out entry's weight, column and kind of gap.

        `spreads` has one item for each column of the table whose rows run along `rows`.
        """
        columns = np.broadcast_to(column_of(held.index, shape, rows), len(held.values))
        width = len(spreads) if len(spreads) <= _MOST_COLUMNS else 1
        counts = held.counts**0.75
        own = (held.is_blind, columns % width, spreads[columns], width, held.cells)
        return cls(held.weights + 1e-12, counts, *own)

    def stack(self, errors: Array) -> Stack:
        """Find the weights. `errors` is entries × fills, and the first fill is the global fit.

        Rows with NaN lie outside the sample. There the errors of the global fit are taken to fall
        as they do within it.
        """
        is_scored = ~np.isnan(errors.sum(axis=1))
        weights, scored = self._fitted(errors[is_scored], is_scored)
        blended = errors[:, 0].copy()
        for is_kind in (self.is_blind, ~self.is_blind):
            own = (self.weights * is_kind)[is_scored]
            if before := own @ np.abs(blended[is_scored]) ** 2:
                blended[is_kind & ~is_scored] *= math.sqrt(own @ np.abs(scored) ** 2 / before)
        blended[is_scored] = scored
        squares = np.abs(blended / self.spreads) ** 2
        return Stack(weights, blended, float(np.average(squares, weights=self.weights)))

    def mean_weights(self, stack: Stack) -> Array:
        """Return each fill's share of the result, over all kinds of gap and all columns."""
        blind = np.average(self.is_blind, weights=self.weights)
        return (1 - blind, blind) @ stack.weights.mean(axis=1)

    def _fitted(self, errors: Array, rows: Array) -> tuple[Array, Array]:
        """The weights, and the errors of their blend."""
        count, kinds, columns = len(errors), self.is_blind[rows].astype(int), self.columns[rows]
        # Runs of neighbours stay in one part, or each would vouch for the others.
        parts = np.arange(count) * 4 * _PARTS // count % _PARTS
        shape = (_PARTS, 2, self.width)
        groups = np.ravel_multi_index((parts, kinds, columns), shape)
        sums = _sums(
            errors / self.spreads[rows, None], self.weights[rows], self.counts[rows], groups, shape
        )
        totals = [each.sum(axis=0) for each in sums]
        cells = max(1.0, self.cells * rows.mean())
        weights = _best_weights(cells, *totals)
        own = weights[kinds, columns]
        for part in np.unique(parts) if parts.any() else ():
            rest = [total - each[part] for total, each in zip(totals, sums, strict=True)]
            own[parts == part] = _best_weights(cells, *rest)[kinds, columns][parts == part]
        return weights, (own * errors).sum(axis=1)


def least_on_simplex(grams: Array) -> Array:
    """Return, for each positive definite G, the w ≥ 0 with a sum of 1 that has the least wᵀGw.

    By principal pivoting: Gw is the same for all fills with weight, and no less for the others.
    """
    size = grams.shape[-1]
    support = np.ones(grams.shape[:-1], bool)
    for step in range(20 * size):
        within = np.where(support[..., None] & support[..., None, :], grams, np.eye(size))
        weights = np.linalg.solve(within, 1.0 * support[..., None])
        is_wrong = np.where(support, weights[..., 0] < 0, (grams @ weights)[..., 0] < 1 - 1e-9)
        if not is_wrong.any():
            break
        # Changing all at once is quick, but can cycle. One at a time cannot.
        support ^= is_wrong & ((step < size) | (is_wrong.cumsum(axis=-1) == 1))
    weights = np.maximum(weights[..., 0], 0)
    return weights / weights.sum(axis=-1, keepdims=True)


def _sums(errors: Array, weights: Array, counts: Array, groups: Array, shape: Shape) -> list[Array]:
    """For each group: the products of its errors, its weight, and its independent entries."""
    # A few heavy entries would decide by chance, and so would a few that no fill comes near.
    misses = np.abs(errors).min(axis=1) ** 2
    usual = np.minimum(misses, np.quantile(misses, 0.99)).mean()
    weights = np.sqrt(weights) / (1 + misses / (STACK.wild_miss**2 * usual or 1)) ** 2
    size = math.prod(shape)
    grams = np.zeros((size, errors.shape[1], errors.shape[1]))
    weighted = errors * np.sqrt(weights)[:, None]
    for group, rows in enumerate(split_by(groups, size)):
        if len(rows):
            grams[group] = (weighted[rows].conj().T @ weighted[rows]).real
    sums = (grams, np.bincount(groups, weights, size), np.bincount(groups, counts, size))
    return [each.reshape(shape + each.shape[1:]) for each in sums]


def _best_weights(cells: float, grams: Array, masses: Array, counts: Array) -> Array:
    """(Ordinary, blind) × columns × fills."""
    # A kind of gap that was not held out takes after the other.
    common = grams.sum(axis=1, keepdims=True) + 1e-9 * grams.sum(axis=(0, 1))
    trust = np.where(masses > 1e-9, counts / (counts + STACK.column_prior), 0)[..., None, None]
    shrunk = trust * _relative(grams) + (1 - trust) * _relative(common)
    sizes = np.sqrt(np.einsum("...ii->...i", shrunk))
    doubt = STACK.doubt / (STACK.doubt + cells)
    shrunk += doubt * (sizes[..., None] * sizes[..., None, :] - shrunk)
    return least_on_simplex(shrunk + (1 / cells + 1e-9 * shrunk) * np.eye(grams.shape[-1]))


def _relative(grams: Array) -> Array:
    """In units of the best single fill's squared error."""
    squares = np.einsum("...ii->...i", grams)
    least = np.maximum(squares.min(axis=-1), 1e-12 * np.abs(squares).max(axis=-1)) + 1e-100
    return grams / least[..., None, None]
