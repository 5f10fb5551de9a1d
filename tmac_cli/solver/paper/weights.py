"""The weights α."""

import sys


def normalised(weights: dict[int, float]) -> dict[int, float]:
    """Return the weights, scaled to add up to 1."""
    total = sum(weights.values())
    return {mode: weight / total for mode, weight in weights.items()}


def choose_alpha(
    given: dict[int, float], fits: dict[int, float], dynamic: bool
) -> dict[int, float]:
    """Return the weights of the modes in `given`: as given or, once all have a fit, ∝ 1 / fit."""
    if dynamic and given.keys() <= fits.keys():
        return normalised({mode: 1 / (fits[mode] + sys.float_info.epsilon) for mode in given})
    return normalised(given)
