"""The paper's tests for raising and lowering a rank."""

import numpy as np

from tmac_cli.sources import Array

_SLOW_PROGRESS = 1e-2
_BIG_GAP = 10
# A cut to rank 1 must keep all but this share of the variance about the mean.
_NEGLIGIBLE_SHARE = 0.05


def progress_is_slow(fit_before: float, fit: float) -> bool:
    return abs(fit_before - fit) <= _SLOW_PROGRESS * fit_before


def rank_at_gap(eigenvalues: Array, r_min: int, variance: float) -> int | None:
    """The rank before a big gap in the squared singular values (descending), if there is one.

    `variance` is the tensor's squared norm about its mean. A large mean makes the first quotient
    the largest whatever the rank, so that one counts only if the rest explain next to nothing.
    """
    if len(eigenvalues) <= r_min or eigenvalues[0] <= 0:
        return None
    floored = np.maximum(eigenvalues, np.finfo(float).eps * eigenvalues[0])
    quotients = floored[:-1] / floored[1:]
    first = 0 if r_min == 1 and floored[1:].sum() < _NEGLIGIBLE_SHARE * variance else 1
    least = max(first, r_min - 1)
    if least >= len(quotients):
        return None
    best = least + int(quotients[least:].argmax())
    others = np.delete(quotients[least:], best - least)
    # A lone quotient has no others to be measured against, and 1 is the least they could be.
    gap = (len(others) + 1) * quotients[best] / others.sum() if len(others) else quotients[best]
    return best + 1 if gap >= _BIG_GAP else None
