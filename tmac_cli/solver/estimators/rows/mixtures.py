"""Gaussian mixtures for rows with gaps, fitted by EM (Ghahramani and Jordan, 1994).

A row's conditional mean comes from the precision matrix, restricted to its gaps. So the cost
follows the gaps and not the columns, and rows with as many gaps are solved together.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from tmac_cli.core.sources import Array

# Rows are taken in batches whose arrays have about this many entries, and so stay in cache.
_BATCH_ENTRIES = 2**18
# A row adds nothing worth the time to a component in which it has less weight than this.
_LEAST_WEIGHT = 0.02
# The rows, for each column, that the covariance common to all components counts for in each.
_COMMON_ROWS = 0.1


@dataclass(frozen=True)
class _Conditionals:
    """Of some rows with the same count of gaps, under each component."""

    rows: Array
    gaps: Array
    """Gaps × rows: their columns."""
    weights: Array
    """Rows × components."""
    means: Array
    """Gaps × rows × components."""
    covariances: Array
    """Gaps × gaps × rows × components."""


@dataclass(frozen=True)
class Mixture:
    stored_as = "shares means covariances"

    shares: Array
    means: Array
    """Components × columns."""
    covariances: Array

    @classmethod
    def start(cls, filled: Array, count: int, ridge: float, rng: np.random.Generator) -> Self:
        """Start from clusters around random rows."""
        centres = filled[rng.choice(len(filled), count, replace=False)]
        nearest = (filled @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1)
        extra = np.zeros((count, filled.shape[1], filled.shape[1]))
        return cls._of(filled, nearest, np.ones(len(filled)), extra, ridge)

    def improved(self, values: Array, known: Array, ridge: float) -> Self:
        """Take one step of EM."""
        width, parts = values.shape[1], []
        extra = np.zeros(self.covariances.size)
        for each in self._conditionals(values, known):
            row, component = np.nonzero(each.weights > min(_LEAST_WEIGHT, 0.5 / len(self.shares)))
            filled = values[each.rows[row]]
            gaps = each.gaps[:, row]
            weights = each.weights[row, component]
            filled[np.arange(len(row)), gaps] = each.means[:, row, component]
            places = (component * width + gaps[:, None]) * width + gaps
            spread = each.covariances[:, :, row, component] * weights
            extra += np.bincount(places.ravel(), spread.ravel(), extra.size)
            parts.append((filled, component, weights))
        filled, components, weights = map(np.concatenate, zip(*parts, strict=True))
        return self._of(filled, components, weights, extra.reshape(self.covariances.shape), ridge)

    def fill(self, values: Array, known: Array) -> Array:
        """Return the rows with their conditional means in their gaps."""
        filled = np.where(known, values, (self.shares @ self.means).astype(values.dtype))
        for each in self._conditionals(values, known):
            filled[each.rows, each.gaps] = np.einsum("grk,rk->gr", each.means, each.weights)
        return filled

    @classmethod
    def _of(
        cls, rows: Array, components: Array, weights: Array, extra: Array, ridge: float
    ) -> Self:
        """From weighted rows. `extra` adds up the covariances of their gaps."""
        count, order = len(extra), np.argsort(components, kind="stable")
        totals, means = np.bincount(components, weights, count) + 1e-3, np.zeros(extra.shape[:2])
        ends = np.cumsum(np.bincount(components, minlength=count))
        for k, own in enumerate(np.split(order, ends[:-1])):
            means[k] = weights[own] @ rows[own] / totals[k]
            extra[k] += (centred := rows[own] - means[k]).T * weights[own] @ centred
        prior = _COMMON_ROWS * rows.shape[1]
        common = extra.sum(axis=0) / totals.sum()
        covariances = (extra + prior * common) / (totals + prior)[:, None, None]
        return cls(totals / totals.sum(), means, covariances + ridge * np.eye(rows.shape[1]))

    def _conditionals(self, values: Array, known: Array) -> Iterator[_Conditionals]:
        dtype, (count, width) = values.dtype, self.means.shape
        inverse = np.linalg.inv(self.covariances)
        pulls = np.einsum("kij,kj->ik", inverse, self.means)
        constants = np.log(self.shares) - np.linalg.slogdet(self.covariances)[1] / 2
        constants -= np.einsum("ik,ki->k", pulls, self.means) / 2
        precisions = np.ascontiguousarray(inverse.transpose(1, 2, 0), dtype)
        pulls = pulls.astype(dtype)
        sizes = (~known).sum(axis=1)
        for size in np.unique(sizes[sizes < width]):  # an empty row tells nothing
            alike = np.flatnonzero(sizes == size)
            batches = math.ceil(len(alike) * count * (width + size**2) / _BATCH_ENTRIES)
            for rows in np.array_split(alike, batches):
                gaps = np.nonzero(~known[rows])[1].reshape(len(rows), size).T
                # With x the row with zeros in its gaps, this is P(x − μ) for each component.
                seen = values[rows] * known[rows]
                slopes = (seen @ precisions.reshape(width, -1)).reshape(-1, width, count) - pulls
                squares = (seen[:, None] @ slopes)[:, 0] - seen @ pulls
                slopes = slopes[np.arange(len(rows)), gaps]
                covariances, log_determinants = _inverted(precisions[gaps[:, None], gaps])
                means = -np.einsum("ijrk,jrk->irk", covariances, slopes)
                logs = constants - (squares + (slopes * means).sum(axis=0) + log_determinants) / 2
                weights = np.exp(logs - logs.max(axis=1, keepdims=True))
                weights /= weights.sum(axis=1, keepdims=True)
                yield _Conditionals(rows, gaps, weights, means, covariances)


def _inverted(matrices: Array) -> tuple[Array, Array]:
    """In place, by Gauss-Jordan steps on all at once. The matrices' axes come first."""
    logs = np.zeros(matrices.shape[2:], matrices.dtype)
    for step in range(len(matrices)):
        pivot, column = matrices[step, step].copy(), matrices[:, step].copy()
        logs += np.log(pivot)
        matrices[:, step], matrices[step, step], column[step] = 0, 1, 0
        matrices[step] /= pivot
        matrices -= column[:, None] * matrices[step]
    return matrices, logs
