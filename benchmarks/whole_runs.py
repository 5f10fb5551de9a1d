"""Where a whole run's time goes, and how a table's time and memory grow."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import data
from benchmarks.measure import header, row, run_python, run_tmac
from tmac_cli.core.sizes import format_shape
from tmac_cli.core.sources import Array

STAGES = (
    "soft ranks",
    "plain fills",
    "kriging",
    "cycles",
    "like rows",
    "smooth fill",
    "patches",
)
PROFILED = {
    "photograph": lambda: data.hide(data.astronaut(), 0.3),
    "video": lambda: data.hide(data.pan((130, 160, 200)), 0.3),
    "cube": lambda: data.hide(data.indian_pines(), 0.1),
    "volume": lambda: data.hide(data.phantom(), 0.1),
    "records": lambda: data.hide(data.records(20_000), 0.8),
    "series": lambda: data.with_outages(data.weather(100_000), 18),
}


def profile(folder: Path) -> Iterator[str]:
    yield header("data", "shape", "seconds", "cores busy", "start-up and files", *STAGES)
    with tempfile.TemporaryDirectory(dir=folder) as own:
        for name, make in PROFILED.items():
            np.save(source := Path(own, "in.npy"), gappy := make())
            cost, log = run_tmac(source)
            seconds, before = dict[str, float](), 0.0
            for each in log["iterations"]:
                seconds[each["stage"]] = seconds.get(each["stage"], 0) + each["seconds"] - before
                before = each["seconds"]
            parts = [cost.seconds - sum(seconds.values()), *(seconds.get(s, 0) for s in STAGES)]
            shares = [f"{part / cost.seconds:.0%}" if part else "" for part in parts]
            busy = round(cost.processor_seconds / cost.seconds, 1)
            yield row(name, format_shape(gappy.shape), cost.seconds, busy, *shares)


def tables(folder: Path) -> Iterator[str]:
    """CSV in, CSV out."""
    bare = min(run_python("-c", "import numpy, pandas").seconds for _ in range(3))
    yield f"Importing NumPy and pandas takes {bare:.2f} s.\n"
    yield header("table", "shape", "seconds", "of which solving", "µs a cell", "MiB", "stages kept")
    sizes = (1000, 100_000, 1_000_000)
    cases = [
        *(("records", data.hide(data.records(rows), 0.8)) for rows in sizes),
        *(("series", data.with_outages(data.weather(rows), 18)) for rows in sizes),
        *(("records", data.hide(data.records(200, width), 0.8)) for width in (2000, 20_000)),
    ]
    with tempfile.TemporaryDirectory(dir=folder) as own:
        for name, gappy in cases:
            _write_table(source := Path(own, "in.csv"), gappy, is_series=name == "series")
            cost, log = run_tmac(source)
            kept = ", ".join(s["name"] for s in log["result"]["stages"] if s["weight"] > 0.01)
            figures = (cost.seconds, log["result"]["seconds"], 1e6 * cost.seconds / gappy.size)
            yield row(
                name, format_shape(gappy.shape), *figures, round(cost.peak_bytes / 2**20), kept
            )


def _write_table(path: Path, values: Array, is_series: bool) -> None:
    times = pd.date_range("1950-01-01", periods=len(values), freq="h", name="time")
    pd.DataFrame(values, times).add_prefix("x").round(3).to_csv(path, index=is_series)
