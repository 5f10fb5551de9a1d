"""Multiple imputation: is a slope that is pooled by Rubin's rules unbiased, and covered?"""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks import baselines
from benchmarks.measure import header, row
from tmac_cli import complete

_SLOPE, _ROWS, _DRAWS, _STUDIES = 0.5, 300, 10, 60
METHODS = {
    "tmac, one fill": lambda table: [complete(table).labelled],
    "tmac, ten draws": lambda table: complete(table, draws=_DRAWS).draws,
    "`IterativeImputer`, ten draws": lambda table: [
        baselines.iterative(table.to_numpy(), sample_posterior=True, random_state=seed)
        for seed in range(_DRAWS)
    ],
}


def run(_: Path) -> Iterator[str]:
    yield header("method", "bias of the slope", "covered", "width of the interval", "seconds")
    studies = [_study(np.random.default_rng(seed)) for seed in range(_STUDIES)]
    for name, draw in METHODS.items():
        started = time.perf_counter()
        slopes, reaches = np.transpose([_pooled(draw(each)) for each in studies])
        seconds, misses = (time.perf_counter() - started) / _STUDIES, slopes - _SLOPE
        shares = f"{misses.mean() / _SLOPE:+.0%}", f"{np.mean(np.abs(misses) < reaches):.0%}"
        yield row(name, *shares, 2 * reaches.mean(), seconds)


def _study(rng: np.random.Generator) -> pd.DataFrame:
    """x is missing at random: more often where y is high."""
    x, z, noise = rng.standard_normal((3, _ROWS))
    y = _SLOPE * x + 0.5 * z + 0.7 * noise
    is_missing = rng.random(_ROWS) < 1 / (1 + np.exp(0.5 - y))
    return pd.DataFrame({"x": np.where(is_missing, np.nan, x), "y": y, "z": z})


def _pooled(tables: list) -> tuple[float, float]:
    """The slope of y on x, and half the width of its 95% interval."""
    fits = [stats.linregress(*np.asarray(each).T[:2]) for each in tables]
    slopes, within = [each.slope for each in fits], np.mean([each.stderr**2 for each in fits])
    if (count := len(fits)) == 1:
        return slopes[0], stats.t.ppf(0.975, _ROWS - 2) * np.sqrt(within)
    between = (1 + 1 / count) * np.var(slopes, ddof=1)
    freedom = (count - 1) * (1 + within / between) ** 2
    return np.mean(slopes), stats.t.ppf(0.975, freedom) * np.sqrt(within + between)
