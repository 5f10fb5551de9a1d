"""The same entries in another order along some axes."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import Array, Source, block_index, block_ranges
from tmac_cli.core.views import Rearranged
from tmac_cli.transforms.solution import Solution

# The seam of a periodic axis goes where this share of the axis has the fewest gaps.
_SEAM_SHARE = 0.15


@dataclass(frozen=True)
class Reordering:
    places: dict[int, Array]
    """By axis: for each of the solver's indices, the user's."""

    @classmethod
    def away_from_seams(cls, problem: Problem) -> Self:
        """Each periodic axis is turned, so that its two ends meet where the data is fullest."""
        shape, cut, places = problem.shape, problem.data.axis or 0, {}
        for axis in problem.schema.wrapped:
            gaps = np.zeros(shape[axis])
            for rows in block_ranges(shape, cut):
                is_gap = ~problem.read(cut, *rows)[1]
                if problem.region:
                    is_gap &= problem.region.read(cut, *rows)
                others = tuple(n for n in range(len(shape)) if n != axis)
                gaps[block_index(shape, cut, *rows)[axis].ravel()] += is_gap.sum(others)
            reach = math.ceil(_SEAM_SHARE * shape[axis] / 2)
            near = sum(np.roll(gaps, n) / abs(n - 0.5) for n in range(1 - reach, reach + 1))
            places[axis] = np.roll(np.arange(shape[axis]), -int(np.argmin(near)))
        return cls(places)

    def forward(self, problem: Problem, options: Options) -> tuple[Problem, Options]:
        moved = {n: problem.axes[n].taken(own) for n, own in self.places.items()}
        problem = problem.with_sources(lambda source: _taken(source, self.places))
        if (encoded := problem.encoded) and encoded.axis in self.places:
            own = self.places[encoded.axis]
            leaders = np.where(encoded.leaders < 0, -1, np.argsort(own)[encoded.leaders])[own]
            encoded = replace(encoded, leaders=leaders, is_trusted=encoded.is_trusted[own])
            problem = replace(problem, encoded=encoded)
        return replace(problem, axes=problem.axes.having(moved)), options

    def inverse(self, solution: Solution) -> Solution:
        back = {axis: np.argsort(own) for axis, own in self.places.items()}
        return solution.moved(
            lambda source: _taken(source, back),
            lambda index: tuple(
                self.places[n][at] if n in back else at for n, at in enumerate(index)
            ),
        )


def _taken(source: Source, places: dict[int, Array]) -> Source:
    return Rearranged(source, list(range(len(source.shape))), places)
