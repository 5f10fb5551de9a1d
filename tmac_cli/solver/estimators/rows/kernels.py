"""Two kernel methods for rows: the Nadaraya-Watson mean, and kernel ridge regression."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tmac_cli.core.sources import Array, block_ranges


@dataclass(frozen=True)
class KernelSettings:
    sharpness: float = 60.0
    """Neighbours weigh exp(−this × their mean squared distance). More needs rows that repeat."""
    own_weight: float = 0.05
    """Of the fill that a row comes with, which it keeps if it has no near neighbour."""
    most_rows: int = 1400
    """That a regression is fitted on. Its time is their cube."""
    ridge: float = 0.02
    """Less follows the rows more closely, and their noise too."""
    length: float = 1.5
    """Of the Laplace kernel, in RMS distances between rows."""


KERNELS = KernelSettings()
_BATCH_ENTRIES = 2**18


def neighbours_mean(sample: Array, sample_known: Array, filled: Array, known: Array) -> Array:
    """Return each row's Nadaraya-Watson mean of the sample, by its observed columns."""
    means, width, own = filled.copy(), filled.shape[1], KERNELS.own_weight
    features = np.hstack([sample, sample**2]).T.copy()
    targets = np.hstack([sample * sample_known, sample_known])
    for start, stop in block_ranges((len(filled), len(sample)), 0, entries=_BATCH_ENTRIES):
        rows, seen = filled[start:stop], known[start:stop].astype(filled.dtype)
        seen *= KERNELS.sharpness / np.maximum(seen.sum(axis=1, keepdims=True), 1)
        logs = np.hstack([2 * rows * seen, -seen]) @ features
        logs -= (rows**2 * seen).sum(axis=1, keepdims=True)
        # Smaller weights count for nothing, and would be slow to compute with.
        sums = np.exp(np.clip(logs, -60, 0, out=logs), out=logs) @ targets
        means[start:stop] = (sums[:, :width] + own * rows) / (sums[:, width:] + own)
    return means


@dataclass(frozen=True)
class Regression:
    """Of one column on the others."""

    stored_as = "rows scales mean coefficients"

    rows: Array
    """Those of the sample that it was fitted on."""
    scales: Array
    """Of the columns, in the distance between rows."""
    mean: float
    coefficients: Array

    @classmethod
    def fit(cls, sample: Array, known: Array, column: int, relevance: Array) -> Self:
        """Solve (K + ridge · I)c = y − its mean, for the Laplace kernel K."""
        from scipy.linalg import cho_factor, cho_solve

        rows = np.flatnonzero(known[:, column])
        count = min(len(rows), KERNELS.most_rows)
        rows = rows[np.arange(count) * len(rows) // max(count, 1)]
        length = KERNELS.length * np.linalg.norm(relevance) * 2**0.5
        scales = (relevance / (length or 1)).astype(sample.dtype)
        if not count or known[:, column].all():  # then it has no gap, nor a held-out entry
            return cls(rows[:0], scales, 0.0, np.empty(0, sample.dtype))
        inputs, targets = sample[rows] * scales, sample[rows, column]
        gram, mean = _laplace(inputs, inputs), float(targets.mean())
        np.fill_diagonal(gram, 1 + KERNELS.ridge)
        factor = cho_factor(gram.T, overwrite_a=True, check_finite=False)
        return cls(rows, scales, mean, cho_solve(factor, targets - mean, check_finite=False))

    def predict(self, sample: Array, filled: Array) -> Array:
        """Return Kc plus the mean for some rows."""
        inputs, found = sample[self.rows] * self.scales, np.empty(len(filled), filled.dtype)
        for start, stop in block_ranges((len(filled), len(inputs)), 0, entries=_BATCH_ENTRIES):
            kernel = _laplace(filled[start:stop] * self.scales, inputs)
            found[start:stop] = kernel @ self.coefficients
        return found + self.mean


def _laplace(left: Array, right: Array) -> Array:
    """exp(−distance) between each two rows."""
    squares = left @ (-2 * right.T)
    squares += (left**2).sum(axis=1, keepdims=True)
    squares += (right**2).sum(axis=1)
    distances = np.sqrt(np.maximum(squares, 0, out=squares), out=squares)
    return np.exp(np.negative(distances, out=distances), out=distances)
