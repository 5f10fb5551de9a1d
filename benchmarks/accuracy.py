"""Error and whole-process time of the default, against what a user would try first."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from benchmarks import data
from benchmarks.measure import header, row, run_python, run_tmac
from benchmarks.paper import PAPER_SETTINGS
from tmac_cli.core.parsing import flag
from tmac_cli.core.sources import Array

OURS = {"tmac": "", "tmac --patches off": "--patches off"}
PAPER = {
    "tmac, the paper's settings": " ".join(f"{flag(k)} {v}" for k, v in PAPER_SETTINGS.items())
}
# A peer's function in baselines.py, and the settings of which the best counts.
PEERS: dict[str, tuple[str, tuple[float, ...]]] = {
    "TensorLy Tucker": ("tucker", (3, 5, 12, 32)),
    "TensorLy CP": ("cp", (4, 16, 64)),
    "TensorLy robust_pca": ("robust_pca", (0.02, 0.05, 0.2)),
    "scikit-image biharmonic": ("biharmonic", ()),
    "OpenCV FSR": ("frequency_selective", ()),
    "MissForest": ("missforest", ()),
    "scikit-learn iterative": ("iterative", ()),
    "scikit-learn neighbours": ("neighbours", (3, 5, 10)),
    "linear interpolation": ("interpolation", ()),
    "statsmodels smoother": ("state_space", ()),
}
TENSORS = ["TensorLy Tucker", "TensorLy CP", "linear interpolation"]
PICTURES = ["scikit-image biharmonic", "OpenCV FSR"]
RECORDS = ["MissForest", "scikit-learn iterative", "scikit-learn neighbours"]
SERIES = ["linear interpolation", "statsmodels smoother"]
# Shares of the default's solving time, with which tmac is run under --max-time.
_LIMITS = (1 / 32, 1 / 8, 1 / 4, 1 / 2)
_BASELINES = Path(__file__).with_name("baselines.py")

Point = tuple[float, float, str]
"""The error, the seconds and the setting."""


@dataclass(frozen=True)
class Case:
    load: Callable[[], Array]
    spoil: Callable[[Array], Array]
    peers: list[str]
    """For a table, errors are taken on standardized columns."""
    period: float | None = None
    """Of a series. The smoother is told it, and tmac is not."""

    def settings(self, peer: str, order: int) -> tuple[float, ...]:
        if peer == "linear interpolation":
            return (0,) if self.period else tuple(range(order))
        return (self.period,) if self.period else PEERS[peer][1]


def _sampled(ratio: float, *shape: int) -> Callable[[Array], Array]:
    """With a shape, the same entries are kept along its axes of length 1."""
    return lambda truth: data.hide(np.zeros(shape or truth.shape), ratio) + truth


CASES = {
    "cube, 10% of entries": Case(data.indian_pines, _sampled(0.1), TENSORS),
    "cube, dead detectors": Case(data.indian_pines, _sampled(0.7, 1, 145, 50), TENSORS),
    "fluorescence, 10% of entries": Case(data.kinetic, _sampled(0.1), TENSORS),
    "fluorescence, 30%, a twentieth wild": Case(
        data.kinetic,
        lambda truth: data.with_outliers(data.hide(truth, 0.3), 0.05),
        ["TensorLy Tucker", "TensorLy robust_pca"],
    ),
    "photograph, 30% of pixels": Case(data.portrait, _sampled(0.3, 192, 192, 1), PICTURES),
    "photograph, scratches": Case(
        data.portrait,
        lambda truth: data.without(truth, np.abs(data.blobs((192, 192, 1), 8)) < 0.15),
        PICTURES,
    ),
    "photograph, blotches": Case(
        data.portrait,
        lambda truth: data.without(truth, data.blobs((192, 192, 1), 4) > 1.1),
        PICTURES,
    ),
    "records of tumours, 80%": Case(data.tumours, _sampled(0.8), RECORDS),
    "records of wines, 80%": Case(data.wines, _sampled(0.8), RECORDS),
    "carbon dioxide, outages": Case(
        data.carbon_dioxide, lambda truth: data.with_outages(truth, 26), SERIES, 52.18
    ),
    "El Niño, outages": Case(data.el_nino, lambda truth: data.with_outages(truth, 6), SERIES, 12),
    "simulated sensors, outages": Case(
        data.weather, lambda truth: data.with_outages(truth, 18), SERIES, 24
    ),
}


def run(folder: Path) -> Iterator[str]:
    yield header(
        "data", "method", "error in the gaps", "seconds", "tmac's time to that error, over this"
    )
    figure, methods = Figure(figsize=(12, 12), layout="constrained"), [*OURS, *PAPER, *PEERS]
    for axes, (name, case) in zip(figure.subplots(4, 3).flat, CASES.items(), strict=True):
        found, hurried = _measure(case)
        ours = [*hurried, *(point for method in OURS for point in found[method])]
        axes.plot(
            *np.array([each[1::-1] for each in hurried]).T,
            ".",
            color="black",
            label="tmac --max-time",
        )
        for method, points in found.items():
            error, seconds, setting = min(points)
            reached = min((own[1] / seconds for own in ours if own[0] <= error), default="never")
            yield row(name, method + setting, error, seconds, reached if method in PEERS else "")
            errors, times, _ = zip(*points, strict=True)
            style = {"marker": "o", "color": f"C{(methods.index(method) - len(OURS)) % 10}"}
            if method in OURS:
                fill = "full" if method == "tmac" else "none"
                style = {"marker": "*", "markersize": 16, "color": "black", "fillstyle": fill}
            axes.plot(times, errors, linestyle="none", label=method, **style)
        axes.set(title=name, xscale="log", yscale="log")
        axes.margins(0.12)
        axes.grid(alpha=0.25)
        for axis in (axes.xaxis, axes.yaxis):
            is_narrow = np.ptp(np.log10(axis.get_view_interval())) < 0.9
            axis.set_major_locator(
                LogLocator(subs=(1, 1.5, 2, 3, 4, 5, 7) if is_narrow else (1, 2, 5))
            )
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("")
    figure.supylabel("relative error in the gaps")
    for axes in figure.axes[-3:]:
        axes.set_xlabel("whole-process seconds")
    lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(folder / "accuracy.png", dpi=80)


def _measure(case: Case) -> tuple[dict[str, list[Point]], list[Point]]:
    """The runs of each method, and those of tmac under a time limit."""
    truth = case.load()
    gappy = case.spoil(truth)
    is_table = case.peers in (RECORDS, SERIES)
    centre, spread = (np.nanmean(truth, axis=0), np.nanstd(truth, axis=0)) if is_table else (0, 1)
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "in.npy"), Path(folder, "out.npy")
        np.save(source, gappy)

        def point(seconds: float, setting: str = "") -> Point:
            result, known = ((each - centre) / spread for each in (np.load(output), truth))
            return data.error_in_gaps(result, known, gappy), seconds, setting

        ours = OURS | (PAPER if case.peers == TENSORS else {})
        found = {name: [point(run_tmac(source, flags)[0].seconds)] for name, flags in ours.items()}
        solving = run_tmac(source)[1]["result"]["seconds"]
        hurried = [point(run_tmac(source, f"--max-time {solving * s}")[0].seconds) for s in _LIMITS]
        for name in case.peers:
            function, settings = PEERS[name][0], case.settings(name, truth.ndim)
            found[name] = [
                point(
                    run_python(_BASELINES, source, output, function, *setting).seconds,
                    f", best at {setting[0]}" if len(settings) > 1 else "",
                )
                for setting in [(each,) for each in settings] or [()]
            ]
        return found, hurried
