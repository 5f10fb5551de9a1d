"""A series that only grows or only falls, such as a total, keeps its order in its gaps."""

import numpy as np

from tmac_cli.core.sources import Array, nearest_observations

# A series is steady if its net change is this share of all its changes, over this many steps.
_STEADY, _FEWEST_STEPS = 0.9, 8


def between_neighbours(fills: Array, values: Array, axis: int) -> Array:
    """`values` has NaN in the gaps, and time along `axis`."""
    observed, last = ~np.isnan(values), values.shape[axis] - 1
    nearest = nearest_observations(observed, axis)
    before, after = (np.take_along_axis(values, at.clip(0, last), axis) for at in nearest)
    steps = np.nan_to_num(np.diff(before, axis=axis))
    terms = (steps, np.abs(steps), steps != 0)
    net, total, count = (each.sum(axis, keepdims=True) for each in terms)
    is_held = (np.abs(net) >= _STEADY * total) & (count >= _FEWEST_STEPS)
    is_held = is_held & ~observed & ~np.isnan(before + after)
    between = fills.clip(np.minimum(before, after), np.maximum(before, after))
    return np.where(is_held, between, fills)
