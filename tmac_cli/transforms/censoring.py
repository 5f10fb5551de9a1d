"""Cells that state a limit, such as <0.05: a Tobit regression on the other columns.

Their rows are not like those with a value, so nothing that is fitted to observations can fill them.
The regression is fitted by Gibbs sampling.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from tmac_cli.core import chained
from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.core.kinds import Number
from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import Array, InMemory, Source
from tmac_cli.core.values import within
from tmac_cli.inference.quantities import possible_values
from tmac_cli.transforms.solution import Solution

_BURN_IN, _SWEEPS, _STRIDE = 20, 80, 31
# A logarithm is taken if it makes the normal probability plot this many times as straight.
_CLEARLY = 2
_FEWEST_VALUES = 5
# An observation that lies more deviations off is an outlier, and tells the regression nothing.
_GROSS = 8


@dataclass
class Censoring:
    diagnostics: Diagnostics
    _is_censored: Array = field(init=False)
    _samples: Array = field(init=False)
    """Sweeps × the censored cells."""

    def forward(self, problem: Problem, options: Options) -> tuple[Problem, Options]:
        """Each such cell gets its posterior mean, as if that had been observed."""
        assert problem.cell_bounds and problem.columns
        values, (low, high) = problem.load(), problem.cell_bounds
        self._is_censored = np.isfinite(low) | np.isfinite(high)
        axis = problem.columns.axis
        places: Array = np.arange(values.size).reshape(values.shape)
        places = places[..., None] if axis is None else np.moveaxis(places, axis, -1)
        places = places.reshape(-1, places.shape[-1])
        table, ends = values.take(places), np.array([low.take(places), high.take(places)])
        limits = np.where(np.isfinite(ends[1]), ends[1], ends[0])
        is_censored = np.isfinite(limits)
        digits = np.full(table.shape[1], np.nan)
        for n in np.flatnonzero(is_censored.any(axis=0)).tolist():
            stated = np.r_[table[:, n], limits[:, n]]
            possible = possible_values(problem, n, stated[np.isfinite(stated)], options)
            inside = ends[..., n].clip(possible.low, possible.high)
            ends[..., n] = np.where(inside[0] < inside[1], inside, ends[..., n])
            digits[n] = np.nan if possible.digits is None else possible.digits
        samples = _sampled(table, limits, ends, np.random.default_rng(options.seed))
        self._samples = samples[:, np.argsort(places[is_censored])]
        # With more digits than their columns have, they would pass those on to all the fills.
        table[is_censored] = samples.mean(axis=0)
        values.flat[places[is_censored]] = within(table, ends[0], ends[1], digits)[is_censored]
        self.diagnostics.note(
            "limits",
            f"{self._samples.shape[1]:,} cells state a limit, and were filled within it by a "
            "censored regression. The errors that are stated for the columns are for the "
            "other gaps.",
        )
        return replace(problem, data=InMemory(values), mask=None), options

    def inverse(self, solution: Solution) -> Solution:
        def with_cells(source: Source, cells: Array) -> Source:
            values = source.load().copy()
            values[self._is_censored] = cells
            return InMemory(values)

        def draw(number: int) -> Source:
            assert solution.draws
            # Sweeps that lie far apart are nearly independent.
            return with_cells(solution.draws(number), self._samples[number * _STRIDE % _SWEEPS])

        return replace(
            solution,
            fills=with_cells(solution.fills, self._samples.mean(axis=0)),
            errors=solution.errors and with_cells(solution.errors, self._samples.std(axis=0)),
            held_out=[each.subset(~self._is_censored[each.index]) for each in solution.held_out],
            draws=solution.draws and draw,
        )


@dataclass(frozen=True)
class _Scale:
    """One column's way to values that are about standard normal."""

    kind: Number
    centre: float
    spread: float

    @classmethod
    def of(cls, values: Array, is_exact: Array) -> Self:
        """`values` has each censored cell at its limit, so that it still has its rank."""
        from scipy.special import ndtri

        order = np.argsort(values)
        chances = (np.arange(len(values)) + 0.5) / len(values)
        is_central = is_exact[order] & (np.abs(chances - 0.5) < 0.48)
        kinds, smallest = [Number()], values[values > 0].min(initial=np.inf)
        if values.min() >= 0 and smallest < np.inf:
            kinds.append(Number(True, None if values.min() else smallest / 2))
        scores, found = ndtri(chances[is_central]), []
        for kind in kinds:
            own = kind.encode(values[order])[:, 0]
            if len(set(own[is_central])) < _FEWEST_VALUES:
                return cls(kinds[-1], *_moments(kinds[-1].encode(values)))
            spread, centre = np.polyfit(scores, own[is_central] - own.mean(), 1)
            bend = 1 - np.corrcoef(scores, own[is_central])[0, 1]
            found.append(
                (bend * _CLEARLY**kind.is_logarithmic, cls(kind, centre + own.mean(), spread))
            )
        return min(found, key=lambda each: each[0])[1]

    def inward(self, values: Array) -> Array:
        """A bound that has no logarithm is as far down as can be."""
        with np.errstate(invalid="ignore"):
            standard = (self.kind.encode(values)[..., 0] - self.centre) / self.spread
        return np.where(np.isnan(standard) & (values == values), -np.inf, standard)

    def outward(self, standard: Array) -> Array:
        return self.kind.decode((self.centre + self.spread * standard)[..., None])


def _moments(values: Array) -> tuple[float, float]:
    return float(values.mean()), float(values.std() or abs(values.mean()) or 1)


def _sampled(table: Array, limits: Array, ends: Array, rng: np.random.Generator) -> Array:
    """Sweeps × the censored cells.

    Arrays are rows × columns. `limits` is infinite where a cell states none, and `ends` has the
    least and the greatest value of each cell.
    """
    values, ends, scales = np.zeros(table.shape), ends.copy(), {}
    is_censored = np.isfinite(limits)
    known = ~np.isnan(table) | is_censored
    for n in np.flatnonzero(known.any(axis=0)):
        own = np.where(is_censored[:, n], limits[:, n], table[:, n])
        scales[n] = _Scale.of(own[known[:, n]], ~is_censored[known[:, n], n])
        values[:, n], ends[..., n] = scales[n].inward(own), scales[n].inward(ends[..., n])
    known &= is_censored | (np.abs(values) < _GROSS)
    values[~known] = 0
    columns, samples = np.flatnonzero(is_censored.any(axis=0)), []
    predictors = {n: chained.predictors_of(values, np.array([n])) for n in columns}
    for _ in range(_BURN_IN + _SWEEPS):
        for n in columns:
            own = is_censored[:, n]
            inputs, target = values[:, predictors[n]], values[:, [n]]
            _, drawn, noise = chained.posterior_predictions(inputs, target, known[:, n], rng)
            low, high = ends[:, own, n]
            values[own, n] = chained.truncated_normal(drawn[own, 0], noise + 1e-9, low, high, rng)
        samples.append(values[is_censored])
    found, owners = np.array(samples[_BURN_IN:]), np.nonzero(is_censored)[1]
    for n in columns:
        found[:, owners == n] = scales[n].outward(found[:, owners == n])
    return found
