"""Filling new data with a saved model, in place of a fit."""

import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import asdict, replace

import numpy as np
from threadpoolctl import threadpool_limits

from tmac_cli.core.columns import listed
from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import Array, InMemory, split_by
from tmac_cli.engines.base import ITERATE
from tmac_cli.engines.machine import usable_cpus
from tmac_cli.engines.memory import small_engine
from tmac_cli.engines.pool import Pool
from tmac_cli.pipeline.saved import Learned
from tmac_cli.result import Iteration, Report, StopReason
from tmac_cli.solver.base.planes import load_plane, plane_source
from tmac_cli.solver.ensemble.applying import apply
from tmac_cli.solver.estimators.estimator import Data
from tmac_cli.solver.fitting.run import Run
from tmac_cli.solver.fitting.settings import resolve_ranks
from tmac_cli.solver.monitor import Monitor, Progress
from tmac_cli.solver.prepare.outliers import Outliers
from tmac_cli.solver.prepare.preparation import Preparation, Prepared
from tmac_cli.solver.prepare.scaling import Scaling
from tmac_cli.solver.prepare.surveying import take_survey
from tmac_cli.solver.prepare.units import Units
from tmac_cli.transforms.encoding import Encoding
from tmac_cli.transforms.solution import HeldOut, Solution

# The model is checked on this share of the new observations, in a fill of its own.
_CHECKED_SHARE = 0.15
# With fewer checked cells in each column, the errors that are reported are those of the fit.
_ENOUGH_CELLS = 40
# A column fits far worse if its median error is this many of its standard errors, or its median
# value this many of the old deviations from the old mean.
_FAR_WORSE, _FAR_AWAY = 2.5, 6.0
_FEWEST_TO_JUDGE = 5


class Application:
    """The problem has the model's columns, in the model's order."""

    def __init__(
        self, model: Learned, problem: Problem, options: Options, diagnostics: Diagnostics
    ) -> None:
        self.model, self.options = model, options
        schema = replace(problem.schema, rows=model.error_model.surroundings.long_axis)
        self.problem = replace(problem, schema=schema, truth=None)
        self.schema = replace(schema, time=schema.rows) if model.is_series else schema
        self.progress = Progress(running="saved model")
        self._diagnostics = diagnostics
        self._seconds = 0.0

    def solve(self, callback: Callable[[Iteration], object] | None) -> tuple[Solution, StopReason]:
        """Fill the data twice: with some observations held out, to measure the error, and whole."""
        started, model = time.perf_counter(), self.model
        standard = (self.problem.data.load() - model.centres) / np.where(
            model.spreads, model.spreads, 1
        )
        with closing(Pool(self.options.threads or usable_cpus())) as pool, threadpool_limits(1):
            # A column that was constant tells nothing of the others, whatever it holds now.
            run = self._loaded(standard * (model.spreads != 0), pool)
            if run.survey.observed:
                run.hold_out()
            held_out = self._checked(run, standard)
            run.restore_observed()
            fills, errors = self._filled(run)
        if not held_out:
            self._diagnostics.note(
                "errors-of-the-fit",
                "The new data is too small to measure errors on, so those that are stated were "
                "measured when the model was fitted.",
            )
        self._seconds = time.perf_counter() - started
        sizes = InMemory(errors * model.spreads) if self.options.wants_standard_errors else None
        fills = model.centres + model.spreads * fills
        return Solution(InMemory(fills), sizes, held_out=held_out), StopReason.FIT

    def report(self, reason: StopReason) -> Report:
        """Return the report, with the estimate of the fit that made the model."""
        modes, model = len(self.model.shape), self.model
        return Report(
            stop_reason=reason,
            ranks=[None] * modes,
            alpha=[0.0] * modes,
            holdout_error=model.holdout_error,
            true_error=None,
            seconds=self._seconds,
            history=[],
            warnings=[],
            options=asdict(self.options) | {"engine": "memory", "standardize": None},
            holdout_rmse=model.holdout_rmse,
            skill=model.skill,
        )

    def _loaded(self, values: Array, pool: Pool) -> Run:
        problem = Prepared(**vars(replace(self.problem, data=InMemory(values))))
        ready = Preparation(
            problem, take_survey(problem, 0, pool.sum), np.zeros(1), Outliers(), None
        )
        engine = small_engine(values.shape, np.dtype(float), pool, square=False)
        options = Options(seed=self.options.seed, holdout=_CHECKED_SHARE)
        modes = resolve_ranks(options, list(values.shape))
        return Run(engine, ready, Scaling(Units(), 0.0, 1.0), options, modes)

    def _filled(self, run: Run) -> tuple[Array, Array]:
        """The fill, and its standard errors."""
        model, data = self.model, Data(run)
        whole = data.whole()
        gappy = np.where(whole.known, whole.values, np.nan)
        start = model.start.fill(gappy, data.schema.groups, self.options.seed)
        run.engine.map_slabs(load_plane, ITERATE, InMemory(start))
        # A record is blind only by its own gaps, and not by those of the rows that come with it.
        if (rows := data.schema.rows) is not None:
            data.empty_slices = [
                at if n == rows else at[:0] for n, at in enumerate(data.empty_slices)
            ]
            data.land_axis = None
        run.standing.applied = {}
        members = [each for each in model.members if each.estimator.suits(data.shape)]
        apply(members, data, Monitor(run))
        errors = model.error_model.predict(start, whole.known, whole.box, data.shape)
        return plane_source(run.engine, run.plane).load(), errors

    def _checked(self, run: Run, standard: Array) -> list[HeldOut]:
        """Warn of columns that fit far worse than they did. Give the held-out cells, if enough."""
        model, held, encoded = self.model, run.validation, self.problem.encoded
        axis = encoded.axis if encoded else None
        by_column = np.abs(standard[None] if axis is None else np.moveaxis(standard, axis, 0))
        is_misfit = np.array([_median(each, 1) > _FAR_AWAY for each in by_column])
        found = []
        if held:
            fills, errors = self._filled(run)
            ratios = np.abs(fills - standard)[held.index] / errors[held.index]
            # A large error in a long outage is no sign of a misfit, so only scattered cells count.
            ratios[held.spans.max(axis=0) > 1] = np.nan
            columns = split_by(
                0 * held.index[0] if axis is None else held.index[axis], len(by_column)
            )
            is_misfit |= [_median(ratios[each], _FEWEST_TO_JUDGE) > _FAR_WORSE for each in columns]
            own = (model.centres + model.spreads * fills)[held.index]
            truth = self.problem.data.load()[held.index]
            shares = (held.weights, held.counts, held.in_empty_slices)
            found = [HeldOut(held.index, truth, own, own, own, *shares)]
        encoding = Encoding(model.quantities)
        if len(misfits := np.flatnonzero(is_misfit & encoding.is_number[encoding.owners])):
            names = [
                "the data" if axis is None else self.problem.axes[axis].label(n)
                for n in misfits.tolist()
            ]
            self._diagnostics.warn(
                "model-misfit",
                f"The new data fits the model far worse than the old did, in {listed(names)}. "
                "Check its units, or fit a new model: the fills may be wrong.",
            )
        return found if held and len(held.values) >= _ENOUGH_CELLS * len(by_column) else []


def _median(values: Array, fewest: int) -> float:
    """Of those that are not NaN; 0 if they are too few."""
    values = values[~np.isnan(values)]
    return float(np.median(values)) if len(values) >= fewest else 0.0
