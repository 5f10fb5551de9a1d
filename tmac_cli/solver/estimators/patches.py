"""Non-local low rank: small patches are grouped with their likes, and each group is filtered."""

import math
from dataclasses import dataclass
from itertools import cycle
from typing import Self

import numpy as np

from tmac_cli.core.parsing import per_mode
from tmac_cli.core.sources import Array, Shape
from tmac_cli.solver.base.blocks import BLOCKS
from tmac_cli.solver.estimators import patch_filter
from tmac_cli.solver.estimators.estimator import Attempt, Context, Estimator, Piece
from tmac_cli.solver.estimators.patch_filter import Round
from tmac_cli.solver.estimators.patch_settings import PATCHES
from tmac_cli.solver.estimators.patch_shapes import families, is_plentiful
from tmac_cli.solver.validation.stack import STACK


@dataclass(frozen=True)
class Patches(Estimator):
    name = "patches"
    is_in_every_fold = False
    shapes: list[Shape]
    """They take turns."""
    first_ridge: float
    last_ridge: float
    tilings: int
    starts_afresh: bool
    """Rather than from the trial's fills. Only the first rounds reach into an outage."""
    noise: float | None = None
    """The ridge with which the observations are denoised, if they are to be."""

    @classmethod
    def applies(cls, context: Context) -> bool:
        has_no_grid = context.schema.is_order_judged and not context.is_series
        is_wanted = context.options.patches != "off" and not has_no_grid
        return bool(is_wanted and context.ordered and _families(context))

    @classmethod
    def choose(cls, context: Context, attempt: Attempt) -> Self | None:
        """A few rounds of each family of shapes, so that those that do not help cost little."""
        found, size, most = _families(context), math.prod(context.shape), BLOCKS.trial_entries
        enough = size * PATCHES.look_entries / len(context.fill.weights)
        entries = min(max(min(size / 6, most / 4), enough), most / 2)
        brief = (cls._of(context, each, PATCHES.look_rounds, 0.1) for each in found)
        looks = [attempt(each, entries) for each in brief]
        best = max(look.gain for look in looks)
        # Few entries may hide a gain. But a fill that is already about as good will overtake.
        if best < STACK.least_gain and all(look.new_share < 0.45 for look in looks):
            return None
        # With few held-out entries, the looks rank the families partly by chance.
        least = min(best, PATCHES.family_share * best * min(1, size / enough))
        kept = [shapes for shapes, look in zip(found, looks, strict=True) if look.gain >= least]
        shapes = [each[turn % len(each)] for turn in range(6) for each in kept]
        effort = min(1.0, max(0.4, BLOCKS.large_entries / size))
        effort *= 0.75 if is_plentiful(context.shape, context.sample_ratio) else 1
        return cls._of(context, shapes, round(effort * PATCHES.rounds), PATCHES.last_ridge, best)

    @classmethod
    def _of(
        cls, context: Context, shapes: list[Shape], rounds: int, depth: float, gain: float = 0.0
    ) -> Self:
        """The ridge falls from above the held-out error to `depth` times it."""
        error = max(context.fill.mean_square(), 1e-12)
        noise = error * (1 - gain) if context.options.denoise else None
        tilings = PATCHES.tilings - is_plentiful(context.shape, context.sample_ratio)
        afresh = context.has_wide_gaps and context.is_series
        first, last = error * PATCHES.first_ridge, error * depth
        return cls(rounds, shapes, first, last, tilings, afresh, noise)

    def margins(self, shape: Shape) -> dict[int, int]:
        return dict(enumerate((np.max(self.shapes, axis=0) * 4 // 5).tolist()))

    def block_entries(self, shape: Shape, most: int) -> int:
        """At least four blocks, to share among the threads."""
        return min(most, math.ceil(math.prod(shape) / 4 * 1.02))

    def suits(self, shape: Shape) -> bool:
        return math.prod(shape) > 8 * max(map(math.prod, self.shapes))

    @property
    def denoises(self) -> bool:
        return self.noise is not None

    def predict(self, piece: Piece) -> Array:
        # With too few rounds for the ridge's whole fall, it starts lower and ends higher.
        fall = self.first_ridge / self.last_ridge
        excess = max(1.0, fall * PATCHES.fastest_fall ** (self.rounds - 1))
        first, last = self.first_ridge / excess ** (1 / 3), self.last_ridge * excess ** (2 / 3)
        values, ridges = piece.values, np.geomspace(first, last, self.rounds)
        turns = zip(cycle(self.shapes), ridges.tolist())
        rounds = [Round(shape, ridge, self.tilings) for shape, ridge in turns]
        if piece.earlier is not None and not self.starts_afresh:
            np.copyto(values, piece.earlier[0], where=~piece.known)
            rounds = rounds[int(self.rounds * PATCHES.skipped_share) :]
        patch_filter.refine(values, piece.known, rounds, piece.rng)
        if self.noise is not None:
            at_noise = Round(self.shapes[0], self.noise, self.tilings)
            denoised = patch_filter.denoised(values, at_noise, piece.rng)
            np.copyto(values, denoised, where=piece.known)
        return values[None]


def _families(context: Context) -> list[list[Shape]]:
    given, shape = context.options.patches, context.shape
    if isinstance(given, tuple):
        return [[tuple(map(min, per_mode("patches", given, len(shape)), shape))]]
    return families(shape, context.ordered, context.fill.ranks, context.sample_ratio)
