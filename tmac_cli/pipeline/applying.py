"""Filling new data with a saved model, in place of a fit."""

import time
from collections.abc import Callable
from dataclasses import asdict

import numpy as np

from tmac_cli.core.columns import listed
from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import Array, InMemory, split_by
from tmac_cli.pipeline.saved import Learned
from tmac_cli.result import Iteration, Report, StopReason
from tmac_cli.solver.loop import Progress
from tmac_cli.transforms.columns import ColumnCoding
from tmac_cli.transforms.solution import HeldOut, Solution

# The model is checked on this share of the new observations, in a fill of its own.
_CHECKED_SHARE = 0.15
# With fewer checked cells in each column, the errors that are reported are those of the fit.
_ENOUGH_CELLS = 40
# A column fits far worse if its median error is this many times the old RMSE, or its median value
# this many of the old deviations from the old mean.
_FAR_WORSE, _FAR_AWAY = 2.5, 6.0


class Application:
    def __init__(
        self,
        model: Learned,
        problem: Problem,
        options: Options,
        coding: ColumnCoding,
        diagnostics: Diagnostics,
    ) -> None:
        self.model, self.problem, self.options = model, problem, options
        self.progress, self._seconds = Progress(running="saved model"), 0.0
        self._coding, self._diagnostics = coding, diagnostics
        parts = coding.encoding.parts
        # For each of the model's encoded columns, its place among those of the new data.
        self._order = np.concatenate([np.r_[parts[n]] for n in coding.order])

    def solve(self, callback: Callable[[Iteration], object] | None) -> tuple[Solution, StopReason]:
        started, encoded = time.perf_counter(), self.problem.data.load()
        own, (model, held) = self._for_model(encoded), self._checked(encoded)
        filled = model.fill(own, self.problem.schema.groups, self.options.seed)
        errors = None
        if self.options.wants_standard_errors:
            errors = InMemory(self._from_model(model.standard_errors(filled, ~np.isnan(own))))
        cells = self._coding.decoded(held)
        self._warn_of_misfits(cells, self._from_model(np.abs(model.standard(own))))
        is_enough = cells.weights.sum() >= _ENOUGH_CELLS * len(self._coding.order)
        if not is_enough:
            self._diagnostics.note(
                "errors-of-the-fit",
                "The new data is too small to measure errors on, so those that are stated were "
                "measured when the model was fitted.",
            )
        fills = InMemory(self._from_model(model.centres + model.spreads * filled))
        self._seconds = time.perf_counter() - started
        return Solution(fills, errors, held_out=[held] * bool(is_enough)), StopReason.FIT

    def report(self, reason: StopReason) -> Report:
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

    def _for_model(self, values: Array) -> Array:
        table = self._coding.table
        return table.for_solver(table.from_solver(values)[..., self._order])

    def _from_model(self, values: Array) -> Array:
        table = self._coding.table
        return table.for_solver(table.from_solver(values)[..., np.argsort(self._order)])

    def _checked(self, encoded: Array) -> tuple[Learned, HeldOut]:
        """The model as it suits the new data; and some new observations, hidden and filled."""
        table, encoding = self._coding.table, self._coding.encoding
        by_part = self._weights_of_checks()[..., encoding.owners] * (encoding.leaders >= 0)
        weights = table.for_solver(by_part)
        is_hidden = (weights > 0) & ~np.isnan(encoded)
        arguments = (self._for_model(is_hidden), self.problem.schema.groups, self.options.seed)
        model, filled = self.model.tried_on(self._for_model(encoded), *arguments)
        fills = self._from_model(model.centres + model.spreads * filled)
        index = np.nonzero(is_hidden)
        own = fills[index]  # decoding finds the plain fill and the means
        return model, HeldOut(index, encoded[index], own, own, own, weights[index])

    def _weights_of_checks(self) -> Array:
        """For each cell: how much it counts in the estimate if it is hidden, and 0 if it is not."""
        values, rng = self._coding.table.values, np.random.default_rng(self.options.seed)
        draws = rng.random(values.shape)
        if not self.model.is_series:
            return 1.0 * (draws < _CHECKED_SHARE)
        # The gaps, mirrored in time: outages stay as long, and those at an end stay at an end.
        gaps = np.flip(np.moveaxis(np.isnan(values), self._coding.table.row_axis, -1), -1)
        runs = np.cumsum(np.diff(gaps, prepend=False) & gaps).reshape(gaps.shape)
        gaps &= rng.random(runs.max() + 1)[runs] * gaps.mean() < _CHECKED_SHARE
        # A few scattered cells show a misfit in the columns that have no gaps.
        scattered = 1e-3 * (draws < _CHECKED_SHARE / 2)
        return np.maximum(np.moveaxis(gaps, -1, self._coding.table.row_axis), scattered)

    def _warn_of_misfits(self, cells: HeldOut, distances: Array) -> None:
        # A large error in a long outage is no sign of a misfit, so only scattered cells count.
        cells = cells.subset(cells.weights == cells.weights.min(initial=1))
        table, encoding = self._coding.table, self._coding.encoding
        columns = cells.along(table.columns.axis)
        misses, distances = np.abs(cells.fills - cells.truth), table.from_solver(distances)
        old, names = {each.name: each.holdout_rmse for each in self.model.columns}, []
        by_column = split_by(columns, len(encoding.quantities))
        for number, each in enumerate(encoding.quantities):
            own, far = misses[by_column[number]], distances[..., encoding.parts[number]]
            usual = old.get(each.title, self.model.holdout_rmse)
            is_worse = len(own) >= 5 and usual and np.median(own) > _FAR_WORSE * usual
            is_away = not np.isnan(far).all() and np.nanmedian(far) > _FAR_AWAY
            names += [each.title] * bool(encoding.is_number[number] and (is_worse or is_away))
        if names:
            self._diagnostics.warn(
                "model-misfit",
                f"The new data fits the model far worse than the old did, in {listed(names)}. "
                "Check its units, or fit a new model: the fills may be wrong.",
            )
