"""One step of the `auto` scheme, at a ridge and with hard ranks that someone else chooses."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tmac_cli.engines.layout import Unfolding
from tmac_cli.solver.auto import tuning
from tmac_cli.solver.auto.descent import Descent, descend_panel, descend_slab
from tmac_cli.solver.auto.filters import Filter, Response
from tmac_cli.solver.auto.spectrum import (
    Spectrum,
    decompose,
    measure_cut_mode,
    measure_slab,
    next_probe,
)
from tmac_cli.solver.loading import SECOND
from tmac_cli.solver.run import Stateful
from tmac_cli.sources import Array

_MOMENTUM = 0.88
# The heavy ball is stable for steps up to 2(1 + β) over the operator's norm.
_STRIDE_PER_MOMENTUM = 2.2
# The spectra cost half as much as a step and change slowly, so soft steps share them in pairs.
_SOFT_REFRESH = 2
# A filter that is a step old throws back Z's motion along its subspace. If one mode has much more
# of the stride than each of a matrix's two equal ones, that swings wider at every pair of steps.
_MOST_STALE_STRIDE = 1.5
# The offset's two corrections act on what is a step old, and overshoot if taken whole.
_OFFSET_DAMPING = 0.5


@dataclass(frozen=True)
class Outcome:
    fits: dict[int, float]
    inner_error: float
    """The mean squared error with which the filters predict each entry of Ω from the others."""
    errors: Array | None
    """At the probes."""


@dataclass
class Stepper(Stateful):
    """Dicts are by mode, and leave out modes of weight 0."""

    emphasis: dict[int, float] = field(default_factory=dict)
    smooth: dict[int, float] = field(default_factory=dict)
    hard_ranks: dict[int, int] = field(default_factory=dict)
    spectra: dict[int, Spectrum] = field(default_factory=dict)
    pull: complex = 0.0
    """The mean by which the last step would have moved the observed entries."""
    steps: int = 0

    def restore(self, state: dict[str, Any]) -> None:
        spectra = {n: Spectrum(*parts) for n, parts in state["spectra"].items()}
        super().restore(state | {"spectra": spectra})

    def measure(self, ridge: float) -> None:
        """Find the spectra of Z as it is."""
        engine, probes = self.run.engine, self._spectrum_probes(ridge)
        self._renew_spectra(engine.map_slabs(measure_slab, self._local(probes)), probes)

    def step(self, alpha: dict[int, float], ridge: float, age: int, tune: bool) -> Outcome:
        """`age` counts the steps since Z was last at rest."""
        run, engine, layout = self.run, self.run.engine, self.run.engine.layout
        self.steps += 1
        refresh = bool(self.hard_ranks) or self.steps % _SOFT_REFRESH == 0
        responses = {n: self.response(n, ridge) for n in alpha}
        means = {n: responses[n].mean(self._unfolding(n).full_rank) for n in alpha}
        penalties = {n: weight * means[n] for n, weight in self.active_smooth.items()}
        weights = {n: alpha[n] * self.emphasis[n] for n in alpha}
        norm = sum(weights[n] * (responses[n].rest + penalties.get(n, 0)) for n in alpha)
        stride = 1 + _STRIDE_PER_MOMENTUM * _momentum(age)
        if not self.hard_ranks:
            strongest = max(weights[n] * responses[n].rest for n in alpha)
            stride = min(stride, _MOST_STALE_STRIDE * norm / strongest)
        factors = {n: -stride * weights[n] / norm for n in alpha}
        probes = self._spectrum_probes(ridge) if refresh else {}

        def make_filter(n: int) -> Filter:
            return Filter.make(responses[n], penalties.get(n, 0), factors[n], self._unfolding(n))

        descent = Descent(
            filters=engine.pool.each(make_filter, alpha),
            momentum=_momentum(age + 1),
            shift=_best_shift(responses, weights, norm) if refresh and not self.hard_ranks else 0,
            data_shift=-_OFFSET_DAMPING * self.pull if refresh else 0,
            spectrum_probes=self._local(probes),
            probes=run.probes,
            traced=tune and refresh,
            smoothed=tuple(penalties),
        )
        sums: dict[Any, Any] = {}
        if layout.cut in alpha:
            sums = engine.map_panels(descend_panel, descent, layout, into=SECOND)
        sums |= engine.map_slabs(descend_slab, descent)
        if descent.traced:
            self._tune(sums, {n: factors[n] * penalty for n, penalty in penalties.items()})
        run.shift += descent.shift + descent.data_shift
        self.pull = sums["pull"] / run.survey.observed / stride
        if refresh:
            self._renew_spectra({n: sums["spectrum", n] for n in descent.spectrum_probes}, probes)
        fits = {n: math.sqrt(sums["fit", n]) / -factors[n] for n in alpha}
        return Outcome(
            fits=fits,
            inner_error=(sum(fits.values()) / sum(means.values())) ** 2 / run.survey.observed,
            errors=run.probe_errors(np.concatenate(sums["after"])) if run.probes else None,
        )

    @property
    def active_smooth(self) -> dict[int, float]:
        """Hard ranks mean an exact model, which only a weight that the user gave may bend."""
        return {
            n: weight
            for n, weight in self.smooth.items()
            if weight and (self.run.modes[n].smooth or not self.hard_ranks)
        }

    def response(self, mode: int, ridge: float) -> Response:
        if mode in self.hard_ranks:
            return Response.hard(self.spectra[mode], self.rank(mode, ridge))
        spectrum, full_rank = self.spectra[mode], self._unfolding(mode).full_rank
        return Response.soft(spectrum, self.level(mode, ridge), self._r_max(mode), full_rank)

    def level(self, mode: int, variance: float) -> float:
        """A variance, such as the ridge, on the scale of the mode's eigenvalues."""
        return variance * self._unfolding(mode).tallness

    def rank(self, mode: int, ridge: float) -> int:
        """The hard rank, or the effective one: how many eigenvalues exceed the ridge."""
        above = self.spectra[mode].values > self.level(mode, ridge)
        effective = max(1, int(np.count_nonzero(above)))
        return min(self.hard_ranks.get(mode, effective), self._r_max(mode))

    def _tune(self, sums: dict[Any, Any], penalty_factors: dict[int, float]) -> None:
        run = self.run
        errors = tuning.tempered(run.probe_errors(np.concatenate(sums["before"])))
        pushes = {n: tuning.assemble(sums["term", n], len(errors)) for n in self.emphasis}
        common = np.sum(list(pushes.values()), axis=0)
        for n, factor in penalty_factors.items():
            push = factor * tuning.assemble(sums["penalty", n], len(errors))
            pushes[n] -= push
            if run.modes[n].smooth is None:
                merit = tuning.merit(push, common, errors)
                self.smooth[n] = tuning.adjust_smooth(self.smooth[n], merit)
        # Weights that the user chose, or asked to be dynamic, are left to mean what they say.
        if run.options.alpha is None and run.options.alpha_mode == "fixed":
            merits = {n: tuning.merit(push, common, errors) for n, push in pushes.items()}
            self.emphasis = tuning.adjust_emphasis(self.emphasis, merits, self._most_emphasis())

    def _most_emphasis(self) -> float:
        """A tall mode sees the others jointly, and may deserve far more weight than they do.

        It cannot fill its own empty fibres, so it gets none from probes that do not show them.
        """
        tallest = max(self.emphasis, key=lambda n: self._unfolding(n).tallness)
        unfolding = self._unfolding(tallest)
        if unfolding.is_tall and self.run.unprobed_fibre_share(tallest):
            return 1.0
        return tuning.MOST_EMPHASIS * math.sqrt(unfolding.tallness)

    def _unfolding(self, mode: int) -> Unfolding:
        return self.run.engine.layout.unfoldings[mode]

    def _r_max(self, mode: int) -> int:
        modes = self.run.modes
        return modes[mode].r_max if mode < len(modes) else self._unfolding(mode).full_rank

    def _local(self, probes: dict[int, Array | None]) -> dict[int, Array | None]:
        return {n: probe for n, probe in probes.items() if not self._unfolding(n).is_cut}

    def _spectrum_probes(self, ridge: float) -> dict[int, Array | None]:
        run = self.run
        return {
            n: next_probe(
                self.spectra.get(n),
                self._unfolding(n),
                self.level(n, ridge),
                self._r_max(n),
                run.engine.dtype,
                run.seed(n, self.steps),
            )
            for n in self.emphasis
        }

    def _renew_spectra(self, sums: dict[int, Any], probes: dict[int, Array | None]) -> None:
        engine, cut = self.run.engine, self.run.engine.layout.cut
        self.spectra = {}  # long modes' vectors are large
        if cut in probes:
            sums[cut] = measure_cut_mode(engine, probes[cut])
        longest_first = sorted(probes, key=lambda n: -self._unfolding(n).size)
        found = engine.pool.each(lambda n: decompose(sums[n], self._unfolding(n)), longest_first)
        self.spectra = dict(sorted(found.items()))


def _momentum(age: int) -> float:
    return min(age / (age + 3), _MOMENTUM)


def _best_shift(responses: dict[int, Response], weights: dict[int, float], norm: float) -> complex:
    """Toward the constant whose removal leaves Z with the lowest rank."""
    terms = {n: response.offset_terms() for n, response in responses.items()}
    slope = sum(weights[n] * terms[n][0] for n in terms)
    curvature = sum(weights[n] * terms[n][1] for n in terms)
    # Where a constant is low-rank in every mode the curvature is rounding, and any offset does.
    return _OFFSET_DAMPING * slope / float(curvature + 1e-4 * norm)
