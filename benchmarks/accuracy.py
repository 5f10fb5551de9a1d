"""Error and whole-process time of the default, against everything else."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from benchmarks import data
from benchmarks.measure import header, row, run_python, run_tmac
from benchmarks.paper import PAPER_SETTINGS
from tmac_cli import complete
from tmac_cli.core.parsing import flag
from tmac_cli.core.sources import Array

CASES = {
    "Indian Pines, 10%": (data.indian_pines, 0.1),
    "kinetic, 10%": (data.kinetic, 0.1),
    "astronaut, 30%": (data.astronaut, 0.3),
}
SWEEPS = {"tucker": (3, 5, 8, 12, 20, 32), "cp": (4, 8, 16, 32, 64)}
FLAGS = {
    "default": "",
    "increase": " ".join(f"{flag(name)} {value}" for name, value in PAPER_SETTINGS.items()),
    "decrease": "--rank-scheme decrease --tol 1e-3",
    "matcomp": "--method matcomp",
    "falrtc": "--method falrtc",
}
SQUARE_RIVALS = {name: f"--method {name}" for name in ("squaredeal", "square-lmafit")}
_COLOURS = ("black", *(f"C{number}" for number in range(10)))
_BASELINES = Path(__file__).with_name("baselines.py")

Point = tuple[float, float, str]
"""The error, the seconds and the setting."""


def run(folder: Path) -> Iterator[str]:
    yield header("data", "method", "error in the gaps", "seconds", "× the default's time")
    figure = Figure(figsize=(12, 4.2), layout="constrained")
    for axes, (name, (load, ratio)) in zip(figure.subplots(1, 3), CASES.items(), strict=True):
        found = _measure(load(), ratio)
        for number, (method, points) in enumerate(found.items()):
            error, seconds, setting = min(points)
            yield row(name, method + setting, error, seconds, seconds / found["default"][0][1])
            errors, times, _ = zip(*points, strict=True)
            style = {"marker": "*", "markersize": 16} if method == "default" else {"marker": "o"}
            axes.plot(
                times, errors, linestyle="none", color=_COLOURS[number], label=method, **style
            )
        axes.set(title=name, xlabel="whole-process seconds", xscale="log", yscale="log")
        axes.grid(alpha=0.25)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("")
    figure.supylabel("relative error in the gaps")
    entries = max(
        (axes.get_legend_handles_labels() for axes in figure.axes), key=lambda e: len(e[0])
    )
    figure.legend(*entries, loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(folder / "accuracy.png", dpi=90)


def _measure(truth: Array, ratio: float) -> dict[str, list[Point]]:
    gappy = data.hide(truth, ratio)
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "in.npy"), Path(folder, "out.npy")
        np.save(source, gappy)

        def point(seconds: float, setting: str = "") -> Point:
            return data.error_in_gaps(np.load(output), truth, gappy), seconds, setting

        def baseline(*words: object) -> float:
            return run_python(_BASELINES, source, output, *words).seconds

        def own(methods: dict[str, str]) -> dict[str, list[Point]]:
            return {n: [point(run_tmac(source, flags)[0].seconds)] for n, flags in methods.items()}

        found = own(FLAGS)
        for method, ranks in SWEEPS.items():
            found[f"TensorLy {method}"] = [
                point(baseline(method, rank), f", best at rank {rank}") for rank in ranks
            ]
        target = min(min(found[f"TensorLy {method}"]) for method in SWEEPS)[0]
        history = complete(gappy, truth=truth).history
        count = next((s.iteration for s in history if s.true_error <= target), len(history))
        found |= own({"default, cut off at TensorLy's best error": f"--max-iter {count}"})
        found["interpolation"] = [point(baseline("interpolation"))]
        return found | own(SQUARE_RIVALS if truth.ndim > 3 else {})
