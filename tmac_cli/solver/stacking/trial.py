"""Trying an estimator on a sample of blocks, and on every further fold."""

import math
import time
from dataclasses import replace

import numpy as np

from tmac_cli.core.sources import Array, Index
from tmac_cli.solver.base.blocks import Block, cut_blocks
from tmac_cli.solver.estimators.estimator import Context, Estimator
from tmac_cli.solver.fitting.run import Run
from tmac_cli.solver.stacking import blending
from tmac_cli.solver.stacking.state import Member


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
        in_fold = replace(task, estimators=[quick.fit(own)])
        in_folds += fold.map_pieces(blending.predict, [whole], in_fold)
        predicted = _at(fold.validation.index, [whole], in_folds[-1:])[1]
        errors.append(predicted + fold.offset - fold.validation.values[:, None])
    in_gaps = _at(validation.gaps, widened_blocks, found)[1] if validation.gaps else predicted[:0]
    in_blocks = {block.number: each for block, each in zip(blocks, found, strict=True)}
    return Member(estimator, np.concatenate(errors), in_gaps, in_blocks, in_folds, pace)


def task_for(run: Run, estimators: list[Estimator]) -> blending.Task:
    groups = run.problem.schema.groups
    return blending.Task(estimators, run.survey.shape, run.fill.plane, run.options.seed, groups)


def scored_in(run: Run, blocks: list[Block], with_folds: bool) -> Array:
    """Which of the held-out entries of all folds a trial on these blocks predicts."""
    assert run.validation
    own = np.sort(np.concatenate([each.locate(run.validation.index)[0] for each in blocks]))
    return np.r_[own, np.arange(len(run.fill.weights), len(run.fill.all_errors) * with_folds)]


def _at(index: Index, blocks: list[Block], proposals: list[Array]) -> tuple[Array, Array]:
    """Which of some entries the blocks hold, in order; and those entries × the candidates."""
    located = [block.locate(index) for block in blocks]
    chosen = np.concatenate([own for own, _ in located])
    pairs = zip(proposals, located, strict=True)
    values = [np.moveaxis(each, 0, -1)[where] for each, (_, where) in pairs]
    return np.sort(chosen), np.concatenate(values)[np.argsort(chosen)]


def context_of(run: Run) -> Context:
    shape, problem, held_out, fill = run.survey.shape, run.problem, run.held_out, run.fill
    zeros = np.zeros(1)
    if problem.schema.groups and len(shape) == 2 and not problem.units.is_logarithmic:
        zeros = problem.units.inward(np.zeros(shape[1]), (zeros.astype(int), np.arange(shape[1])))
    return Context(
        shape=shape,
        options=run.options,
        fill=fill,
        sample_ratio=run.survey.sample_ratio,
        has_wide_gaps=bool(held_out and held_out.spans.max() > 1),
        ordered=[n for n, length in enumerate(shape) if length > 2 and run.is_ordered(n)],
        uneven={
            n: at
            for n, each in problem.axes.each.items()
            if (at := each.uneven_steps()) is not None
        },
        schema=problem.schema,
        is_series=run.is_series,
        tensor=run.engine,
        pool=run.engine.pool,
        zeros=run.scaling.standard(zeros).real,
        coordinates=problem.coordinates,
        is_complex=run.engine.dtype.kind == "c",
        whole_along=held_out.whole_along if held_out else (),
    )
