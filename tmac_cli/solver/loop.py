"""The one loop that drives every stage."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tmac_cli.engines.base import ITERATE
from tmac_cli.errors import NumericalError
from tmac_cli.result import Iteration, StopReason
from tmac_cli.solver.fitting.stage import Stage, Step
from tmac_cli.solver.paper.stopping import relative_change, relative_fit
from tmac_cli.solver.paper.weights import normalised


@dataclass
class Progress:
    """How far a run has come. With the stages' states and planes, it is all a resume needs."""

    history: list[Iteration] = field(default_factory=list)
    fits: dict[int, float] = field(default_factory=dict)
    held_out_restored: bool = False
    finished: list[str] = field(default_factory=list)
    """The stages that are done with this round."""
    running: str | None = None
    stop: StopReason | None = None
    """Why the global fit last stopped."""


def iterate(
    stages: list[Stage[Any]],
    progress: Progress,
    started: float,
    after_each: Callable[[Iteration], None],
) -> StopReason:
    """Step until the stages or a limit say stop. `started` is on the `perf_counter` clock."""
    run, options = stages[0].run, stages[0].run.options
    earlier = progress.history[-1].seconds if progress.history else 0.0
    stage = _next_stage(stages, progress)
    while stage:
        if len(progress.history) >= options.max_iter:
            return StopReason.MAX_ITER
        step = _take_step(stage, len(progress.history) + 1)
        elapsed = time.perf_counter() - started
        progress.history.append(_row(stage, progress, step, earlier + elapsed))
        progress.fits = step.fits or progress.fits
        if step.stop:
            progress.stop = step.stop if step.fits else progress.stop
            progress.finished, progress.running = [*progress.finished, stage.name], None
        stage = _next_stage(stages, progress)
        after_each(progress.history[-1])
        if stage and options.max_time is not None and elapsed >= options.max_time:
            return StopReason.MAX_TIME
    assert progress.stop
    return StopReason.MAX_TIME if run.fill.was_hurried else progress.stop


def first_round(stage: Stage[Any], most: int) -> None:
    """One stage alone, for as long as it has entries held out."""
    stage.start()
    for number in range(1, most + 1):
        if _take_step(stage, number).stop:
            return


def end_trial(stages: list[Stage[Any]]) -> None:
    for stage in stages:
        stage.run.fill = stage.end_trial()


def _next_stage(stages: list[Stage[Any]], progress: Progress) -> Stage[Any] | None:
    """The stage that takes the next step. Between the rounds, this puts the held-out back."""
    run = stages[0].run
    for stage in (each for each in stages if each.name not in progress.finished):
        begin = stage.restart if progress.held_out_restored else stage.start
        if stage.name == progress.running or (not progress.running and begin()):
            progress.running = stage.name
            return stage
        progress.finished.append(stage.name)
    if not run.validation:
        return None
    end_trial(stages)
    for stage in stages:
        stage.take_back_held_out()
    # The second round starts from the global fit, and blends the later stages in afresh.
    first, *later = run.fill.outcomes
    outcomes = (first, *(replace(each, applied=0.0) for each in later))
    run.fill = replace(run.fill, plane=ITERATE, outcomes=outcomes)
    run.restore_observed()
    progress.finished, progress.held_out_restored = [], True
    return _next_stage(stages, progress)


def _take_step(stage: Stage[Any], number: int) -> Step:
    run, step = stage.run, _checked_step(stage, number)
    run.fill = step.fill or run.fill
    if run.validation and step.fits:
        errors = run.held_out_errors() if step.errors is None else step.errors
        run.fill = run.with_fit(stage.fit_name, errors)
    return step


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
    latest = run.fill.outcomes[-1].estimate.relative if run.validation else None
    common: dict[str, Any] = {
        "iteration": len(progress.history) + 1,
        "holdout_error": latest,
        "true_error": run.true_error(),
        "seconds": seconds,
        "stage": step.label or stage.name,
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
