"""Cells that state a limit, such as <0.05: a Tobit regression on the other columns.

Their rows are not like those with a value, so nothing that is fitted to observations can fill them.
The regression is fitted by Gibbs sampling.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from tmac_cli.core import chained
from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import Array, InMemory, Source
from tmac_cli.transforms.solution import Solution

_BURN_IN, _SWEEPS = 20, 80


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
        rng = np.random.default_rng(options.seed)
        samples = _sampled(values.take(places), low.take(places), high.take(places), rng)
        self._samples = samples[:, np.argsort(places[self._is_censored.take(places)])]
        values[self._is_censored] = self._samples.mean(axis=0)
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

        turns = np.linspace(0, _SWEEPS - 1, len(solution.draws)).astype(int)
        return replace(
            solution,
            fills=with_cells(solution.fills, self._samples.mean(axis=0)),
            errors=solution.errors and with_cells(solution.errors, self._samples.std(axis=0)),
            held_out=[each.subset(~self._is_censored[each.index]) for each in solution.held_out],
            draws=[
                with_cells(each, self._samples[n])
                for each, n in zip(solution.draws, turns, strict=True)
            ],
        )


def _sampled(values: Array, low: Array, high: Array, rng: np.random.Generator) -> Array:
    """Sweeps × the censored cells.

    Arrays are rows × columns. Positive columns are taken as log-normal.
    """
    is_censored = np.isfinite(low) | np.isfinite(high)
    values = np.where(is_censored, np.where(np.isfinite(high), high, low), values)
    known, is_positive = ~np.isnan(values), np.count_nonzero(values <= 0, axis=0) == 0
    with np.errstate(all="ignore"):
        logs = np.log(np.maximum([values, low, high], 0))
        values, low, high = np.where(is_positive, logs, [values, low, high])
    values = np.where(known, values, np.nansum(values, axis=0) / np.maximum(known.sum(axis=0), 1))
    columns, samples = np.flatnonzero(is_censored.any(axis=0)), []
    predictors = {n: chained.predictors_of(values, np.array([n])) for n in columns}
    for _ in range(_BURN_IN + _SWEEPS):
        for n in columns:
            own = is_censored[:, n]
            inputs, target = values[:, predictors[n]], values[:, [n]]
            _, drawn, noise = chained.posterior_predictions(inputs, target, known[:, n], rng)
            ends = (low[own, n], high[own, n])
            values[own, n] = chained.truncated_normal(drawn[own, 0], noise + 1e-12, *ends, rng)
        samples.append(values[is_censored])
    found, is_log = np.array(samples[_BURN_IN:]), is_positive[np.nonzero(is_censored)[1]]
    return np.where(is_log, np.exp(np.minimum(found, 700)), found)
