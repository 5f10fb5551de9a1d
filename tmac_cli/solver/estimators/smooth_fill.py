"""A spline in tension along the ordered axes: across a wide gap it often beats any pattern."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tmac_cli.core.sources import Array, Shape
from tmac_cli.solver.base.blocks import BLOCKS, cut_blocks
from tmac_cli.solver.estimators.coarse import Coarse, solve_coarsely
from tmac_cli.solver.estimators.estimator import Attempt, Context, Estimator, Piece
from tmac_cli.solver.estimators.spline import Spline
from tmac_cli.solver.fitting.fill import ExtraFold
from tmac_cli.solver.validation.stack import STACK


@dataclass(frozen=True)
class SmoothSettings:
    first_tension: float = 0.3
    """Less follows curves further into a gap, and overshoots in a wide one."""
    worth_switching: float = 0.08
    """Another tension or weighting must cut the squared error by this. Less is within noise."""
    gain_if_large: float = 0.15
    """A large tensor is not solved again for less than this fall in the squared error."""
    accuracy: float = 0.03
    """The spline is solved to this share of the held-out error."""
    margin: int = 16
    """Around a block. Less shows seams, and more costs time."""
    look_margin: int = 3
    """The same for a first look at a large tensor's scattered gaps, where seams do not matter."""


SMOOTH = SmoothSettings()


@dataclass(frozen=True)
class SmoothFill(Estimator):
    name = "smooth fill"
    is_local = True
    spline: Spline
    accuracy: float
    coarse: Coarse | None = None
    """The answer on a coarse grid, if the tensor takes several blocks."""
    margin: int | None = None
    """In place of the usual one."""

    @classmethod
    def applies(cls, context: Context) -> bool:
        return bool(context.ordered)

    @classmethod
    def choose(cls, context: Context, attempt: Attempt) -> Self | None:
        """Other tensions and weights of the axes are tried for as long as the spline gains."""
        accuracy = SMOOTH.accuracy * math.sqrt(context.fill.mean_square())
        chosen, entries = cls(1, _spline(context, 1.0), accuracy), BLOCKS.trial_entries
        if math.prod(context.shape) > BLOCKS.large_entries:
            if context.fill.was_hurried and not context.has_wide_gaps:  # the patches gain more
                return None
            look = chosen if context.has_wide_gaps else replace(chosen, margin=SMOOTH.look_margin)
            if attempt(look, entries).gain < SMOOTH.gain_if_large:
                return None
        if context.fill.was_hurried:  # each attempt costs as much as the trial
            return chosen
        best = attempt(chosen, entries)
        if best.gain > 0.75:  # the spline must be exact beside its own error, not the fit's
            chosen = replace(chosen, accuracy=accuracy * math.sqrt(max(1 - best.gain, 1e-4)) / 3)
            best = attempt(chosen, entries)
        tensions = [{"tension": SMOOTH.first_tension * factor} for factor in (0.1, 10)]
        weights = [{"weights": _spline(context, contrast).weights} for contrast in (2, 0)]
        for changes in (tensions, weights if len(context.ordered) > 1 else []):
            for change in changes if best.gain > 2 * STACK.least_gain else ():
                other = replace(chosen, spline=Spline(**vars(chosen.spline) | change))
                verdict = attempt(other, entries)
                if 1 - verdict.gain < (1 - SMOOTH.worth_switching) * (1 - best.gain):
                    chosen, best = other, verdict
                    break
        return chosen

    def margins(self, shape: Shape) -> dict[int, int]:
        return dict.fromkeys(self.spline.weights, self.margin or SMOOTH.margin)

    def fit(self, context: Context) -> Self:
        blocks = cut_blocks(context.shape, self.margins(context.shape), BLOCKS.entries)
        has_no_seam = all(block.inner == block.outer for block in blocks)
        if isinstance(context.tensor, ExtraFold) or has_no_seam:
            return self
        arguments = (context.fill.plane, blocks, self.spline, self.accuracy)

        return replace(self, coarse=solve_coarsely(context.tensor, *arguments))

    def for_new_data(self, values: Array, known: Array) -> Self:
        return replace(self, coarse=None, spline=replace(self.spline, places={}))

    def suits(self, shape: Shape) -> bool:
        return all(shape[axis] > 2 for axis in self.spline.weights)

    def predict(self, piece: Piece) -> Array:
        values, known = piece.values, piece.known
        if self.coarse:
            # A gap may reach far beyond the block, so the block's rim is held to the coarse answer.
            coarse = self.coarse.interpolate(piece.box)
            np.copyto(values, coarse, where=~known, casting="same_kind")
            for axis in self.spline.weights:
                rim, side = np.moveaxis(known, axis, 0), piece.box[axis]
                rim[:2] |= side.start > 0
                rim[-2:] |= side.stop < self.coarse.shape[axis]
        return self.spline.within(piece.box).fill(values, known, self.accuracy)[None]


def _spline(context: Context, contrast: float) -> Spline:
    """An axis weighs in as its smoothness to the power `contrast`."""
    axes, roughness = context.ordered, context.fill.roughness
    found = {n: roughness[n].neighbours + 1e-9 for n in axes if n in roughness}
    least = min(found.values(), default=1.0)
    weights = {n: (least / found.get(n, least)) ** contrast for n in axes}
    uneven = {n: at for n, at in context.uneven.items() if n in axes}
    return Spline(weights, SMOOTH.first_tension, uneven)
