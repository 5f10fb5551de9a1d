"""A period along the longest axis: from the values, or else from the dates."""

import numpy as np

from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import Array

_LARGEST_TENSOR = 2**24
_SHORTEST_PERIOD, _FEWEST_PERIODS = 4, 4
_MOST_FIBRES = 64
# A peak of the autocorrelation counts if it stands this far above the trough before it.
_LEAST_RISE = 0.3
# A multiple of the period may peak a little higher by chance.
_NEARLY = 0.85


def find_period(problem: Problem) -> dict[str, int | str] | None:
    axis = int(np.argmax(problem.shape))
    longest = problem.shape[axis] // _FEWEST_PERIODS
    if problem.axes[axis].uneven_steps() is not None or longest < _SHORTEST_PERIOD:
        return None
    is_series = axis == problem.schema.rows or problem.axes[axis].labels is not None
    is_searched = is_series and problem.data.size <= _LARGEST_TENSOR
    period = _from_dates(problem.axes[axis].coordinates)
    if is_searched and (found := _from_values(problem, axis, longest)):
        # Few periods give the peak only roughly, and the calendar then knows better.
        period = period if abs(found - period) <= period / 8 else found
        return {"axis": axis, "period": period, "found_in": "values"}
    return {"axis": axis, "period": period, "found_in": "dates"} if 1 < period <= longest else None


def _from_dates(dates: Array | None) -> int:
    """A day, or for daily data a week, or for monthly data a year; 0 if there is none."""
    if dates is None or dates.dtype.kind != "M":
        return 0
    days = abs(float(np.median(np.diff(dates) / np.timedelta64(1, "D"))))
    if 0 < days < 1:
        return round(1 / days) if abs(1 / days - round(1 / days)) < 1e-6 else 0
    return 7 if days == 1 else 12 if 28 <= days <= 31 else 0


def _from_values(problem: Problem, axis: int, longest: int) -> int:
    along = problem.data.axis or 0
    parts = problem.read(along, 0, problem.shape[along])
    values, observed = (np.moveaxis(p, axis, -1).reshape(-1, problem.shape[axis]) for p in parts)
    chosen = np.argsort(-observed.sum(axis=1), kind="stable")[:_MOST_FIBRES]
    values, observed = np.where(observed, values.real, np.nan)[chosen], observed[chosen]
    # By ranks, so that neither units nor outliers weigh in.
    counts = np.maximum(observed.sum(axis=1, keepdims=True), 1)
    ranks = values.argsort(axis=1).argsort(axis=1) / counts
    varies = (np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1))[:, None]
    products = _lagged_sums((ranks - 0.5) * observed * varies, longest + 2)
    pairs = _lagged_sums(observed, longest + 2)
    if not products[0] > 0:
        return 0
    correlation = products / np.maximum(pairs, 1) / (products[0] / pairs[0])
    middle = correlation[1:-1]
    rises = middle - np.minimum.accumulate(middle)
    is_peak = (middle > correlation[:-2]) & (middle >= correlation[2:]) & (rises > _LEAST_RISE)
    is_peak[: _SHORTEST_PERIOD - 1] = False
    if not (is_peak := is_peak & (middle > _LEAST_RISE)).any():
        return 0
    return int(np.argmax(is_peak & (middle >= _NEARLY * middle[is_peak].max()))) + 1


def _lagged_sums(fibres: Array, lags: int) -> Array:
    """The sum over all fibres of x[i] · x[i + lag]."""
    size = 2 ** int(np.ceil(np.log2(fibres.shape[1] + lags)))
    return np.fft.irfft((np.abs(np.fft.rfft(fibres, size)) ** 2).sum(axis=0), size)[:lags]
