"""A problem loaded into an engine: what all the stages of a job share."""

import math
from dataclasses import dataclass, field

import numpy as np

from tmac_cli.core.options import Options
from tmac_cli.core.sources import Array
from tmac_cli.engines.base import FLAGS, ITERATE, Engine, Slab
from tmac_cli.solver.holdout import draw
from tmac_cli.solver.holdout.estimate import Estimate, estimate
from tmac_cli.solver.holdout.probes import Probes
from tmac_cli.solver.prepare import loading, truth
from tmac_cli.solver.prepare.order import Roughness, measure_roughness
from tmac_cli.solver.prepare.preparation import Preparation
from tmac_cli.solver.prepare.scaling import Limits, Scaling
from tmac_cli.solver.products import widened
from tmac_cli.solver.settings import ModeSettings


@dataclass
class Outcome:
    """What a stage achieved on the held-out entries."""

    stage: str
    estimate: Estimate
    """Of its blend with the stages before it."""
    weight: float = 1.0
    """Its share in that blend; 0 if it was dropped."""
    applied: float = 1.0
    """The share of the tensor that has the blend so far."""


@dataclass
class RunState:
    shift: complex = 0.0
    """What has been subtracted from all of Z since it was loaded."""
    best_plane: str = ITERATE
    """The plane with the best fill so far."""
    errors: Array | None = None
    """That fill's errors at the probes."""
    outcomes: list[Outcome] = field(default_factory=list)
    roughness: dict[int, Roughness] | None = None
    is_exact: bool = False
    """Whether the data has turned out exactly low-rank."""
    spare_is_denoised: bool = False
    """Whether the plane `SPARE` holds denoised values on Ω."""
    has_outliers: bool = False
    """Whether a stage has flagged any."""
    began_in_version_1: bool = False
    """Such a run goes on as that version would have: with its hold-out, and no later stage."""


class Run:
    """Z starts as the observed values at unit RMS, with zeros in the gaps."""

    def __init__(
        self,
        engine: Engine,
        preparation: Preparation,
        scaling: Scaling,
        options: Options,
        modes: list[ModeSettings],
    ) -> None:
        self.engine, self.options, self.modes = engine, options, modes
        self.problem, self.survey = preparation.problem, preparation.survey
        self.state = RunState()
        self.warnings: list[str] = []
        self.notes: list[str] = []
        self.probes: Probes | None = None
        self.weights = np.empty(0)
        """Of the probes, with 0 for outliers among them."""
        self.uncovered: tuple[str, float] | None = None
        """The kind and share of the gaps that nothing held out is like."""
        self.observed_norm = 0.0
        self.factors: dict[int, tuple[Array, Array]] | None = None
        self._first_scaling, self._truth_norm = scaling, 0.0
        self.restore_observed()
        if self.problem.truth:
            self._truth_norm = engine.map_slabs(truth.load_truth, self.problem, scaling).value

    @property
    def scaling(self) -> Scaling:
        return self._first_scaling.shifted(self.state.shift)

    @property
    def variance(self) -> float:
        """The whole tensor's squared norm about its mean, judged from the observed entries."""
        return self.survey.size * self.scaling.length_inward(self.survey.std) ** 2

    @property
    def estimate(self) -> Estimate | None:
        """For the result as it stands."""
        found = None
        for outcome in self.state.outcomes:
            if outcome.weight:
                found = (
                    found.toward(outcome.estimate, outcome.applied) if found else outcome.estimate
                )
        return found

    def seed(self, mode: int, step: int) -> tuple[int, ...]:
        """For a mode's random numbers. Axes of length 1 are not counted, so they change nothing."""
        return self.options.seed, list(self.engine.layout.unfoldings).index(mode), step

    def hold_out(self) -> None:
        engine, survey, fraction, seed = (
            self.engine,
            self.survey,
            self.options.holdout,
            self.options.seed,
        )
        if self.state.began_in_version_1:
            self.probes = draw.hold_out_one_shape(engine, survey, fraction, seed)
        else:
            self.probes = draw.hold_out(engine, self.problem, survey, fraction, seed)
        if self.probes:
            self.weights, self.uncovered = self.probes.weights, self.probes.uncovered
            self._keep_data()
            self.observed_norm *= math.sqrt(1 - self.probes.fraction)

    def restore_observed(self) -> None:
        """Put every observed entry but the outliers, held out or not, into Z and Ω."""
        if self.probes:
            self.engine.map_slabs(loading.release_held)
        self.engine.map_slabs(loading.load_observed, self.problem, self.scaling)
        self._keep_data()
        self.probes, survey = None, self.survey
        self.observed_norm = math.sqrt(survey.observed) * self.scaling.length_inward(survey.rms)

    def measure_order(self) -> None:
        """Call it while the gaps of Z hold zeros."""
        self.state.roughness = measure_roughness(self.engine)

    def is_ordered(self, mode: int) -> bool:
        """Whether neighbours along the mode are alike, as the user says or the data shows."""
        if (given := self.modes[mode].smooth) is not None:
            return given > 0
        found = (self.state.roughness or {}).get(mode)
        return bool(found and found.shows_order)

    def reweigh(self) -> None:
        """After the flags have changed."""
        if self.probes:
            is_good = self.probes.places.read(self.engine, FLAGS) & loading.OUTLIER == 0
            self.weights = self.probes.weights * (is_good if is_good.any() else 1)

    def probe_errors(self, predicted: Array | None = None) -> Array:
        """Z minus the held-out values. `predicted` is a fill at the probes, if one is at hand."""
        assert self.probes
        if predicted is None:
            predicted = self.probes.places.read(self.engine, ITERATE)
        return widened(predicted) + self.state.shift - self.probes.values

    def mean_square(self, errors: Array) -> float:
        return float(np.average(np.abs(errors) ** 2, weights=self.weights))

    def judge(self, errors: Array) -> Estimate:
        assert self.probes
        fills = None
        if (gaps := self.probes.gaps) and (places := self.probes.gap_places):
            fills = self.scaling.outward(places.read(self.engine, self.state.best_plane), gaps)
        return estimate(
            self.probes, self.weights, errors, self._first_scaling, self.survey.mean, fills
        )

    def record_fit(self, stage: str, errors: Array) -> None:
        """Note the global fit's errors at the probes."""
        self.state.errors, self.state.outcomes = errors, [Outcome(stage, self.judge(errors))]

    def true_error(self, limits: Limits | None = None) -> float | None:
        if not self._truth_norm:
            return None
        arguments = (self.state.best_plane, self._first_scaling, self.state.shift, limits)
        return self.engine.map_slabs(truth.distance, *arguments).value / self._truth_norm

    def overshoot(self) -> float:
        """The furthest value from the mean, over a bound on the furthest observation."""
        survey, centre = self.survey, self.scaling.standard(np.array(self.survey.mean))
        reach = max(survey.high - survey.mean.real, survey.mean.real - survey.low, survey.std)
        furthest = max(self.engine.map_slabs(_furthest, centre.item()))
        return furthest / self.scaling.length_inward(reach) if survey.std else 0.0

    def _keep_data(self) -> None:
        if self.options.noise_norm:
            self.engine.map_slabs(loading.pack_data)


def _furthest(slab: Slab, centre: complex) -> list[float]:
    parts = slab.plane(ITERATE).real
    return [max(float(parts.max()) - centre.real, centre.real - float(parts.min()))]
