"""The paper's phase transitions: how often a method recovers a random tensor."""

import math
import multiprocessing
import signal
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from itertools import product
from typing import Any

import numpy as np

from tmac_cli.api import complete
from tmac_cli.core.options import LMAFIT_METHODS
from tmac_cli.core.sources import Shape
from tmac_cli.errors import InputError, NumericalError, OptionError
from tmac_cli.experiments.sampling import random_mask
from tmac_cli.experiments.synthetic import check_ranks, degrees_of_freedom, random_tensor
from tmac_cli.reports.scores import relative_error
from tmac_cli.solver.rivals.dense import row_axes
from tmac_cli.version import __version__

FORMAT_VERSION = 1
SUCCESS = 1e-2
_UNDER, _OVER = 0.75, 1.25


@dataclass(frozen=True)
class Panel:
    method: str
    rank_scheme: str | None
    modes: tuple[int, ...] | None

    @property
    def label(self) -> str:
        modes = self.modes and f"modes {','.join(map(str, self.modes))}"
        return ", ".join(part for part in (self.method, self.rank_scheme, modes) if part)

    def keywords(self, shape: Shape, rank: int) -> dict[str, Any]:
        """The options for `complete`, with the paper's starting ranks."""
        full = min(shape)
        if self.method in LMAFIT_METHODS:
            rows = row_axes(self.method, shape)
            rank, full = rank ** len(rows), math.prod(shape[axis] for axis in rows)
        # MATLAB rounds halves up.
        under, over = (max(1, min(int(share * rank + 0.5), full - 1)) for share in (_UNDER, _OVER))
        ranks = {
            "fixed": {"rank": rank},
            "increase": {"rank": under, "r_max": max(over, rank)},
            "decrease": {"rank": over},
        }
        alpha = self.modes and [float(mode in self.modes) for mode in range(len(shape))]
        chosen = {"method": self.method, "rank_scheme": self.rank_scheme, "alpha": alpha}
        return chosen | ranks.get(self.rank_scheme or "", {})


def make_panels(
    methods: tuple[str, ...], schemes: tuple[str, ...], subsets: list[tuple[int, ...]], order: int
) -> list[Panel]:
    """Each method with each scheme and each subset of modes that it can use."""
    if any(mode >= order for subset in subsets for mode in subset):
        raise OptionError(f"--modes takes axes from 0 to {order - 1}.")
    panels = []
    for method in methods:
        own_schemes: list[str | None] = [None]
        if method == "tmac" or method in LMAFIT_METHODS:
            usable = [scheme for scheme in schemes if scheme != "auto" or method == "tmac"]
            own_schemes = [*usable] or ["auto" if method == "tmac" else "increase"]
        own_subsets = subsets if subsets and method in ("tmac", "falrtc") else [None]
        panels += [Panel(method, *choice) for choice in product(own_schemes, own_subsets)]
    if unused := set(schemes) - {panel.rank_scheme for panel in panels}:
        raise OptionError(f"No chosen method can use --rank-scheme {min(unused)}. Drop it.")
    if subsets and not any(panel.modes for panel in panels):
        raise OptionError("Only tmac and falrtc can use --modes. Drop it.")
    return list(dict.fromkeys(panels))


@dataclass(frozen=True)
class Experiment:
    kind: str
    shape: Shape
    ranks: list[int]
    sample_ratios: list[float]
    trials: int
    seed: int
    tol: float
    max_iter: int
    panels: list[Panel]

    def __post_init__(self) -> None:
        check_ranks(self.shape, [max(self.ranks)])
        if not 0 < min(self.sample_ratios) <= max(self.sample_ratios) <= 1:
            raise OptionError("--sample-ratios takes shares above 0 and up to 1, such as 0.1,0.3.")

    @property
    def grid(self) -> Shape:
        return len(self.panels), len(self.ranks), len(self.sample_ratios), self.trials

    def run(self, processes: int, tick: Callable[[], object]) -> dict[str, Any]:
        """The document to save. `tick` is called after each trial."""
        errors = np.empty(self.grid)
        for cell, error in self._each_trial(processes):
            errors[cell] = error
            tick()
        size = math.prod(self.shape)
        return {
            "format_version": FORMAT_VERSION,
            "tmac_version": __version__,
            **asdict(self),
            "success_threshold": SUCCESS,
            "degrees_of_freedom": [degrees_of_freedom(self.shape, r) / size for r in self.ranks],
            "panels": [
                asdict(panel)
                | {
                    "label": panel.label,
                    "success_rate": (own <= SUCCESS).mean(axis=2).tolist(),
                    "mean_success_rate": float((own <= SUCCESS).mean()),
                    "median_relerr": np.median(own, axis=2).tolist(),
                }
                for panel, own in zip(self.panels, errors, strict=True)
            ],
        }

    def trial(self, cell: Shape) -> tuple[Shape, float]:
        """Every panel meets the same tensors and masks."""
        panel, rank, ratio = self.panels[cell[0]], self.ranks[cell[1]], self.sample_ratios[cell[2]]
        rng = np.random.default_rng([self.seed, rank, round(ratio * 1e6), cell[3]])
        truth = random_tensor(self.kind, self.shape, [rank], rng)
        mask = random_mask(self.shape, ratio, (1,) * len(self.shape), rng)
        limits: dict[str, Any] = {"tol": self.tol, "max_iter": self.max_iter, "threads": 1}
        try:
            result = complete(truth, mask, **limits, **panel.keywords(self.shape, rank)).tensor
        except (InputError, NumericalError):  # such as ranks so high that nothing can be filled
            result = truth * mask
        return cell, relative_error(result, truth)

    def _each_trial(self, processes: int) -> Iterator[tuple[Shape, float]]:
        cells = list(np.ndindex(self.grid))
        if min(processes, len(cells)) == 1:
            yield from map(self.trial, cells)
            return
        # Ctrl-C reaches the whole group, and the parent alone should answer it.
        quiet = (signal.SIGINT, signal.SIG_IGN)
        with multiprocessing.get_context("spawn").Pool(processes, signal.signal, quiet) as pool:
            yield from pool.imap_unordered(self.trial, cells)
