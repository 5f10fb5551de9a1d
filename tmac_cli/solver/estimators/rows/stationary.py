"""A stationary Gaussian model of several series, in the frequency domain (Whittle's approximation).

The spectral density at frequency f is S = P½ C P½. P is diagonal and has each series' power, and C
is their coherence, which is constant within a band of frequencies. Series are columns × steps, and
their last step is taken to be followed by their first.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tmac_cli.core.sources import Array


@dataclass(frozen=True)
class SpectrumSettings:
    bandwidth: float = 0.8
    """Each column's power is smoothed over this share of the frequency. Less keeps its noise."""
    fine_bandwidth: float = 0.015
    """And the finer shape that all columns share, over this. More blurs the cycles."""
    line: float = 2.5
    """Shared power this many times its background is a cycle, and is kept sharp."""
    bins_per_column: int = 6
    """In a band of the coherence. Fewer follow its changes with the frequency, and its noise."""
    shrinkage: float = 0.05
    """Of each band's coherence toward that of all bands."""
    order: int = 3
    """Of the autoregression that preconditions the solver. It sets the time, not the answer."""


SPECTRUM = SpectrumSettings()
NARROW_BANDWIDTH = SpectrumSettings(bandwidth=0.4, bins_per_column=12)
WIDE_BANDWIDTH = SpectrumSettings(bandwidth=1.2, shrinkage=0.5)
"""The last spectrum is estimated in both of these ways, and held-out cells weigh them."""
_MOST_ITERATIONS = 60


@dataclass(frozen=True)
class Spectrum:
    stored_as = "power coherence"

    power: Array
    """Columns × frequencies, from 0 to a half cycle a step."""
    coherence: Array
    """Bands × columns × columns. The bands are equally wide."""

    @classmethod
    def estimate(cls, samples: list[Array], settings: SpectrumSettings = SPECTRUM) -> Self:
        """Estimate it from one or more versions of the whole series."""
        waves = np.fft.rfft(samples, norm="ortho")
        periodogram = np.mean(np.abs(waves) ** 2, axis=0, dtype=float)
        count, bins = periodogram.shape
        background = _smoothed(periodogram, settings.bandwidth / 2, 4)
        shared = np.mean(periodogram / (background + 1e-30), axis=0, keepdims=True)
        # The square root halves the weight of a shape that is partly chance.
        fine = np.sqrt(_smoothed(shared, settings.fine_bandwidth / 2, 2))
        # In few columns, chance alone makes higher peaks.
        line = max(settings.line, 1 + 5 / count**0.75)
        power = background * np.where(shared > line, shared, fine)
        power = (power + 1e-7 * power.mean(axis=1, keepdims=True) + 1e-12).astype(waves.real.dtype)
        bands = max(1, bins // max(settings.bins_per_column * count, 24))
        whitened = np.concatenate([_in_bands(each / np.sqrt(power), bands) for each in waves], 2)
        own = whitened @ whitened.conj().swapaxes(1, 2) / (len(waves) * bins / bands)
        padded = np.pad(own, ((1, 1), (0, 0), (0, 0)), "edge")
        own = (padded[:-2] + own + padded[2:]) / 3
        coherence = own + settings.shrinkage * (own.real.mean(axis=0) - own)
        # The fewer the bins for each column, the more of the coherence is chance.
        diagonal = np.einsum("bii->bi", coherence)
        diagonal += (1e-4 + min(1.0, (count / bins) ** 2)) * diagonal + 1e-6
        return cls(power, coherence.astype(waves.dtype))

    def resampled(self, steps: int) -> Self:
        """Return it for series of another length.

        Each new bin has the mean power that it covers.
        """
        counts = (self.power.shape[1], steps // 2 + 1)
        old, new = (np.clip(np.arange(n + 1) - 0.5, 0, n - 1) / (n - 1) for n in counts)
        # Added up from the weak end, as in `_smoothed`.
        totals = np.pad(np.cumsum(self.power[:, ::-1] * np.diff(old), axis=1), ((0, 0), (1, 0)))
        power = (np.diff([np.interp(new, old, each) for each in totals]) / np.diff(new))[:, ::-1]
        bands = np.array_split(self.coherence, min(len(self.coherence), max(1, steps // 8)))
        return type(self)(power, np.array([each.mean(axis=0) for each in bands]))

    def draw(self, steps: int, rng: np.random.Generator) -> Array:
        """Simulate a series that has this spectrum."""
        noise = np.fft.rfft(rng.standard_normal((len(self.power), steps), self.power.dtype))
        waves = np.sqrt(self.power) * _mixed(np.linalg.cholesky(self.coherence), noise)
        return np.fft.irfft(waves, steps)

    def conditional_mean(self, series: Array, is_gap: Array, accuracy: float) -> Array:
        """Minimise zᵀS⁻¹z over the gaps, by conjugate gradients from what they hold."""
        from scipy.linalg import cho_solve_banded

        scale, inverse = 1 / np.sqrt(self.power), np.linalg.inv(self.coherence)
        gaps, work = np.flatnonzero(is_gap), np.zeros_like(series)

        def precision(values: Array) -> Array:
            waves = scale * _mixed(inverse, scale * np.fft.rfft(values, norm="ortho"))
            return np.fft.irfft(waves, series.shape[1], norm="ortho").take(gaps).astype(float)

        factor = self._preconditioner(inverse, gaps, series.shape[1])
        result, residual = series.take(gaps).astype(float), -precision(series)
        direction, last = np.zeros_like(result), np.inf
        for _ in range(_MOST_ITERATIONS):
            correction = cho_solve_banded((factor, True), residual, check_finite=False)
            # This is about the squared distance from the answer, in units of the fills' own error.
            if not (size := float(residual @ correction)) > accuracy**2 * len(gaps):
                break
            direction, last = correction + size / last * direction, size
            work.put(gaps, direction)
            pushed = precision(work)
            step = size / (direction @ pushed)
            result += step * direction
            residual -= step * pushed
        filled = series.copy()
        filled.put(gaps, result)
        return filled

    def _preconditioner(self, inverse: Array, gaps: Array, steps: int) -> Array:
        """The banded Cholesky factor, on the gaps, of an autoregression for each column."""
        from scipy.linalg import cholesky_banded

        order, bins = min(SPECTRUM.order, steps // 2), self.power.shape[1]
        own = np.einsum("bii->ib", inverse).real.repeat(-(-bins // len(inverse)), axis=1)[:, :bins]
        lags = np.fft.irfft(self.power.astype(float) / own, steps)[:, : order + 1]
        offsets = np.arange(order + 1)
        taps = np.linalg.inv(lags[:, np.abs(offsets[:, None] - offsets)])[:, 0]
        taps /= np.sqrt(taps[:, :1])
        bands = [(taps[:, k:] * taps[:, : order + 1 - k]).sum(axis=1) for k in offsets]
        by_lag, columns = np.column_stack([*bands, np.zeros(len(taps))]), gaps // steps
        places, banded = gaps + columns * order, np.zeros((order + 1, len(gaps)))
        for k in offsets[: len(gaps)]:
            lag = np.minimum(places[k:] - places[: len(gaps) - k], order + 1)
            banded[k, : len(gaps) - k] = by_lag[columns[k:], lag]
        banded[0] *= 1 + 1e-9
        return cholesky_banded(banded, lower=True, check_finite=False)


def _smoothed(periodogram: Array, share: float, least: int) -> Array:
    """The mean over a window that widens with the frequency."""
    bins = np.arange(periodogram.shape[1])
    reach = np.maximum(least, (share * bins).astype(int))
    starts, stops = np.maximum(bins - reach, 0), np.minimum(bins + reach + 1, len(bins))
    # Added up from the weak end, so that strong low frequencies do not swamp it by rounding.
    totals = np.pad(np.cumsum(periodogram[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))
    return (totals[:, starts] - totals[:, stops]) / (stops - starts)


def _in_bands(waves: Array, bands: int) -> Array:
    """Bands × columns × bins, with zeros after the last bin."""
    padded = np.pad(waves, ((0, 0), (0, -waves.shape[1] % bands)))
    return padded.reshape(len(waves), bands, -1).swapaxes(0, 1)


def _mixed(matrices: Array, waves: Array) -> Array:
    """Each band's matrix times its bins."""
    mixed = matrices @ _in_bands(waves, len(matrices))
    return mixed.swapaxes(0, 1).reshape(len(waves), -1)[:, : waves.shape[1]]
