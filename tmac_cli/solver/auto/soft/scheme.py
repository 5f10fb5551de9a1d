"""The soft-rank stage: it takes steps, moves from phase to phase, and remembers the best."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from tmac_cli.core.options import Options
from tmac_cli.core.sources import Array
from tmac_cli.engines.layout import Unfolding
from tmac_cli.result import StopReason
from tmac_cli.solver.auto import constants
from tmac_cli.solver.auto.soft.course import Course, Phase
from tmac_cli.solver.auto.soft.empty_slices import fill_empty_slices
from tmac_cli.solver.auto.soft.filters import Filter
from tmac_cli.solver.auto.soft.gaps import ranks_at_gaps, widened_ranks
from tmac_cli.solver.auto.soft.stepper import Stepper, StepperState
from tmac_cli.solver.auto.soft.tuning import focus, tempered
from tmac_cli.solver.model import Model
from tmac_cli.solver.paper.weights import choose_alpha, normalised
from tmac_cli.solver.prepare.loading import SECOND, clear_second
from tmac_cli.solver.products import squared_norm
from tmac_cli.solver.stage import Needs, Stage, Step

# The probes of a few wide gaps still tell two iterates apart, since both meet the same gaps.
_FEWEST_CELLS = 50


@dataclass(frozen=True)
class Best:
    """The best iterate so far, and the settings that gave it."""

    error: float
    ridge: float
    emphasis: dict[int, float]
    smooth: dict[int, float]
    hard_ranks: dict[int, int]
    errors: Array | None
    """At the probes. A version 1 checkpoint does not have them."""


@dataclass
class SoftState:
    course: Course = field(default_factory=Course)
    stepper: StepperState = field(default_factory=StepperState)
    fits: dict[int, float] = field(default_factory=dict)
    alpha: dict[int, float] = field(default_factory=dict)
    least_error: float = math.inf
    best: Best | None = None
    verdict: StopReason = StopReason.STALLED
    widened_at: float = math.inf
    """The error when the hard ranks were last raised."""
    has_stopped: bool = False


class SoftRanks(Stage[SoftState]):
    name = "soft ranks"
    state_type = SoftState

    @classmethod
    def needs(cls, options: Options) -> Needs:
        return Needs(frozenset([SECOND]), centred=True, holdout=True)

    @classmethod
    def matrix_entries(cls, unfolding: Unfolding, r_max: int, threads: int) -> int:
        # Long modes seldom get past four times a short one's length; --r-max makes it certain.
        is_long = unfolding.size > constants.SHORT_MODE
        rank = min(r_max, 4 * constants.SHORT_MODE) if is_long else unfolding.size
        return unfolding.size * rank * (6 + 2 * threads)

    @property
    def stepper(self) -> Stepper:
        return Stepper(self.run, self.state.stepper)

    def prepare(self) -> None:
        self.run.measure_order()

    def saved_planes(self) -> set[str]:
        return {SECOND}

    def start(self) -> bool:
        state, run = self.state, self.run
        state.course.begin(Phase.SEARCH if run.probes else Phase.BLIND)
        state.stepper.emphasis = dict.fromkeys(self._given_alpha(), 1.0)
        state.stepper.smooth = {
            n: constants.FIRST_SMOOTH * self._smoothing_may_help(n)
            if mode.smooth is None
            else mode.smooth
            for n, mode in enumerate(run.modes)
            if mode.alpha
        }
        self.stepper.measure(state.course.ridge)
        return True

    def step(self) -> Step:
        state = self.state
        course, stepper, ridge = state.course, self.stepper, state.course.ridge
        alpha = choose_alpha(
            self._given_alpha(), state.fits, self.run.options.alpha_mode == "dynamic"
        )
        ranks = {n: stepper.rank(n, ridge) for n in alpha}
        emphasis, smooth = state.stepper.emphasis, stepper.active_smooth
        tune = course.phase == Phase.SEARCH and course.steps >= constants.UNTUNED_STEPS
        move = stepper.step(alpha, ridge, course.steps, tune)
        state.fits, state.alpha = move.fits, alpha
        if move.errors is not None:
            stop = self._after_held_out_step(move.errors)
        else:
            stop = self._after_full_step(move.inner_error)
        errors = self._settle(move.errors) if stop else move.errors
        return Step(move.fits, alpha, ranks, stop, errors, move.user_fits, ridge, emphasis, smooth)

    def end_trial(self) -> None:
        if not self.state.has_stopped:
            self.run.record_fit(self.name, self._with_slices_filled(self.run.probe_errors()))

    def take_back_held_out(self) -> None:
        state = self.state
        best, settings = state.best, state.stepper
        assert self.run.probes and best
        settings.emphasis, settings.smooth = best.emphasis, best.smooth
        settings.hard_ranks = best.hard_ranks
        state.course.begin_closing(best.ridge, self.run.probes.fraction)
        self.run.engine.map_slabs(clear_second)

    def restart(self) -> bool:
        return not self.run.state.has_outliers  # then the outlier stage takes these steps

    def finish(self) -> None:
        run = self.run
        self._fill_slices(run.survey.empty_slices)
        if run.options.denoise or run.options.factors:
            model = self._model()
            if run.options.factors:
                run.factors = model.factors(run.engine, run.scaling)
            if run.options.denoise:
                model.replace_iterate(run.engine)

    def filters(self) -> dict[int, Filter]:
        """Each mode's term, with a positive sign. Past the best fit, they would hide outliers."""
        state, stepper, ridge = self.state, self.stepper, self.state.course.ridge
        if state.best and state.has_stopped:
            stepper = Stepper(self.run, replace(state.stepper, hard_ranks=state.best.hard_ranks))
            ridge = max(ridge, state.best.ridge)
        return stepper.terms(state.alpha, ridge, stride=-1.0).filters

    def ranks(self) -> dict[int, int]:
        return {n: self.stepper.rank(n, self.state.course.ridge) for n in self.state.alpha}

    def _settle(self, errors: Array | None) -> Array | None:
        """At the end of a round. Gives the errors that stand for the fit."""
        state, run, best = self.state, self.run, self.state.best
        state.has_stopped = True
        has_hard_ranks = bool(best.hard_ranks if best else state.stepper.hard_ranks)
        is_close = not best or best.error < 10 * constants.NEARLY_EXACT
        run.state.is_exact = state.verdict == StopReason.FIT or (has_hard_ranks and is_close)
        if errors is None:
            self._fill_slices(run.survey.empty_slices)
            return None
        return self._with_slices_filled(errors if not best or best.errors is None else best.errors)

    def _with_slices_filled(self, errors: Array) -> Array:
        probes = self.run.probes
        assert probes
        if self.run.state.began_in_version_1 or not any(map(len, probes.empty_slices)):
            return errors
        self._fill_slices(probes.empty_slices)
        return np.where(probes.in_empty_slices, self.run.probe_errors(), errors)

    def _fill_slices(self, empty_slices: list[Array]) -> None:
        run = self.run
        for mode, empty in enumerate(empty_slices):
            if len(empty):
                places = run.problem.axes.uneven_places().get(
                    mode, np.arange(run.survey.shape[mode])
                )
                fill_empty_slices(run.engine, mode, empty, places if run.is_ordered(mode) else None)

    def _after_held_out_step(self, errors: Array) -> StopReason | None:
        state, run, course = self.state, self.run, self.state.course
        assert run.probes
        focused = focus(run) * errors
        squares = np.abs(tempered(focused)) ** 2
        error, untempered = float(squares.mean()), squared_norm(focused) / len(errors)
        cells = max(run.probes.cells, _FEWEST_CELLS) if run.probes.gaps else run.probes.cells
        noise = constants.TIE * float(squares.std()) / (error or 1) / math.sqrt(cells)
        # The true error strays from the held-out one, so aim below the tolerance.
        met = untempered <= (run.options.tol / 2) ** 2
        if met or (course.is_settled and error <= state.least_error * (1 + noise)):
            state.least_error = min(state.least_error, error)
            now = state.stepper
            state.best = Best(
                untempered, course.ridge, {**now.emphasis}, {**now.smooth}, now.hard_ranks, errors
            )
        course.advance(error, noise)
        if course.phase == Phase.SEARCH:
            spent = course.search_is_spent(run.survey.sample_ratio)
            spent |= course.has_overfitted and not run.state.began_in_version_1
            is_ripe = error < constants.NEARLY_EXACT or (spent and not self._relies_on_smoothing())
            if is_ripe and self._harden(state.least_error, Phase.HARDEN):
                return None
        else:
            spent = course.hard_ranks_are_spent and not self._widen(course.mark)
        if not (met or spent):
            return None
        state.verdict = StopReason.FIT if met else StopReason.HOLDOUT
        return state.verdict

    def _after_full_step(self, error: float) -> StopReason | None:
        """`error` is the one on Ω."""
        state = self.state
        course, tol = state.course, self.run.options.tol
        course.advance(error)
        if course.phase == Phase.BLIND:
            # Nothing can check hard ranks here, so they wait until the fit is nearly exact.
            if error < constants.NEARLY_EXACT and self._harden(
                constants.BLIND_OPTIMISM * error, Phase.CLOSE
            ):
                return None
            if done := course.blind_search_is_spent:
                course.begin(Phase.CLOSE)
        elif state.stepper.hard_ranks and state.verdict != StopReason.FIT:
            if constants.BLIND_OPTIMISM * error <= tol**2:
                state.verdict = StopReason.FIT
            done = state.verdict == StopReason.FIT or course.hard_ranks_are_spent
        else:
            done = course.steps >= course.closing_steps
        return state.verdict if done and tol else None

    def _harden(self, error: float, phase: Phase) -> bool:
        unfoldings = self.run.engine.layout.unfoldings
        return self._try_ranks(ranks_at_gaps(self.state.stepper.spectra, unfoldings, error), phase)

    def _widen(self, error: float) -> bool:
        """Raise hard ranks that have stalled, for as long as doing so pays."""
        state = self.state
        if error > constants.WORTH_WIDENING * state.widened_at:
            return False
        state.widened_at = error
        unfoldings = self.run.engine.layout.unfoldings
        ranks = widened_ranks(state.stepper.spectra, unfoldings, state.stepper.hard_ranks)
        if ranks:
            state.least_error *= constants.WORTH_WIDENING  # so that a tie goes to the lower ranks
        return self._try_ranks(ranks, Phase.HARDEN)

    def _try_ranks(self, ranks: dict[int, int], phase: Phase) -> bool:
        if ranks:
            self.state.stepper.hard_ranks = ranks
            self.state.course.begin(phase)
            self.run.engine.map_slabs(clear_second)
        return bool(ranks)

    def _model(self) -> Model:
        """The soft filters explain noise too, so denoising drops what is below the error."""
        state, run, stepper = self.state, self.run, self.stepper
        ridge = state.course.ridge
        stepper.measure(ridge)
        weights = {n: weight for n, weight in state.alpha.items() if n < len(run.modes)}
        noise = (state.best.error if state.best else ridge) if run.options.denoise else 0.0
        bases, gains = {}, {}
        for n in weights:
            rank = stepper.rank(n, max(noise, ridge))
            spectrum = state.stepper.spectra[n]
            bases[n] = np.ascontiguousarray(spectrum.vectors[:, :rank])
            floor = 0.0 if n in state.stepper.hard_ranks else stepper.level(n, noise)
            gains[n] = np.maximum(0, 1 - floor / spectrum.values[:rank])
        return Model(normalised(weights), bases, gains)

    def _given_alpha(self) -> dict[int, float]:
        given = {n: mode.alpha for n, mode in enumerate(self.run.modes) if mode.alpha}
        if self.run.options.square:
            given[len(self.run.modes)] = 1 / len(given)
        return given

    def _smoothing_may_help(self, mode: int) -> bool:
        """Along a fibre that is wholly missing, there is no observation to spread."""
        probes = self.run.probes
        return bool(probes and mode not in probes.whole_along and self.run.is_ordered(mode))

    def _relies_on_smoothing(self) -> bool:
        """Smoothing makes gaps of its own in the spectra, and hard ranks would switch it off."""
        chosen = [
            w for n, w in self.state.stepper.smooth.items() if self.run.modes[n].smooth is None
        ]
        return any(weight > constants.FIRST_SMOOTH for weight in chosen)
