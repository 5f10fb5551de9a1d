"""What a solver returns, and the transforms that carry it back to the user's tensor."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import Array, Index, Source


@dataclass(frozen=True)
class HeldOut:
    """Observations that one fit did not see, with what it made of them. One item for each."""

    index: Index
    truth: Array
    fills: Array
    plain: Array
    """The plain fill: a straight line along time, and otherwise the mean."""
    means: Array
    """Of each entry's column."""
    weights: Array
    """Under them the entries stand for the gaps that will be filled."""
    counts: Array
    """How much of an independent gap each is."""
    in_empty_slices: Array

    def subset(self, chosen: Array) -> "HeldOut":
        _, *others = vars(self).values()
        return HeldOut(tuple(at[chosen] for at in self.index), *(each[chosen] for each in others))

    def along(self, axis: int | None) -> Array:
        """Each entry's column, if the columns lie along this axis; with None, all are in one."""
        return np.zeros_like(self.index[0]) if axis is None else self.index[axis]

    @classmethod
    def joined(cls, parts: list["HeldOut"]) -> "HeldOut":
        indices, *others = zip(*(vars(each).values() for each in parts), strict=True)
        index = tuple(map(np.concatenate, zip(*indices, strict=True)))
        return cls(index, *map(np.concatenate, others))


@dataclass(frozen=True)
class Solution:
    """Sources have the shape and the units of the problem that was solved."""

    fills: Source
    """At the observed entries too, where they are the model's under --denoise."""
    errors: Source | None = None
    """The standard error of each fill."""
    outliers: Source | None = None
    held_out: list[HeldOut] = field(default_factory=list)
    """One for each fold."""
    draws: Callable[[int], Source] | None = None
    """Makes the draw of each number when it is asked for, so that only one is held at a time."""

    def with_draws(self, change: Callable[[Source], Source]) -> "Solution":
        """Return it with that change made to each draw."""
        draws = self.draws
        return replace(self, draws=draws and (lambda number: change(draws(number))))

    def moved(
        self, source: Callable[[Source], Source], index: Callable[[Index], Index]
    ) -> "Solution":
        """With its entries in other places, and their values as they are."""
        return Solution(
            source(self.fills),
            self.errors and source(self.errors),
            self.outliers and source(self.outliers),
            [replace(each, index=index(each.index)) for each in self.held_out],
            self.with_draws(source).draws,
        )


class Transform(Protocol):
    def forward(self, problem: Problem, options: Options) -> tuple[Problem, Options]:
        """What the solver, or the next transform, is to be given."""

    def inverse(self, solution: Solution) -> Solution:
        """The solution of the problem that `forward` was given."""
