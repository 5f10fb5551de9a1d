"""Filling new data with a saved model. Nothing is fitted."""

import time
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import cached_property

import numpy as np

from tmac_cli.columns.encoding import Encoding
from tmac_cli.columns.kinds import Label
from tmac_cli.columns.schema import Quantity
from tmac_cli.columns.scores import Cells
from tmac_cli.core.columns import Columns, listed
from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.sizes import format_shape
from tmac_cli.core.sources import Array, resized
from tmac_cli.errors import InputError
from tmac_cli.job import column_checks
from tmac_cli.job.by_columns import ColumnJob
from tmac_cli.job.cells import cells_of
from tmac_cli.job.held_out import HeldOut
from tmac_cli.job.learned import Learned
from tmac_cli.result import ColumnReport, Iteration, Report, StopReason
from tmac_cli.solver.loop import Progress

# The model is checked on this share of the new observations, in a fill of its own.
_CHECKED_SHARE = 0.15
# With fewer checked cells in each column, the errors that are reported are those of the fit.
_ENOUGH_CELLS = 40
# A column fits far worse if its median error is this many times the old RMSE, or its median value
# this many of the old deviations from the old mean.
_FAR_WORSE, _FAR_AWAY = 2.5, 6.0


class ModelJob(ColumnJob):
    def __init__(self, problem: Problem, options: Options, model: Learned) -> None:
        options.refuse_fitting()
        if not model.are_named:
            problem = replace(problem, columns=None).with_columns_along(model.column_axis)
        super().__init__(problem, options)
        self.model = model

    @property
    def progress(self) -> Progress:
        return Progress(running="saved model")

    @property
    def is_series(self) -> bool:
        return self.model.is_series

    def prepare(self) -> None:
        model, given, columns = self.model, self.given, self.given.columns
        assert columns
        free = {model.axis, model.column_axis if columns.are_named and model.are_named else None}
        fixed = [
            (a, b)
            for n, (a, b) in enumerate(zip(given.shape, model.shape, strict=False))
            if n not in free
        ]
        if len(given.shape) != len(model.shape) or any(a != b for a, b in fixed):
            wanted = format_shape([*resized(model.shape, model.axis, 0)]).split("×")
            wanted[model.axis] = "N"
            raise InputError(
                f"The data is {format_shape(given.shape)}, and the model takes {'×'.join(wanted)}. "
                "Give it data of that shape, or fit another model."
            )
        if model.are_named and not columns.are_named:  # an array's columns go by their order
            each = [q.column for q in model.quantities[: model.shape[model.column_axis or 0]]]
            self.given = given = replace(
                given, columns=Columns(model.column_axis, each, model.axis)
            )
        self.survey, table, self.warnings, self.notes = column_checks.loaded(
            given, self.options, False
        )
        assert given.columns
        self._places, quantities, texts = self._matched(given.columns)
        self.table, self.encoding = table.with_texts(texts), Encoding(quantities)

    def solve(self, callback: Callable[[Iteration], object] | None = None) -> Report:
        started, encoded = time.perf_counter(), self.encoding.encode(self.table.values)
        model, cells = self._checked(encoded)
        own = self._for_model(encoded)
        filled = model.fill(own, self.options.seed)
        solved = {
            "tensor": self._from_model(model.centres + model.spreads * filled),
            "outlier_mask": np.zeros(encoded.shape, bool),
        }
        if self.options.wants_standard_errors:
            solved["uncertainty"] = self._from_model(model.standard_errors(filled, own == own))
        is_enough = cells.weights.sum() >= _ENOUGH_CELLS * len(self._places)
        report = self._finish(self.report(StopReason.FIT), solved, cells if is_enough else None)
        if not is_enough and report.columns:
            report = replace(report, columns=[self._with_old_errors(c) for c in report.columns])
        distances = self._from_model(np.abs(model.standard(own)))
        self._warn_of_misfits(cells, distances)
        return replace(report, seconds=time.perf_counter() - started)

    def report(self, reason: StopReason) -> Report:
        modes, model = len(self.given.shape), self.model
        return Report(
            reason,
            [None] * modes,
            [0.0] * modes,
            model.holdout_error,
            None,
            0.0,
            [],
            warnings=self.warnings,
            options=asdict(self.options) | {"engine": "memory"},
            holdout_rmse=model.holdout_rmse,
            skill=model.skill,
            notes=self.notes,
        )

    @cached_property
    def _order(self) -> Array:
        """For each of the model's encoded columns, its place among those of the new data."""
        parts = self.encoding.parts
        return np.concatenate([np.arange(parts[n].start, parts[n].stop) for n in self._places])

    def _for_model(self, encoded: Array) -> Array:
        return self.table.for_solver(encoded[..., self._order])

    def _from_model(self, values: Array) -> Array:
        return self.table.from_solver(values)[..., np.argsort(self._order)]

    def _checked(self, encoded: Array) -> tuple[Learned, Cells]:
        """The model as it suits the new data; and some new observations, hidden and filled."""
        table, encoding = self.table, self.encoding
        weights = self._weights_of_checks()[..., encoding.owners]
        is_hidden = (weights > 0) & (encoded == encoded) & (encoding.leaders >= 0)
        model, filled = self.model.tried_on(
            self._for_model(encoded), self._for_model(is_hidden), self.options.seed
        )
        fills = self._from_model(model.centres + model.spreads * filled)
        index = np.nonzero(table.for_solver(is_hidden))
        held = HeldOut(
            index, *(table.for_solver(each)[index] for each in (encoded, fills, weights))
        )
        return model, cells_of(table, encoding, held, model.is_series, self.options.round)[0]

    def _weights_of_checks(self) -> Array:
        """For each cell: how much it counts in the estimate if it is hidden, and 0 if it is not."""
        values, rng = self.table.values, np.random.default_rng(self.options.seed)
        draws = rng.random(values.shape)
        if not self.model.is_series:
            return 1.0 * (draws < _CHECKED_SHARE)
        # The gaps, mirrored in time: outages stay as long, and those at an end stay at an end.
        gaps = np.flip(np.moveaxis(np.isnan(values), self.table.row_axis, -1), -1)
        runs = np.cumsum(np.diff(gaps, prepend=False) & gaps).reshape(gaps.shape)
        gaps &= rng.random(runs.max() + 1)[runs] * gaps.mean() < _CHECKED_SHARE
        # A few scattered cells show a misfit in the columns that have no gaps.
        scattered = 1e-3 * (draws < _CHECKED_SHARE / 2)
        return np.maximum(np.moveaxis(gaps, -1, self.table.row_axis), scattered)

    def _with_old_errors(self, column: ColumnReport) -> ColumnReport:
        old = next((each for each in self.model.columns if each.name == column.name), column)
        return replace(column, holdout_rmse=old.holdout_rmse, baseline_rmse=old.baseline_rmse)

    def _matched(self, columns: Columns) -> tuple[list[int], list[Quantity], list[Array]]:
        """Where each of the model's columns is; what each new one is; and the text that informs."""
        quantities = [Quantity(column, Label(), is_filled=False) for column in columns.each]
        inside = {column.name: n for n, column in enumerate(columns.each)}
        outside, places, texts, lacking = {each.name: each for each in columns.labels}, [], [], []
        is_by_order = not self.model.are_named or len(inside) < len(columns.each)
        for number, old in enumerate(self.model.quantities):
            name = old.column.name
            if not old.width:
                continue
            at = number if is_by_order else inside.get(name)
            if at is not None and at < len(columns.each):
                quantities[at] = old.renamed(columns.each[at])
            elif name in outside and not old.is_filled:
                at, column = len(quantities), outside[name]
                quantities.append(old.renamed(column))
                texts.append(columns.texts.get(column.number, np.full(self.given.shape[0], np.nan)))
            else:
                lacking.append(name)
                continue
            places.append(at)
        if lacking:
            raise InputError(
                f"The data lacks the model's columns {listed(lacking, 20)}. Add them, even if "
                "empty, or fit a model without them."
            )
        known = {each.column.name for each in self.model.quantities}
        extra = [c.name for c in columns.each if c.name not in known and c.kind != Label.name]
        if extra and not is_by_order:
            self.notes.append(
                f"The model does not know {listed(extra)}, which passes through unfilled."
            )
        return places, quantities, texts

    def _warn_of_misfits(self, cells: Cells, distances: Array) -> None:
        # A large error in a long outage is no sign of a misfit, so only scattered cells count.
        is_scattered = cells.weights == cells.weights.min(initial=1)
        columns, misses = cells.columns[is_scattered], abs(cells.fills - cells.truth)[is_scattered]
        old, names = {each.name: each.holdout_rmse for each in self.model.columns}, []
        for number, each in enumerate(self.encoding.quantities):
            own, far = misses[columns == number], distances[..., self.encoding.parts[number]]
            usual = old.get(each.title, self.model.holdout_rmse)
            is_worse = len(own) >= 5 and usual and np.median(own) > _FAR_WORSE * usual
            is_away = (far == far).any() and np.nanmedian(far) > _FAR_AWAY
            names += [each.title] * bool(self.encoding.is_number[number] and (is_worse or is_away))
        if names:
            self.warnings.append(
                f"The new data fits the model far worse than the old did, in {listed(names)}. "
                "Check its units, or fit a new model: the fills may be wrong."
            )
