"""One step of the `auto` scheme, at a ridge and with hard ranks that someone else chooses."""

import math
from dataclasses import dataclass, field

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.engines.layout import Unfolding
from tmac_cli.engines.pool import add
from tmac_cli.solver.auto.soft import tuning
from tmac_cli.solver.auto.soft.descent import Descent, DescentSums, descend_slab, descend_strip
from tmac_cli.solver.auto.soft.filters import Filter, Response
from tmac_cli.solver.auto.soft.settings import SOFT
from tmac_cli.solver.auto.soft.spectrum import (
    Spectrum,
    SpectrumSums,
    decompose,
    measure_cut_mode,
    measure_slab,
    next_sketch,
)
from tmac_cli.solver.base.planes import MOMENTUM
from tmac_cli.solver.fitting.run import Run


@dataclass(frozen=True)
class Terms:
    """The operator of one step. Dicts are by mode."""

    responses: dict[int, Response]
    penalties: dict[int, float]
    factors: dict[int, float]
    filters: dict[int, Filter]
    """With their penalties, times their factors."""
    stride: float
    passed: float
    """The sum over the modes of the mean share that a filter lets through."""


@dataclass(frozen=True)
class Move:
    fits: dict[int, float]
    user_fits: dict[int, float]
    inner_error: float
    """The mean squared error with which the filters predict each entry of Ω from the others."""
    errors: Array | None
    """At the probes."""


@dataclass
class StepperState:
    """Dicts are by mode, and leave out modes of weight 0."""

    emphasis: dict[int, float] = field(default_factory=dict)
    smooth: dict[int, float] = field(default_factory=dict)
    hard_ranks: dict[int, int] = field(default_factory=dict)
    spectra: dict[int, Spectrum] = field(default_factory=dict)
    pull: complex = 0.0
    """The mean by which the last step would have moved the observed entries."""
    steps: int = 0


class Stepper:
    def __init__(self, run: Run, state: StepperState) -> None:
        self.run, self.state = run, state

    def measure(self, ridge: float) -> None:
        """Find the spectra of Z as it is."""
        engine, sketches = self.run.engine, self._sketches(ridge)
        self._renew_spectra(engine.map_slabs(measure_slab, self._local(sketches)), sketches)

    def step(self, alpha: dict[int, float], ridge: float, age: int, tune: bool) -> Move:
        """Set V ← βV − step · Σ αₙeₙ Z ×ₙ Wₙ in the gaps, and Z ← Z + V.

        `age` counts the steps since Z was last at rest.
        """
        state, run, engine, layout = self.state, self.run, self.run.engine, self.run.engine.layout
        state.steps += 1
        refresh = bool(state.hard_ranks) or state.steps % SOFT.soft_refresh == 0
        stride = 1 + SOFT.stride_per_momentum * _momentum(age)
        terms = self.terms(alpha, ridge, stride)
        sketches = self._sketches(ridge) if refresh else {}
        descent = Descent(
            filters=terms.filters,
            momentum=_momentum(age + 1),
            shift=_best_shift(terms) if refresh and not state.hard_ranks else 0,
            data_shift=-SOFT.offset_damping * state.pull if refresh else 0,
            sketches=self._local(sketches),
            validation=run.validation.positions if run.validation else None,
            traced=tune and refresh,
            smoothed=tuple(terms.penalties),
            scaling=run.scaling,
        )
        sums = DescentSums()
        if layout.cut in alpha:
            sums = engine.map_strips(descend_strip, descent, layout, into=MOMENTUM)
        sums = add(sums, engine.map_slabs(descend_slab, descent))
        if descent.traced:
            self._tune(sums, {n: terms.factors[n] * each for n, each in terms.penalties.items()})
        # A Python number, as it is after a resume: one of NumPy's would widen single precision.
        standing = run.standing
        standing.shift = np.asarray(standing.shift + descent.shift + descent.data_shift).item()
        state.pull = sums.pull / run.survey.observed / terms.stride
        if refresh:
            self._renew_spectra(sums.spectra, sketches)
        fits, user_fits = (
            {n: math.sqrt(squares[n]) / -terms.factors[n] for n in alpha if n in squares}
            for squares in (sums.fits, sums.user_fits)
        )
        return Move(
            fits=fits,
            user_fits=user_fits,
            inner_error=(sum(fits.values()) / terms.passed) ** 2 / run.survey.observed,
            errors=run.held_out_errors(run.validation.positions.joined(sums.after))
            if run.validation
            else None,
        )

    def terms(self, alpha: dict[int, float], ridge: float, stride: float) -> Terms:
        """Return each mode's filter Wₙ, with its weight and its penalty on roughness."""
        responses = {n: self.response(n, ridge) for n in alpha}
        means = {n: responses[n].mean(self._unfolding(n).full_rank) for n in alpha}
        penalties = {n: weight * means[n] for n, weight in self.active_smooth.items()}
        weights = {n: alpha[n] * self.state.emphasis[n] for n in alpha}
        norm = sum(weights[n] * (responses[n].rest + penalties.get(n, 0)) for n in alpha)
        if not self.state.hard_ranks:
            strongest = max(weights[n] * responses[n].rest for n in alpha)
            stride = min(stride, SOFT.most_stale_stride * norm / strongest)
        factors = {n: -stride * weights[n] / norm for n in alpha}

        def make_filter(n: int) -> Filter:
            return Filter.make(responses[n], penalties.get(n, 0), factors[n], self._unfolding(n))

        filters = self.run.engine.pool.each(make_filter, alpha)
        return Terms(responses, penalties, factors, filters, stride, sum(means.values()))

    @property
    def active_smooth(self) -> dict[int, float]:
        """Return the smoothness weights μₙ in force.

        Hard ranks mean an exact model, which only a weight that the user gave may bend.
        """
        modes, is_soft = self.run.modes, not self.state.hard_ranks
        return {n: w for n, w in self.state.smooth.items() if w and (modes[n].smooth or is_soft)}

    def response(self, mode: int, ridge: float) -> Response:
        """Return how much of each eigenvector the mode's filter passes."""
        state = self.state
        if mode in state.hard_ranks:
            return Response.hard(state.spectra[mode], self.rank(mode, ridge))
        spectrum, full_rank = state.spectra[mode], self._unfolding(mode).full_rank
        return Response.soft(spectrum, self.level(mode, ridge), self._r_max(mode), full_rank)

    def level(self, mode: int, variance: float) -> float:
        """Return a variance, such as the ridge, on the scale of the mode's eigenvalues."""
        return variance * self._unfolding(mode).tallness

    def rank(self, mode: int, ridge: float) -> int:
        """Return the hard rank, or the effective one: how many eigenvalues exceed the ridge."""
        above = self.state.spectra[mode].values > self.level(mode, ridge)
        effective = max(1, int(np.count_nonzero(above)))
        return min(self.state.hard_ranks.get(mode, effective), self._r_max(mode))

    def _tune(self, sums: DescentSums, penalty_factors: dict[int, float]) -> None:
        state, run = self.state, self.run
        assert run.validation
        positions, focus = run.validation.positions, tuning.focus(run)
        errors = tuning.tempered(focus * run.held_out_errors(positions.joined(sums.before)))
        pushes = {n: focus * tuning.assemble(sums.terms[n], positions) for n in state.emphasis}
        common = np.sum(list(pushes.values()), axis=0)
        for n, factor in penalty_factors.items():
            push = factor * focus * tuning.assemble(sums.penalties[n], positions)
            pushes[n] -= push
            if run.modes[n].smooth is None:
                merit = tuning.merit(push, common, errors)
                state.smooth[n] = tuning.adjust_smooth(state.smooth[n], merit)
        # Weights that the user chose, or asked to be dynamic, are left to mean what they say.
        if run.options.alpha is None and run.options.alpha_mode == "fixed":
            merits = {n: tuning.merit(push, common, errors) for n, push in pushes.items()}
            state.emphasis = tuning.adjust_emphasis(state.emphasis, merits, self._most_emphasis())

    def _most_emphasis(self) -> float:
        """A tall mode sees the others jointly, and may deserve far more weight than they do.

        It cannot fill its own empty fibres, so it gets none unless such fibres are held out.
        """
        tallest = max(self.state.emphasis, key=lambda n: self._unfolding(n).tallness)
        unfolding = self._unfolding(tallest)
        survey, validation = self.run.survey, self.run.validation
        has_empty_fibres = tallest < len(survey.shape) and survey.fibre_share(tallest) > 0
        are_unchecked = validation and tallest not in validation.whole_along
        if unfolding.is_tall and has_empty_fibres and are_unchecked:
            return 1.0
        return SOFT.most_emphasis * math.sqrt(unfolding.tallness)

    def _unfolding(self, mode: int) -> Unfolding:
        return self.run.engine.layout.unfoldings[mode]

    def _r_max(self, mode: int) -> int:
        modes = self.run.modes
        return modes[mode].r_max if mode < len(modes) else self._unfolding(mode).full_rank

    def _local(self, sketches: dict[int, Array | None]) -> dict[int, Array | None]:
        return {n: sketch for n, sketch in sketches.items() if not self._unfolding(n).is_cut}

    def _sketches(self, ridge: float) -> dict[int, Array | None]:
        state, run = self.state, self.run
        sketches = {}
        for n in state.emphasis:
            last, level, seed = state.spectra.get(n), self.level(n, ridge), run.seed(n, state.steps)
            unfolding, r_max = self._unfolding(n), self._r_max(n)
            sketches[n] = next_sketch(last, unfolding, level, r_max, run.engine.dtype, seed)
        return sketches

    def _renew_spectra(
        self, sums: dict[int, SpectrumSums], sketches: dict[int, Array | None]
    ) -> None:
        engine, cut = self.run.engine, self.run.engine.layout.cut
        self.state.spectra = {}  # long modes' vectors are large
        if cut in sketches:
            sums[cut] = measure_cut_mode(engine, sketches[cut])
        longest_first = sorted(sketches, key=lambda n: -self._unfolding(n).size)
        found = engine.pool.each(lambda n: decompose(sums[n], self._unfolding(n)), longest_first)
        self.state.spectra = dict(sorted(found.items()))


def _momentum(age: int) -> float:
    return min(age / (age + SOFT.momentum_delay), SOFT.momentum)


def _best_shift(terms: Terms) -> complex:
    """Toward the constant whose removal leaves Z with the lowest rank."""
    parts = {n: response.offset_terms() for n, response in terms.responses.items()}
    slope, curvature = (sum(-terms.factors[n] * parts[n][k] for n in parts) for k in (0, 1))
    # Where a constant is low-rank in every mode the curvature is rounding, and any offset does.
    return SOFT.offset_damping * slope / (curvature.real + 1e-4 * terms.stride)
