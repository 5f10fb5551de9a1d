"""Lost seismic traces, beside damped rank reduction."""

import time
from collections.abc import Iterator
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import numpy as np

from benchmarks.measure import header, row
from tmac_cli import complete
from tmac_cli.core.sources import Array

_SHAPE = (64, 8, 8, 8, 8)
# For each reflection: its time at the first trace, and its dip along each axis, in samples.
_EVENTS = [(12, 1.2, 0.6, -0.3, 0.4), (30, 0, 0, 0, 0), (52, -1, -0.5, 0.4, -0.8)]


def run(_: Path) -> Iterator[str]:
    yield header("noise", "method", "dB in the lost traces", "seconds")
    times, *places = np.indices(_SHAPE)
    lags = [times - first - np.tensordot(dips, places, 1) for first, *dips in _EVENTS]
    clean = sum((1 - lag**2 / 2) * np.exp(-(lag**2) / 4) for lag in lags)  # Ricker wavelets
    rng = np.random.default_rng(0)
    kept = np.broadcast_to(rng.random(_SHAPE[1:]) < 0.3, _SHAPE)
    for noise in (0.25, 0.1):
        data = kept * (clean + noise * rng.standard_normal(_SHAPE))
        for name, fill in (("tmac", lambda *both: complete(*both).tensor), ("pydrr", _drr)):
            started = time.perf_counter()
            miss = np.linalg.norm((fill(data, kept) - clean)[~kept]) / np.linalg.norm(clean[~kept])
            yield row(noise, name, -20 * np.log10(miss), time.perf_counter() - started)


def _drr(data: Array, kept: Array) -> Array:
    """It is told the number of reflections, and denoises as it goes."""
    vars(np).update(complex_=np.complex128, mat=np.asmatrix)  # names that NumPy 2 dropped
    from pydrr import drr5drecon

    weights = np.linspace(1, 0, 10)
    with redirect_stdout(StringIO()):
        return drr5drecon(data, 1.0 * kept, 0, 100, 0.004, len(_EVENTS), 3, 10, 1e-5, 1, weights)
