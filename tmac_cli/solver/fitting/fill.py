"""What the stages have achieved so far. Each takes the last `Fill` and returns the next."""

from dataclasses import dataclass, field

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.engines.base import ITERATE
from tmac_cli.solver.holdout.estimate import Estimate
from tmac_cli.solver.prepare.order import Roughness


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
