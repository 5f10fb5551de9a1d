"""Stacked regressions (Breiman, 1996): the weighted mean of several fills with the least error.

The weights are at least 0 and add up to 1. They are fitted by least squares on out-of-fold
predictions, under a small ridge. Ordinary gaps get one set, and gaps in which the global fit is
blind, such as empty slices, get another. In a table each column has sets of its own, shrunk toward
the common ones. Weights flatter the entries that they were fitted on, so the errors that are
reported come from cross-validating the weights too.
"""

import math
from dataclasses import dataclass

import numpy as np

from tmac_cli.core.sources import Array, Shape


@dataclass(frozen=True)
class StackSettings:
    least_gain: float = 0.02
    """The fall in the squared error for which an estimator is worth its time on a large tensor."""
    ridge: float = 4.0
    """In independent gaps. It draws fills that are about equally good toward equal weights."""
    column_prior: float = 40.0
    """A column's own entries count as much as the common weights once it has this many."""


STACK = StackSettings()
_PARTS = 5
_GREATEST_RIDGE = 0.1
_FILLS_IN_A_STACK = 4
# More columns than this have too few entries each for weights of their own.
_MOST_COLUMNS = 1024
# A gain within fewer of the gaps than this is not worth a pass over all of them.
_NOTABLE_SHARE = 0.02
# Two fills that differ this many times more in the gaps than at held-out entries show that one of
# them has learned the pattern of the gaps, as the global fit does in a colour mosaic.
_DRIFT = 3.0
_WILD_MISS = 10
# The default's added share is at most this times the blend's squared error over the squared
# distance between the two.
_MOST_DOUBT = 2


@dataclass(frozen=True)
class Predictions:
    """Held-out entries, in the order of their places. Arrays have one item for each."""

    errors: Array
    """Entries × fills. The first fill is the one so far."""
    weights: Array
    counts: Array
    """How much of an independent entry each is: those of one gap err together."""
    is_blind: Array
    columns: Array
    spreads: Array
    """Of each column, so that no column outweighs the others by its units."""
    cells: float
    """About how many independent gaps they come from."""
    in_gaps: Array | None = None
    """Some of the real gaps × fills: the values."""
    is_local: Array | None = None
    """For each fill: whether it goes by neighbours alone, and so cannot learn the gaps' pattern."""
    is_first_a_stack: bool = False
    """Whether the first fill is already a blend of many, and so is the one to lean toward."""
    default: int | None = None
    """The fill that a column leaves only as far as the evidence goes, such as a series' line."""
    is_short: bool = False
    """Whether the series is so short that one gap's entries are taken to err wholly together."""


@dataclass(frozen=True)
class Stack:
    shares: Array
    """(Ordinary, blind) × columns × fills. One column may stand for all."""
    errors: Array
    """Of the blend at each held-out entry, under weights that were fitted without that entry."""
    squares: Array
    """The same, squared and in units of their columns' spreads."""
    gain: float
    """The share by which the mean squared error falls below that of the first fill."""

    @property
    def new_share(self) -> float:
        """The most that the new fills get in any kind of gap."""
        return float(1 - self.shares[..., 0].mean(axis=1).min())


def stack(predictions: Predictions) -> Stack:
    """Non-negative least squares on out-of-fold predictions."""
    errors = predictions.errors / predictions.spreads[predictions.columns, None]
    unseen = _unseen_errors(predictions) / math.sqrt(np.mean(predictions.spreads**2))
    count, width = len(errors), len(predictions.spreads)
    width, columns = (width, predictions.columns) if width <= _MOST_COLUMNS else (1, 0)
    # Runs of neighbours stay in one part, or each would vouch for the others.
    parts, kinds = np.arange(count) * 4 * _PARTS // count % _PARTS, predictions.is_blind.astype(int)
    groups = np.ravel_multi_index((parts, kinds, columns), (_PARTS, 2, width))
    sums = _sums(errors, unseen, groups, predictions, (_PARTS, 2, width))
    totals = [each.sum(axis=0) for each in sums]
    # The errors of one gap go together only in part, so the count that matters lies between.
    strength = min(STACK.ridge / math.sqrt(predictions.cells * count), _GREATEST_RIDGE)
    ridge = np.full(errors.shape[1], strength)
    ridge[0] /= _FILLS_IN_A_STACK if predictions.is_first_a_stack else 1
    shares = _fitted_shares(ridge, *totals)
    own = shares[kinds, columns]
    for part in np.unique(parts) if parts.any() else ():
        rest = [total - each[part] for total, each in zip(totals, sums, strict=True)]
        chosen = parts == part
        own[chosen] = _fitted_shares(ridge, *rest)[kinds, columns][chosen]
    if predictions.default is not None:
        default, columns = np.eye(errors.shape[1])[predictions.default], columns + 0 * kinds
        trust = _trust_in((own * errors).sum(axis=1), errors @ default, columns, width, predictions)
        shares = default + trust * (shares - default)
        own = default + trust[columns] * (own - default)
    seen = np.abs((own * errors).sum(axis=1)) ** 2
    squares, weights = seen + (own @ unseen) ** 2, predictions.weights
    inflation = math.sqrt(weights @ squares / (weights @ seen or 1))
    blended = inflation * (own * predictions.errors).sum(axis=1)
    before = weights @ (np.abs(errors[:, 0]) ** 2 + unseen[0] ** 2)
    return Stack(shares, blended, squares, 1 - float(weights @ squares / (before or 1)))


def best_gain(before: Stack, after: Stack, predictions: Predictions) -> float:
    """The share by which the squared error falls where it falls most.

    That is in either kind of gap, and in all columns together or in the average one.
    """
    found, weights = [], np.sqrt(predictions.weights)
    for is_kind in (~predictions.is_blind, predictions.is_blind):
        if predictions.weights @ is_kind > _NOTABLE_SHARE * predictions.weights.sum():
            old = np.bincount(predictions.columns, is_kind * weights * before.squares)
            new = np.bincount(predictions.columns, is_kind * weights * after.squares)
            by_column = (old - new) / (old + old.mean() / 20 + 1e-300)
            found += [1 - new.sum() / (old.sum() or 1), by_column.mean()]
    return float(max(found, default=0))


def least_on_simplex(grams: Array) -> Array:
    """For each positive definite G, the w ≥ 0 with a sum of 1 that has the least wᵀGw.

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


def _sums(
    errors: Array, unseen: Array, groups: Array, predictions: Predictions, shape: Shape
) -> list[Array]:
    """For each group: the products of its errors, its weight, and its independent entries."""
    # At their full power, a few heavy entries would decide.
    weights = np.sqrt(predictions.weights) * _credence(errors)
    order = np.argsort(groups, kind="stable")
    size = math.prod(shape)
    masses, counts = (np.bincount(groups, each, size) for each in (weights, predictions.counts))
    grams = masses[:, None, None] * np.outer(unseen, unseen)
    present, starts = np.unique(groups[order], return_index=True)
    weighted = (errors * np.sqrt(weights)[:, None])[order]
    for group, own in zip(present, np.split(weighted, starts[1:]), strict=True):
        grams[group] += (own.conj().T @ own).real
    return [each.reshape(shape + each.shape[1:]) for each in (grams, masses, counts)]


def _credence(errors: Array) -> Array:
    """Below 1 for the few entries that every fill misses by far, which would decide by chance."""
    least = np.abs(errors).min(axis=1)
    usual, rare = np.quantile(least, [0.9, 0.97])
    limit = max(_WILD_MISS * usual, rare, 1e-100)
    return (limit / np.maximum(least, limit)) ** 2


def _trust_in(
    errors: Array, of_default: Array, columns: Array, width: int, predictions: Predictions
) -> Array:
    """Columns × 1: t² / (1 + t²), where t is the mean gain over the default in standard errors.

    A gain that lies in a few rare events has a low t. A small column borrows from the rest. A few
    long gaps also give a low t, however large the gain, so a far worse default keeps little.
    """
    weights = np.sqrt(predictions.weights)
    weighted = weights * (np.abs(of_default) ** 2 - np.abs(errors) ** 2)
    independence = predictions.counts if predictions.is_short else np.cbrt(predictions.counts)
    terms = (weighted, weighted**2 / independence, predictions.counts)
    sums, variances, counts = (np.bincount(columns, each, width) for each in terms)
    own = np.maximum(sums, 0) ** 2 / (variances + 1e-300)
    pooled = max(sums.sum(), 0) ** 2 / (variances.sum() + 1e-300)
    evidence = own + pooled * STACK.column_prior / (counts + STACK.column_prior)
    squares = (weights * np.abs(each) ** 2 for each in (errors, of_default - errors))
    prior = STACK.column_prior / len(errors)
    left, apart = (np.bincount(columns, each, width) + prior * each.sum() for each in squares)
    most_doubt = _MOST_DOUBT * left / (apart + 1e-300)
    return 1 - np.minimum(1 / (1 + evidence), most_doubt)[:, None]


def _fitted_shares(ridge: Array, grams: Array, masses: Array, counts: Array) -> Array:
    """(Ordinary, blind) × columns × fills.

    Each column's products are shrunk toward the common ones.
    """
    # A kind of gap that was not held out takes after the other.
    common = grams.sum(axis=1, keepdims=True) + 1e-9 * grams.sum(axis=(0, 1))
    trust = np.where(masses > 1e-9, counts / (counts + STACK.column_prior), 0)[..., None, None]
    shrunk = trust * _relative(grams) + (1 - trust) * _relative(common)
    # The ridge is in proportion to each fill's error, or a poor one would gain by a lucky sign.
    sizes = np.maximum(shrunk, 1) if grams.shape[1] > 1 else 1 + 1e-6 * shrunk
    return least_on_simplex(shrunk + ridge * sizes * np.eye(grams.shape[-1]))


def _relative(grams: Array) -> Array:
    """In units of the best single fill's squared error."""
    squares = np.einsum("...ii->...i", grams)
    least = np.maximum(squares.min(axis=-1), 1e-12 * np.abs(squares).max(axis=-1)) + 1e-100
    return grams / least[..., None, None]


def _unseen_errors(predictions: Predictions) -> Array:
    """What each fill errs by in the real gaps, beyond what the held-out entries show.

    It is how much further the fill lies from the best local one there than at held-out entries.
    """
    errors, in_gaps, is_local = predictions.errors, predictions.in_gaps, predictions.is_local
    if in_gaps is None or is_local is None or not (len(in_gaps) and is_local.any()):
        return np.zeros(errors.shape[1])
    weights = predictions.weights / predictions.weights.sum()
    best = int(np.where(is_local, weights @ np.abs(errors) ** 2, np.inf).argmin())
    held, real = (np.abs(each - each[:, [best]]) ** 2 for each in (errors, in_gaps))
    # By medians, so that a few hard gaps are not taken for a pattern in all of them.
    some = slice(None, None, 1 + len(held) // 4096)
    typical = np.quantile(held[some], 0.5, axis=0, weights=weights[some], method="inverted_cdf")
    has_drifted = ~is_local & (np.median(real, axis=0) > _DRIFT * typical)
    return np.sqrt(np.maximum(real.mean(axis=0) - weights @ held, 0)) * has_drifted
