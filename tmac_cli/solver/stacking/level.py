"""The stage that tries some estimators, stacks them with the fill so far, and applies the stack.

In the first round each estimator is scored on the same held-out entries, and the weights of all are
fitted together. In the second the stack is applied to all of Ω. The result is kept in the plane
`BEST_FILL`, and Z stays the global fit until the end. An estimator that needs a good fill to start
from, as the patches do, stands in a later level.
"""

import math
import time
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import ClassVar

import numpy as np

from tmac_cli.core.options import Options
from tmac_cli.core.sources import Array
from tmac_cli.engines.base import ITERATE, OMEGA, Slab
from tmac_cli.result import StopReason
from tmac_cli.solver.auto.outliers.stage import OutlierSearch
from tmac_cli.solver.auto.soft.scheme import SoftRanks
from tmac_cli.solver.base.blocks import BLOCKS, Block, cut_blocks, richest
from tmac_cli.solver.base.planes import BEST_FILL, copy_plane
from tmac_cli.solver.estimators.estimator import Context, Estimator
from tmac_cli.solver.estimators.plain import PlainFills
from tmac_cli.solver.fitting.fill import Fill, Outcome
from tmac_cli.solver.fitting.run import Run
from tmac_cli.solver.fitting.stage import Ending, Needs, Stage, Step
from tmac_cli.solver.stacking import blending, trial
from tmac_cli.solver.stacking.folds import extra_folds
from tmac_cli.solver.stacking.trial import Member
from tmac_cli.solver.validation.stack import STACK, Predictions, Stack, best_gain, stack
from tmac_cli.solver.validation.validation import Validation

# The blocks are done in at most this many iterations, each with enough to share among threads.
_BATCHES, _LEAST_BATCH = 16, 8
_NO_FACTORS = "The later stages were left out: they have no factors, which --factors asks for."


@dataclass
class LevelState:
    tried: int = 0
    """How many of the level's kinds of estimator have had their turn."""
    members: list[Member] = field(default_factory=list)
    shares: Array | None = None
    start_errors: Array | None = None
    """Of the fill that the level began with, at the held-out entries of all folds."""
    margins: dict[int, int] = field(default_factory=dict)
    block_entries: int = 0
    """These two cut the blocks. They are those of the first estimator."""
    blocks_done: int = 0
    pace: float = 0.0
    """Of the last quick look, as `Member.pace`."""


class Level(Stage[LevelState]):
    kinds: ClassVar[tuple[type[Estimator], ...]]
    state_type = LevelState

    @classmethod
    def needs(cls, options: Options) -> Needs:
        return Needs(frozenset([BEST_FILL]), block_entries=BLOCKS.entries)

    def saved_planes(self) -> set[str]:
        return {self.run.fill.plane}

    def start(self) -> bool:
        return self._could_help() and not self.run.options.factors and self._has_room

    def restart(self) -> bool:
        self.state.blocks_done = 0
        return bool(self.state.members) and self._has_room

    def step(self) -> Step:
        state, label = self.state, None
        if self.run.validation and (waiting := self._waiting()):
            fill, label = self._try(waiting[0], is_last=len(waiting) == 1), waiting[0].name
            if len(waiting) > 1:
                return Step(fill=fill, label=label)
        else:
            fill = self._apply()
        outcome = fill.outcomes[self._place(fill)]
        is_needed = not self.run.validation or any(each.start() for each in self._later())
        is_done = not (state.members and is_needed) or outcome.applied == 1
        return Step(
            stop=StopReason.HOLDOUT if is_done else None,
            fill=fill,
            label=label or state.members[-1].estimator.name,
        )

    def after_limit(self) -> Fill:
        """A trial that took in every block has left predictions, which cost little to use."""
        state, fill = self.state, self.run.fill
        if (
            not state.members
            or fill.outcomes[self._place(fill)].applied
            or len(state.members[0].in_blocks) < len(self._blocks)
        ):
            return fill
        state.blocks_done = 0
        return self._blend_in(
            self._blocks, [each.estimator for each in state.members], is_trial=True
        )

    def finish(self) -> Ending:
        run = self.run
        if not self._later() and run.fill.plane == BEST_FILL:
            run.engine.map_slabs(_adopt, run.fill.is_denoised)
        if self._could_help() and run.options.factors:
            run.diagnostics.note("factors-only", _NO_FACTORS)
            return Ending()
        return Ending(lacked_memory=self._could_help() and not self._has_room)

    def for_new_data(self, values: Array, known: Array) -> list[tuple[Estimator, Array]]:
        """For a saved model, which blends in one estimator at a time: each with its shares then."""
        found, members = [], self.state.members
        if self.state.shares is None or not members:
            return []
        ends = np.cumsum([1, *(each.errors.shape[1] for each in members)])[:-1]
        before, *parts = np.split(self.state.shares.copy(), ends, axis=-1)
        shares = {each.estimator.name: own for each, own in zip(members, parts, strict=True)}
        for estimator in (each.estimator for each in members):
            if estimator.heir and estimator.heir in shares:
                shares[estimator.heir][..., 0] += shares[estimator.name].sum(axis=-1)
        for member in members:
            if kept := member.estimator.for_new_data(values, known):
                both = np.concatenate([before + 1e-9, shares[member.estimator.name]], axis=-1)
                before = both.sum(axis=-1, keepdims=True)
                found.append((kept, both / before))
        return found

    def _could_help(self) -> bool:
        run, held_out = self.run, self.run.held_out
        if not held_out or not (run.survey.gaps or run.options.denoise or run.options.save_model):
            return False
        # An exact fit has nothing to gain, unless in slices that it cannot see.
        is_done = run.fill.is_exact and not (
            held_out.in_empty_slices.any() and not run.problem.coordinates
        )
        return not is_done and any(kind.applies(self._context()) for kind in self.kinds)

    @property
    def _has_room(self) -> bool:
        return self.run.engine.blocks_at_once > 0

    @property
    def _blocks(self) -> list[Block]:
        return cut_blocks(self.run.survey.shape, self.state.margins, self.state.block_entries)

    def _waiting(self) -> list[type[Estimator]]:
        return [kind for kind in self.kinds[self.state.tried :] if kind.applies(self._context())]

    def _later(self) -> "list[Level]":
        return [
            each for each in self.stages[self.stages.index(self) + 1 :] if isinstance(each, Level)
        ]

    def _place(self, fill: Fill) -> int:
        return [each.stage for each in fill.outcomes].index(self.name)

    def _context(self, run: Run | None = None) -> Context:
        run = run or self.run
        shape, problem = run.survey.shape, run.problem
        zeros = np.zeros(1)
        if problem.schema.groups and len(shape) == 2 and not problem.units.is_logarithmic:
            zeros = problem.units.inward(
                np.zeros(shape[1]), (zeros.astype(int), np.arange(shape[1]))
            )
        return Context(
            shape=shape,
            options=run.options,
            fill=run.fill,
            sample_ratio=run.survey.sample_ratio,
            has_wide_gaps=bool(run.held_out and run.held_out.spans.max() > 1),
            ordered=[n for n, length in enumerate(shape) if length > 2 and run.is_ordered(n)],
            uneven=problem.axes.uneven_places(),
            schema=problem.schema,
            is_series=run.is_series,
            tensor=run.engine,
            pool=run.engine.pool,
            zeros=run.scaling.standard(zeros).real,
            coordinates=problem.coordinates,
            is_complex=run.engine.dtype.kind == "c",
            first_error=1 - (run.fill.outcomes[0].estimate.skill or 0)
            if run.fill.outcomes
            else 1.0,
            whole_along=run.held_out.whole_along if run.held_out else (),
        )

    def _try(self, kind: type[Estimator], is_last: bool) -> Fill:
        """Score one more estimator, and fit the weights of all again."""
        run, state = self.run, self.state
        if state.start_errors is None:
            run = run.having(self._begun())
            state.start_errors = run.fill.all_errors
        context, fill = self._context(run), run.fill
        if chosen := kind.choose(context, partial(self._attempt, run)):
            if not state.members:
                state.margins, state.block_entries = self._cut_of(chosen, math.inf)
            (quick,) = self._in_time([chosen], [state.pace], run.survey.size + BLOCKS.trial_entries)
            member = trial.try_on(run, context, quick, self._sample(), kind.is_in_every_fold)
            # The trial has measured the pace, so the rounds are settled again when it is applied.
            state.members.append(
                replace(member, estimator=replace(member.estimator, rounds=chosen.rounds))
            )
            fill = replace(fill, was_hurried=fill.was_hurried or quick.rounds < chosen.rounds)
            fill = self._with_best_plain(fill, member) if isinstance(chosen, PlainFills) else fill
        state.tried = len(self.kinds) if is_last else self.kinds.index(kind) + 1
        if is_last:
            self._drop_idle_members(run)
        return self._stacked(run.having(fill))

    def _begun(self) -> Fill:
        """With an outcome for this level and, if it is the first, with the further folds."""
        run, fill = self.run, self.run.fill
        if len(fill.outcomes) == 1:
            fill = replace(fill, folds=extra_folds(run, self._global_fit()))
        outcome = Outcome(self.name, run.having(fill).judge(fill.all_errors), 0.0, applied=0.0)
        return replace(fill, outcomes=(*fill.outcomes, outcome))

    def _global_fit(self) -> SoftRanks | None:
        for stage in reversed(self.stages):
            if isinstance(stage, OutlierSearch) and self.run.fill.has_outliers:
                return stage.refit(self.run)
            if isinstance(stage, SoftRanks):
                return stage
        return None

    def _cut_of(self, estimator: Estimator, entries: float) -> tuple[dict[int, int], int]:
        shape = self.run.survey.shape
        most = max(
            estimator.block_entries(shape, BLOCKS.entries),
            min(BLOCKS.least_entries, BLOCKS.entries),
        )
        return estimator.margins(shape), int(min(max(entries, BLOCKS.least_entries), most))

    def _sample(
        self, blocks: list[Block] | None = None, entries: float | None = None
    ) -> list[Block]:
        assert self.run.validation
        arguments = (
            self.run.validation.index,
            self.run.fill.weights,
            entries or BLOCKS.trial_entries,
        )
        return richest(blocks or self._blocks, *arguments)

    def _attempt(self, run: Run, estimator: Estimator, entries: float) -> Stack:
        """A quick look at what it would add to the stack so far."""
        # Smaller blocks, so that even a small sample keeps two threads busy.
        cut = self._cut_of(estimator, min(entries, run.survey.size) / 2 * 1.02)
        blocks = self._sample(cut_blocks(run.survey.shape, *cut), entries)
        member = trial.try_on(run, self._context(run), estimator, blocks, False)
        self.state.pace, scored = member.pace, trial.scored_in(run, blocks, False)
        return stack(trial.predictions_of(run, run.fill.all_errors, [member], blocks, scored))

    def _predictions(self, run: Run, members: list[Member]) -> tuple[Predictions, Array]:
        """And which of the held-out entries they are for."""
        assert self.state.start_errors is not None
        blocks = self._sample()
        scored = trial.scored_in(run, blocks, self.kinds[0].is_in_every_fold)
        return trial.predictions_of(run, self.state.start_errors, members, blocks, scored), scored

    def _drop_idle_members(self, run: Run) -> None:
        """By backward elimination. On small data, only what does harm goes, since time is cheap."""
        state, is_cheap = self.state, run.survey.size <= BLOCKS.least_entries
        for member in reversed(state.members.copy()):
            if run.is_series and isinstance(member.estimator, PlainFills):  # the stack's default
                continue
            others = [each for each in state.members if each is not member]
            with_it, without = (self._predictions(run, each)[0] for each in (state.members, others))
            least = -STACK.least_gain if is_cheap else STACK.least_gain
            if best_gain(stack(without), stack(with_it), with_it) < least:
                state.members = others

    def _stacked(self, run: Run) -> Fill:
        state, fill, shares = self.state, run.fill, dict[str, float]()
        assert state.start_errors is not None
        errors = state.start_errors
        if state.members:
            predictions, scored = self._predictions(run, state.members)
            found = stack(predictions)
            state.shares, errors = (
                found.shares,
                trial.extrapolated(run, errors, scored, found.errors),
            )
            blind = np.average(predictions.is_blind, weights=predictions.weights)
            means = (1 - blind, blind) @ found.shares.mean(axis=1)
            for (name, _), share in zip(
                trial.candidates_of(state.members), means[1:].tolist(), strict=True
            ):
                shares[name] = shares.get(name, 0.0) + share
        outcome = Outcome(self.name, run.judge(errors), sum(shares.values()), 0.0, shares)
        return replace(fill.with_all_errors(errors), outcomes=(*fill.outcomes[:-1], outcome))

    def _with_best_plain(self, fill: Fill, member: Member) -> Fill:
        run = self.run.having(fill)
        predictions, weights = self._predictions(run, [member])[0], run.pooled().weights
        squares = predictions.weights @ np.abs(predictions.errors) ** 2
        best = int(squares[1:].argmin())
        overall = float(np.average(np.abs(fill.all_errors) ** 2, weights=weights))
        name = trial.candidates_of([member])[best][0]
        return replace(
            fill, best_plain=(name, overall * float(squares[1 + best] / (squares[0] or 1)))
        )

    def _apply(self) -> Fill:
        """To the next batch of blocks."""
        state, is_trial = self.state, bool(self.run.validation)
        if not (state.blocks_done or is_trial):
            context = self._context()
            state.members = [
                replace(each, estimator=each.estimator.fit(context)) for each in state.members
            ]
        left = self._blocks[state.blocks_done :]
        size = max(_LEAST_BATCH, math.ceil(len(self._blocks) / _BATCHES))
        # A short last batch would get only what time the others leave, so it joins the one before.
        batch = left if len(left) < 1.5 * size else left[:size]
        chosen, paces = (
            [each.estimator for each in state.members],
            [each.pace for each in state.members],
        )
        quick = self._in_time(chosen, paces, sum(block.size for block in left))
        fill = self._blend_in(batch, quick, is_trial)
        was_hurried = any(a.rounds < b.rounds for a, b in zip(quick, chosen, strict=True))
        fill = replace(fill, was_hurried=fill.was_hurried or was_hurried)
        return self._rescored(fill) if len(batch) == len(left) and is_trial else fill

    def _blend(self, validation: Validation | None) -> blending.Blend:
        survey, rows = self.run.survey, self.run.problem.schema.rows
        assert self.state.shares is not None
        empty = (validation or survey).empty_slices
        return blending.Blend(self.state.shares, survey.shape, rows, empty, survey.mixed_fibre_axis)

    def _blend_in(self, batch: list[Block], estimators: list[Estimator], is_trial: bool) -> Fill:
        run, state, fill, engine = self.run, self.state, self.run.fill, self.run.engine
        if fill.plane != BEST_FILL:
            engine.map_slabs(copy_plane, ITERATE, BEST_FILL)
        pieces = [
            (block, [each.in_blocks.get(block.number) for each in state.members]) for block in batch
        ]
        task = replace(trial.task_for(run, estimators), plane=BEST_FILL)
        engine.map_pieces(blending.blend_block, pieces, task, self._blend(run.validation), is_trial)
        engine.map_pieces(blending.accept_block, batch)
        state.blocks_done += len(batch)
        outcomes, place, applied = (
            list(fill.outcomes),
            self._place(fill),
            state.blocks_done / len(self._blocks),
        )
        outcomes[place] = replace(outcomes[place], applied=applied)
        is_denoised = any(each.denoises for each in estimators) and applied == 1 and not is_trial
        return replace(fill, plane=BEST_FILL, outcomes=tuple(outcomes), is_denoised=is_denoised)

    def _rescored(self, fill: Fill) -> Fill:
        """With the folds blended too, and the errors beyond the trial's sample measured."""
        run, validation, folds = self.run, self.run.validation, list(fill.folds)
        assert validation and fill.errors is not None
        box = tuple(slice(0, length) for length in run.survey.shape)
        for number, fold in enumerate(folds if self.kinds[0].is_in_every_fold else ()):
            fills = [
                fold.values,
                *(own for each in self.state.members for own in each.in_folds[number]),
            ]
            blended = self._blend(fold.validation).of(fills, box)
            folds[number] = replace(fold, values=np.where(fold.known, fold.values, blended))
        errors = run.held_out_errors(validation.positions.read(run.engine, BEST_FILL))
        scored = trial.scored_in(run, self._sample(), False)
        errors[scored] = fill.errors[scored]
        fill = replace(fill, errors=errors, folds=tuple(folds))
        outcome = replace(fill.outcomes[-1], estimate=run.having(fill).judge(fill.all_errors))
        return replace(fill, outcomes=(*fill.outcomes[:-1], outcome))

    def _in_time(
        self, estimators: list[Estimator], paces: list[float], entries: int
    ) -> list[Estimator]:
        """With the rounds that so many entries can have in this level's share of the time left."""
        if math.isinf(self.run.deadline):
            return estimators
        later = [
            each
            for each in self._later()
            if each.state.members or (self.run.validation and each.start())
        ]
        seconds = (self.run.deadline - time.perf_counter()) / (1 + 3 * bool(later))
        needed = entries * sum(
            pace * each.rounds for pace, each in zip(paces, estimators, strict=True)
        )
        effort = min(1.0, seconds / (needed or 1e-30))
        return [replace(each, rounds=max(1, round(effort * each.rounds))) for each in estimators]


@cache
def level_of(name: str, *kinds: type[Estimator]) -> type[Level]:
    return type(Level.__name__, (Level,), {"name": name, "kinds": kinds})


def _adopt(slab: Slab, on_omega_too: bool) -> None:
    np.copyto(slab.edit(ITERATE), slab.plane(BEST_FILL), where=on_omega_too or ~slab.plane(OMEGA))
