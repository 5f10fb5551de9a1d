"""A symmetric matrix, such as one of distances: an entry is known if its mirror entry is."""

from dataclasses import replace

import numpy as np

from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import Array, InMemory, Source
from tmac_cli.transforms.solution import Solution

_MOST_ENTRIES = 2**24
_FEWEST_PAIRS = 5


class Symmetry:
    _mirrored: Array
    """The observations and their mirror entries, with NaN where neither is known."""

    @staticmethod
    def holds_in(problem: Problem) -> bool:
        """Whether every pair of observed mirror entries is equal, and the pairs differ."""
        shape = problem.shape
        if len(shape) != 2 or shape[0] != shape[1] or problem.data.size > _MOST_ENTRIES:
            return False
        values = problem.load()
        pairs = np.triu(~np.isnan(values) & ~np.isnan(values.T), 1)
        upper = values[pairs]
        is_mirrored = len(upper) >= _FEWEST_PAIRS and (upper == values.T[pairs]).all()
        return bool(is_mirrored and len(np.unique(upper)) > 2)

    def forward(self, problem: Problem, options: Options) -> tuple[Problem, Options]:
        values = problem.load()
        self._mirrored = np.where(np.isnan(values), values.T, values)
        region = problem.region.load() if problem.region else None
        both_sides = None if region is None else InMemory(region | region.T)
        mirrored = replace(problem, data=InMemory(self._mirrored), mask=None, region=both_sides)
        return mirrored, options

    def inverse(self, solution: Solution) -> Solution:
        is_known = ~np.isnan(self._mirrored)

        def symmetric(source: Source, known: Array | float) -> Source:
            return InMemory(np.where(is_known, known, ((own := source.load()) + own.T) / 2))

        def mirrored(draw: Source) -> Source:
            return InMemory(np.triu(own := draw.load()) + np.triu(own, 1).T)

        return replace(
            solution.with_draws(mirrored),
            fills=symmetric(solution.fills, self._mirrored),
            errors=solution.errors and symmetric(solution.errors, 0),
        )
