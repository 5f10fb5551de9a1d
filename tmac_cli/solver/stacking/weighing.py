"""From the errors of a level's members to their weights, and to the error of their stack."""

import math
from dataclasses import replace

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.solver.base.blocks import BLOCKS, Block, column_of
from tmac_cli.solver.estimators.plain import PlainFills
from tmac_cli.solver.fitting.fill import Fill, Outcome
from tmac_cli.solver.fitting.run import Run
from tmac_cli.solver.stacking import trial
from tmac_cli.solver.stacking.state import LevelState, Member
from tmac_cli.solver.validation.stack import STACK, Predictions, best_gain, stack

# In steps.
_SHORT_SERIES = 50


def stacked(run: Run, state: LevelState, name: str) -> Fill:
    """Fit the members' weights into `state`. The fill's last outcome becomes that of the stack."""
    errors, shares = state.start_errors, dict[str, float]()
    assert errors is not None
    if state.members:
        predictions, scored = _in_sample(run, state, state.members)
        found = stack(predictions)
        state.shares, errors = found.shares, extrapolated(run, errors, scored, found.errors)
        blind = np.average(predictions.is_blind, weights=predictions.weights)
        means = (1 - blind, blind) @ found.shares.mean(axis=1)
        for (own, _), share in zip(_candidates(state.members), means[1:].tolist(), strict=True):
            shares[own] = shares.get(own, 0.0) + share
    outcome = Outcome(name, run.judge(errors), sum(shares.values()), 0.0, shares)
    return replace(run.fill.with_all_errors(errors), outcomes=(*run.fill.outcomes[:-1], outcome))


def drop_idle_members(run: Run, state: LevelState) -> None:
    """By backward elimination. On small data, only what does harm goes, since time is cheap."""
    least = STACK.least_gain * (-1 if run.survey.size <= BLOCKS.least_entries else 1)
    predictions = _in_sample(run, state, state.members)[0]
    with_it = stack(predictions)
    for member in reversed(state.members.copy()):
        if run.is_series and isinstance(member.estimator, PlainFills):  # the stack's default
            continue
        others = [each for each in state.members if each is not member]
        without = stack(_in_sample(run, state, others)[0])
        if best_gain(without, with_it, predictions) < least:
            state.members, with_it = others, without


def best_plain(run: Run, state: LevelState, member: Member) -> tuple[str, float]:
    """The name of the best plain fill, and the mean square of its held-out errors."""
    predictions = _in_sample(run, state, [member])[0]
    so_far, *squares = (predictions.weights @ np.abs(predictions.errors) ** 2).tolist()
    overall = float(np.average(np.abs(run.fill.all_errors) ** 2, weights=run.pooled().weights))
    return _candidates([member])[int(np.argmin(squares))][0], overall * min(squares) / (so_far or 1)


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
        is_local = np.array([False, *(local for _, local in _candidates(members))])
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
        is_short=shape[rows or 0] <= _SHORT_SERIES,
    )


def _candidates(members: list[Member]) -> list[tuple[str, bool]]:
    return [pair for each in members for pair in each.estimator.candidates(each.errors.shape[1])]


def _default_fill(run: Run, members: list[Member]) -> int | None:
    """In a series: the straight line or, past the level that has it, the fill so far.

    If the time was only guessed, a table may be sorted records, and a tensor a narrow volume.
    """
    schema, order = run.problem.schema, sum(length > 1 for length in run.survey.shape)
    is_guessed = schema.time is None or schema.is_time_guessed
    is_doubtful = not run.is_series or (is_guessed and (run.problem.encoded or order > 2))
    if not members or (order > 1 and is_doubtful):
        return None
    first = members[0].estimator
    if isinstance(first, PlainFills) and (line := (schema.rows or 0, 1)) in first.lines:
        return 1 + first.lines.index(line)
    return None if first.is_in_every_fold else 0


def extrapolated(run: Run, start: Array, scored: Array, errors: Array) -> Array:
    """The errors at all held-out entries. Beyond the sample they are taken to fall as within it."""
    validation, found = run.pooled(), start.astype(np.result_type(start, errors))
    for kind in (False, True):
        weights = (validation.weights * (validation.is_blind == kind))[scored]
        if before := weights @ np.abs(start[scored]) ** 2:
            found[validation.is_blind == kind] *= math.sqrt(weights @ np.abs(errors) ** 2 / before)
    found[scored] = errors
    return found


def _in_sample(run: Run, state: LevelState, members: list[Member]) -> tuple[Predictions, Array]:
    """The members' predictions in the trial, and which of the held-out entries they are for."""
    assert state.start_errors is not None
    blocks = state.sample(run)
    scored = trial.scored_in(run, blocks, state.estimators[0].is_in_every_fold)
    return predictions_of(run, state.start_errors, members, blocks, scored), scored
