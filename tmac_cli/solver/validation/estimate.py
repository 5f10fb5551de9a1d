"""What the held-out errors say about the error in the gaps, in the user's units."""

import math

import numpy as np

from tmac_cli.core.sources import Array, Index
from tmac_cli.solver.prepare.scaling import Scaling

# The estimate is unsure if this share of the held-out entries holds most of the squared error.
_FEW = 0.01
_FEWEST_SLICES = 10


def means_of(truth: Array, index: Index, weights: Array, scaling: Scaling, mean: complex) -> Array:
    """Return, for each held-out entry, the mean of its slice in the user's units.

    `mean` is in common ones.
    """
    if scaling.units.is_logarithmic and scaling.units.axis is None:
        return np.full(len(truth), np.average(truth, weights=weights > 0))
    return scaling.units.outward(np.full(len(truth), mean), index)


def plausible_range(misses: Array, weights: Array, index: Index) -> tuple[float, float] | None:
    """Return factors on the RMSE that bound the true one, if a few entries hold most of it.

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
