"""Each mode's emphasis and smoothness, adjusted along the way by the held-out errors.

At the held-out entries, every term of the step pushes Z some way. Once their common push is taken
out, a term that pushes against the error deserves more weight, and one that pushes with it less.
"""

import math
from typing import Any

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.solver.auto.soft.settings import SOFT
from tmac_cli.solver.base.positions import Positions
from tmac_cli.solver.base.products import squared_norm
from tmac_cli.solver.fitting.run import Run


def assemble(pieces: list[tuple[Any, Array]], positions: Positions) -> Array:
    """Return a value for each held-out entry, from the parts that slabs or strips gave."""
    values = np.zeros(len(positions.ranks), np.result_type(pieces[0][1], np.float64))
    for chosen, part in pieces:
        values[chosen] = part
    return values[positions.ranks]


def focus(run: Run) -> Array:
    """Return a factor for each held-out entry's error, with a mean square of 1.

    Low rank has no say in empty slices. The other weights are softened, since a few heavy entries
    would make the search noisy.
    """
    assert run.validation
    weights = np.sqrt(run.standing.weights) * ~run.validation.in_empty_slices
    return np.sqrt(weights / weights.mean()) if weights.any() else np.ones(len(weights))


def tempered(errors: Array) -> Array:
    """Return the errors with their outliers softly clipped, so that a few cannot steer the run."""
    bound = SOFT.tempering**2 * squared_norm(errors) / len(errors)
    return errors / np.sqrt(1 + np.abs(errors) ** 2 / (bound or 1))


def merit(push: Array, common: Array, errors: Array) -> float:
    """Return how much of a term's own push goes against the errors, from −1 to 1."""
    own = push - common * (np.vdot(common, push).real / (squared_norm(common) or 1))
    size = math.sqrt(squared_norm(own) * squared_norm(errors))
    # A term that is all but the whole push has nothing of its own but rounding.
    if not size or squared_norm(own) < 1e-6 * squared_norm(push):
        return 0.0
    return -float(np.vdot(own, errors).real) / size


def adjust_emphasis(
    emphasis: dict[int, float], merits: dict[int, float], most: float
) -> dict[int, float]:
    """Return new factors on the modes' filters, with a geometric mean of 1."""
    logs = {mode: math.log(emphasis[mode]) + SOFT.emphasis_rate * merits[mode] for mode in emphasis}
    centre, bound = sum(logs.values()) / len(logs), math.log(most)
    return {mode: math.exp(min(bound, max(-bound, log - centre))) for mode, log in logs.items()}


def adjust_smooth(weight: float, merit: float) -> float:
    """Return a new smoothness weight; 0, for good, once it has dwindled to nothing."""
    least, most = SOFT.least_smooth, SOFT.most_smooth
    weight = min(most, weight * math.exp(SOFT.smooth_rate * merit))
    return weight if weight >= least else 0.0
