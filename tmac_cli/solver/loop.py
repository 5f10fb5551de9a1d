"""The one loop that drives every stage."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tmac_cli.errors import NumericalError
from tmac_cli.result import Iteration, StopReason
from tmac_cli.solver.paper.stopping import relative_change, relative_fit
from tmac_cli.solver.paper.weights import normalised
from tmac_cli.solver.stage import Stage, Step


@dataclass
class Progress:
    """How far a run has come. With the stages' states and planes, it is all a resume needs."""

    history: list[Iteration] = field(default_factory=list)
    fits: dict[int, float] = field(default_factory=dict)
    held_out_restored: bool = False
    stage: int = 0
    """An index into the job's stages. It is past their end once the run has converged."""
    stage_has_begun: bool = False
    stop: StopReason | None = None
    """Why the global fit last stopped."""


def iterate(
    stages: list[Stage[Any]],
    progress: Progress,
    started: float,
    after_each: Callable[[Iteration], None],
) -> StopReason:
    """Step until the stages or a limit say stop. `started` is on the `perf_counter` clock."""
    options = stages[0].run.options
    earlier = progress.history[-1].seconds if progress.history else 0.0
    stage = _next_stage(stages, progress)
    while stage:
        if len(progress.history) >= options.max_iter:
            return StopReason.MAX_ITER
        step = _checked_step(stage, len(progress.history) + 1)
        run = stage.run
        if run.probes and step.fits:
            run.record_fit(
                stages[0].name, run.probe_errors() if step.errors is None else step.errors
            )
        elapsed = time.perf_counter() - started
        progress.history.append(_row(stage, progress, step, earlier + elapsed))
        progress.fits = step.fits or progress.fits
        if step.stop:
            progress.stop = step.stop if step.fits else progress.stop
            progress.stage, progress.stage_has_begun = progress.stage + 1, False
        stage = _next_stage(stages, progress)
        after_each(progress.history[-1])
        if stage and options.max_time is not None and elapsed >= options.max_time:
            return StopReason.MAX_TIME
    assert progress.stop
    return progress.stop


def _next_stage(stages: list[Stage[Any]], progress: Progress) -> Stage[Any] | None:
    """The stage that takes the next step. Between the rounds, this puts the held-out back."""
    run = stages[0].run
    while not progress.stage_has_begun:
        if progress.stage < len(stages):
            stage = stages[progress.stage]
            has_work = stage.restart() if progress.held_out_restored else stage.start()
            progress.stage, progress.stage_has_begun = progress.stage + (not has_work), has_work
        elif run.probes:
            for stage in stages:
                stage.end_trial()
            for stage in stages:
                stage.take_back_held_out()
            run.restore_observed()
            progress.stage, progress.held_out_restored = 0, True
        else:
            return None
    return stages[progress.stage]


def _checked_step(stage: Stage[Any], number: int) -> Step:
    try:
        with np.errstate(all="ignore"):
            step = stage.step()
        if all(map(math.isfinite, step.fits.values())):
            return step
    except np.linalg.LinAlgError:
        pass
    raise NumericalError(
        f"The arithmetic broke down in iteration {number}: the fit is no longer finite. "
        "Try --precision double or lower ranks, and look for extreme values in the data."
    )


def _row(stage: Stage[Any], progress: Progress, step: Step, seconds: float) -> Iteration:
    run = stage.run
    latest = run.state.outcomes[-1].estimate.relative if run.probes else None
    common: dict[str, Any] = {
        "iteration": len(progress.history) + 1,
        "holdout_error": latest,
        "true_error": run.true_error(),
        "seconds": seconds,
        "stage": stage.name,
    }
    if not step.fits:
        return replace(progress.history[-1], relative_change=None, **common)
    modes, fits = range(len(run.survey.shape)), step.user_fits or step.fits
    alpha = normalised({n: step.alpha[n] for n in modes if n in step.alpha})
    return Iteration(
        fit=[run.scaling.length_outward(fits[n]) if n in fits else None for n in modes],
        relative_fit=relative_fit(step.fits, step.alpha, run.observed_norm),
        relative_change=relative_change(progress.fits, step.fits),
        ranks=[1 if run.survey.shape[n] == 1 else step.ranks.get(n) for n in modes],
        alpha=[alpha.get(n, 0.0) for n in modes],
        ridge=step.ridge,
        emphasis=None if step.emphasis is None else [step.emphasis.get(n) for n in modes],
        smooth=None if step.smooth is None else [step.smooth.get(n, 0.0) for n in modes],
        **common,
    )
