"""Chained equations (van Buuren, 2007): each column's gaps are drawn in turn, given the others.

Each draw is from the posterior of a linear regression, so it has the model's uncertainty as well as
the noise. Arrays are rows × columns, and the gaps of `values` hold the last draw.
"""

from typing import Any

import numpy as np

from tmac_cli.core.sources import Array

_MOST_PREDICTORS, _DONORS = 25, 5
# With this many rows for each predictor, their squares are predictors too.
_ROWS_FOR_SQUARES = 100


def predictors_of(values: Array, columns: Array) -> Array:
    """Which of the other columns are the most correlated with these."""
    standard = (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-300)
    strength = np.abs(standard[:, columns].T @ standard).max(axis=0)
    strength[columns] = 0
    order = np.argsort(-strength)[: min(_MOST_PREDICTORS, len(values) // 4)]
    return order[strength[order] > 0]


def posterior_predictions(
    inputs: Array, targets: Array, known: Array, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Each row's prediction by least squares and by drawn coefficients, and the drawn noise."""
    inputs = (inputs - inputs.mean(axis=0)) / (inputs.std(axis=0) + 1e-300)
    if known.sum() > _ROWS_FOR_SQUARES * inputs.shape[1]:
        inputs = np.c_[inputs, np.minimum(inputs**2, 9)]
    design, means = np.c_[np.ones(len(inputs)), inputs], targets[known].mean(axis=0)
    targets = targets - means
    gram = design[known].T @ design[known]
    covariance = np.linalg.inv(gram + np.diag(1e-5 * gram.diagonal() + 1e-6))
    fitted = covariance @ (design[known].T @ targets[known])
    squares = ((targets[known] - design[known] @ fitted) ** 2).sum(axis=0)
    noise = np.sqrt(squares / rng.chisquare(max(known.sum() - len(gram), 1)))
    drawn = fitted + np.linalg.cholesky(covariance) @ rng.standard_normal(fitted.shape) * noise
    return means + design @ fitted, means + design @ drawn, noise


def matched_draw(inputs: Array, targets: Array, known: Array, rng: np.random.Generator) -> Array:
    """For the unknown rows: observed values of rows with about the same prediction.

    This predictive mean matching keeps dry days dry, and categories whole.
    """
    from scipy.spatial import KDTree

    standard = (targets - targets[known].mean(axis=0)) / (targets[known].std() or 1)
    fitted, drawn, noise = posterior_predictions(inputs, standard, known, rng)
    donors, count = fitted[known], min(_DONORS, int(known.sum()))
    # Jitter breaks ties, or rows with one prediction would all share the same few donors.
    jitter = 1e-6 * (noise + 1e-9)
    points = (each + jitter * rng.standard_normal(each.shape) for each in (donors, drawn[~known]))
    nearest = KDTree(next(points)).query(next(points), list(range(1, count + 1)))[1]
    chosen = rng.integers(count, size=np.count_nonzero(~known))
    return targets[known][np.choose(chosen, np.transpose(nearest))]


def truncated_normal(
    means: Array, spread: Any, low: Array, high: Array, rng: np.random.Generator
) -> Array:
    """Draw by inverting the distribution function, in logarithms, so that far tails work too."""
    from scipy.special import log_ndtr, ndtri_exp

    # An interval above the mean is mirrored, since the lower tail is the one that has the digits.
    sign = np.where(low - means > means - high, -1, 1)
    lower, upper = log_ndtr(np.sort(sign * (np.array([low, high]) - means) / spread, axis=0))
    shares = rng.random(len(means))
    logs = upper + np.log(1 - shares + shares * np.exp(lower - upper))
    return np.clip(means + sign * spread * ndtri_exp(logs), low, high)
