"""Moving fills to the nearest values that keep the rules. Arrays are rows × columns.

Each gap first gets an interval, from its bounds, its neighbours in time and the columns that it
lies between. The identities are then met by a weighted projection, x ← x − VAᵀ(AVAᵀ)⁻¹(Ax − b),
in which V holds the fills' variances. Observations have none, and so never move.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tmac_cli.core.lines import Neighbours
from tmac_cli.core.rules import Identity, Rules
from tmac_cli.core.sources import Array
from tmac_cli.core.values import within

_SWEEPS = 30
# A value that was stopped at the end of its interval gives way this much less the next time.
_STIFFENING = 0.01


@dataclass(frozen=True)
class Cells:
    """A table's observations, and what is possible in its gaps."""

    values: Array
    """NaN in the gaps."""
    lows: Array
    highs: Array
    """An observation is both its own ends."""
    runs: Array
    """For a gap whose fills must go one way: ± the row of the observation before it, plus 2."""
    is_level: Array
    """Whether it must take the value of one of the ends of its interval."""
    is_across_a_break: Array
    """Whether its neighbours go the wrong way, as when a meter is reset."""

    @classmethod
    def of(
        cls, rules: Rules, values: Array, lows: Array, highs: Array, units: Array | None
    ) -> Self:
        """`units` numbers the series that each row belongs to. It is None for records."""
        known = ~np.isnan(values)
        lows, highs = np.where(known, values, lows), np.where(known, values, highs)
        runs, (is_level, is_broken) = (
            np.zeros(values.shape, int),
            np.zeros((2, *values.shape), bool),
        )
        if units is not None and (rules.directions.any() or rules.dwells.any()):
            near, rows = Neighbours.along(known, 0, groups=units), np.arange(len(values))[:, None]
            first, last = (np.take_along_axis(values, at, 0) for at in (near.before, near.after))
            lengths = np.maximum(near.after, rows) - np.minimum(near.before, rows)
            is_level = ~known & (lengths <= rules.dwells) & (first == first)
            is_broken = ~known & (rules.directions * (last - first) < 0)
            ways = rules.directions * (~known & ~is_broken & (lengths <= rules.reaches))
            ways = np.where(is_level, np.sign(last - first), ways).astype(int)
            # Before a series begins and after it ends, only one side is bounded.
            sides = np.sign(rows - near.before) + np.sign(rows - near.after)
            for ends, side, extreme in ((lows, 1, np.fmin), (highs, -1, np.fmax)):
                is_bound = is_level | ((ways != 0) & (side * ways * sides >= 0) & (first == first))
                ends[is_bound] = np.clip(extreme(first, last), lows, highs)[is_bound]
            runs = ways * (np.where(sides < 0, units[:, None] + len(values), near.before) + 2)
        return cls(values, *_in_order(rules, lows, highs), runs, is_level, is_broken)

    def imposed(self, rules: Rules, fills: Array, variances: Array, digits: Array) -> Array:
        """Return the table with its gaps filled, rounded where `digits` is not NaN."""
        x, is_gap = self._in_course(fills), np.isnan(self.values)
        middles = (self.lows[self.is_level] + self.highs[self.is_level]) / 2
        ends = (self.lows[self.is_level], self.highs[self.is_level])
        x[self.is_level] = np.where(x[self.is_level] < middles, *ends)
        variances = np.where(is_gap & ~self.is_level, variances, 0.0)
        self._settle(rules, x, variances, (is_gap & (x == x)).any(axis=1))
        if self.runs.any():  # the identities may have undone it
            x = self._in_course(x)
            self._settle(rules, x, variances, self.runs.any(axis=1) & (x == x).all(axis=1))
        # One value of a row is rounded at a time, and the others make up for it.
        is_open = (variances > 0) & (x == x) & rules.in_identities & (digits == digits)
        while len(rows := np.flatnonzero(is_open.any(axis=1))):
            rounded = within(x[rows], self.lows[rows], self.highs[rows], digits)
            moves = np.where(is_open[rows], np.abs(rounded - x[rows]) * 10.0**digits, np.inf)
            chosen = (rows, moves.argmin(axis=1))
            x[chosen] = rounded[np.arange(len(rows)), chosen[1]]
            variances[chosen], is_open[chosen] = 0, False
            self._settle(rules, x, variances, is_open.any(axis=1))
        x = self._in_course(within(x, self.lows, self.highs, digits))
        for low, high in rules.orders:
            x[:, high] = np.maximum(x[:, high], np.minimum(x[:, low], self.highs[:, high]))
        return x

    def narrowed(self, rules: Rules, x: Array, errors: Array) -> Array:
        """Return the standard errors, given the rules. `x` is the table with them imposed."""
        variances = np.where(np.isnan(self.values), np.nan_to_num(errors) ** 2, 0)
        for is_logarithmic, identities in _families(rules):
            own = _of_logarithms(variances, x) if is_logarithmic else variances
            slopes = np.array([each.coefficients for each in identities])
            variances *= 1 - (_gains(slopes, own) * slopes.T).sum(axis=2).clip(0, 1)
        return np.minimum(np.sqrt(variances), (self.highs - self.lows) / 2)

    def _in_course(self, x: Array) -> Array:
        """Within their intervals, and sorted within each gap that must go one way."""
        x = np.where(np.isnan(self.values), x, self.values).clip(self.lows, self.highs)
        columns, rows = np.nonzero(((self.runs != 0) & (x == x)).T)
        runs, own = self.runs[rows, columns], x[rows, columns]
        gaps = np.cumsum(np.diff(runs, prepend=0) | np.diff(columns, prepend=0) != 0)
        x[rows, columns] = own[np.lexsort((np.sign(runs) * own, gaps))]
        return x.clip(self.lows, self.highs)

    def _settle(self, rules: Rules, x: Array, all_variances: Array, is_unsettled: Array) -> None:
        """Project some rows of x onto each rule in turn, until they rest."""
        rows = np.flatnonzero(is_unsettled & bool(rules.identities or rules.orders))
        variances = all_variances[rows]
        for _ in range(_SWEEPS):
            own = x[rows]
            for low, high in rules.orders:
                excess = np.fmax(own[:, low] - own[:, high], 0)
                step = excess / (variances[:, low] + variances[:, high] + 1e-300).clip(1e-150)
                own[:, low] -= step * variances[:, low]
                own[:, high] += step * variances[:, high]
            for is_logarithmic, identities in _families(rules):
                own = _projected(own, variances, identities, is_logarithmic)
            inside = own.clip(self.lows[rows], self.highs[rows])
            variances[inside != own] *= _STIFFENING
            has_moved = (np.abs(own - x[rows]) > 1e-12 * np.abs(own)).any(axis=1)
            x[rows] = inside
            rows, variances = rows[has_moved], variances[has_moved]


def _in_order(rules: Rules, lows: Array, highs: Array) -> tuple[Array, Array]:
    """Narrow the intervals through the orders. Where the observations break one, they stay."""
    least, most = lows.copy(), highs.copy()
    for low, high in rules.orders:
        least[:, high] = np.maximum(least[:, high], np.minimum(least[:, low], highs[:, high]))
    for low, high in reversed(rules.orders):
        most[:, low] = np.minimum(most[:, low], np.maximum(most[:, high], least[:, low]))
    return least, most


def _families(rules: Rules) -> list[tuple[bool, list[Identity]]]:
    """The identities of logarithms, and then those of the values."""
    both = (
        (way, [i for i in rules.identities if i.is_logarithmic == way]) for way in (True, False)
    )
    return [(way, identities) for way, identities in both if identities]


def _projected(x: Array, variances: Array, identities: list[Identity], is_log: bool) -> Array:
    slopes = np.array([each.coefficients for each in identities])
    own = x
    if is_log:
        # A fill that was stopped at 0 can rise again. A row with an observed 0 is left alone.
        own = np.where((x <= 0) & (variances > 0), np.sqrt(variances) / 100, x)
        own = np.where(own > 0, own, np.nan)
        own, variances = np.log(own), _of_logarithms(variances, own)
    misses = np.nan_to_num(own) @ slopes.T - [each.constant for each in identities]
    misses *= ~(np.isnan(own) @ (slopes.T != 0))
    steps = -(_gains(slopes, variances) @ misses[..., None])[..., 0]
    return np.where(steps != 0, np.exp(np.minimum(own + steps, 700)), x) if is_log else x + steps


def _of_logarithms(variances: Array, x: Array) -> Array:
    """The variances of log x. They are 0 where it has no value, and finite however small x is."""
    squares = np.where(x > 0, x, np.inf) ** 2
    return np.nan_to_num(variances / np.maximum(squares, 1e-100 * variances + 1e-300))


def _gains(slopes: Array, variances: Array) -> Array:
    """VAᵀ(AVAᵀ)⁻¹ for each row: rows × columns × identities."""
    weighted = variances[:, None] * slopes
    grams = weighted @ slopes.T
    sizes = np.einsum("nii->ni", grams)
    # An identity with no gap in a row moves nothing, and two may say the same of one gap.
    sizes += np.where(sizes > 0, 1e-11 * sizes, 1)
    return np.linalg.solve(grams, weighted).transpose(0, 2, 1)
