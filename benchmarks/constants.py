"""Which of `auto`'s constants matter: each is halved and doubled, one at a time."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks import data
from benchmarks.measure import header, row
from tmac_cli import TmacError, complete
from tmac_cli.core.sources import Array
from tmac_cli.experiments.synthetic import random_tensor
from tmac_cli.solver.auto.outliers.settings import OUTLIERS
from tmac_cli.solver.auto.soft.settings import SOFT
from tmac_cli.solver.ensemble.stack import STACK
from tmac_cli.solver.estimators.kriging.covariance import LIKELIHOOD
from tmac_cli.solver.estimators.kriging.estimator import KRIGING
from tmac_cli.solver.estimators.patch_settings import PATCHES
from tmac_cli.solver.estimators.rows.cycles import CYCLES
from tmac_cli.solver.estimators.rows.kernels import KERNELS
from tmac_cli.solver.estimators.rows.like_rows import ROWS
from tmac_cli.solver.estimators.rows.stationary import SPECTRUM
from tmac_cli.solver.estimators.smooth_fill import SMOOTH
from tmac_cli.solver.validation.settings import HOLDOUT

SETTINGS = (SOFT, HOLDOUT, OUTLIERS, STACK, CYCLES, SPECTRUM, ROWS, KERNELS, SMOOTH, PATCHES)
SETTINGS += (KRIGING, LIKELIHOOD)
Case = tuple[Array, Array, dict[str, Any]]
"""The truth, the input, and keywords."""

# Below this, an error counts as exact recovery, and its changes are rounding.
_EXACT = 1e-4


def run(_: Path) -> Iterator[str]:
    yield from sweep(shipped_cases())


def shipped_cases() -> list[Case]:
    rng = np.random.default_rng(0)

    def exact(kind: str, shape: tuple[int, ...], rank: int) -> Array:
        tensor = random_tensor(kind, shape, [rank], rng)
        return tensor / tensor.std()

    def noisy(tensor: Array, level: float) -> Array:
        return tensor + level * rng.standard_normal(tensor.shape)

    weak = exact("gaussian", (30, 30, 30), 3) + 1.5e-3 * exact("gaussian", (30, 30, 30), 1)
    sampled = [
        (data.indian_pines()[:70, :70], 0.1, {}),
        (data.kinetic()[::2], 0.1, {}),
        (data.astronaut()[:128, 64:192], 0.3, {}),
        (data.assay(), 0.5, {}),
        (data.assay(), 0.5, {"holdout": 0}),
        (exact("gaussian", (40, 40, 40), 5), 0.06, {}),
        (exact("power-law", (40, 40, 40), 11), 0.2, {}),
        (exact("gaussian", (25, 25, 25), 3), 0.3, {"holdout": 0}),
        (weak, 0.4, {}),
        (noisy(exact("gaussian", (30, 30, 30), 4), 0.1), 0.3, {}),
        (noisy(exact("gaussian", (550, 12, 10), 3), 0.3), 0.25, {}),
    ]
    sampled += [(data.wines(), 0.8, {}), (data.weather(1000), 0.7, {})]
    sampled += [(data.records(2000), 0.8, {"time": "none"}), (data.tumours(), 0.8, {})]
    cases: list[Case] = [(truth, data.hide(truth, share), own) for truth, share, own in sampled]
    cube, weather = data.indian_pines()[:40, :40], data.weather(1500)
    field = data.blobs((50, 50, 12), 4)
    return [
        *cases,
        (cube, data.with_outliers(data.hide(cube, 0.4), 0.01), {}),
        (weather, data.with_outages(weather, 24), {}),
        (field, data.without(field, data.blobs(field.shape, 2) > 0.5), {}),
    ]


def sweep(cases: list[Case], names: list[str] | None = None) -> Iterator[str]:
    """Errors and iterations as ratios to those of the constants as they are."""
    yield header("constant", "factor", "least error", "greatest error", "iterations")
    errors, iterations = _measure(cases)
    for settings in SETTINGS:
        for name, value in vars(settings).copy().items():
            for factor in (0.5, 2) if not names or name in names else ():
                with patch.dict(vars(settings), {name: type(value)(value * factor)}):
                    changed, count = _measure(cases)
                ratios, label = changed / errors, f"{type(settings).__name__}.{name}"
                yield row(label, factor, ratios.min(), ratios.max(), count / iterations)


def _measure(cases: list[Case]) -> tuple[Array, int]:
    errors, iterations = [], 0
    for truth, gappy, keywords in cases:
        try:
            result = complete(gappy, threads=1, max_iter=400, **keywords)
        except (TmacError, np.linalg.LinAlgError):  # a doubled momentum passes 1, and diverges
            errors.append(np.inf)
        else:
            errors.append(max(_EXACT, data.error_in_gaps(result.tensor, truth, gappy)))
            iterations += result.iterations
    return np.array(errors), iterations
