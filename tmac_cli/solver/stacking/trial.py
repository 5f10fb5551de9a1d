"""Trying an estimator on a sample of blocks, and on every further fold."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from tmac_cli.core.sources import Array, Index, is_tensor
from tmac_cli.solver.base.blocks import Block, column_of, cut_blocks
from tmac_cli.solver.estimators.estimator import Context, Estimator
from tmac_cli.solver.fitting.run import Run
from tmac_cli.solver.stacking import blending
from tmac_cli.solver.validation.stack import Predictions

# In steps.
_SHORT_GAP, _SHORT_SERIES = 3, 50


@dataclass(frozen=True)
class Member:
    """An estimator that was tried, with what it predicted."""

    estimator: Estimator
    errors: Array
    """The held-out entries of the sample and then those of each fold × its candidates."""
    in_gaps: Array
    """The sampled real gaps within the sample × its candidates."""
    in_blocks: dict[int, Array]
    """Candidates × the block, by the block's number."""
    in_folds: list[Array]
    pace: float
    """The seconds that an entry takes in one of its rounds."""


def try_on(
    run: Run, context: Context, chosen: Estimator, blocks: list[Block], with_folds: bool
) -> Member:
    validation, fill, shape = run.validation, run.fill, run.survey.shape
    assert validation
    estimator, started = chosen.fit(context), time.perf_counter()
    task = task_for(run, [estimator])
    found = run.engine.map_pieces(blending.predict, blocks, task)
    pace = (time.perf_counter() - started) / estimator.rounds / sum(each.size for each in blocks)
    widened_blocks = [each.widened(estimator.margins(shape), shape) for each in blocks]
    scored, predicted = _at(validation.index, widened_blocks, found)
    errors, in_folds = [predicted + fill.shift - validation.values[scored, None]], []
    whole = cut_blocks(shape, {}, math.prod(shape))[0]
    quick = replace(chosen, rounds=math.ceil(chosen.rounds / 2))  # the last rounds change little
    for fold in fill.folds if with_folds else ():
        own = replace(context, tensor=fold, zeros=context.zeros + (fill.shift - fold.offset).real)
        in_folds += fold.map_pieces(
            blending.predict, [whole], replace(task, estimators=[quick.fit(own)])
        )
        predicted = _at(fold.validation.index, [whole], in_folds[-1:])[1]
        errors.append(predicted + fold.offset - fold.validation.values[:, None])
    in_gaps = _at(validation.gaps, widened_blocks, found)[1] if validation.gaps else predicted[:0]
    in_blocks = {block.number: each for block, each in zip(blocks, found, strict=True)}
    return Member(estimator, np.concatenate(errors), in_gaps, in_blocks, in_folds, pace)


def task_for(run: Run, estimators: list[Estimator]) -> blending.Task:
    return blending.Task(
        estimators, run.survey.shape, run.fill.plane, run.options.seed, run.problem.schema.groups
    )


def scored_in(run: Run, blocks: list[Block], with_folds: bool) -> Array:
    """Which of the held-out entries of all folds a trial on these blocks predicts."""
    assert run.validation
    own = np.sort(np.concatenate([each.locate(run.validation.index)[0] for each in blocks]))
    return np.r_[own, np.arange(len(run.fill.weights), len(run.fill.all_errors) * with_folds)]


def predictions_of(
    run: Run, start: Array, members: list[Member], blocks: list[Block], scored: Array
) -> Predictions:
    """`start` has the errors of the fill so far, at the held-out entries of all folds."""
    validation, shape, rows = run.pooled(), run.survey.shape, run.problem.schema.rows
    in_gaps = is_local = None
    if validation.gaps and validation.gap_positions:
        chosen = np.sort(np.concatenate([each.locate(validation.gaps)[0] for each in blocks]))
        so_far = validation.gap_positions.read(run.engine, run.fill.plane)[chosen]
        in_gaps = np.column_stack([so_far, *(each.in_gaps for each in members)])
        is_local = np.array([False, *(local for _, local in candidates_of(members))])
    columns = np.broadcast_to(column_of(validation.index, shape, rows), len(start))
    return Predictions(
        errors=np.column_stack([start[scored], *(each.errors for each in members)]),
        weights=validation.weights[scored] + 1e-12,
        counts=validation.spans.prod(axis=0, dtype=float)[scored] ** -0.75,
        is_blind=validation.is_blind[scored],
        columns=columns[scored],
        spreads=run.column_spreads,
        cells=max(1.0, validation.cells * len(scored) / len(start)),
        in_gaps=in_gaps,
        is_local=is_local,
        is_first_a_stack=bool(run.fill.folds) and len(scored) < len(start),
        default=_default_fill(run, members),
    )


def candidates_of(members: list[Member]) -> list[tuple[str, bool]]:
    return [pair for each in members for pair in each.estimator.candidates(each.errors.shape[1])]


def _default_fill(run: Run, members: list[Member]) -> int | None:
    """In a series: the straight line or, past the level that has it, the fill so far.

    A table whose order was only guessed may be sorted records, so it has no default. Nor do long
    outages, across which a line is poor, and which are too few to give much evidence.
    """
    schema, is_vector = run.problem.schema, not is_tensor(run.survey.shape)
    is_guessed = run.problem.encoded and not schema.roles.get("time")
    is_long = run.survey.shape[schema.rows or 0] > _SHORT_SERIES
    if not members or (is_long and np.mean(run.pooled().spans.prod(axis=0) > _SHORT_GAP) > 0.5):
        return None
    if not (is_vector or (run.is_series and not is_guessed)):
        return None
    names = [name for name, _ in candidates_of(members)]
    if (line := f"line along axis {schema.rows}") in names:
        return 1 + names.index(line)
    return None if members[0].estimator.is_in_every_fold else 0


def extrapolated(run: Run, start: Array, scored: Array, errors: Array) -> Array:
    """The errors at all held-out entries. Beyond the sample they are taken to fall as within it."""
    validation, found = run.pooled(), start.astype(np.result_type(start, errors))
    for kind in (False, True):
        weights = (validation.weights * (validation.is_blind == kind))[scored]
        if before := weights @ np.abs(start[scored]) ** 2:
            found[validation.is_blind == kind] *= math.sqrt(weights @ np.abs(errors) ** 2 / before)
    found[scored] = errors
    return found


def _at(index: Index, blocks: list[Block], proposals: list[Array]) -> tuple[Array, Array]:
    """Which of some entries the blocks hold, in order; and those entries × the candidates."""
    located = [block.locate(index) for block in blocks]
    chosen = np.concatenate([own for own, _ in located])
    values = [
        np.moveaxis(each, 0, -1)[where] for each, (_, where) in zip(proposals, located, strict=True)
    ]
    return np.sort(chosen), np.concatenate(values)[np.argsort(chosen)]
