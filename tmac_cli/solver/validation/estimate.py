"""What the held-out errors say about the error in the gaps, in the user's units."""

import math
from dataclasses import dataclass

import numpy as np

from tmac_cli.core.sources import Array, Index
from tmac_cli.solver.base.products import safe_norm, widened
from tmac_cli.solver.prepare.scaling import Scaling
from tmac_cli.solver.validation.validation import Validation

# The estimate is unsure if this share of the held-out entries holds most of the squared error.
_FEW = 0.01
_FEWEST_SLICES = 10


@dataclass(frozen=True)
class Estimate:
    relative: float
    """‖error‖ / ‖truth‖."""
    rmse: float | None = None
    """None, like the rest, if it comes from a checkpoint that lacks it."""
    skill: float | None = None
    """1 − the squared error over that of filling in the mean."""
    outside_slices: float | None = None
    """`rmse` without the empty slices, if there are gaps both in and outside them."""

    def toward(self, other: "Estimate", share: float) -> "Estimate":
        """The estimate if `share` of the gaps are filled as in `other`."""
        if share == 1 or self.rmse is None or self.skill is None:
            return other if share == 1 else self
        assert other.rmse is not None and other.skill is not None
        own, new = math.sqrt(1 - share), math.sqrt(share)
        return Estimate(
            math.hypot(own * self.relative, new * other.relative),
            math.hypot(own * self.rmse, new * other.rmse),
            self.skill + share * (other.skill - self.skill),
            self.outside_slices,
        )


def estimate(
    validation: Validation,
    weights: Array,
    errors: Array,
    scaling: Scaling,
    mean: complex,
    fills: Array | None,
) -> Estimate:
    """`errors` are in the solver's units, under `scaling`, and `mean` in common units.

    `fills` are those of `validation.gaps`, in the user's units. Gaps may hold other values than the
    held-out entries do, so the truth's size is judged from them.
    """
    index, values = validation.index, widened(validation.values)
    truth = scaling.outward(values, index)
    misses = np.abs(scaling.outward(values + errors, index) - truth)
    means = means_of(truth, index, weights, scaling, mean)
    rmse, size, baseline = (_rms(part, weights) for part in (misses, truth, truth - means))
    if fills is not None:
        size = math.hypot(safe_norm(fills) / math.sqrt(len(fills)), rmse)
    elsewhere = weights * ~validation.in_empty_slices
    outside = _rms(misses, elsewhere) if 0.1 < elsewhere.sum() / weights.sum() < 1 else None
    skill = 1 - min(rmse / baseline, 1e100) ** 2 if baseline else float(not rmse)
    return Estimate(rmse / (size or scaling.length_outward(1)), rmse, skill, outside)


def means_of(truth: Array, index: Index, weights: Array, scaling: Scaling, mean: complex) -> Array:
    """For each held-out entry, the mean of its slice in the user's units.

    `mean` is in common ones.
    """
    if scaling.units.is_logarithmic and scaling.units.axis is None:
        return np.full(len(truth), np.average(truth, weights=weights > 0))
    return scaling.units.outward(np.full(len(truth), mean), index)


def plausible_range(misses: Array, weights: Array, index: Index) -> tuple[float, float] | None:
    """Factors on the RMSE between which the true one may lie, if a few entries hold most of it.

    The mean square is then taken as a scaled chi-squared with Satterthwaite's degrees of freedom.
    Neighbours err together, so the entries of one slice count as one along the least even axis.
    """
    squares = weights * (misses / (misses.max() or 1)) ** 2
    largest = np.sort(squares)[::-1][: max(1, int(_FEW * len(squares)))]
    if len(squares) * _FEW < 1 or not largest.sum() > squares.sum() / 2:
        return None
    totals = [np.bincount(at, squares) for at in index if np.ptp(at) >= _FEWEST_SLICES]
    freedom = min(each.sum() ** 2 / (each @ each) for each in (squares, *totals))
    factor = math.exp(min(2 * math.sqrt(1 / freedom), 2))
    return 1 / factor, factor


def _rms(values: Array, weights: Array) -> float:
    return safe_norm(values * np.sqrt(weights / weights.sum()))
