"""Tensors with known answers, and arithmetic that shares no code with the package."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.schema import Schema
from tmac_cli.core.sources import InMemory
from tmac_cli.pipeline.job import Job
from tmac_cli.solver.base.blocks import whole_box
from tmac_cli.solver.estimators.estimator import Piece

ROOT = Path(__file__).parents[1]
SAMPLES = ROOT / "sample_data"
STORED = ROOT / "tests" / "stored"
# The flags behind the `clean` fixture: a run that is compared with it must use the same.
SHORT_RUN = ("--rank", 2, "--max-iter", 4)
TMAC = [sys.executable, "-m", "tmac_cli"]
# What `start_process` began. A fixture ends each one after its test.
STARTED = []


def unfold(tensor, mode):
    return np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)


def fold(matrix, mode, shape):
    moved = (shape[mode], *shape[:mode], *shape[mode + 1 :])
    return np.moveaxis(matrix.reshape(moved), 0, mode)


def low_rank(shape, rank, seed=0, is_complex=False):
    rng = np.random.default_rng(seed)

    def draw(size):
        real = rng.standard_normal(size)
        return real + 1j * rng.standard_normal(size) if is_complex else real

    ranks = np.broadcast_to(rank, len(shape))
    tensor = draw(tuple(ranks))
    for mode, length in enumerate(shape):
        factor = np.linalg.qr(draw((length, ranks[mode])))[0]
        tensor = np.moveaxis(np.tensordot(factor, tensor, (1, mode)), 0, mode)
    return np.ascontiguousarray(tensor / tensor.std())


def noisy(tensor, level, seed=5):
    return tensor + level * np.random.default_rng(seed).standard_normal(tensor.shape)


def smooth_field(shape, width=3.0, seed=0):
    """Blurred noise: smooth along every axis, and only roughly low-rank."""
    from scipy.ndimage import gaussian_filter

    field = gaussian_filter(np.random.default_rng(seed).standard_normal(shape), width)
    return field / field.std()


def waves(shape, noise=0.02):
    """Curved ripples over the first two axes: alike in small patches, and of high rank."""
    row, column, *rest = np.indices(shape)
    phase = np.hypot(row + 20, column + 10) + 0.004 * row * column
    return noisy(np.sin(phase + sum(rest, 0) / 2) + 0.5 * np.sin(2.1 * phase), noise)


def sample(shape, ratio, seed=1):
    return np.random.default_rng(seed).random(shape) < ratio


def relerr(result, truth, where=Ellipsis):
    return np.linalg.norm((result - truth)[where]) / np.linalg.norm(truth[where])


def read_json(path):
    def refuse(constant):
        raise ValueError(f"{constant} is not strict JSON")

    return json.loads(Path(path).read_text(), parse_constant=refuse)


def names(folder="."):
    return sorted(path.name for path in Path(folder).iterdir())


def contents():
    """Everything in the working folder: a file's bytes, and None for a folder."""
    return {path: path.read_bytes() if path.is_file() else None for path in Path().rglob("*")}


def run_process(*words, **options):
    return subprocess.run(
        [*TMAC, *map(str, words)], capture_output=True, text=True, timeout=120, **options
    )


def start_process(*words, **options):
    words = [*TMAC, *map(str, words)]
    STARTED.append(subprocess.Popen(words, stderr=subprocess.PIPE, text=True, **options))
    return STARTED[-1]


def wait_for_iteration(process, number):
    """Read a verbose run's messages up to that iteration."""
    seen = []
    for line in process.stderr:
        seen.append(line)
        if line.startswith(f"iteration {number}:"):
            return
    raise AssertionError("".join(seen))


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def weather(hours=480, seed=0):
    """An hourly table of three quantities in their own units, which share a daily cycle."""
    import pandas as pd

    rng, day = np.random.default_rng(seed), np.sin(2 * np.pi * np.arange(hours) / 24)
    front = smooth_field((hours,), 12, seed)
    columns = {
        "air": 12 + 5 * day + 3 * front + 0.1 * rng.standard_normal(hours),
        "humidity": 60 - 15 * day - 4 * front + 0.5 * rng.standard_normal(hours),
        "pressure": 1010 + 6 * front + 0.1 * rng.standard_normal(hours),
    }
    times = pd.date_range("2024-03-01", periods=hours, freq="h", name="time")
    return pd.DataFrame(columns, times).round(2)


def records(count=300, seed=0):
    """Rows on a curve, so that no straight line predicts one column from another."""
    import pandas as pd

    rng = np.random.default_rng(seed)
    t = rng.uniform(-2, 2, count)
    columns = {"dose": 50 + 10 * t, "mass": 1000 + 300 * t**2, "rate": np.sin(2 * t), "lag": t**3}
    table = pd.DataFrame(columns)
    return (table + 0.03 * table.std().to_numpy() * rng.standard_normal(table.shape)).round(3)


def with_gaps(table, share=0.15):
    return table.where(sample(table.shape, 1 - share))


def column_errors(filled, truth, gappy):
    """Each column's RMSE in its gaps."""
    return ((filled - truth)[gappy.isna()] ** 2).mean() ** 0.5


def weights_of(result):
    return {stage.name: stage.weight for stage in result.stages}


@contextmanager
def loaded_run(values, region=None, **options):
    """The solver's view of an array with NaN in its gaps, before anything is held out."""
    problem = Problem(InMemory(values), region=None if region is None else InMemory(region))
    with Job(problem, Options.parse(**options)) as job:
        job.prepare()
        yield job.solver.run


def run_with_gaps(seen, **options):
    return loaded_run(np.where(seen, noisy(np.zeros(seen.shape), 1), np.nan), **options)


def network(days=42, stations=40):
    """Smooth weather at scattered stations, and the table of their places."""
    import pandas as pd

    north, east = np.random.default_rng(0).integers(30, size=(2, stations))
    north[:3], east[:3] = [10, 15, 20], [18, 11, 16]  # these lie well inside
    names = pd.Index([f"S{n:02}" for n in range(stations)], name="station")
    values = 15 + 3 * smooth_field((days, 30, 30), (1, 6, 6))[:, north, east]
    times = pd.date_range("2024-03-01", periods=days, name="time")
    places = pd.DataFrame({"lat": 46 + north / 20, "lon": 7 + east / 14}, names)
    return pd.DataFrame(values, times, names).round(2), places


def piece(values, known, box=None):
    box = box or whole_box(values.shape)
    return Piece(values.copy(), known.copy(), box, np.random.default_rng(0))


def data_of(values, known):
    """As much of `Data` as an estimator needs to read its blocks."""

    def each(function, blocks):
        return [function(piece(values[b.outer], known[b.outer], b.outer), b) for b in blocks]

    return SimpleNamespace(
        shape=values.shape, size=values.size, engine=values, schema=Schema(0), map=each
    )


def picture_with_a_flat_colour():
    """Rows × colours × columns. Red is nearly flat, and row 9 was seen in red alone."""
    picture = smooth_field((20, 24))[:, None] * np.array([[0.3], [20], [25]]) + [[230], [140], [90]]
    picture += np.random.default_rng(0).normal(0, 0.3, picture.shape)
    seen = np.ones(picture.shape, bool)
    seen[9, 1:] = seen[4, 1] = seen[15, 2] = False
    return picture, seen
