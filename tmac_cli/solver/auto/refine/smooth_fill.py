"""The stage that tries a spline in tension, and blends it in where it helps."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tmac_cli.core.options import Options
from tmac_cli.core.sources import Array, Index
from tmac_cli.engines.base import ITERATE, OMEGA, Boxes
from tmac_cli.result import StopReason
from tmac_cli.solver.auto import constants
from tmac_cli.solver.auto.refine.blocks import BLOCK_ENTRIES, Block, cut_blocks
from tmac_cli.solver.auto.refine.coarse import Coarse, solve_coarsely
from tmac_cli.solver.auto.refine.spline import Spline
from tmac_cli.solver.auto.refine.stage import Refinement, Verdict
from tmac_cli.solver.prepare.loading import SECOND, SPARE
from tmac_cli.solver.stage import Needs, Step

_MARGIN = 16


@dataclass
class SmoothState:
    tension: float = 0.0
    contrast: float = 1.0
    """An axis weighs in as its smoothness to this power."""
    accuracy: float = 0.0
    shares: tuple[float, float] = (0.0, 0.0)


class SmoothFill(Refinement[SmoothState]):
    name = "smooth fill"
    state_type = SmoothState

    @classmethod
    def needs(cls, options: Options) -> Needs:
        return Needs(frozenset([SPARE]), block_entries=BLOCK_ENTRIES)

    def start(self) -> bool:
        return self.applies()

    def step(self) -> Step:
        run = self.run
        if self.outcome:
            self.blend_in(self._solve(), self.state.shares)
            self.outcome.applied = 1.0
        elif self._choose().helps or run.survey.is_regular or self._has_few_gaps:
            assert run.probes
            blocks, predicted = self._solve(), run.probes.places.read(run.engine, SECOND)
            verdict = self.judge(np.arange(len(predicted)), predicted)
            if run.survey.is_regular and not run.probes.in_empty_slices.any():
                verdict = self._doubting_the_fit(verdict, predicted)
            elif self._has_few_gaps:
                verdict = self._hedged(verdict, predicted)
            if verdict.helps:
                self.state.shares = verdict.shares
                self.blend_in(blocks, verdict.shares)
            self.record(verdict if verdict.helps else None, applied=1.0)
        else:
            self.record(None)
        return Step(stop=StopReason.HOLDOUT)

    def _choose(self) -> Verdict:
        """Try settings on a sample, for as long as they gain, and keep the best."""
        run = self.run
        assert run.state.errors is not None
        accuracy = constants.SPLINE_ACCURACY * math.sqrt(run.mean_square(run.state.errors))
        blocks = self.sample(self._blocks(BLOCK_ENTRIES * 5 // 8), constants.SAMPLE_ENTRIES)
        chosen, pieces = self.probes_in(blocks)

        def attempt(state: SmoothState) -> Verdict:
            arguments = (run.state.best_plane, self._spline(state), state.accuracy)
            return self.judge(
                chosen, np.concatenate(run.engine.map_pieces(_try, pieces, *arguments))
            )

        self.state = SmoothState(constants.FIRST_TENSION, 1.0, accuracy)
        best = attempt(self.state)
        if best.gain > 0.75:  # the spline must be exact beside its own error, not the fit's
            self.state.accuracy *= math.sqrt(max(1 - best.gain, 1e-4)) / 3
            best = attempt(self.state)
        contrasts = (2.0, 0.0) if len(self.ordered_axes) > 1 else ()
        for name, values in (
            ("tension", (constants.FIRST_TENSION / 10, constants.FIRST_TENSION * 10)),
            ("contrast", contrasts),
        ):
            for value in values if best.gain > 2 * constants.LEAST_GAIN else ():
                other = replace(self.state, **dict[str, Any]({name: value}))
                verdict = attempt(other)
                if 1 - verdict.gain < (1 - constants.WORTH_SWITCHING) * (1 - best.gain):
                    self.state, best = other, verdict
                    break
        return best

    @property
    def _has_few_gaps(self) -> bool:
        return bool(self.run.probes and self.run.probes.cells < constants.FEW_GAPS)

    def _hedged(self, verdict: Verdict, predicted: Array) -> Verdict:
        """A few wide gaps cannot rank two fills that are about as good, and their mean is safer."""
        run, before = self.run, self.run.state.errors
        assert before is not None
        own, is_ordinary = run.probe_errors(predicted), ~self._blind_probes
        sizes = [run.weights @ (is_ordinary * np.abs(each) ** 2) for each in (before, own)]
        if verdict.shares[0] >= 0.5 or not sizes[1] < constants.ABOUT_AS_GOOD * sizes[0]:
            return verdict
        errors = np.where(is_ordinary, (before + own) / 2, verdict.errors)
        gain = 1 - run.mean_square(errors) / run.mean_square(before)
        return Verdict((0.5, verdict.shares[1]), gain, True, errors)

    def _doubting_the_fit(self, verdict: Verdict, predicted: Array) -> Verdict:
        """The global fit can learn a regular pattern, and then errs more in it than at any probe.

        A spline cannot. So what the two disagree by in the gaps, beyond what they disagree by at
        the probes, is counted as the fit's error.
        """
        run, probes, before = self.run, self.run.probes, self.run.state.errors
        if not (probes and probes.gap_places and before is not None):
            return verdict
        gaps, own = probes.gap_places, run.probe_errors(predicted)
        apart = gaps.read(run.engine, SECOND) - gaps.read(run.engine, ITERATE)
        size = max(float(np.mean(np.abs(apart) ** 2)), at_probes := run.mean_square(own - before))
        if not size > at_probes:
            return verdict
        excess, weight = size - at_probes, 1 - (1 - verdict.shares[0]) * at_probes / size
        errors = before + weight * (own - before)
        left = run.mean_square(errors) + (1 - weight) ** 2 * excess
        gain = 1 - left / (run.mean_square(before) + excess)
        errors *= math.sqrt(left / run.mean_square(errors))
        return Verdict((weight, weight), gain, gain > constants.LEAST_GAIN, errors)

    def _solve(self) -> list[Block]:
        """Everywhere, into `SECOND`."""
        run, spline, accuracy = self.run, self._spline(self.state), self.state.accuracy
        blocks, plane = self._blocks(BLOCK_ENTRIES), run.state.best_plane
        is_cut = any(block.inner != block.outer for block in blocks)
        coarse = solve_coarsely(run.engine, plane, blocks, spline, accuracy) if is_cut else None
        run.engine.map_pieces(_solve_block, blocks, plane, spline, accuracy, coarse)
        return blocks

    def _blocks(self, entries: int) -> list[Block]:
        return cut_blocks(self.run.survey.shape, dict.fromkeys(self.ordered_axes, _MARGIN), entries)

    def _spline(self, state: SmoothState) -> Spline:
        run, axes = self.run, self.ordered_axes
        found = {
            n: r.neighbours + 1e-9 for n, r in (run.state.roughness or {}).items() if n in axes
        }
        least = min(found.values(), default=1.0)
        weights = {n: (least / found.get(n, least)) ** state.contrast for n in axes}
        places = {n: at for n, at in run.problem.axes.uneven_places().items() if n in axes}
        return Spline(weights, state.tension, places)


def _try(
    boxes: Boxes, piece: tuple[Block, Index], plane: str, spline: Spline, accuracy: float
) -> Array:
    block, where = piece
    values, known = (boxes.read_box(name, block.outer) for name in (plane, OMEGA))
    return spline.within(block.outer).fill(values, known, accuracy)[where]


def _solve_block(
    boxes: Boxes, block: Block, plane: str, spline: Spline, accuracy: float, coarse: Coarse | None
) -> None:
    values, known = (boxes.read_box(name, block.outer) for name in (plane, OMEGA))
    if coarse:
        # A gap may reach far beyond the block, so the block's rim is held to the coarse answer.
        np.copyto(values, coarse.interpolate(block.outer), where=~known, casting="same_kind")
        for axis, (side, length) in enumerate(zip(block.outer, coarse.shape, strict=True)):
            if axis in spline.weights:
                rim = np.moveaxis(known, axis, 0)
                rim[:2] |= side.start > 0
                rim[-2:] |= side.stop < length
    filled = spline.within(block.outer).fill(values, known, accuracy)
    boxes.write_box(SECOND, block.inner, filled[block.own])
