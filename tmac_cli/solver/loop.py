"""The one loop that drives every scheme and method."""

import math
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from tmac_cli.errors import NumericalError
from tmac_cli.result import Iteration, StopReason
from tmac_cli.solver.products import squared_norm
from tmac_cli.solver.run import Scheme, Step
from tmac_cli.solver.stopping import relative_change, relative_fit
from tmac_cli.solver.weights import normalised

# An error within this share of the mean's is no gain worth having.
_NO_BETTER_THAN_MEAN = 0.95


@dataclass
class Progress:
    """How far a run has come. With the scheme's state and Z, it is all that a resume needs."""

    history: list[Iteration] = field(default_factory=list)
    fits: dict[int, float] = field(default_factory=dict)
    holdout_error: float | None = None
    beats_mean: bool = True
    held_out_restored: bool = False
    stop: StopReason | None = None
    """Set once the run has converged; a limit leaves it unset, so a resume can go on."""

    def state(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Progress":
        progress = cls(**state)
        progress.history = [Iteration(**row) for row in state["history"]]
        progress.stop = state["stop"] and StopReason(state["stop"])
        return progress


def iterate(
    scheme: Scheme, progress: Progress, started: float, after_each: Callable[[Iteration], None]
) -> StopReason:
    """Step until the scheme or a limit says stop. `started` is on the `perf_counter` clock."""
    run, options = scheme.run, scheme.run.options
    earlier = progress.history[-1].seconds if progress.history else 0.0
    while not progress.stop:
        if len(progress.history) >= options.max_iter:
            return StopReason.MAX_ITER
        step = _checked_step(scheme, len(progress.history) + 1)
        held_error = step.held_error
        if run.probes and held_error is None:
            held_error = squared_norm(run.probe_errors()) / len(run.probes.values)
        _note_estimate(scheme, progress, held_error)
        elapsed = time.perf_counter() - started
        progress.history.append(_row(scheme, progress, step, earlier + elapsed))
        progress.fits = step.fits
        if step.stop and run.probes:
            _note_estimate(scheme, progress, scheme.take_back_held_out())
            run.restore_observed()
            progress.held_out_restored = True
        else:
            progress.stop = step.stop
        after_each(progress.history[-1])
        if not progress.stop and options.max_time is not None and elapsed >= options.max_time:
            return StopReason.MAX_TIME
    return progress.stop


def _checked_step(scheme: Scheme, number: int) -> Step:
    try:
        with np.errstate(all="ignore"):
            step = scheme.step()
        if all(map(math.isfinite, step.fits.values())):
            return step
    except np.linalg.LinAlgError:
        pass
    raise NumericalError(
        f"The arithmetic broke down in iteration {number}: the fit is no longer finite. "
        "Try --precision double or lower ranks, and look for extreme values in the data."
    )


def _note_estimate(scheme: Scheme, progress: Progress, mean_square: float | None) -> None:
    if mean_square is not None:
        progress.holdout_error = scheme.run.relative_to_probes(mean_square)
        progress.beats_mean = mean_square <= _NO_BETTER_THAN_MEAN * scheme.run.error_of_mean()


def _row(scheme: Scheme, progress: Progress, step: Step, seconds: float) -> Iteration:
    run = scheme.run
    modes, scale = range(len(run.survey.shape)), run.scaling.scale
    alpha = normalised({n: step.alpha[n] for n in modes if n in step.alpha})
    return Iteration(
        iteration=len(progress.history) + 1,
        fit=[step.fits[n] * scale if n in step.fits else None for n in modes],
        relative_fit=relative_fit(step.fits, step.alpha, run.observed_norm),
        relative_change=relative_change(progress.fits, step.fits),
        ranks=[1 if run.survey.shape[n] == 1 else step.ranks.get(n) for n in modes],
        alpha=[alpha.get(n, 0.0) for n in modes],
        holdout_error=progress.holdout_error if run.probes else None,
        true_error=run.true_error(),
        seconds=seconds,
        ridge=step.ridge,
        emphasis=None if step.emphasis is None else [step.emphasis.get(n) for n in modes],
        smooth=None if step.smooth is None else [step.smooth.get(n, 0.0) for n in modes],
    )
