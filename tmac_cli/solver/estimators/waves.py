"""Sums of waves, such as seismic traces and k-space: the matrix of all their windows has low rank.

That block Hankel matrix is the basis of MSSA and DRR in seismology, and of SAKE and LORAKS in MRI.
Each step filters the windows by their own principal components, averages them back, and restores
the observations. Where whole traces are missing, each frequency along them is completed on its own.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tmac_cli.core.sources import Array, Shape, along, resized
from tmac_cli.solver.estimators.estimator import Data, Estimator, Judge, Piece

# The entries of a window, and its longest side.
_WINDOW, _LONGEST_SIDE = 256, 8
# A longer axis along which gaps are whole is a trace. A shorter one holds channels, such as coils.
_MOST_CHANNELS = 32
_STEPS, _STEPS_FOR_A_FREQUENCY = 80, 14
_MOMENTUM = 0.85
# The last ridge, in units of the noise. Lower keeps weaker waves, and more noise.
_RIDGE = 1.0
# The first ridge as a share of the strongest component, and the least as a share of the first.
_FIRST, _LEAST_RIDGE = 0.02, 0.01
# The share of the steps in which it falls.
_FALL = 0.8
# A component that would get less is noise, and leaving it out saves most of the time.
_LEAST_GAIN = 0.3
# A frequency with less than this many times the power of the noise holds nothing else.
_SIGNAL = 1.04
# The first look is at the strongest few frequencies, and must gain this share of what they hold.
_LOOK_FREQUENCIES, _PROMISE = 2, 0.01


@dataclass(frozen=True)
class Waves(Estimator):
    name = "waves"
    stored_as = "rounds window trace_axis most_frequencies"

    window: Shape
    trace_axis: int | None
    most_frequencies: int | None = None
    """For a first look. The others keep the fill so far."""

    @classmethod
    def applies(cls, data: Data) -> bool:
        """Accept lost traces or complex data, if a window fits them."""
        return cls._for(data) is not None

    @classmethod
    def choose(cls, data: Data, judge: Judge) -> Self | None:
        """Try a short run, and keep the estimator only if that cuts the held-out error."""
        chosen = cls._for(data)
        assert chosen
        if chosen.trace_axis is None:
            look = replace(chosen, rounds=chosen.rounds // 4)
        else:
            look = replace(chosen, most_frequencies=_LOOK_FREQUENCIES)
        return chosen if judge.gain(look) > _PROMISE else None

    @classmethod
    def _for(cls, data: Data) -> Self | None:
        """Real data with scattered gaps is left to the patches, which find its waves too."""
        shape, whole = data.shape, data.whole_along
        long = [n for n in whole if shape[n] > _MOST_CHANNELS]
        trace = max(long, key=shape.__getitem__, default=None)
        channels = {n: shape[n] for n in whole if shape[n] <= _MOST_CHANNELS and trace is None}
        sides = [n for n, length in enumerate(shape) if length > 3 and n not in (trace, *channels)]
        is_series = data.schema.rows is not None and len(sides) < 2
        if not sides or is_series or (trace is None and not data.is_complex):
            return None
        side = (_WINDOW / math.prod(channels.values())) ** (1 / len(sides))
        side = max(2, min(int(side + 1e-9), _LONGEST_SIDE * (3 if len(sides) == 1 else 1)))
        lengths = channels | {n: min(side, (shape[n] + 1) // 2) for n in sides}
        window = tuple(lengths.get(n, 1) for n in range(len(shape)))
        return cls(_STEPS if trace is None else _STEPS_FOR_A_FREQUENCY, window, trace)

    def margins(self, shape: Shape) -> dict[int, int]:
        """Ask for a window's length. Windows need room to slide, so a short axis stays whole."""
        return {
            n: shape[n] if n == self.trace_axis or 4 * side >= shape[n] else side
            for n, side in enumerate(self.window)
        }

    def suits(self, shape: Shape) -> bool:
        """Ask that each axis be about twice as long as the window."""
        pairs = zip(self.window, shape, strict=True)
        return all(side == 1 or 2 * side <= length + 1 for side, length in pairs)

    def predict(self, piece: Piece) -> Array:
        """Complete the block Hankel matrix at low rank: of the piece, or of each frequency."""
        values, known, axis = piece.values, piece.known, self.trace_axis
        window = tuple(map(min, self.window, values.shape))
        start, steps = np.where(known, values, 0), self.rounds
        if axis is None:
            return completed(start, known, window, steps, 0.0, piece.rng)[None]
        is_real = not np.iscomplexobj(values)
        forward, back = (np.fft.rfft, np.fft.irfft) if is_real else (np.fft.fft, np.fft.ifft)
        seen = known.mean(axis, keepdims=True) > 0.5
        both = (values, np.where(seen, values, start))
        spectra, starts = (np.moveaxis(forward(each, axis=axis), axis, 0) for each in both)
        seen = seen.squeeze(axis)
        if seen.all() or not seen.any():
            return values[None]
        powers = np.mean(np.abs(spectra[:, seen]) ** 2, axis=1)
        # A wavelet spans several frequencies, so their mean shows a weak one better.
        powers = np.convolve(np.pad(powers, 1, "edge"), np.ones(3) / 3, "valid")
        noise, window = float(np.quantile(powers, 0.25)), window[:axis] + window[axis + 1 :]
        for number in np.argsort(-powers)[: self.most_frequencies]:
            own = starts[number] * (seen | (is_signal := powers[number] > _SIGNAL * noise))
            if is_signal:
                own = completed(own, seen, window, steps, noise, piece.rng)
            spectra[number] = own
        traces = back(np.moveaxis(spectra, 0, axis), values.shape[axis], axis)
        return traces.astype(values.dtype)[None]


def completed(
    start: Array, known: Array, window: Shape, steps: int, noise: float, rng: np.random.Generator
) -> Array:
    """Take steps under a ridge that falls from the strongest wave to the noise."""
    values = last = start
    cover = _overlap_added(np.ones_like(_windows(start.real, window)), window, start.shape)
    basis = np.zeros((math.prod(window), 0), start.dtype)
    for step in range(steps):
        windows = _windows(values + _MOMENTUM * (values - last), window)
        powers, basis = _components(windows, basis, rng)
        top = max(_FIRST * float(powers[-1]), _RIDGE * noise) + 1e-30
        progress = min(1, (step + 1) / (_FALL * steps))
        ridge = top * min(1, _RIDGE * noise / top + _LEAST_RIDGE) ** progress
        gains = 1 - 1 / (1 + (powers / ridge) ** 2)
        basis, gains = basis[:, gains > _LEAST_GAIN], gains[gains > _LEAST_GAIN]
        filtered = np.linalg.multi_dot([basis * gains, basis.conj().T, windows])
        last = values
        values = np.where(known, start, _overlap_added(filtered, window, start.shape) / cover)
    return values


def _components(windows: Array, basis: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """The leading principal components, after their rising powers. `basis` has the last step's."""
    (size, count), width = windows.shape, max(8, 2 * basis.shape[1])
    if 4 * width > size:
        return np.linalg.eigh(windows @ windows.conj().T / count)
    # Components change little in a step, so subspace iteration follows them.
    span = np.c_[basis, rng.standard_normal((size, width - basis.shape[1]), np.float32)]
    for _ in range(1 if basis.size else 3):
        span = np.linalg.qr(windows @ (span.conj().T @ windows).conj().T)[0]
    scores = span.conj().T @ windows
    powers, axes = np.linalg.eigh(scores @ scores.conj().T / count)
    return powers, span @ axes


def _windows(values: Array, window: Shape) -> Array:
    """The entries of a window × its positions."""
    positions = tuple(length - side + 1 for length, side in zip(values.shape, window, strict=True))
    view = np.lib.stride_tricks.sliding_window_view(values, positions)
    return view.reshape(math.prod(window), -1)


def _overlap_added(windows: Array, window: Shape, shape: Shape) -> Array:
    """The adjoint of `_windows`, one axis at a time."""
    values = windows.reshape(*window, *(np.subtract(shape, window) + 1))
    for length in shape:
        axis = len(shape) - 1  # the first axis of the positions that is not yet whole
        total = np.zeros(resized(values.shape[1:], axis, length), values.dtype)
        for offset, part in enumerate(values):
            total[along(axis, offset, offset + part.shape[axis])] += part
        values = total
    return values
