"""The paper's experiments."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from matplotlib.figure import Figure

from benchmarks import data
from benchmarks.measure import header, row, run_python
from tmac_cli import complete
from tmac_cli.experiments.phase import Panel
from tmac_cli.experiments.sampling import with_noise
from tmac_cli.experiments.synthetic import random_tensor
from tmac_cli.reports.scores import relative_error

PAPER_SETTINGS: dict[str, Any] = {"rank": 5, "delta_r": 3, "r_max": 50, "tol": 1e-3}
_INCREASE = PAPER_SETTINGS | {"denoise": True}
VIDEO_METHODS: dict[str, dict[str, Any]] = {
    "dynamic α": _INCREASE | {"alpha_mode": "dynamic"},
    "fixed α": _INCREASE,
    "MatComp": {"method": "matcomp"},
    "FaLRTC": {"method": "falrtc", "tol": 1e-3},
    "auto": {},
}
PHASES = {
    "phase3": "--method falrtc --method matcomp --method tmac --rank-scheme increase "
    "--rank-scheme auto",
    "schemes": "--rank-scheme fixed --rank-scheme decrease",
    "phase4": "--order 4 --method squaredeal --method square-lmafit --method tmac "
    "--rank-scheme increase --rank-scheme auto",
    "modes": "--order 4 --rank-scheme fixed --modes 0 --modes 0,1 --modes 0,1,2 --modes 0,1,2,3",
}
_PHASE_LIMITS = "--trials 2 --max-iter 500 --tol 1e-4 -q"


def video(path: Path) -> Iterator[str]:
    truth = scipy.io.loadmat(path)["X"].reshape((130, 160, 200), order="F").astype(float)
    yield header("σ", "observed", *VIDEO_METHODS)
    for sigma in (0.0, 0.05, 0.1):
        for ratio in (0.1, 0.3, 0.5):
            gappy = data.hide(with_noise(truth, sigma, np.random.default_rng(1)), ratio)
            results = (complete(gappy, **options).tensor for options in VIDEO_METHODS.values())
            yield row(sigma, f"{ratio:.0%}", *(relative_error(each, truth) for each in results))


def phase(folder: Path) -> Iterator[str]:
    yield header("picture", "panel", "trials that succeed")
    for name, flags in PHASES.items():
        output = folder / f"{name}.json"
        files = ("-o", output, "--plot", output.with_suffix(".png"))
        run_python("-m", "tmac_cli", "phase", *files, *f"{flags} {_PHASE_LIMITS}".split())
        for panel in json.loads(output.read_text())["panels"]:
            yield row(name, panel["label"], f"{panel['mean_success_rate']:.0%}")


def convergence(folder: Path) -> Iterator[str]:
    yield header("true rank", "scheme", "iterations", "final ranks", "error")
    figure = Figure(figsize=(9, 5.5), layout="constrained")
    grid = figure.subplots(2, 2, sharex="col")
    for (errors, ranks), rank in zip(grid.T, (10, 25), strict=True):
        truth = random_tensor("gaussian", (50,) * 3, [rank], np.random.default_rng(0))
        gappy = data.hide(truth, 0.5, seed=1)
        for scheme in ("increase", "decrease"):
            options = Panel("tmac", scheme, None).keywords(truth.shape, rank)
            result = complete(gappy, truth=truth, tol=1e-8, **options)
            errors.semilogy([step.true_error for step in result.history], label=scheme)
            ranks.plot([step.ranks[0] for step in result.history], drawstyle="steps-post")
            yield row(rank, scheme, result.iterations, result.ranks, result.true_error)
        errors.set(title=f"true rank {rank}", ylabel="relative error in the gaps")
        errors.legend(frameon=False)
        ranks.set(xlabel="iteration", ylabel="rank of mode 0")
    figure.savefig(folder / "convergence.png", dpi=90)


def square(_: Path) -> Iterator[str]:
    yield header("data", "observed", "default", "with --square")
    tucker = random_tensor("gaussian", (20,) * 4, [7], np.random.default_rng(1))
    cases = [
        ("kinetic", data.kinetic(), (0.1, 0.02)),
        ("IL-2 assay", data.assay(), (0.5, 0.2)),
        ("Gaussian 20⁴, rank 7", tucker, (0.1,)),
    ]
    for name, truth, ratios in cases:
        for ratio in ratios:
            gappy = data.hide(truth, ratio)
            results = (complete(gappy, square=flag).tensor for flag in (False, True))
            yield row(name, f"{ratio:.0%}", *(data.error_in_gaps(r, truth, gappy) for r in results))
