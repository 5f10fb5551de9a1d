"""Kriging: beside PyKrige on a network and a map, and scikit-learn on a designed experiment."""

import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import data
from benchmarks.measure import header, row, run_tmac
from tmac_cli import complete
from tmac_cli.core.sources import Array

Case = tuple[str, Array, Array, dict[str, Callable[[], Array]]]
"""Its name, the truth, the input, and each method."""


def run(_: Path) -> Iterator[str]:
    yield header("data", "method", "RMSE in the gaps", "seconds")
    for name, truth, gappy, methods in (*_networks(), _map(), _sweep()):
        for method, fill in methods.items():
            started = time.perf_counter()
            with warnings.catch_warnings(action="ignore"):
                misses = (fill() - truth)[np.isnan(gappy)]
            yield row(name, method, np.sqrt(np.mean(misses**2)), time.perf_counter() - started)


def large_network(folder: Path) -> Iterator[str]:
    """Time and memory as the series grows."""
    yield header("stations", "days", "seconds", "peak MiB", "weight of kriging")
    for days in (1250, 2500, 5000):
        truth, places = _network(2000, days)
        np.save(source := folder / "network.npy", data.with_outages(truth, 30).astype("f4"))
        places.to_csv(folder / "places.csv", index=False)
        cost, log = run_tmac(source, f"--coords {folder / 'places.csv'}")
        weight = sum(s["weight"] for s in log["result"]["stages"] if s["name"] == "kriging")
        yield row(2000, days, cost.seconds, round(cost.peak_bytes / 2**20), float(weight))


def _network(stations: int, days: int) -> tuple[Array, pd.DataFrame]:
    """Each station's mean, a season, and weather with an exponential covariance."""
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 1000, (stations, 2))
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(points[:, None] - points, axis=-1) / 250))
    weather = data.blobs((days + 1, stations), (1, 0)) @ root.T
    season = 8 * np.sin(np.arange(days)[:, None] / 58)
    truth = 2 * weather[0] + season + 3 * weather[1:] + rng.normal(0, 0.3, (days, stations))
    return truth, pd.DataFrame(points, columns=["x", "y"])


def _networks() -> Iterator[Case]:
    truth, places = _network(100, 365)
    unseen = data.without(truth, np.broadcast_to(np.arange(100) < 10, truth.shape))
    for name, gappy in (("outages", data.with_outages(truth, 30)), ("new stations", unseen)):
        methods = {
            "tmac": lambda gappy=gappy: complete(gappy, coords=places).tensor,
            "PyKrige, each day": lambda gappy=gappy: _by_day(gappy, places.to_numpy()),
        }
        yield f"100 stations × 365 days, {name}", truth, gappy, methods


def _by_day(gappy: Array, points: Array) -> Array:
    """The stations' means are kriged first, and then each day's departures from them."""
    means = np.zeros(gappy.shape[1])
    for _ in range(5):
        means = np.nanmean(gappy - np.nanmean(gappy - means, axis=1, keepdims=True), axis=0)
    means = _ordinary(means, points)
    return means + np.array([_ordinary(each, points) for each in gappy - means])


def _ordinary(values: Array, points: Array, nearest: int | None = None) -> Array:
    from pykrige import OrdinaryKriging

    known, filled = ~np.isnan(values), values.copy()
    if not known.all():
        model = OrdinaryKriging(*points[known].T, values[known], "exponential", weight=True)
        near = {"backend": "loop", "n_closest_points": nearest} if nearest else {}
        filled[~known] = model.execute("points", *points[~known].T, **near)[0]
    return filled


def _map() -> Case:
    truth = data.indian_pines()[:64, :64, 20]
    gappy = data.without(truth, data.blobs(truth.shape, 3) > 0.5)
    points = np.indices(truth.shape).reshape(2, -1).T * 1.0
    methods = {
        "tmac": lambda: complete(gappy).tensor,
        "PyKrige, 60 nearest": lambda: _ordinary(gappy.ravel(), points, 60).reshape(truth.shape),
    }
    return "a band of Indian Pines, 64 × 64, with holes", truth, gappy, methods


def _sweep() -> Case:
    """The flow through a borehole (Harper and Gupta, 1983), over five of its parameters."""
    ends = [(0.05, 0.15), (990, 1110), (700, 820), (1120, 1680), (9855, 12045)]
    radius, upper, lower, length, conductivity = np.ix_(*(np.linspace(*e, 7) for e in ends))
    logarithm = np.log(25_000 / radius)
    resistance = 1001 + 2 * length * 89_000 / (logarithm * radius**2 * conductivity)
    truth = 2 * np.pi * 89_000 * (upper - lower) / (logarithm * resistance)
    gappy = data.hide(truth, 200 / truth.size)
    methods = {"tmac": lambda: complete(gappy).tensor, "scikit-learn": lambda: _process(gappy)}
    return "200 runs on a grid of 7⁵", truth, gappy, methods


def _process(gappy: Array) -> Array:
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    points, known = np.indices(gappy.shape).reshape(gappy.ndim, -1).T, ~np.isnan(gappy.ravel())
    kernel = 1.0 * kernels.Matern([5.0] * gappy.ndim, nu=2.5) + kernels.WhiteKernel(1e-3, (1e-9, 1))
    model = GaussianProcessRegressor(kernel, normalize_y=True)
    return model.fit(points[known], gappy.ravel()[known]).predict(points).reshape(gappy.shape)
