"""Applying a level's stack to the tensor, some blocks at a time, and to new data."""

from dataclasses import replace

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.engines.base import ITERATE
from tmac_cli.solver.base.blocks import Block
from tmac_cli.solver.base.planes import BEST_FILL, copy_plane
from tmac_cli.solver.estimators.estimator import Estimator
from tmac_cli.solver.fitting.fill import Fill
from tmac_cli.solver.fitting.run import Run
from tmac_cli.solver.stacking import blending, trial
from tmac_cli.solver.stacking.state import LevelState
from tmac_cli.solver.validation.validation import Validation


def blend_in(
    run: Run, state: LevelState, blocks: list[Block], estimators: list[Estimator], is_trial: bool
) -> Fill:
    """Blend the estimators' predictions for these blocks into the plane `BEST_FILL`."""
    if run.fill.plane != BEST_FILL:
        run.engine.map_slabs(copy_plane, ITERATE, BEST_FILL)
    # The closing steps go on shifting Z, so the trial's predictions must follow.
    moved = 0 if state.shift is None else state.shift - run.fill.shift
    earlier = [{n: own + moved for n, own in each.in_blocks.items()} for each in state.members]
    pieces = [(b, [each.get(b.number) for each in earlier]) for b in blocks]
    task = replace(trial.task_for(run, estimators), plane=BEST_FILL)
    blend = _blend(run, state, run.validation)
    run.engine.map_pieces(blending.blend_block, pieces, task, blend, is_trial)
    run.engine.map_pieces(blending.accept_block, blocks)
    state.blocks_done += len(blocks)
    is_whole = state.blocks_done == len(state.blocks(run)) and not is_trial
    is_denoised = is_whole and any(each.denoises for each in estimators)
    return replace(run.fill, plane=BEST_FILL, is_denoised=is_denoised)


def rescored(run: Run, state: LevelState) -> Fill:
    """With the folds blended too, and the errors beyond the trial's sample measured."""
    fill, folds = run.fill, list(run.fill.folds)
    assert run.validation and fill.errors is not None
    box = tuple(slice(0, length) for length in run.survey.shape)
    for number, fold in enumerate(folds if state.estimators[0].is_in_every_fold else ()):
        candidates = [own for each in state.members for own in each.in_folds[number]]
        blended = _blend(run, state, fold.validation).of([fold.values, *candidates], box)
        folds[number] = replace(fold, values=np.where(fold.known, fold.values, blended))
    errors = run.held_out_errors(run.validation.positions.read(run.engine, BEST_FILL))
    scored = trial.scored_in(run, state.sample(run), False)
    errors[scored] = fill.errors[scored]
    fill = replace(fill, errors=errors, folds=tuple(folds))
    outcome = replace(fill.outcomes[-1], estimate=run.having(fill).judge(fill.all_errors))
    return replace(fill, outcomes=(*fill.outcomes[:-1], outcome))


def for_new_data(state: LevelState, values: Array, known: Array) -> list[tuple[Estimator, Array]]:
    """For a saved model, which blends in one estimator at a time: each with its shares then."""
    if state.shares is None or not state.members:
        return []
    ends = np.cumsum([1, *(each.errors.shape[1] for each in state.members)])[:-1]
    before, *parts = np.split(state.shares.copy(), ends, axis=-1)
    shares = {each.name: own for each, own in zip(state.estimators, parts, strict=True)}
    for estimator in state.estimators:
        if estimator.heir and estimator.heir in shares:
            shares[estimator.heir][..., 0] += shares[estimator.name].sum(axis=-1)
    found = []
    for estimator in state.estimators:
        if kept := estimator.for_new_data(values, known):
            both = np.concatenate([before + 1e-9, shares[estimator.name]], axis=-1)
            before = both.sum(axis=-1, keepdims=True)
            found.append((kept, both / before))
    return found


def _blend(run: Run, state: LevelState, validation: Validation | None) -> blending.Blend:
    assert state.shares is not None
    survey, rows = run.survey, run.problem.schema.rows
    empty = (validation or survey).empty_slices
    return blending.Blend(state.shares, survey.shape, rows, empty, survey.mixed_fibre_axis)
