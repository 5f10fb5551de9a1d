"""Bayesian CP by Gibbs sampling (Xiong et al., 2010), with an offset for each slice.

Each mode's rows share a normal prior, whose mean and precision have a normal-Wishart prior. So
there is no ridge to tune, a rank that is too high does little harm, and a slice with no entry gets
the prior.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.solver.base.products import squared_norm
from tmac_cli.solver.lists.cp import CP
from tmac_cli.solver.lists.observed import Batch, Observed, other_rows, padded

# It keeps the rows of a short mode from collapsing onto their mean. For data of variance 1, this
# is the product over the modes, or components of a high order would shrink away.
_PRIOR_SCATTER = 0.0025


def gibbs(observed: Observed, rows: list[Array], rng: np.random.Generator) -> Iterator[list[Array]]:
    """Yield one Gibbs sample after another.

    `rows` are each mode's factor, with its offsets as a last column.
    """
    precision = 4 / observed.values.var()
    observed = replace(observed, values=observed.values.astype(np.float32))
    rows, width = [each.astype(np.float32) for each in rows], rows[0].shape[1]
    while True:
        for mode in range(len(rows)):
            squares: list[float] = []
            regression = partial(_regression, list(map(padded, rows)), mode, squares)
            grams, sides = observed.normal_equations(mode, width, regression)
            mean, prior = _drawn_prior(rows[mode], _PRIOR_SCATTER ** (1 / len(rows)), rng)
            pulls = np.float32(precision) * sides + prior @ mean
            rows[mode] = own = _drawn_rows(np.float32(precision) * grams + prior, pulls, rng)
        # The misfit follows from the last mode's sums, with no pass over the entries.
        explained = np.sum(own * (2 * sides - (grams @ own[..., None])[..., 0]), dtype=float)
        misfit = max(math.fsum(squares) - explained, 1e-5 * math.fsum(squares))
        precision = rng.gamma(1 + len(observed.values) / 2) / (misfit / 2 + 1e-30)
        yield list(rows)


def as_cp(samples: list[list[Array]]) -> CP:
    """Return the mean of the samples as one CP model, in which each offset is a component."""
    factors = []
    for mode, own in enumerate(zip(*samples, strict=True)):
        offsets = np.ones((len(own[0]), len(samples[0])), np.float32)
        offsets[:, mode] = np.mean([each[:, -1] for each in own], axis=0)
        products = [each[:, :-1] / (1 if mode else len(own)) for each in own]
        factors.append(np.hstack([*products, offsets]))
    return CP(factors)


def _regression(
    rows: list[Array], mode: int, squares: list[float], batch: Batch
) -> tuple[Array, Array]:
    first, *rest = other_rows(rows, batch.index, mode)
    targets = batch.values - first[..., -1]
    for each in rest:
        targets -= each[..., -1]
        first *= each
    first[..., -1] = batch.index[mode] >= 0
    squares.append(squared_norm(targets))
    return first, targets


def _drawn_prior(rows: Array, least: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """The mean and the precision of a mode's rows."""
    (count, width), mean = rows.shape, rows.mean(axis=0, dtype=float)
    scatter = (rows - mean).T @ (rows - mean) + np.outer(mean, mean) * count / (count + 1)
    # Bartlett's decomposition of a draw from the Wishart distribution.
    lower = np.tril(rng.standard_normal((width, width)), -1)
    lower += np.diag(np.sqrt(rng.chisquare(count + width - np.arange(width))))
    root = np.linalg.cholesky(np.linalg.inv(scatter + least * np.eye(width))) @ lower
    noise = np.linalg.solve(root.T, rng.standard_normal(width))
    drawn = (count * mean + math.sqrt(count + 1) * noise) / (count + 1)
    return drawn.astype(np.float32), (root @ root.T).astype(np.float32)


def _drawn_rows(precisions: Array, pulls: Array, rng: np.random.Generator) -> Array:
    """Each row from N(P⁻¹ pull, P⁻¹). Cholesky's steps run on all rows at once, which are last."""
    lower = np.ascontiguousarray(precisions.transpose(1, 2, 0))
    solved = np.ascontiguousarray(pulls.T)
    for n in range(len(lower)):
        floor = 1e-6 * lower[n, n]  # rounding must not make a pivot negative
        lower[n:, n] -= np.einsum("ikr,kr->ir", lower[n:, :n], lower[n, :n])
        lower[n:, n] /= np.sqrt(np.maximum(lower[n, n], floor))
        lower[n, n] = np.maximum(lower[n, n], np.sqrt(floor))
        solved[n] = (solved[n] - np.einsum("kr,kr->r", lower[n, :n], solved[:n])) / lower[n, n]
    solved += rng.standard_normal(solved.shape, np.float32)
    for n in reversed(range(len(lower))):
        later = np.einsum("kr,kr->r", lower[n + 1 :, n], solved[n + 1 :])
        solved[n] = (solved[n] - later) / lower[n, n]
    return np.ascontiguousarray(solved.T)
