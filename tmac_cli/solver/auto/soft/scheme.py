"""The soft-rank stage: it takes steps, moves from phase to phase, and remembers the best."""

import math
import time
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace

import numpy as np

from tmac_cli.core.options import Options
from tmac_cli.core.sources import Array
from tmac_cli.engines.base import ITERATE, OMEGA, Slab
from tmac_cli.engines.layout import Unfolding
from tmac_cli.result import StopReason
from tmac_cli.solver.auto.soft.empty_slices import fill_empty_slices
from tmac_cli.solver.auto.soft.filters import Filter
from tmac_cli.solver.auto.soft.gaps import ranks_at_gaps, widened_ranks
from tmac_cli.solver.auto.soft.schedule import Phase, Schedule
from tmac_cli.solver.auto.soft.settings import SOFT
from tmac_cli.solver.auto.soft.stepper import Stepper, StepperState
from tmac_cli.solver.auto.soft.tuning import focus, tempered
from tmac_cli.solver.base.blocks import BLOCKS
from tmac_cli.solver.base.planes import MOMENTUM, clear_plane
from tmac_cli.solver.base.products import squared_norm
from tmac_cli.solver.fitting.model import Model
from tmac_cli.solver.fitting.run import Run
from tmac_cli.solver.fitting.stage import Ending, Needs, Stage, Step
from tmac_cli.solver.lists.tucker import parameters
from tmac_cli.solver.paper.weights import choose_alpha, normalised

# Even a few wide gaps tell two iterates apart, since both are scored on the same gaps.
_FEWEST_CELLS = 50
# Fewer held-out entries would steer the search by chance, so it then does without them.
_FEWEST_TO_STEER = 8


@dataclass(frozen=True)
class Best:
    """The best iterate so far, and the settings that gave it."""

    error: float
    ridge: float
    emphasis: dict[int, float]
    smooth: dict[int, float]
    hard_ranks: dict[int, int]
    errors: Array
    """At the held-out entries."""
    steps: int


@dataclass
class SoftState:
    schedule: Schedule = field(default_factory=Schedule)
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
        """Ask for centred data, held-out entries, the ordered axes and a plane of momentum."""
        return Needs(frozenset([MOMENTUM]), centred=True, holdout=True, order=True)

    @classmethod
    def matrix_entries(cls, unfolding: Unfolding, r_max: int, threads: int) -> int:
        """Count the entries of a mode's Gram matrix and eigenvectors, with their working copies."""
        # Long modes seldom get past four times a short one's length; --r-max makes it certain.
        is_long = unfolding.size > SOFT.short_mode
        rank = min(r_max, 4 * SOFT.short_mode) if is_long else unfolding.size
        return unfolding.size * rank * (6 + 2 * threads)

    @property
    def stepper(self) -> Stepper:
        """Return the arithmetic of a step, which sees held-out entries only if they may steer."""
        run = self.run
        if not self._is_steered:
            run = copy(run)
            run.validation = None
        return Stepper(run, self.state.stepper)

    @property
    def _is_steered(self) -> bool:
        return bool(self.run.validation and len(self.run.validation.values) >= _FEWEST_TO_STEER)

    def saved_planes(self) -> set[str]:
        """Return the plane of momentum, unless the steps have ended."""
        return set() if self.state.has_stopped else {MOMENTUM}

    def start(self) -> bool:
        """Measure each mode's spectrum, and begin the search at the first ridge."""
        state, run = self.state, self.run
        if run.standing.is_exact:  # an earlier stage has recovered the tensor
            state.has_stopped = True
            return False
        state.schedule.begin(Phase.SEARCH if self._is_steered else Phase.BLIND)
        state.stepper.emphasis = dict.fromkeys(self._given_alpha(), 1.0)
        given = {n: mode.smooth for n, mode in enumerate(run.modes) if mode.alpha}
        first = {n: SOFT.first_smooth * self._smoothing_may_help(n) for n in given}
        state.stepper.smooth = {n: first[n] if own is None else own for n, own in given.items()}
        self.stepper.measure(state.schedule.ridge)
        return True

    def step(self) -> Step:
        """Move the gaps down the gradient Σ αₙeₙ Z ×ₙ Wₙ, with momentum, and lower the ridge."""
        state = self.state
        schedule, stepper, ridge = state.schedule, self.stepper, state.schedule.ridge
        is_dynamic = self.run.options.alpha_mode == "dynamic"
        alpha = choose_alpha(self._given_alpha(), state.fits, is_dynamic)
        ranks = {n: stepper.rank(n, ridge) for n in alpha}
        emphasis, smooth = state.stepper.emphasis, stepper.active_smooth
        tune = schedule.phase == Phase.SEARCH and schedule.steps >= SOFT.untuned_steps
        move = stepper.step(alpha, ridge, schedule.steps, tune)
        state.fits, state.alpha = move.fits, alpha
        if move.errors is not None:
            stop = self._after_held_out_step(move.errors)
        else:
            stop = self._after_full_step(move.inner_error)
        standing, errors = self.run.standing, move.errors
        standing.ranks = ranks
        if not stop and errors is not None and self._has_had_its_time():
            stop, standing.was_hurried = StopReason.HOLDOUT, True
        if stop:
            standing.is_exact = self._is_exact()
            errors = self._settle()
        return Step(move.fits, alpha, ranks, stop, errors, move.user_fits, ridge, emphasis, smooth)

    def cut_short(self) -> None:
        """Fill the empty slices, which the steps alone do not reach."""
        if not self.state.has_stopped:
            self.run.standing.errors = self._with_slices_filled(self.run.held_out_errors())

    def restart(self, weight: float) -> bool:
        """Take up the best settings, to walk the last stretch of ridges again with all of Ω."""
        state, best, run = self.state, self.state.best, self.run
        if not (run.held_out and best):  # the search was blind, and is made again
            self.state = SoftState()
            return self.start()
        self._adopt(best)
        state.has_stopped = False
        state.schedule.begin_closing(
            best.ridge, run.held_out.fraction, self._closing_effort(weight)
        )
        run.engine.map_slabs(clear_plane, MOMENTUM)
        return True

    def repeater(self) -> Callable[[Run], Step]:
        """Return the function that fits a fold with the chosen settings, and tunes nothing."""
        return self._repeat_on

    def _repeat_on(self, run: Run) -> Step:
        """Fit a run from zeros in its gaps, with the settings that the search chose.

        The ridge falls evenly, in logarithms, from 1 to its best value. Nothing is tuned, so the
        entries that the run holds out have no effect.
        """
        state, best, other = self.state, self.state.best, SoftRanks(run, [])
        if best:
            self._adopt(best)
        run.engine.map_slabs(clear_gaps)
        other.start()
        own = other.state.stepper
        own.emphasis, own.smooth = state.stepper.emphasis, state.stepper.smooth
        count = max(best.steps if best else 0, SOFT.repeated_steps)
        for age, ridge in enumerate(np.geomspace(1, state.schedule.ridge, count).tolist()):
            own.hard_ranks = best.hard_ranks if best and 3 * age > 2 * count else {}
            move = Stepper(run, own).step(state.alpha, ridge, age, tune=False)
        other._fill_slices((run.validation or run.survey).empty_slices)
        ranks = run.standing.ranks = {n: Stepper(run, own).rank(n, ridge) for n in state.alpha}
        tuned = (ridge, own.emphasis, other.stepper.active_smooth)
        return Step(move.fits, state.alpha, ranks, state.verdict, None, move.user_fits, *tuned)

    def finish(self) -> Ending:
        """Fill the empty slices, and form the model if --denoise or --factors needs it."""
        run, factors = self.run, None
        self._fill_slices(run.survey.empty_slices)
        if run.options.denoise or run.options.factors:
            model = self._model()
            factors = model.factors(run.engine, run.scaling) if run.options.factors else None
            if run.options.denoise:
                # The gaps keep the fill that was validated, unless factors must give the output.
                model.replace_iterate(run.engine, keeps_gaps=not run.options.factors)
        return Ending(factors=factors)

    def filters(self) -> dict[int, Filter]:
        """Return each mode's term, with a positive sign.

        Past the best fit, they would hide outliers.
        """
        state, stepper, ridge = self.state, self.stepper, self.state.schedule.ridge
        if state.best and state.has_stopped:
            stepper = Stepper(self.run, replace(state.stepper, hard_ranks=state.best.hard_ranks))
            ridge = max(ridge, state.best.ridge)
        return stepper.terms(state.alpha, ridge, stride=-1.0).filters

    @property
    def _is_hasty(self) -> bool:
        """A large tensor's steps are slow, and its many held-out entries show trends sooner."""
        return self.run.survey.size > BLOCKS.large_entries

    def _adopt(self, best: Best) -> None:
        """Go back to the settings of the best iterate."""
        settings = self.state.stepper
        settings.emphasis, settings.smooth = best.emphasis, best.smooth
        settings.hard_ranks = best.hard_ranks
        self.state.schedule.ridge = best.ridge

    def _closing_effort(self, weight: float) -> float:
        """The share of its closing steps to take. If time is short, estimators gain more."""
        effort = min(1, weight / SOFT.full_weight) if self._is_hasty else 1
        return min(effort, SOFT.time_share) if self.run.standing.was_hurried else effort

    def _has_had_its_time(self) -> bool:
        """Under --max-time. Once the error falls slowly, the later stages gain more."""
        run, schedule = self.run, self.state.schedule
        if run.options.max_time is None or schedule.phase != Phase.SEARCH:
            return False
        used = 1 - (run.deadline - time.perf_counter()) / run.options.max_time
        return used > SOFT.time_share * (2 if schedule.fall > 2 * SOFT.rapid_fall else 1)

    def _is_exact(self) -> bool:
        """Any values fit too few observations, so held-out entries decide if there are any."""
        state, best, run = self.state, self.state.best, self.run
        if run.held_out and not run.validation:
            return run.standing.is_exact
        if run.validation and not best:
            return run.standing.mean_square(run.held_out_errors()) < 10 * SOFT.nearly_exact
        has_hard_ranks = bool(best.hard_ranks if best else state.stepper.hard_ranks)
        is_close = not best or best.error < 10 * SOFT.nearly_exact
        return state.verdict == StopReason.FIT or (has_hard_ranks and is_close)

    def _settle(self) -> Array | None:
        """After the last step. Gives the errors that stand for the fit."""
        run, best = self.run, self.state.best
        self.state.has_stopped = True
        if not run.validation:
            self._fill_slices(run.survey.empty_slices)
            return None
        return self._with_slices_filled(best.errors if best else run.held_out_errors())

    def _with_slices_filled(self, errors: Array) -> Array:
        run = self.run
        assert run.validation
        if not any(map(len, run.validation.empty_slices)):
            return errors
        self._fill_slices(run.validation.empty_slices)
        return np.where(run.validation.in_empty_slices, run.held_out_errors(), errors)

    def _fill_slices(self, empty_slices: list[Array]) -> None:
        run = self.run
        for mode, empty in enumerate(empty_slices):
            if len(empty):
                places = run.problem.axes[mode].uneven_steps()
                places = np.arange(run.survey.shape[mode]) if places is None else places
                fill_empty_slices(
                    run.engine, mode, empty, places if mode in run.schema.ordered else None
                )

    def _after_held_out_step(self, errors: Array) -> StopReason | None:
        state, run, schedule = self.state, self.run, self.state.schedule
        assert run.validation
        focused = focus(run) * errors
        squares = np.abs(tempered(focused)) ** 2
        error, untempered = float(squares.mean()), squared_norm(focused) / len(errors)
        cells = max(run.validation.cells, _FEWEST_CELLS if run.validation.gaps else 0)
        noise = SOFT.tie * float(squares.std()) / (error or 1) / math.sqrt(cells)
        # The true error strays from the held-out one, so aim below the tolerance.
        met = untempered <= (run.options.tol / 2) ** 2
        if met or (schedule.is_settled and error <= state.least_error * (1 + noise)):
            state.least_error = min(state.least_error, error)
            now = state.stepper
            tuned = ({**now.emphasis}, {**now.smooth}, now.hard_ranks)
            state.best = Best(untempered, schedule.ridge, *tuned, errors, now.steps)
        schedule.advance(error, noise, self._is_hasty)
        if schedule.phase == Phase.SEARCH:
            spent = schedule.search_is_spent(run.survey.sample_ratio)
            spent |= schedule.has_overfitted(self._is_hasty)
            may_be_exact = error < SOFT.nearly_exact or (spent and not self._relies_on_smoothing())
            if may_be_exact and self._harden(state.least_error, Phase.HARDEN):
                return None
        else:
            spent = schedule.hard_ranks_are_spent and not self._widen(schedule.mark)
        if not (met or spent):
            return None
        state.verdict = StopReason.FIT if met else StopReason.HOLDOUT
        return state.verdict

    def _after_full_step(self, error: float) -> StopReason | None:
        """`error` is the one on Ω."""
        state = self.state
        schedule, tol = state.schedule, self.run.options.tol
        schedule.advance(error)
        if schedule.phase == Phase.BLIND:
            # Nothing can check hard ranks here, so they wait until the fit is nearly exact.
            if error < SOFT.nearly_exact and self._harden(SOFT.blind_optimism * error, Phase.CLOSE):
                return None
            if done := schedule.blind_search_is_spent:
                schedule.begin(Phase.CLOSE)
        elif state.stepper.hard_ranks and state.verdict != StopReason.FIT:
            if SOFT.blind_optimism * error <= tol**2:
                state.verdict = StopReason.FIT
            done = state.verdict == StopReason.FIT or schedule.hard_ranks_are_spent
        else:
            done = schedule.steps >= schedule.closing_steps
        return state.verdict if done and tol else None

    def _harden(self, error: float, phase: Phase) -> bool:
        run, unfoldings = self.run, self.run.engine.layout.unfoldings
        # Hard ranks would leave that label's fills free, to take up any misfit of the other rows.
        if run.problem.encoded and run.problem.encoded.has_unseen_label:
            return False
        ranks = ranks_at_gaps(self.state.stepper.spectra, unfoldings, error)
        # So many parameters fit a few observations exactly, while the gaps drift without end.
        if run.held_out and not self._is_steered:
            shape = run.survey.shape
            free = parameters(shape, tuple(ranks.get(n, length) for n, length in enumerate(shape)))
            ranks = ranks if free <= SOFT.most_parameters * run.survey.observed else {}
        return self._try_ranks(ranks, phase)

    def _widen(self, error: float) -> bool:
        """Raise hard ranks that have stalled, for as long as doing so pays."""
        state = self.state
        if error > SOFT.worth_widening * state.widened_at:
            return False
        state.widened_at = error
        unfoldings = self.run.engine.layout.unfoldings
        ranks = widened_ranks(state.stepper.spectra, unfoldings, state.stepper.hard_ranks)
        if ranks:
            state.least_error *= SOFT.worth_widening  # so that a tie goes to the lower ranks
        return self._try_ranks(ranks, Phase.HARDEN)

    def _try_ranks(self, ranks: dict[int, int], phase: Phase) -> bool:
        if ranks:
            self.state.stepper.hard_ranks = ranks
            self.state.schedule.begin(phase)
            self.run.engine.map_slabs(clear_plane, MOMENTUM)
        return bool(ranks)

    def _model(self) -> Model:
        """The soft filters explain noise too, so denoising drops what is below the error."""
        state, run, stepper = self.state, self.run, self.stepper
        ridge = state.schedule.ridge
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
        validation = self.run.validation
        is_spread = validation and self._is_steered and mode not in validation.whole_along
        return bool(is_spread and mode in self.run.schema.ordered)

    def _relies_on_smoothing(self) -> bool:
        """Smoothing makes gaps of its own in the spectra, and hard ranks would switch it off."""
        modes = self.run.modes
        chosen = [
            weight for n, weight in self.state.stepper.smooth.items() if modes[n].smooth is None
        ]
        return any(weight > SOFT.first_smooth for weight in chosen)


def clear_gaps(slab: Slab) -> None:
    """Put Z at rest, with zeros off Ω."""
    slab.edit(ITERATE)[...] *= slab.plane(OMEGA)
    slab.edit(MOMENTUM)[...] = 0
