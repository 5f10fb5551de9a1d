"""A symmetric or skew matrix, such as one of distances: an entry is known if its mirror is."""

from dataclasses import replace

import numpy as np

from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import Array, InMemory, Source, distinct
from tmac_cli.transforms.solution import Solution

_MOST_ENTRIES = 2**24
_FEWEST_PAIRS = 5


class Symmetry:
    _mirrored: Array
    """The observations and their mirror entries, with NaN where neither is known."""

    def __init__(self, problem: Problem) -> None:
        self._sign = problem.symmetry or 1
        self._partners: Array | None = None
        if not problem.coordinates:
            self._rows, self._columns = np.ogrid[: problem.shape[0], : problem.shape[1]]
            return
        self._rows, self._columns = rows, columns = problem.coordinates.index
        first, places = distinct((np.r_[rows, columns], np.r_[columns, rows]))
        self._partners = first[places[len(rows) :]]

    @staticmethod
    def holds_in(problem: Problem, may_guess: bool) -> bool:
        """Return whether the file says so, or all observed mirror pairs are equal and not alike."""
        shape = problem.coordinates.shape if problem.coordinates else problem.shape
        if len(shape) != 2 or shape[0] != shape[1]:
            return False
        if problem.symmetry or not may_guess or problem.coordinates:
            return bool(problem.symmetry)
        if problem.data.size > _MOST_ENTRIES:
            return False
        values = problem.load()
        pairs = np.triu(~np.isnan(values) & ~np.isnan(values.T), 1)
        upper = values[pairs]
        is_mirrored = len(upper) >= _FEWEST_PAIRS and (upper == values.T[pairs]).all()
        return bool(is_mirrored and len(np.unique(upper)) > 2)

    def forward(self, problem: Problem, options: Options) -> tuple[Problem, Options]:
        values = problem.load()
        self._mirrored = np.where(np.isnan(values), self._mirror(values), values)
        if self._sign < 0:
            self._mirrored[(self._rows == self._columns) & np.isnan(values)] = 0
        region = problem.region.load() if problem.region else None
        both_sides = None if region is None else InMemory(region | region.T)
        mirrored = replace(problem, data=InMemory(self._mirrored), mask=None, region=both_sides)
        return mirrored, options

    def inverse(self, solution: Solution) -> Solution:
        is_known = ~np.isnan(self._mirrored)

        def averaged(source: Source, known: Array | float, sign: int) -> Source:
            own = source.load()
            other = sign * self._sign * self._mirror(own)
            mean = np.where(np.isnan(other), own, (own + other) / 2)
            return InMemory(np.where(is_known, known, mean))

        def mirrored(draw: Source) -> Source:
            own = draw.load()
            other = self._mirror(own)
            return InMemory(np.where((self._rows > self._columns) & ~np.isnan(other), other, own))

        return replace(
            solution.with_draws(mirrored),
            fills=averaged(solution.fills, self._mirrored, self._sign),
            errors=solution.errors and averaged(solution.errors, 0, 1),
        )

    def _mirror(self, values: Array) -> Array:
        """Return what each entry's mirror says of it: NaN where a list lacks the mirror."""
        if self._partners is None:
            return self._sign * values.T
        return self._sign * np.r_[values, np.nan].take(self._partners, mode="clip")
