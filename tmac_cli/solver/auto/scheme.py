"""The `auto` scheme: it takes steps, moves from stage to stage, and remembers the best."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from tmac_cli.result import StopReason
from tmac_cli.solver.auto.course import NEARLY_EXACT, Course, Stage
from tmac_cli.solver.auto.empty_slices import fill_empty_slices
from tmac_cli.solver.auto.gaps import ranks_at_gaps, widened_ranks
from tmac_cli.solver.auto.smoothing import measure_roughness
from tmac_cli.solver.auto.stepper import Stepper
from tmac_cli.solver.auto.tuning import FIRST_SMOOTH, tempered
from tmac_cli.solver.loading import clear_second
from tmac_cli.solver.model import Model
from tmac_cli.solver.products import squared_norm
from tmac_cli.solver.run import Scheme, Step
from tmac_cli.solver.weights import choose_alpha, normalised
from tmac_cli.sources import Array

# Below this roughness a neighbour predicts an entry better than its fibre's mean does.
_ORDERED = 0.5
# Held-out errors within this many standard errors are a tie, which the later iterate wins:
# stopping early costs more than stopping late.
_TIE = 0.1
# In the first steps every term pushes the same way, and says nothing about the others.
_UNTUNED_STEPS = 3
# With few samples, the mean squared error in the gaps can be this many times that on Ω.
_BLIND_OPTIMISM = 30
# Higher hard ranks must bring the error down to this share.
_WORTH_WIDENING = 0.7


@dataclass
class AutoScheme(Scheme):
    course: Course = field(default_factory=Course)
    roughness: dict[int, tuple[float, float]] = field(default_factory=dict)
    fits: dict[int, float] = field(default_factory=dict)
    alpha: dict[int, float] = field(default_factory=dict)
    least_error: float = math.inf
    best: dict[str, Any] = field(default_factory=dict)
    """The error, the ridge and the stepper's settings at the best iterate so far."""
    verdict: str = StopReason.STALLED
    widened_at: float = math.inf
    """The error when the hard ranks were last raised."""

    def __post_init__(self) -> None:
        self.stepper = Stepper(self.run)

    def state(self) -> dict[str, Any]:
        return super().state() | {"course": asdict(self.course), "stepper": self.stepper.state()}

    def restore(self, state: dict[str, Any]) -> None:
        self.stepper.restore(state["stepper"])
        super().restore(state | {"course": Course(**state["course"]), "stepper": self.stepper})

    def start(self) -> None:
        run = self.run
        self.course.begin(Stage.SEARCH if run.probes else Stage.BLIND)
        self.roughness = measure_roughness(run.engine)
        self.stepper.emphasis = dict.fromkeys(self._given_alpha(), 1.0)
        self.stepper.smooth = {
            n: FIRST_SMOOTH * self._smoothing_may_help(n) if mode.smooth is None else mode.smooth
            for n, mode in enumerate(run.modes)
            if mode.alpha
        }
        self.stepper.measure(self.course.ridge)

    def step(self) -> Step:
        course, stepper, ridge = self.course, self.stepper, self.course.ridge
        alpha = choose_alpha(
            self._given_alpha(), self.fits, self.run.options.alpha_mode == "dynamic"
        )
        ranks = {n: stepper.rank(n, ridge) for n in alpha}
        emphasis, smooth = stepper.emphasis, stepper.active_smooth
        tune = course.stage == Stage.SEARCH and course.steps >= _UNTUNED_STEPS
        outcome = stepper.step(alpha, ridge, course.steps, tune)
        self.fits, self.alpha, error = outcome.fits, alpha, None
        if outcome.errors is not None:
            error = squared_norm(outcome.errors) / len(outcome.errors)
            stop = self._after_held_out_step(outcome.errors)
        else:
            stop = self._after_full_step(outcome.inner_error)
        return Step(self.fits, alpha, ranks, stop, error, ridge, emphasis, smooth)

    def take_back_held_out(self) -> float:
        assert self.run.probes
        vars(self.stepper).update(self.best["settings"])
        self.course.begin_closing(self.best["ridge"], self.run.probes.fraction)
        self.run.engine.map_slabs(clear_second)
        return self.best["error"]

    def finish(self) -> Model | None:
        run = self.run
        for mode, empty in enumerate(run.survey.empty_slices):
            if len(empty):
                fill_empty_slices(run.engine, mode, empty, self._is_ordered(mode))
                how = (
                    "interpolated from their neighbours"
                    if self._is_ordered(mode)
                    else ("filled with the mean of the others")
                )
                run.warnings.append(f"The empty slices of axis {mode} were {how}.")
        return self._model() if run.options.denoise or run.options.factors else None

    def final_estimate(self, estimate: float | None) -> float | None:
        """Held-out entries never make up a slice, so they say nothing about empty ones."""
        run, survey = self.run, self.run.survey
        if estimate is None or survey.inner_gaps == survey.gaps:
            return estimate
        if survey.inner_gaps >= survey.gaps / 2:
            run.warnings.append("The error estimate does not cover the empty slices.")
            return estimate
        run.warnings.append(
            "Most gaps are in empty slices, so the error estimate is that of filling in a single "
            "slice. A run of empty slices does worse."
        )
        mode = min(
            range(len(survey.shape)), key=lambda n: survey.occupied_shape[n] / survey.shape[n]
        )
        midpoint_error, mean_error = self.roughness.get(mode, (1.0, 1.0))[1], 1.0
        error = midpoint_error if self._is_ordered(mode) else mean_error
        return math.sqrt(error) * survey.std / survey.rms

    def _after_held_out_step(self, errors: Array) -> StopReason | None:
        run, course = self.run, self.course
        assert run.probes
        squares = np.abs(tempered(errors)) ** 2
        error, untempered = float(squares.mean()), squared_norm(errors) / len(errors)
        noise = _TIE * float(squares.std()) / (error or 1) / math.sqrt(run.probes.cells)
        # The true error strays from the held-out one, so aim below the tolerance.
        met = untempered <= (run.options.tol / 2) ** 2
        if met or (course.is_settled and error <= self.least_error * (1 + noise)):
            self.least_error = min(self.least_error, error)
            names = ("emphasis", "smooth", "hard_ranks")
            settings = {name: dict(getattr(self.stepper, name)) for name in names}
            self.best = {"error": untempered, "ridge": course.ridge, "settings": settings}
        course.advance(error, noise)
        if course.stage == Stage.SEARCH:
            spent = course.search_is_spent(run.survey.sample_ratio)
            is_ripe = error < NEARLY_EXACT or (spent and not self._relies_on_smoothing())
            if is_ripe and self._harden(self.least_error, Stage.HARDEN):
                return None
        else:
            spent = course.hard_ranks_are_spent and not self._widen(course.mark)
        if not (met or spent):
            return None
        self.verdict = StopReason.FIT if met else StopReason.HOLDOUT
        return StopReason(self.verdict)

    def _after_full_step(self, error: float) -> StopReason | None:
        """`error` is the one on Ω."""
        course, tol = self.course, self.run.options.tol
        course.advance(error)
        if course.stage == Stage.BLIND:
            # Nothing can check hard ranks here, so they wait until the fit is nearly exact.
            if error < NEARLY_EXACT and self._harden(_BLIND_OPTIMISM * error, Stage.CLOSE):
                return None
            if done := course.blind_search_is_spent:
                course.begin(Stage.CLOSE)
        elif self.stepper.hard_ranks and self.verdict != StopReason.FIT:
            if _BLIND_OPTIMISM * error <= tol**2:
                self.verdict = StopReason.FIT
            done = self.verdict == StopReason.FIT or course.hard_ranks_are_spent
        else:
            done = course.steps >= course.closing_steps
        return StopReason(self.verdict) if done and tol else None

    def _harden(self, error: float, stage: Stage) -> bool:
        unfoldings = self.run.engine.layout.unfoldings
        return self._try_ranks(ranks_at_gaps(self.stepper.spectra, unfoldings, error), stage)

    def _widen(self, error: float) -> bool:
        """Raise hard ranks that have stalled, for as long as doing so pays."""
        if error > _WORTH_WIDENING * self.widened_at:
            return False
        self.widened_at = error
        unfoldings = self.run.engine.layout.unfoldings
        ranks = widened_ranks(self.stepper.spectra, unfoldings, self.stepper.hard_ranks)
        if ranks:
            self.least_error *= _WORTH_WIDENING  # so that a tie goes to the lower ranks
        return self._try_ranks(ranks, Stage.HARDEN)

    def _try_ranks(self, ranks: dict[int, int], stage: Stage) -> bool:
        if ranks:
            self.stepper.hard_ranks = ranks
            self.course.begin(stage)
            self.run.engine.map_slabs(clear_second)
        return bool(ranks)

    def _model(self) -> Model:
        """The soft filters explain noise too, so denoising drops what is below the error."""
        run, stepper, ridge = self.run, self.stepper, self.course.ridge
        stepper.measure(ridge)
        weights = {n: weight for n, weight in self.alpha.items() if n < len(run.modes)}
        noise = self.best.get("error", ridge) if run.options.denoise else 0.0
        bases, gains = {}, {}
        for n in weights:
            rank = stepper.rank(n, max(noise, ridge))
            values, vectors = stepper.spectra[n].values[:rank], stepper.spectra[n].vectors
            bases[n] = np.ascontiguousarray(vectors[:, :rank])
            floor = 0.0 if n in stepper.hard_ranks else stepper.level(n, noise)
            gains[n] = np.maximum(0, 1 - floor / values)
        return Model(normalised(weights), bases, gains)

    def _given_alpha(self) -> dict[int, float]:
        given = {n: mode.alpha for n, mode in enumerate(self.run.modes) if mode.alpha}
        if self.run.options.square:
            given[len(self.run.modes)] = 1 / len(given)
        return given

    def _smoothing_may_help(self, mode: int) -> bool:
        """Along a fibre that is wholly missing, there is no observation to spread."""
        return self.run.probes_lie_within_fibres(mode) and self._is_ordered(mode)

    def _relies_on_smoothing(self) -> bool:
        """Smoothing makes gaps of its own in the spectra, and hard ranks would switch it off."""
        chosen = [w for n, w in self.stepper.smooth.items() if self.run.modes[n].smooth is None]
        return any(weight > FIRST_SMOOTH for weight in chosen)

    def _is_ordered(self, mode: int) -> bool:
        if (given := self.run.modes[mode].smooth) is not None:
            return given > 0
        return mode in self.roughness and self.roughness[mode][0] < _ORDERED
