"""The stage that drives any refiner: its blocks, its trial, the blend and its share of the time.

In the first round the refiner is chosen and scored on a sample. In the second it is applied to all
of Ω. The blend so far is kept in the plane `BEST_FILL`, and Z stays the global fit until the end.
"""

import math
import time
from dataclasses import dataclass, field, replace
from functools import cache
from typing import ClassVar

import numpy as np

from tmac_cli.core.options import Options
from tmac_cli.core.sources import Array
from tmac_cli.engines.base import ITERATE, OMEGA, Slab
from tmac_cli.result import StopReason
from tmac_cli.solver.auto.refine import kernels
from tmac_cli.solver.auto.refine.blend import Verdict
from tmac_cli.solver.auto.refine.refiner import Context, Refiner
from tmac_cli.solver.auto.refine.trial import Trial, try_on
from tmac_cli.solver.base.blocks import BLOCKS, Block, cut_blocks, richest
from tmac_cli.solver.base.planes import BEST_FILL, copy_plane
from tmac_cli.solver.fitting.fill import Fill, Outcome
from tmac_cli.solver.fitting.stage import Ending, Needs, Stage, Step

# The blocks are done in at most this many iterations, each with enough to share among threads.
_BATCHES, _LEAST_BATCH = 16, 8
_NO_FACTORS = "The later stages were left out: they have no factors, which --factors asks for."


@dataclass
class RefinerState:
    refiner: Refiner | None = None
    """None until it is chosen, and if it was dropped."""
    shares: Array | None = None
    proposals: dict[int, Array] = field(default_factory=dict)
    """Of the trial's blocks, by their numbers."""
    blocks_done: int = 0
    pace: float = 0.0
    """The seconds that an entry takes in one of the refiner's rounds."""


class Refinement(Stage[RefinerState]):
    kind: ClassVar[type[Refiner]]
    state_type = RefinerState

    @classmethod
    def needs(cls, options: Options) -> Needs:
        return Needs(frozenset([BEST_FILL]), block_entries=BLOCKS.entries)

    def saved_planes(self) -> set[str]:
        return {self.run.fill.plane}

    def start(self) -> bool:
        return self.could_help() and not self.run.options.factors and self._has_room

    def restart(self) -> bool:
        self.state.blocks_done = 0
        return self.state.refiner is not None and self._has_room

    def step(self) -> Step:
        fill = self._apply() if self.state.refiner else self._choose()
        is_needed = not self.run.validation or any(each.start() for each in self._later())
        is_done = (
            not (self.state.refiner and is_needed) or fill.outcomes[self._place(fill)].applied == 1
        )
        return Step(stop=StopReason.HOLDOUT if is_done else None, fill=fill)

    def after_limit(self) -> Fill:
        """A trial that took in every block has left all its proposals, which cost little to use."""
        state, fill = self.state, self.run.fill
        if not state.refiner or fill.outcomes[self._place(fill)].applied:
            return fill
        blocks = self._blocks(state.refiner)
        if len(state.proposals) < len(blocks):
            return fill
        state.blocks_done = 0
        return self._blend_in(blocks, len(blocks), state.refiner, is_trial=True)

    def finish(self) -> Ending:
        run = self.run
        if not self._later() and run.fill.plane == BEST_FILL:
            run.engine.map_slabs(_adopt, run.fill.is_denoised)
        if self.could_help() and run.options.factors:
            return Ending(notes=(_NO_FACTORS,))
        return Ending(lacked_memory=self.could_help() and not self._has_room)

    def could_help(self) -> bool:
        run, held_out = self.run, self.run.held_out
        if not held_out or not (run.survey.gaps or run.options.denoise or run.options.save_model):
            return False
        # An exact fit has nothing to gain, unless in slices that it cannot see.
        is_done = run.fill.is_exact and not held_out.in_empty_slices.any()
        return not is_done and self.kind.applies(self._context())

    @property
    def _has_room(self) -> bool:
        return self.run.engine.blocks_at_once > 0

    def _later(self) -> "list[Refinement]":
        later = self.stages[self.stages.index(self) + 1 :]
        return [each for each in later if isinstance(each, Refinement)]

    def _place(self, fill: Fill) -> int:
        return [each.stage for each in fill.outcomes].index(self.name)

    def _context(self) -> Context:
        run, shape = self.run, self.run.survey.shape
        ordered = [n for n, length in enumerate(shape) if length > 2 and run.is_ordered(n)]
        return Context(
            shape=shape,
            options=run.options,
            fill=run.fill,
            sample_ratio=run.survey.sample_ratio,
            has_wide_gaps=bool(run.held_out and run.held_out.spans.max() > 1),
            ordered=ordered,
            uneven=run.problem.axes.uneven_places(),
            long_axis=run.problem.long_axis,
            is_series=run.is_series,
            engine=run.engine,
        )

    def _choose(self) -> Fill:
        run, state, context = self.run, self.state, self._context()
        assert run.validation and run.fill.errors is not None
        fill, errors, weight = run.fill, run.fill.errors, 0.0
        if chosen := self.kind.choose(context, self._attempt):
            refiner = self._in_time(chosen, run.survey.size + BLOCKS.trial_entries).learn(context)
            trial = self._try(refiner, self._blocks(refiner), BLOCKS.trial_entries)
            if trial.verdict.helps:
                # The trial has measured the pace, so the rounds are settled again when applied.
                state.refiner = replace(refiner, rounds=chosen.rounds)
                state.shares = trial.verdict.shares
                state.proposals, errors = trial.proposals, trial.errors(run)
                blind = np.average(run.validation.is_blind, weights=fill.weights)
                weight = 1 - float(state.shares[..., 0].mean(axis=1) @ (1 - blind, blind))
            fill = replace(fill, was_hurried=fill.was_hurried or refiner.rounds < chosen.rounds)
        outcome = Outcome(self.name, run.judge(errors), weight, applied=0.0)
        return replace(fill, errors=errors, outcomes=(*fill.outcomes, outcome))

    def _attempt(self, refiner: Refiner, entries: float) -> Verdict:
        # Smaller blocks, so that even a small sample keeps two threads busy.
        half = min(entries, self.run.survey.size) / 2 * 1.02
        return self._try(refiner, self._blocks(refiner, half), entries).verdict

    def _try(self, refiner: Refiner, blocks: list[Block], entries: float) -> Trial:
        run, started = self.run, time.perf_counter()
        assert run.validation
        sample = richest(blocks, run.validation.index, run.fill.weights, entries)
        earlier = (
            each for each in self.stages[: self.stages.index(self)] if isinstance(each, Refinement)
        )
        trial = try_on(
            run, refiner, sample, run.is_series and any(each.state.refiner for each in earlier)
        )
        self._note_pace(started, sample, refiner)
        return trial

    def _apply(self) -> Fill:
        """To the next batch of blocks."""
        run, state, is_trial = self.run, self.state, bool(self.run.validation)
        assert state.refiner
        if not (state.blocks_done or is_trial):
            state.refiner = state.refiner.learn(self._context())
        blocks = self._blocks(state.refiner)
        left = blocks[state.blocks_done :]
        size = max(_LEAST_BATCH, math.ceil(len(blocks) / _BATCHES))
        # A short last batch would get only what time the others leave, so it joins the one before.
        batch = left if len(left) < 1.5 * size else left[:size]
        refiner = self._in_time(state.refiner, sum(block.size for block in left))
        fill = self._blend_in(batch, len(blocks), refiner, is_trial)
        was_hurried = run.fill.was_hurried or refiner.rounds < state.refiner.rounds
        fill = replace(fill, was_hurried=was_hurried)
        return self._rescored(fill, blocks) if len(batch) == len(left) and is_trial else fill

    def _blend_in(self, batch: list[Block], count: int, refiner: Refiner, is_trial: bool) -> Fill:
        """`count` is that of all the blocks. In a trial, earlier proposals are used as they are."""
        run, state, fill, engine = self.run, self.state, self.run.fill, self.run.engine
        assert state.shares is not None
        if fill.plane != BEST_FILL:
            engine.map_slabs(copy_plane, ITERATE, BEST_FILL)
        blend = kernels.Blend(
            *(state.shares, run.survey.shape, run.problem.long_axis),
            *((run.validation or run.survey).empty_slices, run.survey.mixed_fibre_axis),
        )
        tasks = [(block, state.proposals.get(block.number)) for block in batch]
        started = time.perf_counter()
        engine.map_pieces(kernels.blend_block, tasks, refiner, run.options.seed, blend, is_trial)
        engine.map_pieces(kernels.accept_block, batch)
        if all(earlier is None for _, earlier in tasks):
            self._note_pace(started, batch, refiner)
        state.blocks_done += len(batch)
        outcomes, place = list(fill.outcomes), self._place(fill)
        outcomes[place] = replace(outcomes[place], applied=state.blocks_done / count)
        is_denoised = refiner.denoises and state.blocks_done == count and not is_trial
        return replace(fill, plane=BEST_FILL, outcomes=tuple(outcomes), is_denoised=is_denoised)

    def _rescored(self, fill: Fill, blocks: list[Block]) -> Fill:
        """With the errors beyond the trial's sample measured, now that the blend is there."""
        run, validation = self.run, self.run.validation
        assert validation and fill.errors is not None
        errors = run.held_out_errors(validation.positions.read(run.engine, BEST_FILL))
        for number in self.state.proposals:
            scored = blocks[number].locate(validation.index)[0]
            errors[scored] = fill.errors[scored]
        outcome = replace(fill.outcomes[-1], estimate=run.having(fill).judge(errors))
        return replace(fill, errors=errors, outcomes=(*fill.outcomes[:-1], outcome))

    def _blocks(self, refiner: Refiner, entries: float = math.inf) -> list[Block]:
        shape = self.run.survey.shape
        entries = min(
            max(entries, BLOCKS.least_entries), refiner.block_entries(shape, BLOCKS.entries)
        )
        return cut_blocks(shape, refiner.margins(shape), int(entries))

    def _note_pace(self, started: float, blocks: list[Block], refiner: Refiner) -> None:
        work = refiner.rounds * sum(block.size for block in blocks)
        self.state.pace = (time.perf_counter() - started) / work

    def _in_time(self, refiner: Refiner, entries: int) -> Refiner:
        """With the rounds that so many entries can have in this stage's share of the time left."""
        later = [each for each in self._later() if each.state.refiner or each.start()]
        seconds = (self.run.deadline - time.perf_counter()) / (1 + 3 * len(later))
        affordable = seconds / (self.state.pace * entries or 1e-30)
        return replace(refiner, rounds=round(max(1, min(refiner.rounds, affordable))))


@cache
def driving(kind: type[Refiner]) -> type[Refinement]:
    """The stage for a refiner."""
    return type(kind.__name__, (Refinement,), {"name": kind.name, "kind": kind})


def _adopt(slab: Slab, on_omega_too: bool) -> None:
    np.copyto(slab.edit(ITERATE), slab.plane(BEST_FILL), where=on_omega_too or ~slab.plane(OMEGA))
