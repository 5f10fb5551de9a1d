"""What the cross-validation found: all that the rest of a run needs of its folds."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.solver.base.blocks import whole_box
from tmac_cli.solver.ensemble.applying import Member
from tmac_cli.solver.ensemble.error_bars import fit_error_model
from tmac_cli.solver.ensemble.error_model import ErrorModel
from tmac_cli.solver.ensemble.stack import Stack, Stacker
from tmac_cli.solver.ensemble.trials import Trial, Trials
from tmac_cli.solver.estimators.estimator import Data
from tmac_cli.solver.estimators.plain import PlainFills, reach_in
from tmac_cli.solver.validation.validation import Validation

LEAST_SKILL = 0.05
"""A squared error within this share of a plain fill's is no gain worth having."""


@dataclass(frozen=True)
class Verdict:
    """Arrays have an item for each held-out entry of every fold, in the solver's units."""

    sizes: list[int]
    """The count of held-out entries in each fold."""
    held: Validation
    stacker: Stacker
    start: Array
    """The errors of the global fit."""
    trials: list[Trial]
    """Of the estimators that are worth applying."""
    stack: Stack
    names: dict[str, list[str]]
    """The candidates of each estimator that was tried."""
    best_plain: str | None
    """The name of a plain fill, if the stack does no better than that."""
    line_errors: Array | None
    """For a series whose columns are reported one by one: the errors of straight lines."""
    error_model: ErrorModel | None

    @classmethod
    def of(cls, trials: Trials) -> Self:
        """Stack the useful trials, and learn what else the run will want from the folds."""
        run, useful = trials.folds[0], trials.useful()
        stack = trials.stacked(useful)
        model = None
        if run.options.wants_standard_errors:
            model = fit_error_model(trials.folds, trials.held, stack.errors)
        return cls(
            sizes=[len(fold.weighed.values) for fold in trials.folds],
            held=trials.held,
            stacker=trials.stacker,
            start=trials.start,
            trials=useful,
            stack=stack,
            names={t.estimator.name: t.estimator.names(t.errors.shape[1]) for t in trials.made},
            best_plain=_plain_fill_as_good(trials, stack.errors),
            line_errors=_line_errors(trials),
            error_model=model,
        )

    @property
    def members(self) -> list[Member]:
        """Return the estimators that have any weight, not yet fitted."""
        return _members(self.trials, self.stack)

    @property
    def weight_left(self) -> float:
        """Return the global fit's share of the result."""
        return float(self.stacker.mean_weights(self.stack)[0])

    @property
    def leader_when_blind(self) -> str | None:
        """Name the candidate with most weight in empty slices; None if that is the global fit."""
        names = [name for each in self.trials for name in self.names[each.estimator.name]]
        return [None, *names][int(self.stack.weights[1].mean(axis=0).argmax())]

    def for_new_data(self, data: Data) -> list[Member]:
        """Fit the estimators that can serve other data, and stack them without the rest."""
        fitted = ((each.estimator.for_new_data(data), each.errors) for each in self.trials)
        kept = [Trial(estimator, errors) for estimator, errors in fitted if estimator]
        errors = np.column_stack([self.start, *(each.errors for each in kept)])
        return _members(kept, self.stacker.stack(errors))

    def shares(self, applied: dict[str, float]) -> dict[str, float]:
        """Return each candidate's share of the result, as far as its estimator was applied."""
        found, weights = (
            dict[str, float](),
            iter(self.stacker.mean_weights(self.stack)[1:].tolist()),
        )
        for estimator in (each.estimator.name for each in self.trials):
            for name in self.names[estimator]:
                found[name] = found.get(name, 0.0) + next(weights) * applied.get(estimator, 0.0)
        return found

    def errors(self, applied: dict[str, float]) -> Array:
        """Return the errors that stand for the result: the stack's, once all of it is applied."""
        is_whole = all(applied.get(each.estimator.name) == 1 for each in self.members)
        return self.stack.errors if is_whole else self.start


def _members(trials: list[Trial], stack: Stack) -> list[Member]:
    ends = np.cumsum([1, *(each.errors.shape[1] for each in trials)])
    parts = np.split(stack.weights, ends, axis=-1)[1:-1]
    return [Member(t.estimator, own) for t, own in zip(trials, parts, strict=True) if own.any()]


def _plain_fill_as_good(trials: Trials, errors: Array) -> str | None:
    for trial in trials.made[:1]:
        is_scored = ~np.isnan(trial.errors[:, 0])
        both = np.c_[errors, trial.errors][is_scored]
        own, *plain = trials.held.weights[is_scored] @ np.abs(both) ** 2
        if own > (1 - LEAST_SKILL) * min(plain):
            return trial.estimator.names(len(plain))[int(np.argmin(plain))]
    return None


def _line_errors(trials: Trials) -> Array | None:
    data = trials.data[0]
    if not data.schema.is_series or trials.folds[0].problem.units.axis is None:
        return None
    rows = data.schema.rows or 0
    lines = PlainFills(1, [(rows, 1)], {}, [], [], reach_in(data, 0), rows)
    return trials.errors_of(lines, [whole_box(data.shape)])[:, 0]
