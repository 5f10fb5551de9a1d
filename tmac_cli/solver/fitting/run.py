"""What a stage reads: the problem in its engine, the held-out entries, and where the fit stands."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.core.options import Options
from tmac_cli.core.schema import Schema
from tmac_cli.core.sources import Array, InMemory
from tmac_cli.engines.base import FLAGS, ITERATE, Engine, Slab
from tmac_cli.engines.memory import small_engine
from tmac_cli.solver.base.blocks import column_of
from tmac_cli.solver.base.planes import BEST_FILL, OUTLIER
from tmac_cli.solver.base.products import safe_norm, widened
from tmac_cli.solver.fitting.settings import ModeSettings
from tmac_cli.solver.prepare import loading, truth
from tmac_cli.solver.prepare.order import Roughness, with_order
from tmac_cli.solver.prepare.preparation import Preparation
from tmac_cli.solver.prepare.scaling import Scaling
from tmac_cli.solver.validation import draw
from tmac_cli.solver.validation.validation import Validation


@dataclass
class Standing:
    """Where a run stands. With the planes and the stages' states, it is what a checkpoint holds."""

    shift: complex = 0.0
    """What the soft ranks have subtracted from all of Z. Estimators never see it."""
    errors: Array | None = None
    """Of the global fit, at the held-out entries."""
    weights: Array = field(default_factory=lambda: np.empty(0))
    """Of the held-out entries, with 0 for outliers among them."""
    ranks: dict[int, int] = field(default_factory=dict)
    """Of the global fit, by mode."""
    roughness: dict[int, Roughness] = field(default_factory=dict)
    is_exact: bool = False
    """Whether the data has turned out exactly low-rank."""
    has_outliers: bool = False
    """Whether a stage has flagged any."""
    was_hurried: bool = False
    """Whether anything did less than it would have without --max-time."""
    applied: dict[str, float] = field(default_factory=dict)
    """By estimator: the share of the tensor in which the plane `BEST_FILL` has its part."""

    def mean_square(self, errors: Array | None = None) -> float:
        """Return the weighted mean square of some held-out errors, or else of the fit's own."""
        errors = self.errors if errors is None else errors
        assert errors is not None
        return float(np.average(np.abs(errors) ** 2, weights=self.weights))


class Run:
    """A problem in its engine. Z starts as the observed values at unit RMS, with 0 in the gaps."""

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
        self.standing = Standing()
        self.held_out: Validation | None = None
        """The validation set, even after its entries have been put back."""
        self.validation: Validation | None = None
        """The same, but None once they are back."""
        self.deadline = math.inf
        """On the `perf_counter` clock: when the work should have shared out its time."""
        self.observed_norm = 0.0
        self.first_scaling = scaling
        """That of Z without its shift, in which held-out values and estimators work."""
        self._truth_norm = 0.0
        self.restore_observed()
        if self.problem.truth:
            self._truth_norm = engine.map_slabs(truth.load_truth, self.problem, scaling).value

    def copy_with(self, observed: Array) -> "Run":
        """Return a fresh run in memory, in which only the entries `observed` are."""
        problem = replace(self.problem, mask=InMemory(observed), truth=None)
        preparation = replace(self.preparation, problem=problem)
        engine = small_engine(
            observed.shape, self.engine.dtype, self.engine.pool, self.options.square
        )
        other = Run(engine, preparation, self.first_scaling, self.options, self.modes)
        other.standing.roughness = self.standing.roughness
        return other

    @property
    def scaling(self) -> Scaling:
        """Return the map from Z, as it now is, to the user's values."""
        return self.first_scaling.shifted(self.standing.shift)

    @property
    def schema(self) -> Schema:
        """Return the problem's schema, with the order of each axis settled by its roughness."""
        smooth = [mode.smooth for mode in self.modes]
        return with_order(self.problem.schema, self.survey.shape, self.standing.roughness, smooth)

    @property
    def plane(self) -> str:
        """Name the plane that holds the best fill so far."""
        return BEST_FILL if self.standing.applied else ITERATE

    @property
    def has_more_to_gain(self) -> bool:
        """Say whether estimators could add to the fit. To an exact one they add empty slices."""
        held_out, options = self.held_out, self.options
        if not (held_out and (self.survey.gaps or options.denoise or options.save_model)):
            return False
        has_unseen = held_out.in_empty_slices.any() and not self.problem.coordinates
        return bool(has_unseen or not self.standing.is_exact)

    @property
    def variance(self) -> float:
        """Estimate the whole tensor's squared norm about its mean, from the observed entries."""
        return self.survey.size * self.scaling.length_inward(self.survey.std) ** 2

    @cached_property
    def column_spreads(self) -> Array:
        """Return the spread of each column of a table, in the solver's units."""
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

    def zeros(self) -> Array:
        """Return the z that stands for the user's 0: one for all, or one for each column."""
        zeros, shape, units = np.zeros(1), self.survey.shape, self.problem.units
        if self.problem.schema.groups and len(shape) == 2 and not units.is_logarithmic:
            zeros = units.inward(np.zeros(shape[1]), (zeros.astype(int), np.arange(shape[1])))
        return self.first_scaling.standard(zeros).real

    def seed(self, mode: int, step: int) -> tuple[int, ...]:
        """Return a seed for a mode. Axes of length 1 are not counted, so they change nothing."""
        return self.options.seed, list(self.engine.layout.unfoldings).index(mode), step

    def hold_out(self, fold: int = 0) -> None:
        """Take the entries of one fold out of Z and Ω, if there are enough to spare."""
        problem = replace(self.problem, schema=self.schema)
        arguments = (problem, self.survey, self.options.holdout, self.options.seed, fold)
        self.validation = self.held_out = draw.hold_out(self.engine, *arguments)
        if self.validation:
            self.standing.weights = self.validation.weights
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

    def unweigh_outliers(self) -> None:
        """Give no weight to the held-out entries that are flagged, so that none judges a fit."""
        if self.validation:
            is_good = self.validation.positions.read(self.engine, FLAGS) & OUTLIER == 0
            self.standing.weights = self.validation.weights * (is_good if is_good.any() else 1)

    def held_out_errors(self, predicted: Array | None = None) -> Array:
        """Return Z minus the held-out values. `predicted` is a fill at them, if one is at hand."""
        assert self.validation
        if predicted is None:
            predicted = self.validation.positions.read(self.engine, ITERATE)
        return widened(predicted) + self.standing.shift - self.validation.values

    def relative_error(self, held: Validation, errors: Array) -> float:
        """Estimate ‖result − truth‖ / ‖truth‖ in the gaps, from errors at held-out entries."""
        rmse = held.rms(self.in_user_units(held, errors) - self.in_user_units(held, 0))
        return rmse / (self.size_of_gaps(held, rmse) or self.scaling.length_outward(1))

    def in_user_units(self, held: Validation, errors: Array | float) -> Array:
        """Return the held-out values plus some errors, in the user's units."""
        return self.first_scaling.outward(widened(held.values) + errors, held.index)

    def size_of_gaps(self, held: Validation, rmse: float) -> float:
        """Estimate the RMS of the true values in the gaps, in the user's units.

        Gaps that are not scattered may hold other values than held-out entries do, so their size
        is judged from their fills.
        """
        if not (held.is_weighted and held.gaps and held.gap_positions):
            return held.rms(self.in_user_units(held, 0))
        fills = self.scaling.outward(held.gap_positions.read(self.engine, ITERATE), held.gaps)
        return math.hypot(safe_norm(fills) / math.sqrt(len(fills)), rmse)

    @property
    def weighed(self) -> Validation:
        """Return the held-out entries, with no weight on the outliers among them."""
        assert self.held_out
        return replace(self.held_out, weights=self.standing.weights)

    def true_error(self) -> float | None:
        """Return the relative error in the gaps, if there is a truth."""
        if not self._truth_norm:
            return None
        arguments = (self.plane, self.first_scaling, self.standing.shift)
        return self.engine.map_slabs(truth.distance, *arguments).value / self._truth_norm

    def overshoot(self) -> float:
        """Return the furthest value from the mean, over a bound on the furthest observation."""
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
