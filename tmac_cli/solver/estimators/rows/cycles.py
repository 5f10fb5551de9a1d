"""Cycles: fills a series from its own daily or weekly shape and from the other columns at once.

It fits a stationary Gaussian model by stochastic EM, and proposes the conditional mean. It needs no
period.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tmac_cli.core.sources import Array, Shape
from tmac_cli.solver.estimators.estimator import Data, Estimator, Judge, Piece
from tmac_cli.solver.estimators.rows.stationary import NARROW_BANDWIDTH, WIDE_BANDWIDTH, Spectrum
from tmac_cli.solver.estimators.rows.table import as_blocks, as_rows, interpolated, moments


@dataclass(frozen=True)
class CycleSettings:
    rounds: int = 6
    """Of EM. Time grows in proportion."""
    padding: float = 0.03
    """The share of steps added as gaps, so that the end does not join the start."""
    accuracy: float = 0.03
    """The gaps are solved to this share of their standard error."""
    margin: int = 256
    """Steps that a block sees on each side. A longer gap at its edge is filled from one side."""
    skew: float = 1.0
    """If a third of the columns are this skewed, their roots are tried too, at twice the cost."""
    saved_steps: int = 2**15
    """A saved model learns from the last so many."""
    most_columns: int = 64
    """More are solved in groups of neighbours, since the coherence costs their square."""


CYCLES = CycleSettings()
_FEWEST_STEPS = 16
_NO_POWER = 1e-4  # a column that varies has about 1


@dataclass(frozen=True)
class Cycles(Estimator):
    name = "cycles"
    stored_as = "rounds axis saved"

    axis: int
    saved: "list[Series] | None" = None
    """For each group of columns, in a saved model. New data may be too short to learn from."""

    @classmethod
    def applies(cls, data: Data) -> bool:
        """Accept a series that is long enough to have a spectrum."""
        return data.schema.is_series and data.shape[data.schema.rows or 0] >= _FEWEST_STEPS

    @classmethod
    def choose(cls, data: Data, judge: Judge) -> Self | None:
        """Take the fixed number of rounds. There is nothing to tune."""
        assert data.schema.rows is not None
        return cls(CYCLES.rounds, data.schema.rows)

    def margins(self, shape: Shape) -> dict[int, int]:
        """Ask for a margin in time."""
        return {self.axis: CYCLES.margin}

    def for_new_data(self, data: Data) -> Self:
        """Fit the spectrum to the latest steps, and keep it."""
        whole = data.whole()
        rows = as_rows(whole.values, self.axis)[-CYCLES.saved_steps :]
        seen = as_rows(whole.known, self.axis)[-CYCLES.saved_steps :]
        rng = np.random.default_rng(0)
        groups = column_groups(rows.shape[1])
        fits = [Series.fit(rows[:, own], seen[:, own], self.rounds, rng) for own in groups]
        return replace(self, saved=fits)

    def predict(self, piece: Piece) -> Array:
        """Return conditional means of the stationary model, one group of columns at a time."""
        values, known = (as_rows(each, self.axis) for each in (piece.values, piece.known))
        rounds = self.rounds
        filled = np.array([values] * 3)
        for number, group in enumerate(column_groups(values.shape[1])):
            own, seen = values[:, group], known[:, group]
            if seen.all():
                continue
            if self.saved:  # the ends of a short series must lie well apart
                fills = self.saved[number].fill(own, seen, min(3, 500 / len(own)))
            else:
                fills = _fill(own, seen, rounds, piece.rng)
            third = None if self.saved else _by_roots(own, seen, rounds, piece.rng)
            filled[:, :, group] = [*fills, fills.mean(axis=0) if third is None else third]
        return as_blocks(list(filled), piece.values, self.axis)


def _by_roots(values: Array, known: Array, rounds: int, rng: np.random.Generator) -> Array | None:
    """Skewed quantities, such as a pollutant, vary less evenly than their square roots do."""
    means, spreads = moments(values, known)
    cubes = ((values - means) / spreads * known) ** 3
    is_skewed = cubes.sum(axis=0) > CYCLES.skew * known.sum(axis=0)
    if is_skewed.mean() <= 1 / 3:
        return None
    floors = np.where(known, values, np.inf).min(axis=0, initial=values.max())
    roots = np.where(is_skewed, np.sqrt(np.maximum(values - floors, 0)), values)
    roots = _fill(roots, known, rounds, rng).mean(axis=0)
    return np.where(is_skewed, np.maximum(roots, 0) ** 2 + floors, roots)


@dataclass(frozen=True)
class Series:
    """The model of a group of columns."""

    stored_as = "means spreads spectra"

    means: Array
    spreads: Array
    spectra: list[Spectrum]

    @classmethod
    def fit(cls, values: Array, known: Array, rounds: int, rng: np.random.Generator) -> Self:
        """Estimate the spectrum by stochastic EM."""
        means, spreads = moments(values, known)
        standard = ((values - means) / spreads).astype(values.dtype)
        series, is_gap = _padded(standard, known, CYCLES.padding)
        samples = [series]
        for _ in range(rounds):
            # The mean is smoother than the truth, so the next spectrum is from a conditional draw.
            spectrum = Spectrum.estimate(samples[-2:] if len(samples) > 2 else samples[-1:])
            draw = spectrum.draw(series.shape[1], rng)
            start = series - np.where(is_gap, _bridge(draw, is_gap), draw)
            samples.append(draw + spectrum.conditional_mean(start, is_gap, 3 * CYCLES.accuracy))
        last, ways = samples[-max(1, rounds // 2) :], (NARROW_BANDWIDTH, WIDE_BANDWIDTH)
        return cls(means, spreads, [Spectrum.estimate(last, way) for way in ways])

    def fill(self, values: Array, known: Array, padding: float) -> Array:
        """Return the conditional mean under each spectrum, as spectra × steps × columns."""
        standard = ((values - self.means) / self.spreads).astype(values.dtype)
        # Any change in a column that the model knows as constant would look like a huge signal.
        standard[:, self.spectra[0].power.mean(axis=1) < _NO_POWER] = 0
        series, is_gap = _padded(standard, known, padding)
        fills = []
        for spectrum in self.spectra:
            if spectrum.power.shape[1] != series.shape[1] // 2 + 1:
                spectrum = spectrum.resampled(series.shape[1])
            series = spectrum.conditional_mean(series, is_gap, CYCLES.accuracy)
            fills.append(series[:, : len(values)].T * self.spreads + self.means)
        return np.array(fills)

    def simulated_errors(self, known: Array, rng: np.random.Generator) -> Array:
        """Draw a series from the model, and return its fill's errors, as steps × columns."""
        is_gap, spectrum = _padded(np.zeros(known.shape), known, CYCLES.padding)[1], self.spectra[0]
        draw = spectrum.draw(is_gap.shape[1], rng)
        start = np.where(is_gap, _bridge(draw, is_gap), draw)
        fill = spectrum.conditional_mean(start, is_gap, CYCLES.accuracy)
        return (draw - fill)[:, : len(known)].T * self.spreads


def _fill(values: Array, known: Array, rounds: int, rng: np.random.Generator) -> Array:
    return Series.fit(values, known, rounds, rng).fill(values, known, CYCLES.padding)


def column_groups(count: int) -> list[Array]:
    """Split the columns into groups that are small enough to model jointly."""
    return np.array_split(np.arange(count), -(-count // CYCLES.most_columns))


def _bridge(series: Array, is_gap: Array) -> Array:
    return interpolated(series.T, ~is_gap.T).T


def _padded(values: Array, known: Array, padding: float) -> tuple[Array, Array]:
    """Columns × steps, of a length at which the FFT is quick; and which of them are gaps."""
    least = len(values) * (1 + padding) + 8
    odd_parts = (1, 3, 5, 9, 15, 25, 27, 45)
    steps = min(odd * 2 ** max(1, int(np.ceil(np.log2(least / odd)))) for odd in odd_parts)
    closing = np.linspace(values[-1], values[0], steps - len(values) + 2, dtype=values.dtype)[1:-1]
    is_gap = np.pad(~known.T, ((0, 0), (0, len(closing))), constant_values=True)
    return np.ascontiguousarray(np.concatenate([values, closing]).T), is_gap
