"""The stage that tries patches on a sample of blocks, and refines every block if they help."""

import math
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from tmac_cli.core.options import Options
from tmac_cli.core.parsing import per_mode
from tmac_cli.core.sources import Array, Index, Shape
from tmac_cli.engines.base import OMEGA, Boxes
from tmac_cli.result import StopReason
from tmac_cli.solver.auto import constants
from tmac_cli.solver.auto.refine import patch_filter
from tmac_cli.solver.auto.refine.blocks import BLOCK_ENTRIES, Block, cut_blocks
from tmac_cli.solver.auto.refine.patch_filter import Round
from tmac_cli.solver.auto.refine.patch_shapes import families
from tmac_cli.solver.auto.refine.stage import Refinement, Verdict
from tmac_cli.solver.auto.soft.scheme import SoftRanks
from tmac_cli.solver.prepare.loading import SECOND, SPARE
from tmac_cli.solver.stage import Needs, Step

_LEAST_BLOCK_ENTRIES = 2**15
_LOOK_ROUNDS = 4
# The blocks are done in at most this many iterations, each with enough to share among threads.
_BATCHES, _LEAST_BATCH = 16, 8


@dataclass
class PatchState:
    shapes: list[Shape] = field(default_factory=list)
    """They take turns."""
    rounds: list[Round] = field(default_factory=list)
    shares: tuple[float, float] = (0.0, 0.0)
    blocks_done: int = 0
    noise: float = 0.0
    """The held-out mean squared error at the end of the trial."""


class Patches(Refinement[PatchState]):
    name = "patches"
    state_type = PatchState

    @classmethod
    def needs(cls, options: Options) -> Needs:
        if options.patches == "off":
            return Needs()
        return Needs(frozenset([SPARE]), block_entries=BLOCK_ENTRIES)

    def start(self) -> bool:
        return self.run.options.patches != "off" and self.applies() and bool(self._families())

    def step(self) -> Step:
        if self.outcome:
            is_done = self._apply()
        elif self.state.shapes:
            is_done = self._try_in_full()
        else:
            is_done = self._first_look()
        return Step(stop=StopReason.HOLDOUT if is_done else None)

    def _first_look(self) -> bool:
        """A few rounds of each family, so that those that do not help cost little."""
        found = self._families()
        size, most = self.run.survey.size, constants.SAMPLE_ENTRIES
        enough = size * constants.LOOK_PROBES / len(self.run.weights)
        entries = min(max(min(size / 6, most / 4), enough), most / 2)
        looks = [
            self._trial(self._schedule(shapes, _LOOK_ROUNDS, 0.1), entries)[-1] for shapes in found
        ]
        best = max(look.gain for look in looks)
        # Few probes may hide a gain. But a fill that is already about as good will overtake.
        is_promising = best >= constants.LEAST_GAIN or any(max(v.shares) >= 0.45 for v in looks)
        least = constants.FAMILY_SHARE * best if is_promising else math.inf
        kept = [shapes for shapes, look in zip(found, looks, strict=True) if look.gain >= least]
        self.state.shapes = [shapes[turn % len(shapes)] for turn in range(6) for shapes in kept]
        if not kept:
            self.record(None)
        return not kept

    def _try_in_full(self) -> bool:
        effort = min(1.0, max(0.4, constants.THOROUGH_ENTRIES / self.run.survey.size))
        state = self.state
        rounds = self._schedule(state.shapes, round(effort * constants.PATCH_ROUNDS))
        verdicts = self._trial(rounds, constants.SAMPLE_ENTRIES)
        # A later round wins a near tie, since it goes on gaining on average.
        best = max(range(len(rounds)), key=lambda n: round(verdicts[n].gain, 3) + 0.002 * n)
        self.record(verdicts[best] if verdicts[best].helps else None)
        state.shares = verdicts[best].shares
        state.rounds, state.noise = rounds[: best + 1], self.run.mean_square(verdicts[best].errors)
        return True

    def _apply(self) -> bool:
        run, state, outcome = self.run, self.state, self.outcome
        assert outcome
        blocks = self._blocks(
            [each.patch for each in state.rounds], run.survey.size / _LEAST_BATCH * 2
        )
        batch = blocks[state.blocks_done :][: max(_LEAST_BATCH, math.ceil(len(blocks) / _BATCHES))]
        last = Round(state.rounds[0].patch, state.noise) if run.options.denoise else None
        arguments = (run.state.best_plane, state.rounds, last, run.options.seed)
        run.engine.map_pieces(_refine_block, batch, *arguments)
        self.blend_in(batch, state.shares, denoised=bool(last))
        state.blocks_done += len(batch)
        outcome.applied = state.blocks_done / len(blocks)
        run.state.spare_is_denoised = bool(last) and outcome.applied == 1
        return outcome.applied == 1

    def _trial(self, rounds: list[Round], entries: float) -> list[Verdict]:
        """The verdict after each round, on a sample of about `entries`."""
        run, size = self.run, min(entries, self.run.survey.size) / 2
        blocks = self.sample(self._blocks([each.patch for each in rounds], size), entries)
        chosen, pieces = self.probes_in(blocks)
        found = run.engine.map_pieces(_try, pieces, run.state.best_plane, rounds, run.options.seed)
        return [self.judge(chosen, predicted) for predicted in np.concatenate(found, axis=1)]

    def _schedule(self, shapes: list[Shape], count: int, depth: float = 0.0) -> list[Round]:
        """The ridge falls from above the held-out error to `depth` times it, or to its least."""
        assert self.run.state.errors is not None
        error = max(self.run.mean_square(self.run.state.errors), 1e-12)
        lengths = self.run.survey.shape
        # Such patches hold what the global fit has already found, so they need forget less of it.
        is_whole = all(any(e == n > 16 for e, n in zip(s, lengths, strict=True)) for s in shapes)
        first = constants.FIRST_PATCH_RIDGE * (constants.WHOLE_AXIS_RIDGE if is_whole else 1)
        ridges = error * np.geomspace(first, depth or constants.LAST_PATCH_RIDGE, count)
        return [Round(shapes[n % len(shapes)], ridge) for n, ridge in enumerate(ridges.tolist())]

    def _blocks(self, shapes: list[Shape], entries: float) -> list[Block]:
        margins = dict(enumerate((np.max(shapes, axis=0) * 4 // 5).tolist()))
        entries = min(max(entries * 1.02, _LEAST_BLOCK_ENTRIES), BLOCK_ENTRIES)
        return cut_blocks(self.run.survey.shape, margins, int(entries))

    def _families(self) -> list[list[Shape]]:
        run, shape = self.run, self.run.survey.shape
        if isinstance(run.options.patches, tuple):
            return [[tuple(map(min, per_mode("patches", run.options.patches, len(shape)), shape))]]
        ranks = cast(SoftRanks, self.earlier[0]).ranks()
        return families(shape, self.ordered_axes, ranks, run.survey.sample_ratio)


def _try(
    boxes: Boxes, piece: tuple[Block, Index], plane: str, rounds: list[Round], seed: int
) -> Array:
    """Rounds × the block's probes."""
    block, where = piece
    values, known = (boxes.read_box(name, block.outer) for name in (plane, OMEGA))
    rng = np.random.default_rng([seed, block.number])
    return np.array([values[where] for _ in patch_filter.refine(values, known, rounds, rng)])


def _refine_block(
    boxes: Boxes, block: Block, plane: str, rounds: list[Round], last: Round | None, seed: int
) -> None:
    values, known = (boxes.read_box(name, block.outer) for name in (plane, OMEGA))
    rng = np.random.default_rng([seed, block.number])
    for _ in patch_filter.refine(values, known, rounds, rng):
        pass
    if last:
        np.copyto(values, patch_filter.denoised(values, last, rng), where=known)
    boxes.write_box(SECOND, block.inner, values[block.own])
