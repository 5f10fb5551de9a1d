"""The stage that tries some estimators, stacks them with the fill so far, and applies the stack.

In the first round each estimator is scored on the same held-out entries, and the weights of all are
fitted together. In the second the stack is applied to all of Ω. The result is kept in the plane
`BEST_FILL`, and Z stays the global fit until the end. An estimator that needs a good fill to start
from, as the patches do, stands in a later level.
"""

import math
import time
from dataclasses import replace
from functools import cache, partial
from typing import ClassVar

import numpy as np

from tmac_cli.core.options import Options
from tmac_cli.engines.base import ITERATE, OMEGA, Slab
from tmac_cli.result import StopReason
from tmac_cli.solver.base.blocks import BLOCKS, Block, cut_blocks, richest
from tmac_cli.solver.base.planes import BEST_FILL
from tmac_cli.solver.estimators.estimator import Estimator
from tmac_cli.solver.estimators.plain import PlainFills
from tmac_cli.solver.fitting.fill import Fill, Outcome
from tmac_cli.solver.fitting.run import Run
from tmac_cli.solver.fitting.stage import Ending, Needs, Stage, Step
from tmac_cli.solver.stacking import applying, trial, weighing
from tmac_cli.solver.stacking.folds import extra_folds
from tmac_cli.solver.stacking.state import LevelState
from tmac_cli.solver.validation.stack import Stack, stack

# The blocks are done in at most this many iterations, each with enough to share among threads.
_BATCHES, _LEAST_BATCH = 16, 8
_NO_FACTORS = "The later stages were left out: they have no factors, which --factors asks for."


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
        if self.run.validation and (waiting := self._waiting(state.tried)):
            fill, label = self._try(waiting[0], is_last=len(waiting) == 1), waiting[0].name
            if len(waiting) > 1:
                return Step(fill=fill, label=label)
        else:
            fill = self._apply()
        is_needed = not self.run.validation or any(each.start() for each in self._later())
        is_done = not (state.members and is_needed) or fill.outcome_of(self.name).applied == 1
        stop = StopReason.HOLDOUT if is_done else None
        return Step(stop=stop, fill=fill, label=label or state.estimators[-1].name)

    def after_limit(self) -> Fill:
        """A trial that took in every block has left predictions, which cost little to use."""
        run, state = self.run, self.state
        is_pending = state.members and not run.fill.outcome_of(self.name).applied
        if not is_pending or len(state.members[0].in_blocks) < len(state.blocks(run)):
            return run.fill
        state.blocks_done = 0
        return self._blend_in(state.blocks(run), state.estimators, is_trial=True)

    def finish(self) -> Ending:
        run = self.run
        if not self._later() and run.fill.plane == BEST_FILL:
            run.engine.map_slabs(_adopt, run.fill.is_denoised)
        if self._could_help() and run.options.factors:
            run.diagnostics.note("factors-only", _NO_FACTORS)
            return Ending()
        return Ending(lacked_memory=self._could_help() and not self._has_room)

    def _could_help(self) -> bool:
        run, held_out = self.run, self.run.held_out
        if not held_out or not (run.survey.gaps or run.options.denoise or run.options.save_model):
            return False
        # An exact fit has nothing to gain, unless in slices that it cannot see.
        has_unseen = held_out.in_empty_slices.any() and not run.problem.coordinates
        return (has_unseen or not run.fill.is_exact) and bool(self._waiting(0))

    @property
    def _has_room(self) -> bool:
        return self.run.engine.blocks_at_once > 0

    def _waiting(self, tried: int) -> list[type[Estimator]]:
        """The kinds of estimator that apply, after the first so many."""
        context = trial.context_of(self.run)
        return [kind for kind in self.kinds[tried:] if kind.applies(context)]

    def _later(self) -> "list[Level]":
        following = self.stages[self.stages.index(self) + 1 :]
        return [each for each in following if isinstance(each, Level)]

    def _try(self, kind: type[Estimator], is_last: bool) -> Fill:
        """Score one more estimator, and fit the weights of all again."""
        run, state = self.run, self.state
        if state.start_errors is None:
            run = run.having(self._begun())
            state.start_errors, state.shift = run.fill.all_errors, run.fill.shift
        context, fill = trial.context_of(run), run.fill
        if chosen := kind.choose(context, partial(self._attempt, run)):
            if not state.members:
                state.margins, state.block_entries = self._cut_of(chosen, math.inf)
            (quick,) = self._in_time([chosen], [state.pace], run.survey.size + BLOCKS.trial_entries)
            member = trial.try_on(run, context, quick, state.sample(run), kind.is_in_every_fold)
            # The trial has measured the pace, so the rounds are settled again when it is applied.
            fitted = replace(member.estimator, rounds=chosen.rounds)
            state.members.append(replace(member, estimator=fitted))
            fill = replace(fill, was_hurried=fill.was_hurried or quick.rounds < chosen.rounds)
            if isinstance(chosen, PlainFills):
                fill = replace(fill, best_plain=weighing.best_plain(run, state, member))
        state.tried = len(self.kinds) if is_last else self.kinds.index(kind) + 1
        if is_last and state.members:
            weighing.drop_idle_members(run, state)
        return weighing.stacked(run.having(fill), state, self.name)

    def _begun(self) -> Fill:
        """With an outcome for this level and, if it is the first, with the further folds."""
        run, fill = self.run, self.run.fill
        if len(fill.outcomes) == 1:
            fill = replace(fill, folds=extra_folds(run, self.stages))
        outcome = Outcome(self.name, run.having(fill).judge(fill.all_errors), 0.0, applied=0.0)
        return replace(fill, outcomes=(*fill.outcomes, outcome))

    def _cut_of(self, estimator: Estimator, entries: float) -> tuple[dict[int, int], int]:
        """The margins and the size of its blocks, which are to have about `entries` each."""
        shape, least = self.run.survey.shape, BLOCKS.least_entries
        most = max(estimator.block_entries(shape, BLOCKS.entries), min(least, BLOCKS.entries))
        return estimator.margins(shape), int(min(max(entries, least), most))

    def _attempt(self, run: Run, estimator: Estimator, entries: float) -> Stack:
        """A quick look at what it would add to the stack so far."""
        assert run.validation
        # Smaller blocks, so that even a small sample keeps two threads busy.
        cut = self._cut_of(estimator, min(entries, run.survey.size) / 2 * 1.02)
        index, weights = run.validation.index, run.fill.weights
        blocks = richest(cut_blocks(run.survey.shape, *cut), index, weights, entries)
        member = trial.try_on(run, trial.context_of(run), estimator, blocks, False)
        self.state.pace, scored = member.pace, trial.scored_in(run, blocks, False)
        return stack(weighing.predictions_of(run, run.fill.all_errors, [member], blocks, scored))

    def _apply(self) -> Fill:
        """To the next batch of blocks."""
        run, state, is_trial = self.run, self.state, bool(self.run.validation)
        if not (state.blocks_done or is_trial):
            context = trial.context_of(run)
            state.members = [replace(m, estimator=m.estimator.fit(context)) for m in state.members]
        blocks = state.blocks(run)
        left = blocks[state.blocks_done :]
        size = max(_LEAST_BATCH, math.ceil(len(blocks) / _BATCHES))
        # A short last batch would get only what time the others leave, so it joins the one before.
        batch = left if len(left) < 1.5 * size else left[:size]
        paces = [each.pace for each in state.members]
        quick = self._in_time(state.estimators, paces, sum(block.size for block in left))
        fill = self._blend_in(batch, quick, is_trial)
        if any(a.rounds < b.rounds for a, b in zip(quick, state.estimators, strict=True)):
            fill = replace(fill, was_hurried=True)
        return applying.rescored(run.having(fill), state) if batch == left and is_trial else fill

    def _blend_in(self, batch: list[Block], estimators: list[Estimator], is_trial: bool) -> Fill:
        fill = applying.blend_in(self.run, self.state, batch, estimators, is_trial)
        applied = self.state.blocks_done / len(self.state.blocks(self.run))
        own = replace(fill.outcome_of(self.name), applied=applied)
        outcomes = (own if each.stage == self.name else each for each in fill.outcomes)
        return replace(fill, outcomes=tuple(outcomes))

    def _in_time(
        self, estimators: list[Estimator], paces: list[float], entries: int
    ) -> list[Estimator]:
        """With the rounds that so many entries can have in this level's share of the time left."""
        if math.isinf(self.run.deadline):
            return estimators
        is_trial = self.run.validation
        is_shared = any(each.state.members or (is_trial and each.start()) for each in self._later())
        seconds = (self.run.deadline - time.perf_counter()) / (1 + 3 * is_shared)
        needed = entries * float(np.dot(paces, [each.rounds for each in estimators]))
        effort = min(1.0, seconds / (needed or 1e-30))
        return [replace(each, rounds=max(1, round(effort * each.rounds))) for each in estimators]


@cache
def level_of(name: str, *kinds: type[Estimator]) -> type[Level]:
    return type(Level.__name__, (Level,), {"name": name, "kinds": kinds})


def _adopt(slab: Slab, on_omega_too: bool) -> None:
    np.copyto(slab.edit(ITERATE), slab.plane(BEST_FILL), where=on_omega_too or ~slab.plane(OMEGA))
