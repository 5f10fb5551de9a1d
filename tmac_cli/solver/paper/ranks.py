"""The paper's tests for lowering a rank, its equation (13), and for raising one, (14)."""

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.engines.layout import Unfolding
from tmac_cli.solver.base.products import widened

_SLOW_PROGRESS = 1e-2
_BIG_GAP = 10
_LOST_SHARE = 0.25
# A cut to rank 1 must keep all but this share of the variance about the mean.
_NEGLIGIBLE_SHARE = 0.05
UNSURE_RANKS = (
    "The decrease scheme did not go straight to an exact fit. The data may be noisy, or its ranks "
    "may be wrong, and the fills with them. --holdout 0.1 measures their error."
)


def progress_is_slow(fit_before: float, fit: float) -> bool:
    """Return whether |1 − fit / the fit before| ≤ 0.01, the paper's test (14)."""
    return abs(fit_before - fit) <= _SLOW_PROGRESS * fit_before


def directions_before_gap(gram: Array, r_min: int, variance: float) -> Array | None:
    """From YYᴴ, find the combinations of Y's rows that lie before a big gap, if there is one."""
    values, vectors = np.linalg.eigh(widened(gram))
    # Below this, eigenvalues are rounding, and their quotients mean nothing.
    values = np.maximum(values[::-1], np.finfo(gram.dtype).eps * values[-1])
    rank = rank_at_gap(values, r_min, variance)
    return vectors[:, ::-1][:, :rank].astype(gram.dtype) if rank else None


def misfit_is_one_direction(energy: float, fit: float, rank: int, unfolding: Unfolding) -> bool:
    """Return whether much of the misfit is `energy`, its square along one new direction."""
    # Marchenko and Pastur's bound on the share of noise in any one direction.
    chance = (1 / np.sqrt(unfolding.size - rank) + 1 / np.sqrt(unfolding.others)) ** 2
    return bool(energy > max(_LOST_SHARE, 2 * chance) * fit**2)


def no_gap_warning(modes: list[int]) -> str:
    """Return the warning for modes whose rank the decrease scheme could not lower."""
    return (
        f"The decrease scheme found no gap in the singular values of modes {modes}, so their ranks "
        "stayed as they began. Start lower, or use --rank-scheme increase or auto."
    )


def rank_at_gap(eigenvalues: Array, r_min: int, variance: float) -> int | None:
    """Return the rank before a big gap, if any, in positive, falling squared singular values.

    `variance` is the tensor's squared norm about its mean. A large mean makes the first quotient
    the largest whatever the rank, so that one counts only if the rest explain next to nothing.
    """
    if len(eigenvalues) <= r_min or eigenvalues[0] <= 0:
        return None
    quotients = eigenvalues[:-1] / eigenvalues[1:]
    first = 0 if r_min == 1 and eigenvalues[1:].sum() < _NEGLIGIBLE_SHARE * variance else 1
    least = max(first, r_min - 1)
    if least >= len(quotients):
        return None
    best = least + int(quotients[least:].argmax())
    others = np.delete(quotients[least:], best - least)
    # A lone quotient has no others to be measured against, and 1 is the least they could be.
    gap = (len(others) + 1) * quotients[best] / others.sum() if len(others) else quotients[best]
    return best + 1 if gap >= _BIG_GAP else None
