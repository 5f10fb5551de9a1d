"""The main effects of a network of stations, which are taken out before it is kriged."""

import numpy as np

from tmac_cli.core.sources import Array, on_axis
from tmac_cli.solver.estimators.estimator import Data, Piece
from tmac_cli.solver.estimators.rows.table import sampled_rows

_SAMPLED_ENTRIES = 2**21
_SWEEPS = 10


def station_means(data: Data, axis: int) -> Array:
    """Return the means, shaped to broadcast, with NaN for a station that was never observed.

    They are backfitted beside each time's mean, so that no season biases a short record.
    """
    others = [n for n in range(len(data.shape)) if n != axis]
    rows = max(others, key=data.shape.__getitem__)
    count = max(_SAMPLED_ENTRIES * data.shape[rows] // data.size, 1)

    def by_station(sampled: Array) -> Array:
        tensor = sampled.reshape(-1, *np.delete(data.shape, rows))
        return np.moveaxis(tensor, axis + (axis < rows), 0).reshape(data.shape[axis], -1)

    values, known = map(by_station, sampled_rows(data, count, rows))
    means = np.zeros((len(values), 1))
    for _ in range(_SWEEPS):
        times = _mean(values - means, known, 0)
        means = _mean(values - times, known, 1)
    return on_axis(np.where(known.any(axis=1), means[:, 0], np.nan), axis, len(data.shape))


def main_effects(piece: Piece, means: Array) -> Array:
    """Return each station's mean plus, at each time, the mean of all their departures."""
    axis, departures = int(np.argmax(means.shape)), piece.values - means
    observed = _mean(departures, piece.known, axis)
    is_observed = piece.known.any(axis, keepdims=True)
    return means + np.where(is_observed, observed, departures.mean(axis, keepdims=True))


def _mean(values: Array, known: Array, axis: int) -> Array:
    counts = known.sum(axis, keepdims=True)
    return (values * known).sum(axis, keepdims=True) / np.maximum(counts, 1)
