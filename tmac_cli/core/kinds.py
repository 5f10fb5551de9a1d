"""The kinds of column. Each says how it is encoded, decoded and scored.

A column's values have any shape, with NaN in the gaps. Encoded, they have one more axis, last.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from tmac_cli.core.sources import Array

MOST_CATEGORIES = 100
_MOST_DIGITS = 9


@dataclass(frozen=True)
class Kind(ABC):
    name: ClassVar[str]

    @property
    @abstractmethod
    def width(self) -> int:
        """The count of numbers that stand for one value."""

    @classmethod
    def of(cls, observed: Array) -> Self:
        return cls()

    @abstractmethod
    def encode(self, values: Array) -> Array: ...

    @abstractmethod
    def decode(self, encoded: Array) -> Array: ...

    @property
    def is_flag(self) -> bool:
        """Whether its values are 0 and 1."""
        return False

    def expected(self, encoded: Array) -> Array:
        """Return it decoded, but a flag as the chance of 1, which the finishing step rounds."""
        return self.decode(encoded)

    def misses(self, fills: Array, truth: Array) -> Array:
        return np.abs(fills - truth)

    def score(self, misses: Array, weights: Array) -> float:
        return math.sqrt(np.average(misses**2, weights=weights))

    def standard_errors(self, encoded: Array, errors: Array) -> Array:
        """From those of the encoded numbers."""
        return errors[..., 0]

    def calibrated(self, encoded: Array, truth: Array) -> Self:
        """Once it has seen its fills at held-out cells."""
        return self


@dataclass(frozen=True)
class Number(Kind):
    name = "number"
    width = 1
    stored_as = "is_logarithmic offset"

    is_logarithmic: bool = False
    offset: float | None = None
    """It is added before the logarithm is taken, so that a 0 has one."""

    def encode(self, values: Array) -> Array:
        if not self.is_logarithmic:
            return values[..., None]
        raised = values + (self.offset or 0)
        return np.log(np.where(raised > 0, raised, np.nan))[..., None]

    def decode(self, encoded: Array) -> Array:
        if not self.is_logarithmic:
            return encoded[..., 0]
        logs = np.minimum(encoded[..., 0], 690)
        return self.offset * np.expm1(logs - np.log(self.offset)) if self.offset else np.exp(logs)

    def standard_errors(self, encoded: Array, errors: Array) -> Array:
        if not self.is_logarithmic:
            return errors[..., 0]
        # Two of these reach as far up as two standard errors of the logarithm do.
        raised = self.decode(encoded) + (self.offset or 0)
        with np.errstate(over="ignore"):
            return raised * np.expm1(np.minimum(2 * errors[..., 0], 50)) / 2


@dataclass(frozen=True)
class Angle(Kind):
    """In degrees, solved as its sine and cosine."""

    name = "angle"
    width = 2
    turn: ClassVar[float] = 360.0
    stored_as = "least"

    least: float = 0.0
    """0 for a compass, and minus half a turn for angles with a sign."""

    @classmethod
    def of(cls, observed: Array) -> Self:
        return cls(-cls.turn / 2 if (observed < 0).any() else 0.0)

    def encode(self, values: Array) -> Array:
        radians = values * (math.tau / self.turn)
        return np.stack([np.sin(radians), np.cos(radians)], axis=-1)

    def decode(self, encoded: Array) -> Array:
        angles = np.arctan2(encoded[..., 0], encoded[..., 1]) * (self.turn / math.tau)
        return (angles - self.least) % self.turn + self.least

    def misses(self, fills: Array, truth: Array) -> Array:
        return np.abs((fills - truth + self.turn / 2) % self.turn - self.turn / 2)

    def standard_errors(self, encoded: Array, errors: Array) -> Array:
        """The error across the radius, over the radius; at most that of a random angle."""
        across = np.linalg.norm(errors * encoded[..., ::-1], axis=-1)
        radians = across / np.maximum((encoded**2).sum(axis=-1), 1e-12)
        return np.minimum(radians / math.tau, 1 / math.sqrt(12)) * self.turn


@dataclass(frozen=True)
class Radians(Angle):
    name = "radians"
    turn = math.tau


@dataclass(frozen=True)
class Category(Kind):
    """Solved as indicators, and filled with the likeliest of its own values."""

    name = "category"
    stored_as = "values odds"

    values: Array
    odds: tuple[float, float] = (0.0, -4.0)
    """The log-odds of being wrong: a constant, and a slope on the likeliest value's lead."""

    @property
    def width(self) -> int:
        """Of two values, one indicator says all."""
        return len(self.values) if len(self.values) > 2 else 1

    @classmethod
    def of(cls, observed: Array) -> Self:
        return cls(np.unique(observed))

    def encode(self, values: Array) -> Array:
        """A value that was never seen counts as unknown."""
        indicators = values[..., None] == self.values
        is_seen = indicators.any(axis=-1, keepdims=True)
        return np.where(is_seen, indicators[..., -self.width :], np.nan)

    def decode(self, encoded: Array) -> Array:
        likeliest = self.values.take(self._chances(encoded).argmax(axis=-1), mode="clip")
        return np.where(np.isnan(encoded).any(axis=-1), np.nan, likeliest)

    @property
    def is_flag(self) -> bool:
        return sorted(self.values.tolist()) == [0, 1]

    def expected(self, encoded: Array) -> Array:
        return (
            self._chances(encoded.clip(0, 1)) @ self.values
            if self.is_flag
            else self.decode(encoded)
        )

    def misses(self, fills: Array, truth: Array) -> Array:
        return 1.0 * (fills != truth)

    def score(self, misses: Array, weights: Array) -> float:
        return float(np.average(misses, weights=weights))

    def standard_errors(self, encoded: Array, errors: Array) -> Array:
        """The chance of being wrong."""
        return 1 / (1 + np.exp(-self.odds[0] - self.odds[1] * self._lead(encoded)))

    def calibrated(self, encoded: Array, truth: Array) -> Self:
        """Logistic regression by Newton's steps, drawn toward the usual odds."""
        inputs = np.c_[np.ones(len(truth)), self._lead(encoded)]
        is_wrong = self.decode(encoded) != truth
        odds, trust = np.array(self.odds), 0.3
        for _ in range(20):
            chances = 1 / (1 + np.exp(-inputs @ odds))
            variances = np.maximum(chances * (1 - chances), 0.02)
            curvature = inputs.T * variances @ inputs + trust * np.eye(2)
            slope = inputs.T @ (is_wrong - chances) - trust * (odds - self.odds)
            odds += np.linalg.solve(curvature, slope)
        return replace(self, odds=(float(odds[0]), float(odds[1])))

    def _chances(self, encoded: Array) -> Array:
        return np.concatenate([1 - encoded, encoded], axis=-1) if self.width == 1 else encoded

    def _lead(self, encoded: Array) -> Array:
        ranked = np.sort(self._chances(encoded), axis=-1)
        return np.clip(ranked[..., -1] - ranked[..., -2], 0, 1)


@dataclass(frozen=True)
class Label(Kind):
    """It names or dates its row. The solver does not see it, and it is never filled."""

    name = "label"
    width = 0

    def encode(self, values: Array) -> Array:
        return np.empty((*values.shape, 0))

    def decode(self, encoded: Array) -> Array:
        return np.full(encoded.shape[:-1], np.nan)

    def standard_errors(self, encoded: Array, errors: Array) -> Array:
        return self.decode(encoded)


KINDS: dict[str, type[Kind]] = {k.name: k for k in (Angle, Radians, Category, Number, Label)}


def digits_of(observed: Array) -> int | None:
    """The decimal places that the values were written with; None if they have all there are."""
    with np.errstate(all="ignore"):
        for digits in range(_MOST_DIGITS + 1):
            if all(np.array_equal(part.round(digits), part) for part in (observed[:50], observed)):
                return digits
    return None
