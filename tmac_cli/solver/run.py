"""A problem loaded into an engine: what all the stages of a job share."""

import math
from dataclasses import dataclass

import numpy as np

from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import Array
from tmac_cli.engines.base import Engine
from tmac_cli.solver.prepare import loading
from tmac_cli.solver.prepare.checks import NOTABLE_FIBRE_SHARE
from tmac_cli.solver.prepare.holdout import Probes, hold_out, read_probes
from tmac_cli.solver.prepare.scaling import Scaling
from tmac_cli.solver.prepare.survey import Survey
from tmac_cli.solver.products import squared_norm, widened
from tmac_cli.solver.settings import ModeSettings


@dataclass
class RunState:
    shift: complex = 0.0
    """What has been subtracted from all of Z since it was loaded."""


class Run:
    """Z starts as the observed values at unit RMS, with zeros in the gaps."""

    def __init__(
        self,
        engine: Engine,
        problem: Problem,
        survey: Survey,
        scaling: Scaling,
        options: Options,
        modes: list[ModeSettings],
        warnings: list[str],
    ) -> None:
        self.engine, self.survey, self.options = engine, survey, options
        self.modes, self.warnings = modes, warnings
        self.state = RunState()
        self.probes: Probes | None = None
        self.observed_norm: float = 0.0
        self.factors: dict[int, tuple[Array, Array]] | None = None
        self._problem, self._first_scaling = problem, scaling
        self._truth_norm = 0.0
        self.restore_observed()
        if problem.truth:
            self._truth_norm = math.sqrt(engine.map_slabs(loading.load_truth, problem, scaling))

    @property
    def scaling(self) -> Scaling:
        return self._first_scaling.shifted(self.state.shift)

    @property
    def variance(self) -> float:
        """The whole tensor's squared norm about its mean, judged from the observed entries."""
        return self.survey.size * self.scaling.length_inward(self.survey.std) ** 2

    def seed(self, mode: int, step: int) -> tuple[int, ...]:
        """For a mode's random numbers. Axes of length 1 are not counted, so they change nothing."""
        return self.options.seed, list(self.engine.layout.unfoldings).index(mode), step

    def hold_out(self) -> None:
        options = self.options
        self.probes = hold_out(self.engine, self.survey, options.holdout, options.seed)
        if not self.probes:
            self.warnings.append(
                "There are too few observations to hold any out, so there is no error estimate."
            )
            return
        self._keep_data()
        self.observed_norm *= math.sqrt(1 - self.probes.fraction)
        if self.unprobed_fibre_share(self.survey.fibre_axis) > NOTABLE_FIBRE_SHARE:
            self.warnings.append(
                "The error estimate does not cover the fibres that are never observed. "
                "Their error may be much larger."
            )

    def probes_lie_within_fibres(self, axis: int) -> bool:
        """Whether entries are held out in pieces shorter than the axis."""
        return self.probes is not None and self.probes.extents[axis] < self.survey.shape[axis]

    def unprobed_fibre_share(self, mode: int) -> float:
        """The share of the gaps in a mode's empty fibres, unless whole fibres are held out too."""
        is_unprobed = mode < len(self.survey.shape) and self.probes_lie_within_fibres(mode)
        return self.survey.fibre_share(mode) if is_unprobed else 0.0

    def restore_observed(self) -> None:
        """Put every observed entry, held out or not, into Z and Ω."""
        self.engine.map_slabs(loading.load_observed, self._problem, self.scaling)
        self._keep_data()
        self.probes = None
        self.observed_norm = math.sqrt(self.survey.observed) * self.scaling.length_inward(
            self.survey.rms
        )

    def probe_errors(self, predicted: Array | None = None) -> Array:
        """Z minus the held-out values. `predicted` is Z at the probes, if already at hand."""
        assert self.probes
        if predicted is None:
            predicted = np.concatenate(self.engine.map_slabs(read_probes, self.probes))
        return widened(predicted) + self.state.shift - self.probes.values

    def relative_to_probes(self, mean_square: float) -> float:
        """A mean squared error in the solver's units, as a relative error in the user's."""
        assert self.probes
        values = widened(self.probes.values) - self._first_scaling.inward(np.zeros(1))
        return math.sqrt(mean_square / (squared_norm(values) / len(values) or 1.0))

    def error_of_mean(self) -> float:
        """The mean squared error at the probes of filling in the mean."""
        assert self.probes
        mean = self._first_scaling.inward(np.array(self.survey.mean))
        return squared_norm(self.probes.values - mean) / len(self.probes.values)

    def true_error(self) -> float | None:
        if not self._truth_norm:
            return None
        return (
            math.sqrt(self.engine.map_slabs(loading.true_error, self.state.shift))
            / self._truth_norm
        )

    def _keep_data(self) -> None:
        if self.options.noise_norm:
            self.engine.map_slabs(loading.pack_data)
