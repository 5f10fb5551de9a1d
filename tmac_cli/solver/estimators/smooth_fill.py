"""A spline in tension along the ordered axes: across a wide gap it often beats any pattern."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tmac_cli.core.sources import Array, Shape
from tmac_cli.solver.base.blocks import BLOCKS
from tmac_cli.solver.estimators.coarse import Coarse, solve_coarsely
from tmac_cli.solver.estimators.estimator import LEAST_GAIN, Data, Estimator, Judge, Piece
from tmac_cli.solver.estimators.spline import Spline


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


SMOOTH = SmoothSettings()


@dataclass(frozen=True)
class SmoothFill(Estimator):
    name = "smooth fill"
    stored_as = "rounds spline accuracy coarse margin"

    spline: Spline
    accuracy: float
    coarse: Coarse | None = None
    """The answer on a coarse grid, if the tensor takes several blocks and has wide gaps."""
    margin: int | None = None
    """In place of the usual one."""

    @classmethod
    def applies(cls, data: Data) -> bool:
        """Accept data with an ordered axis."""
        return bool(data.ordered)

    @classmethod
    def choose(cls, data: Data, judge: Judge) -> Self | None:
        """Try other tensions and weights of the axes, for as long as the spline gains."""
        chosen = cls.first_for(data, judge.error)
        gain = judge.gain(chosen)
        if data.size > BLOCKS.large_entries and gain < SMOOTH.gain_if_large:
            return None
        if gain > 0.75:  # the spline must be exact beside its own error, not the fit's
            chosen = cls.first_for(data, judge.error * max(1 - gain, 1e-4) / 9)
            gain = judge.gain(chosen)
        tensions = [{"tension": SMOOTH.first_tension * factor} for factor in (0.1, 10)]
        weights = [{"weights": _spline(data, contrast).weights} for contrast in (2, 0)]
        for changes in (tensions, weights if len(data.ordered) > 1 else []):
            for change in changes if gain > 2 * LEAST_GAIN else ():
                other = replace(chosen, spline=Spline(**vars(chosen.spline) | change))
                if 1 - (new := judge.gain(other)) < (1 - SMOOTH.worth_switching) * (1 - gain):
                    chosen, gain = other, new
                    break
        return chosen

    @classmethod
    def first_for(cls, data: Data, error: float) -> Self:
        """Return the usual spline, solved to a small part of an error with this mean square."""
        return cls(1, _spline(data, 1.0), SMOOTH.accuracy * math.sqrt(error), margin=data.reach)

    def margins(self, shape: Shape) -> dict[int, int]:
        """Ask for a margin along each of the spline's axes."""
        return dict.fromkeys(self.spline.weights, self.margin or BLOCKS.wide_margin)

    def fit(self, data: Data) -> Self:
        """Solve on a coarse grid first, if a gap may reach beyond its block."""
        blocks = self.blocks(data.shape)
        if self.margin == BLOCKS.margin or all(block.inner == block.outer for block in blocks):
            return self
        return replace(self, coarse=solve_coarsely(data, blocks, self.spline, self.accuracy))

    def for_new_data(self, data: Data) -> Self:
        """Keep the spline's weights, but not this data's coordinates or coarse answer."""
        return replace(self, coarse=None, spline=replace(self.spline, places={}))

    def suits(self, shape: Shape) -> bool:
        """Ask for the three entries along each axis that a second difference needs."""
        return all(shape[axis] > 2 for axis in self.spline.weights)

    def predict(self, piece: Piece) -> Array:
        """Return the spline in tension that passes through the observations."""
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


def _spline(data: Data, contrast: float) -> Spline:
    """An axis weighs in as its smoothness to the power `contrast`."""
    axes, roughness = data.ordered, data.roughness
    found = {n: roughness[n].neighbours + 1e-9 for n in axes if n in roughness}
    least = min(found.values(), default=1.0)
    weights = {n: (least / found.get(n, least)) ** contrast for n in axes}
    uneven = {n: at for n, at in data.uneven.items() if n in axes}
    return Spline(weights, SMOOTH.first_tension, uneven)
