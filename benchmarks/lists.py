"""Lists of entries: how the cost grows, and the error beside the tools made for them."""

import math
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse import coo_array

from benchmarks import baselines
from benchmarks.measure import header, row, run_tmac
from tmac_cli import complete
from tmac_cli.core.sources import Array

_RANK, _ASKED = 5, 5000
Predictor = Callable[[Array, Array, Array], Array]
"""From the known indices (entries × axes), their values and the asked indices."""


def run(folder: Path, ratings: Path | None = None) -> Iterator[str]:
    yield from _growth(folder)
    index, values = _random_entries(100, 20_000)
    yield "\nRank 5, 100×100×100, 20,000 entries. TensorLy is told the rank.\n"
    yield from _compare(index, values, _ASKED, {"tmac": _tmac, "TensorLy CP": _tensorly})
    if ratings:
        table = pd.read_csv(ratings).sample(frac=1, random_state=0)
        index = np.transpose([pd.factorize(table.iloc[:, n])[0] for n in (0, 1)])
        peers = {"tmac": _tmac, "myFM": _myfm, "Surprise SVD": _surprise}
        yield f"\n{len(table):,} ratings, a tenth of them hidden.\n"
        yield from _compare(index, table.iloc[:, 2].to_numpy(float), len(table) // 10, peers)


def _growth(folder: Path) -> Iterator[str]:
    yield header("grid", "entries", "relative error", "seconds", "of which solving", "peak MiB")
    with tempfile.TemporaryDirectory(dir=folder) as own:
        known, asked = Path(own, "in.tns"), Path(own, "at.tns")
        for side, count in ((1000, 250_000), (1000, 2_500_000), (4000, 2_500_000)):
            index, values = _random_entries(side, count)
            lines = pd.DataFrame(index + 1).assign(value=values)
            for path, part in ((asked, lines[:_ASKED]), (known, lines[_ASKED:])):
                part.to_csv(path, sep=" ", header=False, index=False)
            cost, log = run_tmac(known, f"--at {asked}")
            miss = np.loadtxt(known.with_stem("out"))[:, -1] - values[:_ASKED]
            figures = (miss.std() / values.std(), cost.seconds, log["result"]["seconds"])
            yield row(f"{side}³", f"{count:,}", *figures, round(cost.peak_bytes / 2**20))


def _random_entries(side: int, count: int) -> tuple[Array, Array]:
    rng, shape = np.random.default_rng(0), (side,) * 3
    index = np.unravel_index(rng.choice(math.prod(shape), count + _ASKED, replace=False), shape)
    rows = [rng.standard_normal((side, _RANK))[at] for at in index]
    return np.transpose(index), np.prod(rows, axis=0).sum(axis=1) / math.sqrt(_RANK)


def _compare(index: Array, values: Array, asked: int, peers: dict[str, Predictor]) -> Iterator[str]:
    """The first so many entries are asked for."""
    yield header("method", "RMSE", "seconds")
    for name, predict in peers.items():
        started = time.perf_counter()
        miss = predict(index[asked:], values[asked:], index[:asked]) - values[:asked]
        yield row(name, f"{np.sqrt(np.mean(miss**2)):.4g}", time.perf_counter() - started)


def _shape(*indices: Array) -> tuple[int, ...]:
    return tuple((np.concatenate(indices).max(axis=0) + 1).tolist())


def _tmac(index: Array, values: Array, asked: Array) -> Array:
    return complete(coo_array((values, tuple(index.T)), _shape(index, asked)), at=asked).tensor


def _tensorly(index: Array, values: Array, asked: Array) -> Array:
    gappy = np.full(_shape(index, asked), np.nan)
    gappy[tuple(index.T)] = values
    return baselines.cp(gappy, _RANK)[tuple(asked.T)]


def _myfm(index: Array, values: Array, asked: Array) -> Array:
    from myfm import MyFMRegressor
    from sklearn.preprocessing import OneHotEncoder

    encoder = OneHotEncoder(handle_unknown="ignore").fit(index)
    sizes = [len(each) for each in encoder.categories_]
    model = MyFMRegressor(rank=10)
    model.fit(encoder.transform(index), values, n_iter=200, n_kept_samples=190, group_shapes=sizes)
    return model.predict(encoder.transform(asked))


def _surprise(index: Array, values: Array, asked: Array) -> Array:
    from surprise import SVD, Dataset, Reader

    scale = Reader(rating_scale=(values.min(), values.max()))
    known = Dataset.load_from_df(pd.DataFrame(index).assign(value=values), scale)
    model = SVD(random_state=0).fit(known.build_full_trainset())
    return np.array([model.predict(*pair).est for pair in asked.tolist()])
