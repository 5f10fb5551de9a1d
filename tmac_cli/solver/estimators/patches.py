"""Non-local low rank: small patches are grouped with their likes, and each group is filtered."""

import math
from dataclasses import dataclass, replace
from itertools import cycle
from typing import Self

import numpy as np

from tmac_cli.core.parsing import per_mode
from tmac_cli.core.sources import Array, Shape
from tmac_cli.solver.base.blocks import BLOCKS
from tmac_cli.solver.estimators import patch_filter
from tmac_cli.solver.estimators.estimator import LEAST_GAIN, Data, Estimator, Judge, Piece
from tmac_cli.solver.estimators.patch_filter import Round
from tmac_cli.solver.estimators.patch_settings import PATCHES
from tmac_cli.solver.estimators.patch_shapes import families, is_plentiful
from tmac_cli.solver.estimators.smooth_fill import SmoothFill


@dataclass(frozen=True)
class Patches(Estimator):
    name = "patches"
    least_blocks = 4
    stored_as = "rounds shapes first_ridge last_ridge tilings noise start"

    shapes: list[Shape]
    """They take turns."""
    first_ridge: float
    last_ridge: float
    tilings: int
    noise: float | None = None
    """The ridge with which the observations are denoised, if they are to be."""
    start: Estimator | None = None
    """What it starts from, if not the global fit, which can learn a regular pattern of gaps."""

    @classmethod
    def applies(cls, data: Data) -> bool:
        """Accept a grid or a series that patches fit into, unless --patches is off."""
        has_no_grid = data.schema.is_order_judged and not data.schema.is_series
        return data.options.patches != "off" and not has_no_grid and bool(_families(data))

    @classmethod
    def choose(cls, data: Data, judge: Judge) -> Self | None:
        """Try a few rounds of each family of shapes, so that those that do not help cost little."""
        families, size, most = _families(data), data.size, BLOCKS.trial_entries
        enough = size * PATCHES.look_entries / judge.cells
        entries = min(max(min(size / 6, most / 4), enough), most / 2)
        ridge = max(judge.error, 1e-12)
        tilings = PATCHES.tilings - is_plentiful(data.shape, data.sample_ratio)
        ridges = (ridge * PATCHES.first_ridge, ridge * 0.1)
        brief = cls(
            PATCHES.look_rounds,
            [],
            *ridges,
            tilings,
            None,
            judge.rival(SmoothFill),
        )
        gains = [judge.gain(replace(brief, shapes=each), entries) for each in families]
        # A few rounds do not reach far into a wide gap, so there only a full trial can tell.
        if (best := max(gains)) < LEAST_GAIN and not data.has_wide_gaps:
            return None
        effort = min(1.0, max(0.4, BLOCKS.large_entries / size))
        effort *= 0.75 if is_plentiful(data.shape, data.sample_ratio) else 1
        # Few rounds cannot afford a weak family. Few held-out gaps rank them partly by chance.
        least = PATCHES.family_share * min(2, 1 / effort) * min(1, size / enough) * best
        least = PATCHES.tie * best if is_plentiful(data.shape, data.sample_ratio) else least
        kept = [shapes for shapes, gain in zip(families, gains, strict=True) if gain >= least]
        return replace(
            brief,
            rounds=round(effort * PATCHES.rounds),
            shapes=[each[turn % len(each)] for turn in range(6) for each in kept],
            last_ridge=ridge * PATCHES.last_ridge,
            noise=ridge * (1 - best) if data.options.denoise else None,
        )

    def margins(self, shape: Shape) -> dict[int, int]:
        """Ask for four fifths of the longest patch along each axis."""
        return dict(enumerate((np.max(self.shapes, axis=0) * 4 // 5).tolist()))

    def fit(self, data: Data) -> Self:
        """Fit the estimator whose fill the rounds start from, if there is one."""
        return replace(self, start=self.start and self.start.fit(data))

    def for_new_data(self, data: Data) -> Self:
        """Keep the settings, and the starting estimator as it serves new data."""
        return replace(self, start=self.start and self.start.for_new_data(data))

    def suits(self, shape: Shape) -> bool:
        """Ask for more entries than eight of the largest patches hold."""
        return math.prod(shape) > 8 * max(map(math.prod, self.shapes))

    @property
    def denoises(self) -> bool:
        """Say whether a level of noise was set, at which the observations are filtered too."""
        return self.noise is not None

    def predict(self, piece: Piece) -> Array:
        """Filter groups of like patches by soft ranks, at a ridge that falls each round."""
        # With too few rounds for the ridge's whole fall, it starts lower and ends higher.
        fall = self.first_ridge / self.last_ridge
        excess = max(1.0, fall * PATCHES.fastest_fall ** (self.rounds - 1))
        first, last = self.first_ridge / excess ** (1 / 3), self.last_ridge * excess ** (2 / 3)
        values, ridges = piece.values, np.geomspace(first, last, self.rounds)
        turns = zip(cycle(self.shapes), ridges.tolist())
        rounds = [Round(shape, ridge, self.tilings) for shape, ridge in turns]
        if self.start and self.start.suits(values.shape):
            values = self.start.predict(replace(piece, known=piece.known.copy()))[0]
        patch_filter.refine(values, piece.known, rounds, piece.rng)
        if self.noise is not None:
            at_noise = Round(self.shapes[0], self.noise, self.tilings)
            denoised = patch_filter.denoised(values, at_noise, piece.rng)
            np.copyto(values, denoised, where=piece.known)
        return values[None]


def _families(data: Data) -> list[list[Shape]]:
    given, shape = data.options.patches, data.shape
    if isinstance(given, tuple) and data.ordered:
        return [[tuple(map(min, per_mode("patches", given, len(shape)), shape))]]
    axes = [n for n in data.ordered if n in data.schema.ordered] or data.ordered
    return families(shape, axes, data.ranks, data.sample_ratio)
