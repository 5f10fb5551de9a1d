"""What a stage reads: the problem in its engine, the validation set, and the fill so far."""

import math
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.core.options import Options
from tmac_cli.core.sources import Array
from tmac_cli.engines.base import FLAGS, ITERATE, Engine, Slab
from tmac_cli.solver.base.blocks import column_of
from tmac_cli.solver.base.planes import OUTLIER
from tmac_cli.solver.base.products import widened
from tmac_cli.solver.fitting.fill import Fill, Outcome
from tmac_cli.solver.fitting.settings import ModeSettings
from tmac_cli.solver.prepare import loading, truth
from tmac_cli.solver.prepare.order import measure_roughness
from tmac_cli.solver.prepare.preparation import Preparation
from tmac_cli.solver.prepare.scaling import Scaling
from tmac_cli.solver.validation import draw
from tmac_cli.solver.validation.estimate import Estimate, estimate
from tmac_cli.solver.validation.validation import Validation


class Run:
    """Only the job and its loop change a run. A stage returns a new `Fill` instead.

    Z starts as the observed values at unit RMS, with zeros in the gaps.
    """

    def __init__(
        self,
        engine: Engine,
        preparation: Preparation,
        scaling: Scaling,
        options: Options,
        modes: list[ModeSettings],
    ) -> None:
        self.engine, self.options, self.modes = engine, options, modes
        self.preparation = preparation
        self.problem = preparation.problem
        self.survey = preparation.survey
        self.diagnostics = Diagnostics()
        self.fill = Fill()
        self.held_out: Validation | None = None
        """The validation set, even after its entries have been put back."""
        self.validation: Validation | None = None
        """The same, but None once they are back."""
        self.deadline = math.inf
        """On the `perf_counter` clock: when the stages should have shared out their time."""
        self.observed_norm, self.most_at_ends = 0.0, 1.0
        self.first_scaling, self._truth_norm = scaling, 0.0
        self.restore_observed()
        if self.problem.truth:
            self._truth_norm = engine.map_slabs(truth.load_truth, self.problem, scaling).value

    def having(self, fill: Fill) -> Self:
        """The run as it will be once the loop has taken this fill."""
        other = copy(self)
        other.fill = fill
        return other

    @property
    def scaling(self) -> Scaling:
        return self.first_scaling.shifted(self.fill.shift)

    @property
    def variance(self) -> float:
        """The whole tensor's squared norm about its mean, judged from the observed entries."""
        return self.survey.size * self.scaling.length_inward(self.survey.std) ** 2

    @cached_property
    def column_spreads(self) -> Array:
        """Of each column of a table, in the solver's units."""
        sample, shape, rows = self.survey.sample, self.survey.shape, self.problem.schema.rows
        if rows is None:
            return np.ones(1)
        columns = column_of(sample.index, shape, rows) + 0 * sample.index[0]
        count = self.survey.size // shape[rows]
        values = self.first_scaling.standard(sample.values).real
        counts = np.maximum(np.bincount(columns, minlength=count), 1)
        means = np.bincount(columns, values, count) / counts
        spreads = np.sqrt(np.bincount(columns, (values - means[columns]) ** 2, count) / counts)
        # In a tensor most columns are one quantity at many places, and the quiet ones must not
        # decide the weights of all.
        if sum(length > 1 for length in shape) > 2:
            spreads = np.maximum(spreads, np.sqrt(np.mean(spreads**2)))
        return np.where(spreads > 1e-6 * spreads.max(), spreads, spreads.max() or 1)

    def seed(self, mode: int, step: int) -> tuple[int, ...]:
        """For a mode's random numbers. Axes of length 1 are not counted, so they change nothing."""
        return self.options.seed, list(self.engine.layout.unfoldings).index(mode), step

    def hold_out(self, fold: int = 0) -> None:
        arguments = (self.problem, self.survey, self.options.holdout, self.options.seed, fold)
        self.validation = self.held_out = draw.hold_out(self.engine, *arguments, self.most_at_ends)
        if self.validation:
            self.fill = replace(self.fill, weights=self.validation.weights)
            self._keep_data()
            self.observed_norm *= math.sqrt(1 - self.validation.fraction)

    def restore_observed(self) -> None:
        """Put every observed entry but the outliers, held out or not, into Z and Ω."""
        if self.validation:
            self.engine.map_slabs(loading.release_held)
        self.engine.map_slabs(loading.load_observed, self.problem, self.scaling)
        self._keep_data()
        self.validation, survey = None, self.survey
        self.observed_norm = math.sqrt(survey.observed) * self.scaling.length_inward(survey.rms)

    def with_order_measured(self) -> Fill:
        """Call it while the gaps of Z hold zeros."""
        return replace(self.fill, roughness=measure_roughness(self.engine))

    def is_ordered(self, mode: int) -> bool:
        """Whether neighbours along the mode are alike, as the user says or the data shows."""
        if (given := self.modes[mode].smooth) is not None:
            return given > 0
        if mode in self.problem.schema.unordered:
            return False
        found = self.fill.roughness.get(mode)
        return bool(found and found.shows_order)

    @property
    def is_series(self) -> bool:
        """Whether the tensor is a table whose rows follow one another, in some columns at least."""
        schema = self.problem.schema
        if schema.rows is None:
            return False
        is_free = self.modes[schema.rows].smooth is None
        if is_free and schema.is_order_judged:
            return schema.is_series
        return self.is_ordered(schema.rows) or (is_free and schema.is_series)

    def pooled(self) -> Validation:
        """The held-out entries of every fold, with no weight on the outliers among them."""
        assert self.held_out
        own = replace(self.held_out, weights=self.fill.weights)
        return own.joined([each.validation for each in self.fill.folds]) if self.fill.folds else own

    def with_outliers_unweighted(self) -> Fill:
        """Once the flags have changed: no fit is judged on an outlier."""
        if not self.validation:
            return self.fill
        is_good = self.validation.positions.read(self.engine, FLAGS) & OUTLIER == 0
        weights = self.validation.weights * (is_good if is_good.any() else 1)
        return replace(self.fill, weights=weights)

    def held_out_errors(self, predicted: Array | None = None) -> Array:
        """Z minus the held-out values. `predicted` is a fill at them, if one is at hand."""
        assert self.validation
        if predicted is None:
            predicted = self.validation.positions.read(self.engine, ITERATE)
        return widened(predicted) + self.fill.shift - self.validation.values

    def judge(self, errors: Array) -> Estimate:
        """`errors` are those at the held-out entries of every fold."""
        validation, fills = self.pooled(), None
        if validation.is_weighted and validation.gaps and validation.gap_positions:
            fills = validation.gap_positions.read(self.engine, self.fill.plane)
            fills = self.scaling.outward(fills, validation.gaps)
        weights, mean = validation.weights, self.survey.mean
        return estimate(validation, weights, errors, self.first_scaling, mean, fills)

    def with_fit(self, stage: str, errors: Array) -> Fill:
        """With the global fit's held-out errors."""
        return replace(self.fill, errors=errors, outcomes=(Outcome(stage, self.judge(errors)),))

    def true_error(self) -> float | None:
        if not self._truth_norm:
            return None
        arguments = (self.fill.plane, self.first_scaling, self.fill.shift)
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
