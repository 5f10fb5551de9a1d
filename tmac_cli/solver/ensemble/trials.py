"""Trying estimators on the held-out entries of every fold."""

import math
import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tmac_cli.core.sources import Array, Box, Index, box_shape
from tmac_cli.solver.base.blocks import BLOCKS, Block, cut_blocks, spread_out, whole_box
from tmac_cli.solver.base.products import squared_norm, widened
from tmac_cli.solver.ensemble.stack import Stack, Stacker
from tmac_cli.solver.estimators.estimator import LEAST_GAIN, Data, Estimator, Piece
from tmac_cli.solver.estimators.plain import reach_in
from tmac_cli.solver.fitting.run import Run
from tmac_cli.solver.monitor import Monitor

# The share of the time left that an estimator may plan to use.
_SAFE_SHARE = 0.8
_SMALL_SHARE, _MANY_GAPS = 0.2, 2000


@dataclass(frozen=True)
class Trial:
    """An estimator's settings, and how its candidates did."""

    estimator: Estimator
    errors: Array
    """The held-out entries of all folds × its candidates. NaN outside the sample."""


class Trials:
    """The folds, and the trials that have been made on them so far."""

    def __init__(self, folds: list[Run], spreads: Array) -> None:
        self.folds = folds
        self.data = [Data(fold) for fold in folds]
        self.held = folds[0].weighed.joined([fold.weighed for fold in folds[1:]])
        self.start = np.concatenate([np.asarray(fold.standing.errors) for fold in folds])
        """The errors of the global fit."""
        self.stacker = Stacker.of(self.held, self.data[0].shape, self.data[0].schema.rows, spreads)
        self.made: list[Trial] = []
        self._sample = [whole_box(self.data[0].shape)]
        self._sample = self._part_of_sample(BLOCKS.trial_entries, BLOCKS.trial_blocks)
        self._pace = 0.0
        self._owed = 0.0
        """The seconds that applying the estimators so far will take."""
        self._stacks: dict[tuple[str, ...], Stack] = {}

    def make(self, kind: type[Estimator], monitor: Monitor) -> None:
        """Let an estimator choose its settings, and score it on every fold."""

        def work() -> list[Trial]:
            monitor.begin(kind.name)
            self._pace = 0.0
            chosen = kind.choose(self.data[0], self) if self._has_time(monitor.run) else None
            chosen = chosen and self._in_time(chosen, monitor.run)
            new = [Trial(chosen, self.errors_of(chosen, self._sample))] if chosen else []
            if chosen and self._share(new[0], self.made + new) > _SMALL_SHARE:
                self._owed += chosen.rounds * self._pace * self.data[0].size
            monitor.end(
                self.folds[0].relative_error(self.held, self.stacked(self.made + new).errors)
            )
            return new

        self.made += monitor.once(f"trial of {kind.name}", list[Trial], work)

    def errors_of(self, estimator: Estimator, boxes: list[Box], folds: int | None = None) -> Array:
        """Fit and predict within some boxes of each fold, or of the first few.

        Return the held-out entries × its candidates, with NaN for those that were not predicted.
        """
        blocks = [each for box in boxes for each in estimator.blocks(self.data[0].shape, box)]
        work = estimator.rounds * sum(each.size for each in blocks)
        found = []
        for fold, data in zip(self.folds[:folds], self.data, strict=False):
            held, started = fold.weighed, time.perf_counter()
            parts = data.map(partial(_predict_at, estimator.fit(data), held.index), blocks)
            rows, predicted = map(np.concatenate, zip(*parts, strict=True))
            errors = np.full((len(held.values), predicted.shape[1]), np.nan, self.start.dtype)
            errors[rows] = predicted - widened(held.values)[rows, None]
            found.append(errors)
            self._pace = (time.perf_counter() - started) / work
        errors = np.concatenate(found)
        return np.pad(errors, ((0, len(self.start) - len(errors)), (0, 0)), constant_values=np.nan)

    def stacked(self, trials: list[Trial]) -> Stack:
        """Stack some of the trials with the global fit."""
        key = tuple(each.estimator.name for each in trials)
        if key not in self._stacks:
            errors = np.column_stack([self.start, *(each.errors for each in trials)])
            self._stacks[key] = self.stacker.stack(errors)
        return self._stacks[key]

    def useful(self) -> list[Trial]:
        """Drop the estimators that are not worth their time on large data, from the last back."""
        kept = self.made
        # A sample of blocks overstates a small gain, which the closing steps would take anyway.
        least = 1 + LEAST_GAIN * (3 if self.data[0].size > BLOCKS.trial_entries else 0.5)
        for trial in reversed(kept) if self.data[0].size > BLOCKS.least_entries else ():
            others = [each for each in kept if each is not trial]
            is_idle = self.stacked(others).loss < least * self.stacked(kept).loss
            # Few gaps measure the loss too roughly to overrule a large weight.
            if is_idle and (self.cells > _MANY_GAPS or self._share(trial, kept) < _SMALL_SHARE):
                kept = others
        return kept

    @property
    def error(self) -> float:
        """Return the held-out mean square of the stack of all trials so far."""
        return self.held.rms(self.stacked(self.made).errors) ** 2

    @property
    def cells(self) -> float:
        """Return about how many independent gaps the first fold holds out."""
        return self.folds[0].weighed.cells

    def gain(self, estimator: Estimator, entries: float = math.inf) -> float:
        """Return the fall in the error if its best candidate is blended with the stack so far."""
        new = self.errors_of(estimator, self._part_of_sample(entries, 2), 1)
        rows = ~np.isnan(new[:, 0])
        scale = (np.sqrt(self.stacker.weights) / self.stacker.spreads)[rows, None]
        old = scale * self.stacked(self.made).errors[rows, None]
        step = scale * new[rows] - old
        slopes, sizes = (old.conj() * step).real.sum(axis=0), (np.abs(step) ** 2).sum(axis=0)
        shares = np.clip(-slopes / (sizes + 1e-300), 0, 1)
        return float(np.max(-shares * (2 * slopes + shares * sizes))) / (squared_norm(old) or 1)

    def rival(self, kind: type[Estimator]) -> Estimator | None:
        """Return an earlier estimator's settings, if it is about as good as the global fit."""
        for trial in self.made:
            if isinstance(trial.estimator, kind):
                weights = self.stacker.mean_weights(self.stacked([trial]))
                return trial.estimator if weights[0] < 2 / 3 else None
        return None

    def _share(self, trial: Trial, among: list[Trial]) -> float:
        """Its candidates' weight in the stack of these trials."""
        weights = self.stacker.mean_weights(self.stacked(among))[1:]
        owners = np.repeat([each is trial for each in among], [t.errors.shape[1] for t in among])
        return float(weights @ owners)

    def _part_of_sample(self, entries: float, count: int) -> list[Box]:
        """About `count` boxes with about `entries` in all, spread over the held-out entries."""
        data, held, boxes = self.data[0], self.folds[0].weighed, self._sample
        if sum(math.prod(box_shape(box)) for box in boxes) <= 1.2 * entries or data.schema.groups:
            return boxes
        margins = reach_in(data, BLOCKS.margin) | {n: data.shape[n] for n in data.whole_along}
        if data.schema.rows is None:  # patches may be long along the axis of the lowest rank
            axis = min(range(len(data.shape)), key=lambda n: data.ranks.get(n, math.inf))
            margins[axis] = max(margins.get(axis, 0), 8 * BLOCKS.margin)
        size = math.ceil(1.02 * entries / count)
        parts = [each for box in boxes for each in cut_blocks(data.shape, margins, size, box)]
        errors = self.start[: len(held.values)]
        chosen = spread_out(parts, held.index, held.weights + 1e-3, errors, entries)
        return [each.inner for each in chosen]

    def _has_time(self, run: Run) -> bool:
        """Under --max-time: whether another trial would leave time to apply those before it."""
        is_late = run.deadline - time.perf_counter() < 2 * self._owed
        run.standing.was_hurried |= is_late
        return not is_late

    def _in_time(self, estimator: Estimator, run: Run) -> Estimator:
        """Under --max-time: with the rounds that the pace of its last look leaves time for."""
        size = run.survey.size
        entries = size + len(self.folds) * min(size, BLOCKS.trial_entries)
        seconds = _SAFE_SHARE * (run.deadline - time.perf_counter() - self._owed)
        if seconds >= estimator.rounds * self._pace * entries or not self._pace:
            return estimator
        run.standing.was_hurried = True
        return replace(estimator, rounds=max(1, round(seconds / (self._pace * entries))))


def _predict_at(
    estimator: Estimator, index: Index, piece: Piece, block: Block
) -> tuple[Array, Array]:
    """Which of some entries the block holds; and those entries × the candidates."""
    rows, where = block.locate(index)
    return rows, np.moveaxis(estimator.predict(piece.asking(where)), 0, -1)[where]
