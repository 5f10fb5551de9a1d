"""Stacking: the weighted mean of several fills that leaves the least held-out error.

The weights are at least 0 and add up to 1. Ordinary gaps get one set, and another is for gaps in
which the global fit is blind, such as empty slices. In a table each column has sets of its own,
shrunk toward the common ones. The errors that are reported are cross-validated, since weights
flatter the entries that they were fitted on.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from tmac_cli.core.sources import Array


@dataclass(frozen=True)
class BlendSettings:
    least_gain: float = 0.02
    """The fall in the squared error for which a stage is worth its time."""
    weighting: float = 0.5
    """The power of the held-out entries' weights. At 1, a few heavy ones decide."""
    hedge: float = 2.0
    """Doubt, in independent gaps. It draws fills that are about as good to equal shares."""
    column_prior: float = 40.0
    """A column's own entries count as much as the common weights once it has this many."""
    folds: int = 5
    proof: float = 1.25
    """In a series, a gain counts as real once it is this many standard errors."""
    plain_gain: float = 0.15
    """Or once it is this large: a few hard gaps may hold it all, and they are what matters."""
    drift: float = 3.0
    """Fills that differ this many times more in the gaps than at held-out entries show that the
    earlier one has learned the gaps' pattern, as the global fit does in a colour mosaic."""


BLEND = BlendSettings()
# A gain within fewer of the gaps than this is not worth a pass over all of them.
_NOTABLE_SHARE = 0.02
# A gain's standard error is from its spread over this many runs of neighbours.
_RUNS = 40


@dataclass(frozen=True)
class Scores:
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
    must_prove: bool = False
    """Whether the gain must lie beyond chance, with no benefit of the doubt."""
    has_plain_fill: bool = False
    """If so it is the last, and a column leaves it only as far as the blend proves better."""
    apart_in_gaps: Array | None = None
    """How far the first two fills differ in real gaps, if the second cannot learn their pattern."""


@dataclass(frozen=True)
class Verdict:
    shares: Array
    """(Ordinary, blind) × columns × fills."""
    gain: float
    """The share by which the mean squared error falls."""
    helps: bool
    """Whether it gains enough to be worth its time."""
    errors: Array
    """Of the blend."""

    @property
    def new_share(self) -> float:
        """The most that the new fills get in any kind of gap."""
        return float(1 - self.shares[..., 0].mean(axis=1).min())


def judge(scores: Scores) -> Verdict:
    errors = scores.errors / scores.spreads[scores.columns, None]
    weights = scores.weights**BLEND.weighting
    unseen = _unseen_error(scores) / np.mean(scores.spreads**2)
    products = (errors.conj()[:, :, None] * errors[:, None, :]).real
    products[:, 0, 0] += unseen
    shares, own = _cross_fitted(products, weights, scores)
    if scores.has_plain_fill:
        excess = products[:, -1, -1] - np.einsum("ni,nij,nj->n", own, products, own)
        faith, plain = _faith(weights * excess, scores)[:, None], np.eye(errors.shape[1])[-1]
        shares = plain + faith * (shares - plain)
        own = plain + faith[scores.columns] * (own - plain)
    before, after = products[:, 0, 0], np.einsum("ni,nij,nj->n", own, products, own)
    ratio = float(scores.weights @ after / (scores.weights @ before or 1))
    doubt = BLEND.hedge / scores.cells * (1 - (own**2).sum(axis=1)) * before
    helps = (
        _best_gain(weights * (before - after + doubt), weights * before, scores) > BLEND.least_gain
    )
    blended = (own * scores.errors).sum(axis=1)
    seen = scores.weights @ np.abs((own * errors).sum(axis=1)) ** 2
    blended *= np.sqrt(scores.weights @ after / seen) if unseen and seen else 1
    if scores.must_prove:
        is_proved = _evidence(weights * (before - after))[0] > BLEND.proof
        helps = helps and bool(is_proved or 1 - ratio > BLEND.plain_gain)
        # A stage is kept because it looked good, so its gain is reported a standard error smaller.
        luck = _totals(scores.weights * (after - ratio * before))[1][0]
        blended *= np.sqrt(min(1 + luck / (scores.weights @ after or 1), max(1, 1 / (ratio or 1))))
    return Verdict(shares, 1 - ratio, helps, blended)


def _cross_fitted(products: Array, weights: Array, scores: Scores) -> tuple[Array, Array]:
    """The shares; and for each entry, those that were fitted without it."""
    shares, kinds = _fit(products, weights, scores), scores.is_blind.astype(int)
    own, count = shares[kinds, scores.columns], len(weights)
    # Runs of neighbours stay in one fold, or each would vouch for the others.
    folds = np.arange(count) * 4 * BLEND.folds // count % BLEND.folds
    for fold in range(BLEND.folds if scores.cells > 2 * BLEND.folds else 0):
        if weights[~(left_out := folds == fold)].any():
            fitted = _fit(products, weights * ~left_out, scores)
            own[left_out] = fitted[kinds[left_out], scores.columns[left_out]]
    return shares, own


def _faith(gains: Array, scores: Scores) -> Array:
    """From 0 to 1, by column: how far its gain over the plain fill is proved."""
    count = len(scores.spreads)
    each = _evidence(gains, scores.columns, count)
    each *= _trust(np.bincount(scores.columns, scores.counts, count))
    # A column has few gaps, so the verdict on all of them counts for it too.
    return np.clip((each + _evidence(gains).clip(-2, 2)) / BLEND.proof, 0, 1)


def _best_gain(gains: Array, before: Array, scores: Scores) -> float:
    """As a share: in either kind of gap, and in all columns together or in the average one."""
    found = []
    for is_kind in (~scores.is_blind, scores.is_blind):
        if scores.weights @ is_kind > _NOTABLE_SHARE * scores.weights.sum():
            own, sizes = (np.bincount(scores.columns, is_kind * each) for each in (gains, before))
            by_column = own[sizes > 0] / (sizes[sizes > 0] + sizes.mean() / 20)
            found += [own.sum() / (sizes.sum() or 1), by_column.sum() / len(own)]
    return float(max(found, default=0))


def _totals(values: Array, groups: Array | int = 0, count: int = 1) -> tuple[Array, Array]:
    """For each group: its total, and that total's standard error."""
    runs = np.arange(len(values)) * _RUNS // len(values)
    by_run = np.bincount(groups * _RUNS + runs, values, count * _RUNS).reshape(count, _RUNS)
    return by_run.sum(axis=1), by_run.std(axis=1) * np.sqrt(_RUNS)


def _evidence(gains: Array, groups: Array | int = 0, count: int = 1) -> Array:
    """For each group, its total gain in standard errors."""
    totals, standard_errors = _totals(gains, groups, count)
    return totals / (standard_errors + 1e-300)


def _unseen_error(scores: Scores) -> float:
    """What the fill so far errs by in the gaps, beyond what the held-out entries show."""
    if scores.apart_in_gaps is None or not len(scores.apart_in_gaps):
        return 0.0
    held, real = np.abs(scores.errors[:, 1] - scores.errors[:, 0]) ** 2, scores.apart_in_gaps**2
    # By medians, so that a few hard gaps are not taken for a pattern in all of them.
    typical = np.quantile(held, 0.5, weights=scores.weights, method="inverted_cdf")
    excess = max(0.0, float(real.mean() - np.average(held, weights=scores.weights)))
    return excess if np.median(real) > BLEND.drift * typical else 0.0


def _fit(products: Array, weights: Array, scores: Scores) -> Array:
    """(Ordinary, blind) × columns × fills, from each entry's products of errors."""
    columns, fills = len(scores.spreads), products.shape[1]
    groups = scores.is_blind * columns + scores.columns

    def totals(values: Array) -> Array:
        return np.bincount(groups, values, 2 * columns).reshape(2, columns)

    sums = np.stack([totals(weights * each) for each in products.reshape(len(groups), -1).T], -1)
    sums, masses = sums.reshape(2, columns, fills, fills), totals(weights)[..., None, None]
    # A kind of gap that was not held out takes after the other.
    common = sums.sum(axis=1, keepdims=True) + 1e-9 * sums.sum(axis=(0, 1)) / masses.sum()
    common /= masses.sum(axis=1, keepdims=True) + 1e-9
    own, counts = sums / np.maximum(masses, 1e-30), totals(scores.counts * (weights > 0))
    trust = _trust(counts)[..., None, None]
    grams = trust * _relative(own) + (1 - trust) * _relative(common)
    # The doubt is in proportion to each fill's error, or a poor one would gain by a lucky sign.
    sizes = np.maximum(grams, 1) if columns > 1 else 1
    return least_on_simplex(grams + BLEND.hedge / scores.cells * sizes * np.eye(fills))


def _trust(counts: Array) -> Array:
    """In a column's own held-out entries, against those of all columns."""
    return counts / (counts + BLEND.column_prior)


def _relative(grams: Array) -> Array:
    """In units of the best single fill's mean squared error."""
    squares = np.einsum("...ii->...i", grams)
    least = np.maximum(squares.min(axis=-1), 1e-12 * squares.max(axis=-1)) + 1e-100
    return grams / least[..., None, None]


def least_on_simplex(grams: Array) -> Array:
    """For each positive definite G, the w ≥ 0 with a sum of 1 that has the least wᵀGw."""
    fills = grams.shape[-1]
    best, least = np.zeros(grams.shape[:-1]), np.full(grams.shape[:-2], np.inf)
    for size in range(1, fills + 1):
        for support in map(list, combinations(range(fills), size)):
            solved = np.linalg.solve(grams[..., support, :][..., support], np.ones(size))
            value = 1 / solved.sum(axis=-1)
            is_better = (solved >= 0).all(axis=-1) & (value < least)
            shares = np.zeros_like(best)
            shares[..., support] = solved * value[..., None]
            best[is_better], least[is_better] = shares[is_better], value[is_better]
    return best
