"""A strict season, such as the year's: harmonic regression, with its period found from the data.

What the harmonics leave is filled as any series is. The spectrum of `Cycles` is smoothed, which
blurs a sharp line, and a few columns cannot make up for that as many do.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from tmac_cli.core.sources import Array, Shape
from tmac_cli.solver.estimators.estimator import Data, Estimator, Judge, Piece
from tmac_cli.solver.estimators.rows.cycles import CYCLES, Series
from tmac_cli.solver.estimators.rows.table import as_blocks, as_rows, interpolated

_MOST_COLUMNS, _HARMONICS = 4, 4
_FEWEST_PERIODS, _FEWEST_STEPS = 3, 30
# The period is sought among these, in steps of the FFT's resolution about its peak.
_OFFSETS = np.linspace(-0.25, 0.25, 11)


@dataclass(frozen=True)
class Seasons(Estimator):
    name = "seasons"
    axis: int

    @classmethod
    def applies(cls, data: Data) -> bool:
        """Accept a long enough series of a few columns."""
        length = data.shape[data.schema.rows or 0]
        is_narrow = data.size <= _MOST_COLUMNS * length
        return data.schema.is_series and length >= _FEWEST_STEPS and is_narrow

    @classmethod
    def choose(cls, data: Data, judge: Judge) -> Self:
        """Take half the rounds of `Cycles`. The period is found in each piece."""
        return cls(CYCLES.rounds // 2, data.schema.rows or 0)

    def margins(self, shape: Shape) -> dict[int, int]:
        """Ask for a margin in time."""
        return {self.axis: CYCLES.margin}

    def for_new_data(self, data: Data) -> None:
        """Leave it out of a model, since new data may be too short to show its season."""

    def predict(self, piece: Piece) -> Array:
        """Fit harmonics to each column, and fill the rest by a line and by the stationary model."""
        values, known = (as_rows(each, self.axis) for each in (piece.values, piece.known))
        seasons = np.transpose([season_of(*each) for each in zip(values.T, known.T, strict=True)])
        lines = fill = interpolated(values - seasons, known)
        if seasons.any():
            # The stationary model joins the end to the start, where a trend would make a cliff.
            trend = np.linspace(lines[0], lines[-1], len(lines))
            rest = (lines - trend).astype(values.dtype)
            series = Series.fit(rest, known, self.rounds, piece.rng)
            fill = trend + series.fill(rest, known, CYCLES.padding).mean(axis=0)
        return as_blocks([seasons + lines, seasons + fill], piece.values, self.axis)


def season_of(values: Array, known: Array) -> Array:
    """Return the season by harmonic regression, or zeros if Schwarz's criterion rejects it.

    It is fitted to the changes between observations, which a wandering level does not swamp.
    """
    count, steps = len(values), np.flatnonzero(known)
    if len(steps) < _FEWEST_STEPS / 2:
        return np.zeros(count)
    roots = np.sqrt(np.diff(steps))
    changes = np.diff(values[steps]) / roots
    whole = np.diff(np.interp(np.arange(count), steps, values[steps]))
    power = np.abs(np.fft.rfft(whole - whole.mean(), 4 * count))
    peak = (4 * _FEWEST_PERIODS + power[4 * _FEWEST_PERIODS :].argmax()) / (4 * count)

    def fitted(frequency: float) -> tuple[float, float, Array]:
        design = np.c_[np.diff(_waves(frequency, steps), axis=0) / roots[:, None], roots]
        gram = design.T @ design
        weights = np.linalg.solve(gram + 1e-4 * gram[0, 0] * np.eye(len(gram)), design.T @ changes)
        misfit = np.mean((changes - design @ weights) ** 2)
        return _criterion(misfit, len(gram) + 2, len(changes)), frequency, weights[:-1]

    # The strongest line may be a harmonic of the season.
    frequencies = ((peak + each / count) / n for n in (1, 2, 3) for each in _OFFSETS)
    best = min(map(fitted, frequencies), key=lambda each: each[0])
    is_real = best[0] < _criterion(changes.var(), 1, len(changes))
    return _waves(best[1], np.arange(count)) @ best[2] * is_real


def _waves(frequency: float, steps: Array) -> Array:
    phases = np.outer(steps, math.tau * frequency * np.arange(1, _HARMONICS + 1))
    phases = phases[:, : max(1, int(0.5 / frequency))]
    return np.c_[np.cos(phases), np.sin(phases)]


def _criterion(misfit: float, parameters: int, count: int) -> float:
    return count * math.log(misfit + 1e-300) + parameters * math.log(count)
