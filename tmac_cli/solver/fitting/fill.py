"""What the stages have achieved so far. Each takes the last `Fill` and returns the next."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tmac_cli.core.sources import Array, Box
from tmac_cli.engines.base import ITERATE, OMEGA
from tmac_cli.solver.prepare.order import Roughness
from tmac_cli.solver.validation.estimate import Estimate
from tmac_cli.solver.validation.validation import Validation


@dataclass(frozen=True)
class Outcome:
    """What a stage achieved on the held-out entries."""

    stage: str
    estimate: Estimate
    """Of its blend with the stages before it."""
    weight: float = 1.0
    """Its share in that blend; 0 if it was dropped."""
    applied: float = 1.0
    """The share of the tensor that has the blend so far."""
    shares: dict[str, float] | None = None
    """How `weight` divides among its candidates, by their names."""


@dataclass(frozen=True)
class ExtraFold:
    """A small tensor with other entries held out. It can be read as an engine can, in one block."""

    validation: Validation
    values: Array
    """The observations, and the best fill so far in the gaps."""
    known: Array
    errors: Array
    """At the held-out entries."""
    offset: complex
    """What `values` lack to be in the units of `validation.values`."""

    def read_box(self, name: str, box: Box) -> Array:
        return (self.known if name == OMEGA else self.values)[box].copy()

    def map_pieces(
        self, kernel: Callable[..., Any], pieces: Sequence[Any], *args: Any
    ) -> list[Any]:
        return [kernel(self, piece, *args) for piece in pieces]


@dataclass(frozen=True)
class Fill:
    plane: str = ITERATE
    """The engine's plane that holds the best fill."""
    shift: complex = 0.0
    """What has been subtracted from all of Z since it was loaded."""
    errors: Array | None = None
    """At the held-out entries."""
    weights: Array = field(default_factory=lambda: np.empty(0))
    """Of the held-out entries, with 0 for outliers among them."""
    outcomes: tuple[Outcome, ...] = ()
    ranks: dict[int, int] = field(default_factory=dict)
    """Of the global fit, by mode."""
    roughness: dict[int, Roughness] = field(default_factory=dict)
    is_exact: bool = False
    """Whether the data has turned out exactly low-rank."""
    is_denoised: bool = False
    """Whether `plane` holds denoised values on Ω."""
    has_outliers: bool = False
    """Whether a stage has flagged any."""
    was_hurried: bool = False
    """Whether a stage did less than it would have without --max-time."""
    folds: tuple[ExtraFold, ...] = ()
    best_plain: tuple[str, float] | None = None
    """The name of the best plain fill, and the mean square of its held-out errors."""

    @property
    def all_errors(self) -> Array:
        """At the held-out entries of every fold."""
        assert self.errors is not None
        return np.concatenate([self.errors, *(each.errors for each in self.folds)])

    def with_all_errors(self, errors: Array) -> "Fill":
        ends = np.cumsum([len(self.weights), *(len(each.errors) for each in self.folds)])
        own, *others = np.split(errors, ends[:-1])
        folds = tuple(
            replace(fold, errors=new) for fold, new in zip(self.folds, others, strict=True)
        )
        return replace(self, errors=own, folds=folds)

    def outcome_of(self, stage: str) -> Outcome:
        return next(each for each in self.outcomes if each.stage == stage)

    @property
    def estimate(self) -> Estimate | None:
        """For the result as it stands."""
        found = None
        for each in self.outcomes:
            if each.weight:
                found = found.toward(each.estimate, each.applied) if found else each.estimate
        return found

    def mean_square(self, errors: Array | None = None) -> float:
        """Of held-out errors: the fill's own, unless others are given."""
        errors = self.errors if errors is None else errors
        assert errors is not None
        return float(np.average(np.abs(errors) ** 2, weights=self.weights))
