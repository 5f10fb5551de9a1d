"""All that surrounds the arithmetic: the log's rows, the limits, signals and checkpoints."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from tmac_cli.core.state import from_plain, to_plain
from tmac_cli.errors import NumericalError
from tmac_cli.result import Iteration, StopReason
from tmac_cli.solver.fitting.run import Run
from tmac_cli.solver.fitting.stage import Stage, Step
from tmac_cli.solver.paper.stopping import relative_change, relative_fit
from tmac_cli.solver.paper.weights import normalised

T = TypeVar("T")


@dataclass
class Progress:
    """How far a run has come."""

    history: list[Iteration] = field(default_factory=list)
    fits: dict[int, float] = field(default_factory=dict)
    finished: dict[str, Any] = field(default_factory=dict)
    """The result of each finished unit of work, as plain values, by its name."""
    stop: StopReason = StopReason.FIT
    """Why the global fit last stopped."""
    running: str | None = None
    """What the next row of the log is about."""


class Stopped(Exception):
    """A limit has been reached."""

    def __init__(self, reason: StopReason) -> None:
        self.reason = reason


class Monitor:
    """The procedure tells it when an iteration begins and ends, and it does the rest.

    `callback` gets each row of the log. `pause` is called between iterations, when the state is
    whole and can be saved.
    """

    def __init__(
        self,
        run: Run,
        progress: Progress | None = None,
        callback: Callable[[Iteration], object] | None = None,
        pause: Callable[[], None] | None = None,
    ) -> None:
        self.run = run
        self.progress = progress or Progress()
        self._callback, self._pause = callback, pause
        self._started = time.perf_counter()
        self._earlier = self.progress.history[-1:]

    def once(self, name: str, kind: type[T], work: Callable[[], T]) -> T:
        """Return the result of a unit of work, which is skipped if a checkpoint holds it.

        Each unit is deterministic, so one that was cut off is simply done again.
        """
        finished = self.progress.finished
        if name in finished:
            return from_plain(kind, finished[name], name)
        result = work()
        finished[name] = to_plain(result)
        return result

    def steps(self, stage: Stage[Any], name: str, start: Callable[[], bool]) -> None:
        """Start a stage, and take its steps until it says stop."""
        is_running = self.once(name, bool, start)
        while is_running:
            is_running = not self.step(stage.name, stage.step).stop
            self.progress.finished[name] = is_running

    def step(self, label: str, work: Callable[[], Step]) -> Step:
        """Take and log one step of the global fit."""
        self.begin(label)
        run, step, error = self.run, self._checked(work), None
        if run.validation:
            run.standing.errors = run.held_out_errors() if step.errors is None else step.errors
            error = run.relative_error(run.weighed, run.standing.errors)
        self._append(self._row(step), error)
        self.progress.fits = step.fits
        self.progress.stop = step.stop or self.progress.stop
        return step

    def begin(self, label: str) -> None:
        """Begin an iteration. Raises `Stopped` if a limit forbids it."""
        history, options = self.progress.history, self.run.options
        has_worked = history[-1:] != self._earlier
        if has_worked and self._pause:
            self._pause()
        if len(history) >= options.max_iter:
            raise Stopped(StopReason.MAX_ITER)
        if has_worked and options.max_time is not None and self._seconds >= options.max_time:
            raise Stopped(StopReason.MAX_TIME)
        self.progress.running = label

    def end(self, holdout_error: float | None = None) -> None:
        """End an iteration that left the global fit alone. Its row repeats that fit's figures."""
        for last in self.progress.history[-1:]:  # a saved model has no global fit, and no log
            self._append(replace(last, relative_change=None), holdout_error)

    @property
    def _seconds(self) -> float:
        return time.perf_counter() - self._started

    def _append(self, row: Iteration, holdout_error: float | None) -> None:
        history = self.progress.history
        row = replace(
            row,
            iteration=len(history) + 1,
            holdout_error=holdout_error,
            true_error=self.run.true_error(),
            seconds=sum(each.seconds for each in self._earlier) + self._seconds,
            stage=self.progress.running or "",
        )
        history.append(row)
        if self._callback:
            self._callback(row)

    def _checked(self, work: Callable[[], Step]) -> Step:
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            step = work()
            if all(map(math.isfinite, step.fits.values())):
                return step
        raise NumericalError(
            f"The arithmetic broke down in iteration {len(self.progress.history) + 1}: the fit is "
            "no longer finite. Try --precision double or lower ranks, and look for extreme values "
            "in the data."
        )

    def _row(self, step: Step) -> Iteration:
        run = self.run
        modes = range(len(run.survey.shape))
        fits = step.user_fits or step.fits
        alpha = normalised({n: step.alpha[n] for n in modes if n in step.alpha})
        return Iteration(
            iteration=0,
            fit=[run.scaling.length_outward(fits[n]) if n in fits else None for n in modes],
            relative_fit=relative_fit(step.fits, step.alpha, run.observed_norm),
            relative_change=relative_change(self.progress.fits, step.fits),
            ranks=[1 if run.survey.shape[n] == 1 else step.ranks.get(n) for n in modes],
            alpha=[alpha.get(n, 0.0) for n in modes],
            holdout_error=None,
            true_error=None,
            seconds=0.0,
            ridge=step.ridge,
            emphasis=None if step.emphasis is None else [step.emphasis.get(n) for n in modes],
            smooth=None if step.smooth is None else [step.smooth.get(n, 0.0) for n in modes],
        )
