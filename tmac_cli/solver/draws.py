"""Plausible completions for multiple imputation.

A draw is the best fill plus noise of the size of its error. In a series the noise is a conditional
simulation of a stationary model. Elsewhere it is correlated along each axis as the held-out errors
are. A skewed quantity is then mapped onto the distribution that like held-out entries have. Last,
each column of records that a regression predicts about as well is drawn by chained equations.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from tmac_cli.core import chained
from tmac_cli.core.problem import Encoded, Problem
from tmac_cli.core.schema import Schema
from tmac_cli.core.sources import Array, InMemory, Source, along
from tmac_cli.solver.estimators.rows.cycles import CYCLES, Series, column_groups
from tmac_cli.solver.estimators.rows.table import as_blocks, as_rows
from tmac_cli.solver.skewed import quantile_maps
from tmac_cli.transforms.solution import HeldOut, Solution

_SWEEPS, _PILOTS = 5, 3
# It keeps the draws' random numbers apart from those of a user's simulation with the same seed.
_STREAM = 7919
_LEAST_CALIBRATION = 0.6
_FEWEST_ROWS, _FEWEST_PAIRS = 30, 20
# Chained equations may stray this many times as far from the fill as the fill does from the truth.
_AS_GOOD = 1.35
Drawer = Callable[[np.random.Generator], Array]


def with_draws(problem: Problem, schema: Schema, solution: Solution, seed: int) -> Solution:
    """Return the solution with a way to draw. `schema` has the roles that the fill had."""

    @cache
    def drawer() -> Drawer:
        return _drawer(problem, schema, solution, seed)

    def draw(number: int) -> Source:
        return InMemory(drawer()(np.random.default_rng([seed, _STREAM, number + 1])))

    return replace(solution, draws=draw)


def _drawer(problem: Problem, schema: Schema, solution: Solution, seed: int) -> Drawer:
    assert solution.errors
    fills, errors, values = solution.fills.load(), solution.errors.load(), problem.load()
    known = ~np.isnan(values) & (~solution.outliers.load() if solution.outliers else True)
    best, rng = np.where(known, values, fills), np.random.default_rng([seed, _STREAM])
    errors = errors * _calibration(errors, known, solution.held_out, problem.encoded)
    rows, encoded = None if problem.coordinates else schema.rows, problem.encoded
    has_rows = rows is not None and best.shape[rows] >= _FEWEST_ROWS
    if has_rows and schema.is_series:
        noise = _of_series(best, known, errors, rows or 0, rng)
    else:
        noise = _of_tensor(errors, solution.held_out, np.iscomplexobj(best))
    maps = quantile_maps(best, known, encoded, solution.held_out, partial(noise, rng), rng)

    def start(rng: np.random.Generator) -> Array:
        drawn = np.where(known, best, best + noise(rng))
        for each in maps:
            drawn.flat[each.gaps] = each.mapped(drawn.flat[each.gaps])
        return drawn

    sample: Drawer = start
    if has_rows and not schema.is_series and encoded and (encoded.axis, best.ndim) == (1, 2):
        sample = _of_records(start, best, known, errors, encoded.leaders, rng)
    return lambda rng: np.where(known, fills, sample(rng))


def _calibration(
    errors: Array, known: Array, held_out: list[HeldOut], encoded: Encoded | None
) -> float:
    """Standard errors are set to cover 95%, and so may be larger than the held-out misses."""
    if not held_out or known.all():
        return 1.0
    held = HeldOut.joined(held_out)
    others = tuple(n for n in range(errors.ndim) if not (encoded and n == encoded.axis))
    counts = np.sum(~known, others, keepdims=True)
    squares = np.sum(errors**2, others, keepdims=True, where=~known) / np.maximum(counts, 1)
    expected = np.broadcast_to(np.where(squares > 0, squares, np.inf), errors.shape)[held.index]
    ratios, weights = (
        np.abs(held.fills - held.truth) ** 2 / expected,
        held.weights * (expected < np.inf),
    )
    return float(np.clip(math.sqrt(ratios @ weights / (weights.sum() or 1)), _LEAST_CALIBRATION, 1))


def _of_records(
    start: Drawer,
    best: Array,
    known: Array,
    errors: Array,
    leaders: Array,
    rng: np.random.Generator,
) -> Drawer:
    """The numbers that stand for one value, as a category's indicators do, are drawn together."""
    parts = [np.flatnonzero(leaders == n) for n in np.unique(leaders[leaders >= 0])]
    steps, trial = [], start(rng)

    def matched(values: Array, own: Array, others: Array, rng: np.random.Generator) -> Array:
        return chained.matched_draw(values[:, others], values[:, own], known[:, own[0]], rng)

    for own in (each for each in parts if 4 < known[:, each[0]].sum() < len(known)):
        others, gaps = chained.predictors_of(best, own), np.ix_(~known[:, own[0]], own)
        strays = matched(trial, own, others, rng) - best[gaps]
        if len(own) > 1 or np.linalg.norm(strays) <= _AS_GOOD * np.linalg.norm(errors[gaps]):
            steps.append((own, others, gaps))

    def sample(rng: np.random.Generator) -> Array:
        values = start(rng)
        for own, others, gaps in steps * _SWEEPS:
            values[gaps] = matched(values, own, others, rng)
        return values

    return sample


def _of_series(
    best: Array, known: Array, errors: Array, axis: int, rng: np.random.Generator
) -> Drawer:
    rows, seen, sizes = (as_rows(each, axis) for each in (best, known, errors))
    rows = (rows - rows.mean(axis=0)) / np.where(rows.std(axis=0), rows.std(axis=0), 1)
    groups = [own for own in column_groups(rows.shape[1]) if not seen[:, own].all()]
    fit = partial(Series.fit, rounds=CYCLES.rounds // 2)
    models = [fit(rows[:, own], seen[:, own], rng=rng) for own in groups]

    def simulated(rng: np.random.Generator) -> Array:
        misses = np.zeros(rows.shape)
        for own, model in zip(groups, models, strict=True):
            misses[:, own] = model.simulated_errors(seen[:, own], rng)
        return misses

    # The model gives the noise its shape, and the held-out errors give it its size.
    pilots = [simulated(rng) ** 2 for _ in range(_PILOTS)]
    wanted, found = (np.sum(each, axis=0, where=~seen) for each in (sizes**2, np.mean(pilots, 0)))
    factors = np.sqrt(wanted / (found + 1e-300))
    return lambda rng: as_blocks([factors * simulated(rng)], best, axis)[0]


def _of_tensor(errors: Array, held_out: list[HeldOut], is_complex: bool) -> Drawer:
    from scipy.signal import lfilter

    misses = np.full(errors.shape, np.nan)
    for each in held_out[:1]:
        misses[each.index] = (each.fills - each.truth).real
    correlations = [_correlation(misses, axis) for axis in range(errors.ndim)]

    def noise(rng: np.random.Generator) -> Array:
        field = rng.standard_normal(errors.shape)
        for axis, correlation in enumerate(correlations):
            # An autoregression of order 1, whose first step is scaled so that it is stationary.
            gain = math.sqrt(1 - correlation**2)
            field[along(axis, 0, 1)] /= gain
            field = lfilter([gain], [1, -correlation], field, axis)
        return errors * field

    return (lambda rng: (noise(rng) + 1j * noise(rng)) / math.sqrt(2)) if is_complex else noise


def _correlation(misses: Array, axis: int) -> float:
    """Between the errors of neighbours that were both held out."""
    first, second = misses[along(axis, 0, -1)], misses[along(axis, 1, misses.shape[axis])]
    both = ~np.isnan(first + second)
    if both.sum() < _FEWEST_PAIRS:
        return 0.0
    power = np.sum(first[both] ** 2 + second[both] ** 2) / 2
    return float(np.clip(first[both] @ second[both] / (power or 1), 0, 0.98))
