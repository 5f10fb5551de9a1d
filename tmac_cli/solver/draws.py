"""Plausible completions for multiple imputation. Each has what goes together in the data.

Records and panels are drawn by chained equations. A series gets the best fill plus a conditional
simulation of its stationary model. Any other tensor gets the best fill plus noise that has the size
of the standard errors, and is correlated along each axis as the held-out errors are.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from tmac_cli.core import chained
from tmac_cli.core.lines import Neighbours
from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.schema import Groups
from tmac_cli.core.sources import Array, InMemory, along
from tmac_cli.solver.estimators.rows.cycles import CYCLES, Series, column_groups
from tmac_cli.solver.estimators.rows.table import as_blocks, as_rows
from tmac_cli.transforms.solution import HeldOut, Solution

_SWEEPS = 5
_FEWEST_ROWS, _FEWEST_PAIRS = 30, 20
Drawer = Callable[[np.random.Generator], Array]


def with_draws(problem: Problem, solution: Solution, options: Options) -> Solution:
    assert solution.errors and options.draws
    fills, errors, schema = solution.fills.load(), solution.errors.load(), problem.schema
    known = ~np.isnan(values := problem.load())
    best = np.where(known, values, fills)
    is_table = schema.rows is not None and not problem.coordinates
    has_rows = is_table and best.shape[schema.rows or 0] >= _FEWEST_ROWS
    if has_rows and schema.is_series:
        sample = _of_series(best, known, schema.rows or 0)
    elif has_rows and problem.encoded and best.shape[1:] == (len(problem.encoded.leaders),):
        sample = _of_records(best, known, errors, problem.encoded.leaders, schema.groups)
    else:
        sample = _of_tensor(best, errors, solution.held_out)
    draws = (sample(np.random.default_rng([options.seed, n])) for n in range(options.draws))
    return replace(solution, draws=[InMemory(np.where(known, fills, each)) for each in draws])


def _of_records(
    best: Array, known: Array, errors: Array, leaders: Array, groups: Groups | None
) -> Drawer:
    """The numbers that stand for one value, as a category's indicators do, are drawn together."""
    parts = [np.flatnonzero(leaders == n) for n in np.unique(leaders[leaders >= 0])]
    parts = [own for own in parts if not known[:, own].all()]
    predictors = [chained.predictors_of(best, own) for own in parts]
    lines = best[:, :0, None]
    if groups and groups.is_panel:
        near = Neighbours.within(groups, 0, known)
        is_alone = near.before == np.arange(len(best))[:, None]
        lines = np.where(is_alone, best.mean(axis=0), near.line(best))

    def sample(rng: np.random.Generator) -> Array:
        values = np.where(known, best, best + errors * rng.standard_normal(best.shape))
        for _ in range(_SWEEPS):
            for own, others in zip(parts, predictors, strict=True):
                seen = known[:, own].min(axis=1)
                inputs = (
                    np.c_[values[:, others], lines[:, own]] if lines.size else values[:, others]
                )
                if seen.sum() > 2 * inputs.shape[1] + 4:  # or the start, which needs no fit, stays
                    drawn = chained.matched_draw(inputs, values[:, own], seen, rng)
                    values[np.ix_(~seen, own)] = drawn
        return values

    return sample


def _of_series(best: Array, known: Array, axis: int) -> Drawer:
    rows, seen = as_rows(best, axis), as_rows(known, axis)
    groups = [own for own in column_groups(rows.shape[1]) if not seen[:, own].all()]
    fit = partial(Series.fit, rounds=CYCLES.rounds // 2)
    models = [fit(rows[:, own], seen[:, own], rng=np.random.default_rng(0)) for own in groups]

    def sample(rng: np.random.Generator) -> Array:
        misses = np.zeros(rows.shape)
        for own, model in zip(groups, models, strict=True):
            misses[:, own] = model.simulated_errors(seen[:, own], rng)
        return best + as_blocks([misses], best, axis)[0]

    return sample


def _of_tensor(best: Array, errors: Array, held_out: list[HeldOut]) -> Drawer:
    from scipy.signal import lfilter

    misses = np.full(best.shape, np.nan)
    for each in held_out[:1]:
        misses[each.index] = (each.fills - each.truth).real
    correlations = [_correlation(misses, axis) for axis in range(best.ndim)]

    def noise(rng: np.random.Generator) -> Array:
        field = rng.standard_normal(best.shape)
        for axis, correlation in enumerate(correlations):
            # An autoregression of order 1, whose first step is scaled so that it is stationary.
            gain = math.sqrt(1 - correlation**2)
            field[along(axis, 0, 1)] /= gain
            field = lfilter([gain], [1, -correlation], field, axis)
        return field

    if np.iscomplexobj(best):
        return lambda rng: best + errors * (noise(rng) + 1j * noise(rng)) / math.sqrt(2)
    return lambda rng: best + errors * noise(rng)


def _correlation(misses: Array, axis: int) -> float:
    """Between the errors of neighbours that were both held out."""
    first, second = misses[along(axis, 0, -1)], misses[along(axis, 1, misses.shape[axis])]
    both = ~np.isnan(first + second)
    if both.sum() < _FEWEST_PAIRS:
        return 0.0
    power = np.sum(first[both] ** 2 + second[both] ** 2) / 2
    return float(np.clip(first[both] @ second[both] / (power or 1), 0, 0.98))
