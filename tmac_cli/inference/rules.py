"""Finding the rules of a table. Arrays are rows × columns, with each unit's rows in time order."""

import math

import numpy as np

from tmac_cli.core.kinds import digits_of
from tmac_cli.core.lines import Neighbours
from tmac_cli.core.rules import Rules
from tmac_cli.core.sources import Array
from tmac_cli.inference.identities import identities_in

# The evidence that a rule needs, in bits. More columns give chance more tries, and need more.
_LEAST_BITS = 10
# Rules between columns cost the square of their count, and are not sought among more than this.
_MOST_COLUMNS = 400
# They are sought in this many stretches of rows, each of this length.
_STRETCHES, _STRETCH = 20, 200
# A step the wrong way, such as a reset or a correction, cancels this many the right way.
_COST_OF_A_FALL = 8
# A column also has a direction if its net change is this share of all its changes.
_ONE_WAY = 0.9
# The share of the rows that may be out of order.
_BROKEN = 0.005
_SHIFTS = (-5, -1, 1, 5)
# A column moves in steps if this share of its neighbours is equal; and away from its commonest
# value too, as those of rain are not.
_LEVEL, _LEVEL_ELSEWHERE = 0.88, 0.75


def rules_of(
    values: Array, filled: Array, is_number: Array, units: Array | None, are_related: bool
) -> Rules:
    """Return what the observations keep. The variances are left at 1.

    `values` has NaN in its gaps. `units` numbers the series that each row belongs to, and is None
    if the rows have no order. `are_related` says whether to seek rules between the columns.
    """
    count, width = values.shape
    least = round(_LEAST_BITS + math.log2(width))
    directions, reaches, dwells, against = np.zeros((4, width))
    if units is not None:
        directions, reaches, dwells, against = _courses(values, units, least)
    identities, orders = [], []
    if are_related and 1 < width <= _MOST_COLUMNS:
        starts = np.linspace(0, max(count - _STRETCH, 0), _STRETCHES).astype(int)
        rows = np.unique(starts[:, None] + np.arange(min(count, _STRETCH)))
        rows = rows[~np.isnan(filled[rows]).any(axis=1)]
        digits = (digits_of(each[each == each]) for each in values[rows].T)
        steps = is_number * [0 if each is None else 10.0**-each for each in digits]
        identities = identities_in(values[rows], filled[rows], steps, least + 3)
        orders = _orders(np.where(is_number, values[rows], np.nan), least)
    directions = (directions * is_number).astype(int)
    is_amount = np.fmin.reduce(values, initial=0) == 0
    variances = np.ones(width)
    return Rules(identities, orders, directions, reaches, dwells, variances, is_amount, against > 0)


def _courses(values: Array, units: Array, least: int) -> tuple[Array, ...]:
    """Each column's direction, its reach, its rows on one level, and its steps the wrong way."""
    known, rows = ~np.isnan(values), np.arange(len(values))[:, None]
    before = Neighbours.along(known, 0, groups=units).before
    is_step, changes = known & (before < rows), values - np.take_along_axis(values, before, 0)
    rises, falls = ((is_step & (sign * changes > 0)).sum(axis=0) for sign in (1, -1))
    against = np.minimum(rises, falls)
    is_steady = np.maximum(rises, falls) - _COST_OF_A_FALL * against >= least
    # A short series has few steps to show, but then a slight dip is little evidence against it.
    steps = np.where(is_step, changes, 0)
    is_one_way = np.abs(steps.sum(axis=0)) >= _ONE_WAY * np.abs(steps).sum(axis=0)
    is_steady |= is_one_way & (np.abs(rises - falls) >= _LEAST_BITS)
    reaches = len(values) / np.maximum(against, 0.5) / 2

    is_next, is_level = is_step & (before == rows - 1), changes == 0
    is_elsewhere = is_next & (values != _medians(values))
    level, elsewhere = ((each & is_level).sum(axis=0) for each in (is_next, is_elsewhere))
    is_stepped = (level >= _LEVEL * is_next.sum(axis=0)) & (elsewhere >= least)
    is_stepped &= elsewhere >= _LEVEL_ELSEWHERE * is_elsewhere.sum(axis=0)
    dwells = is_step.sum(axis=0) / np.maximum(rises + falls, 1)
    return np.sign(rises - falls) * is_steady, reaches, dwells * is_stepped, against


def _orders(values: Array, least: int) -> list[tuple[int, int]]:
    """An order counts only if it breaks, again and again, once a column is shifted by a few rows.

    So two columns whose ranges do not meet have none, and nor do two that merely drift apart.
    """
    width = values.shape[1]
    is_below = np.zeros((width, width), bool)
    for low in range(width):
        under, over = (
            compare(values[:, [low]], values).sum(0) for compare in (np.less, np.greater)
        )
        for high in np.flatnonzero((over <= _BROKEN * under) & (under >= 2 * least)):
            crossed = (np.roll(values[:, low], by) > values[:, high] for by in _SHIFTS)
            episodes = max(np.count_nonzero(each[1:] & ~each[:-1]) for each in crossed)
            is_below[low, high] = episodes >= least + _COST_OF_A_FALL * over[high]
    depths = np.zeros(width)  # the length of the longest chain of columns below each
    for _ in range(width):
        depths = (is_below * (depths[:, None] + 1)).max(axis=0)
    follows = (is_below * 1.0) @ is_below > 0
    pairs = [(low, high) for low, high in np.argwhere(is_below & ~follows).tolist()]
    return sorted(pairs, key=lambda pair: depths[pair[0]])


def _medians(values: Array) -> Array:
    """Of each column's observations. NumPy's own goes column by column, and warns of empty ones."""
    middles = np.count_nonzero(values == values, axis=0) // 2
    return np.take_along_axis(np.sort(values, axis=0), middles[None], 0)
