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
    "OpenCV FSR, fast": ("frequency_selective", ()),
    "OpenCV FSR, best": ("frequency_selective", (1,)),
    "scikit-learn iterative": ("iterative", ()),
    "scikit-learn neighbours": ("neighbours", (3, 5, 10)),
    "linear interpolation": ("interpolation", ()),
}
TENSORS, PICTURES, TABLES = (
    [name for name in PEERS if name.startswith(starts)]
    for starts in (
        ("TensorLy T", "TensorLy C", "linear"),
        ("scikit-image", "OpenCV"),
        "scikit-learn",
    )
)
_BASELINES = Path(__file__).with_name("baselines.py")

Point = tuple[float, float, str]
"""The error, the seconds and the setting."""


@dataclass(frozen=True)
class Case:
    load: Callable[[], Array]
    spoil: Callable[[Array], Array]
    peers: list[str]
    """For a table, errors are taken on standardized columns."""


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
    "table of tumours, 80%": Case(data.tumours, _sampled(0.8), TABLES),
    "table of wines, 80%": Case(data.wines, _sampled(0.8), TABLES),
}


def run(folder: Path) -> Iterator[str]:
    yield header("data", "method", "error in the gaps", "seconds", "× the default's time")
    figure, methods = Figure(figsize=(12, 10), layout="constrained"), [*OURS, *PAPER, *PEERS]
    for axes, (name, case) in zip(figure.subplots(3, 3).flat, CASES.items(), strict=True):
        found = _measure(case)
        for method, points in found.items():
            error, seconds, setting = min(points)
            yield row(name, method + setting, error, seconds, seconds / found["tmac"][0][1])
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


def _measure(case: Case) -> dict[str, list[Point]]:
    truth = case.load()
    gappy = case.spoil(truth)
    centre, spread = (truth.mean(axis=0), truth.std(axis=0)) if case.peers == TABLES else (0, 1)
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "in.npy"), Path(folder, "out.npy")
        np.save(source, gappy)

        def point(seconds: float, setting: str = "") -> Point:
            result, known = ((each - centre) / spread for each in (np.load(output), truth))
            return data.error_in_gaps(result, known, gappy), seconds, setting

        ours = OURS | (PAPER if case.peers == TENSORS else {})
        found = {name: [point(run_tmac(source, flags)[0].seconds)] for name, flags in ours.items()}
        for name in case.peers:
            function, settings = PEERS[name]
            found[name] = [
                point(
                    run_python(_BASELINES, source, output, function, *setting).seconds,
                    f", best at {setting[0]}" if len(settings) > 1 else "",
                )
                for setting in [(each,) for each in settings] or [()]
            ]
        return found
