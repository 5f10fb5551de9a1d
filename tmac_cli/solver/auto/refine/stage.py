"""What the refining stages share: when they apply, how a trial is judged, and the blend.

Each reads the best fill so far, makes its own in `SECOND`, and leaves their blend in `SPARE`. Z
stays the global fit until the end.
"""

import math
from dataclasses import dataclass
from functools import reduce
from typing import TypeVar

import numpy as np

from tmac_cli.core.sources import Array, Index
from tmac_cli.engines.base import ITERATE, OMEGA, Boxes, Slab
from tmac_cli.solver.auto import constants
from tmac_cli.solver.auto.refine.blocks import Block, locate_in, richest
from tmac_cli.solver.prepare.loading import SECOND, SPARE, copy_plane
from tmac_cli.solver.run import Outcome
from tmac_cli.solver.stage import Stage

State = TypeVar("State")

# A gain within fewer of the gaps than this is not worth a pass over all of them.
_NOTABLE_SHARE = 0.02


@dataclass(frozen=True)
class Verdict:
    """Of the best blend of a new fill with the one so far, on some of the probes."""

    shares: tuple[float, float]
    """The new fill's, in ordinary gaps and where the global fit is blind: see `_blind_probes`."""
    gain: float
    """The share by which the mean squared error falls."""
    helps: bool
    """Whether it gains enough to be worth its time, and more than by chance."""
    errors: Array


class Refinement(Stage[State]):
    @property
    def ordered_axes(self) -> list[int]:
        shape = self.run.survey.shape
        return [n for n, length in enumerate(shape) if length > 2 and self.run.is_ordered(n)]

    @property
    def outcome(self) -> Outcome | None:
        return next((each for each in self.run.state.outcomes if each.stage == self.name), None)

    @property
    def _blind_probes(self) -> Array:
        """Those in empty slices or in land. What fills these best says nothing of the others."""
        assert self.run.probes
        return self.run.probes.in_empty_slices | self.run.probes.in_empty_fibres

    def applies(self) -> bool:
        run, state = self.run, self.run.state
        if not run.probes or state.errors is None or state.began_in_version_1:
            return False
        # An exact fit has nothing to gain, unless in slices that it cannot see.
        is_done = state.is_exact and not run.probes.in_empty_slices.any()
        has_use = run.survey.gaps or run.options.denoise
        return bool(self.ordered_axes and has_use and not is_done and not self._obstacle())

    def _obstacle(self) -> str | None:
        """Why the stages are left out, though they might help."""
        if self.run.options.factors:
            return "they have no factors, and --factors must give the result"
        if not self.run.engine.blocks_at_once:
            return "--memory-limit leaves no room for their blocks"
        return None

    def saved_planes(self) -> set[str]:
        return {self.run.state.best_plane}

    def take_back_held_out(self) -> None:
        self.run.state.best_plane = ITERATE
        if self.outcome:
            self.outcome.applied = 0.0

    def restart(self) -> bool:
        return bool(self.outcome and self.outcome.weight)

    def finish(self) -> None:
        run, obstacle = self.run, self._obstacle()
        note = f"The smooth fill and the patches were left out: {obstacle}."
        if obstacle and self.ordered_axes and not run.state.is_exact and note not in run.notes:
            run.notes.append(note)
        if self.run.state.best_plane == SPARE:
            self.run.engine.map_slabs(_adopt, self.run.state.spare_is_denoised)
            self.run.state.best_plane = ITERATE

    def sample(self, blocks: list[Block], entries: float) -> list[Block]:
        assert self.run.probes
        return richest(blocks, self.run.probes.index, self.run.weights, entries)

    def probes_in(self, blocks: list[Block]) -> tuple[Array, list[tuple[Block, Index]]]:
        assert self.run.probes
        return locate_in(blocks, self.run.probes.index)

    def judge(self, chosen: Array, predicted: Array) -> Verdict:
        """`predicted` is the new fill at the probes `chosen`."""
        run = self.run
        assert run.probes and run.state.errors is not None
        errors, is_blind = run.state.errors.copy(), self._blind_probes
        move = predicted + run.state.shift - run.probes.values[chosen] - errors[chosen]
        shares, margins = [], []
        for kind in (~is_blind, is_blind):
            own = chosen[kind[chosen]]
            before, step = errors[own], move[kind[chosen]]
            share, gain, chance = _best_blend(
                before, step, run.weights[own] ** constants.BLEND_WEIGHTING
            )
            share, gain = (share, gain) if gain > constants.LEAST_GAIN / 4 else (0.0, 0.0)
            # Beyond the sample, the errors are taken to fall as they did within it.
            errors[kind] *= math.sqrt(1 - gain)
            errors[own] = before + share * step
            shares.append(share)
            margins.append(gain - chance if run.weights @ kind > _NOTABLE_SHARE * len(kind) else 0)
        gain = 1 - run.mean_square(errors) / (run.mean_square(run.state.errors) or 1)
        return Verdict((shares[0], shares[1]), gain, max(margins) > constants.LEAST_GAIN, errors)

    def record(self, verdict: Verdict | None, applied: float = 0.0) -> None:
        """End the trial. None drops the stage."""
        state = self.run.state
        state.errors = verdict.errors if verdict else state.errors
        assert state.errors is not None
        inside = np.average(self._blind_probes, weights=self.run.weights)
        weight = float(np.dot(verdict.shares, (1 - inside, inside))) if verdict else 0.0
        state.outcomes.append(Outcome(self.name, self.run.judge(state.errors), weight, applied))

    def blend_in(
        self, blocks: list[Block], shares: tuple[float, float], denoised: bool = False
    ) -> None:
        """Move the best fill toward `SECOND` in these blocks. `denoised` takes that whole on Ω."""
        run, state, engine = self.run, self.run.state, self.run.engine
        if state.best_plane != SPARE:
            engine.map_slabs(copy_plane, ITERATE, SPARE)
            state.best_plane = SPARE
        empty_slices = (run.probes or run.survey).empty_slices
        axis = run.survey.mixed_fibre_axis
        fibres = None if axis is None else (axis, run.survey.shape[axis])
        engine.map_pieces(_blend_block, blocks, shares, empty_slices, fibres, denoised)


def _best_blend(errors: Array, move: Array, weights: Array) -> tuple[float, float, float]:
    """The share of `move` that leaves the least error; its gain; and the gain of mere chance."""
    squares, size = weights * np.abs(errors) ** 2, float(weights @ np.abs(move) ** 2)
    if not (size > 0 and squares.any()):
        return 0.0, 0.0, 0.0
    share = float(np.clip(-np.vdot(weights * move, errors).real / size, 0, 1))
    left = float(weights @ np.abs(errors + share * move) ** 2 / squares.sum())
    return share, 1 - left, float(((squares / squares.sum()) ** 2).sum())


def _blend_block(
    boxes: Boxes,
    block: Block,
    shares: tuple[float, float],
    empty_slices: list[Array],
    fibres: tuple[int, int] | None,
    denoised: bool,
) -> None:
    """`fibres` is the axis whose empty fibres count as blind, with its length."""
    best, new = (boxes.read_box(name, block.inner) for name in (SPARE, SECOND))
    pairs = zip(np.ogrid[block.inner], empty_slices, strict=True)
    is_blind = reduce(np.logical_or, (np.isin(at, empty) for at, empty in pairs))
    if fibres and shares[0] != shares[1]:
        axis, length = fibres
        whole = (*block.inner[:axis], slice(0, length), *block.inner[axis + 1 :])
        is_blind = is_blind | ~boxes.read_box(OMEGA, whole).any(axis, keepdims=True)
    best += np.where(is_blind, shares[1], shares[0]) * (new - best)
    if denoised:
        np.copyto(best, new, where=boxes.read_box(OMEGA, block.inner))
    boxes.write_box(SPARE, block.inner, best)


def _adopt(slab: Slab, on_omega_too: bool) -> None:
    np.copyto(slab.edit(ITERATE), slab.plane(SPARE), where=on_omega_too or ~slab.plane(OMEGA))
