"""Held-out cells for records: some rows take on the gaps of other rows."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import Array, along

# Of the rows. More would leave little of a column that most records lack.
_MOST_ROWS = 0.25


@dataclass(frozen=True)
class RowPatterns:
    """Columns that go missing together are then held out together."""

    held: Array

    @classmethod
    def of(cls, problem: Problem, axis: int, fraction: float, rng: np.random.Generator) -> Self:
        """Give some rows the gaps of other rows."""
        gaps = np.moveaxis(np.isnan(problem.load()), axis, 0)
        if problem.region:
            gaps = gaps & np.moveaxis(problem.region.load(), axis, 0)
        donors = gaps[gaps.reshape(len(gaps), -1).any(axis=1)]
        is_chosen = rng.random(len(gaps)) < min(fraction / donors.mean(), _MOST_ROWS)
        held = np.zeros_like(gaps)
        held[is_chosen] = donors[rng.integers(len(donors), size=is_chosen.sum())]
        return cls(np.moveaxis(held, 0, axis))

    def mark(self, marks: Array, cut: int, start: int) -> None:
        """Mark the held-out entries of a block."""
        marks |= self.held[along(cut, start, start + marks.shape[cut])]
