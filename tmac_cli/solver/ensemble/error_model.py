"""A log-linear model of the size of a fill's error, fitted to the held-out errors.

The inputs describe an entry's surroundings: how much the fill varies there, how large it is, and
how much is observed nearby. What they leave unexplained in each slice becomes a factor for it. In
a table, each column has a scale of its own.
"""

import math
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np

from tmac_cli.core.sources import Array, Box, Index, Shape, along, on_axis
from tmac_cli.solver.base.blocks import column_of
from tmac_cli.solver.validation.validation import Validation

_COVERAGE = 0.95
_DOUBT = 0.5
_NEAR, _MIDDLE, _FAR, _FURTHEST = 1, 4, 12, 200
_FIT_STEPS = 12
# With fewer independent gaps, a slice's errors say more of those gaps than of the slice.
_FEWEST_CELLS = 12
# The ridge on the standardized inputs, and the priors of a slice and of a column, all in
# independent held-out entries.
_RIDGE, _SLICE_PRIOR, _COLUMN_PRIOR = 3.0, 15.0, 2.0


@dataclass(frozen=True)
class Surroundings:
    """How an entry's surroundings are described."""

    stored_as = "ordered long_axis floor zero"

    ordered: list[int]
    long_axis: int | None
    floor: float
    """A variation in the fill that is too small to matter."""
    zero: complex
    """The z from which a value's size is measured."""

    @property
    def margins(self) -> dict[int, int]:
        """Say how far the description looks along each ordered axis."""
        return {n: _FURTHEST if n == self.long_axis else _FAR for n in self.ordered}

    def inputs(self, fill: Array, observed: Array) -> list[tuple[Array, float]]:
        """Describe a block by positive arrays, each with the usual slope of its logarithm."""
        from scipy.ndimage import uniform_filter

        def nearby(values: Array, radius: int, axes: list[int] = self.ordered) -> Array:
            means = uniform_filter(values.astype(np.float32), 2 * radius + 1, axes=tuple(axes))
            return np.maximum(means, 0)

        found = [(np.abs(fill - self.zero) + self.floor, 0.5 * (self.long_axis is None))]
        for axis in self.ordered:
            steps, length = np.abs(np.diff(fill, axis=axis)), fill.shape[axis]
            variation = np.zeros(fill.shape, np.float32)
            variation[along(axis, 1, length)] = steps
            variation[along(axis, 0, length - 1)] += steps
            slope = 0.2 / len(self.ordered)
            found += [(nearby(variation, r) + self.floor / 10, slope) for r in (_NEAR, _MIDDLE)]
        for radius in (_NEAR, _MIDDLE, _FAR) if self.ordered else ():
            found.append((nearby(observed, radius) + 0.03, -0.15))
        for axis in range(fill.ndim):
            if axis == self.long_axis:
                if axis in self.ordered:
                    found.append((_distance_to_data(observed, axis) + 1, 0.2))
            elif axis in self.ordered:
                found.append((nearby(observed, _FAR, [axis]) + 0.03, 0.0))
            else:
                share = observed.mean(axis, np.float32, keepdims=True)
                found.append((np.broadcast_to(share + 0.03, fill.shape), 0.0))
        return found

    def depth(self, observed: Array) -> Array:
        """Return each entry's distance from the data, along the nearest ordered axis."""
        distances = (_distance_to_data(observed, axis) for axis in self.ordered)
        return reduce(np.minimum, distances, np.full(observed.shape, _FURTHEST, np.float32))


@dataclass(frozen=True)
class ErrorModel:
    stored_as = "surroundings lows highs coefficients slice_effects column_effects reach"

    surroundings: Surroundings
    lows: Array
    highs: Array
    """Of the inputs at the held-out entries. Beyond them the model does not extrapolate."""
    coefficients: Array
    slice_effects: dict[int, Array]
    """By axis. Like the next, they are logarithms."""
    column_effects: Array
    reach: float | None = None
    """The depth of the deepest held-out entry. Beyond it, the variance grows with the depth."""

    @classmethod
    def fit(
        cls,
        surroundings: Surroundings,
        inputs: Array,
        slopes: Array,
        errors: Array,
        all_weights: Array,
        validation: Validation,
        shape: Shape,
    ) -> Self:
        """Fit the log-linear model, scaled so that most errors lie within two standard errors.

        `inputs` is held-out entries × the inputs' logarithms.
        """
        long_axis, cells, weights = surroundings.long_axis, validation.cells, np.sqrt(all_weights)
        weights /= weights.mean()
        volumes = 1 / validation.counts
        columns = np.broadcast_to(column_of(validation.index, shape, long_axis), len(errors))
        width = 1 if long_axis is None else math.prod(shape) // shape[long_axis]
        sizes = np.maximum(np.abs(errors), 1e-3 * surroundings.floor)
        counts = np.bincount(columns, (weights > 0) / volumes**0.75, width)
        masses = np.bincount(columns, weights, width) + 1e-30
        means = np.bincount(columns, weights * sizes, width) / masses
        overall = math.log(np.average(sizes, weights=weights))
        effects = overall + counts / (counts + _COLUMN_PRIOR) * (np.log(means + 1e-300) - overall)
        sizes = np.maximum(sizes / np.exp(effects[columns]), 1e-3)

        own = weights / volumes**0.25
        coefficients = _regress(inputs, sizes, own, slopes, _RIDGE * max(1.0, own.sum() / cells))
        ratios = sizes / np.exp(inputs @ coefficients[:-1] + coefficients[-1])
        axes = [n for n in range(len(shape)) if long_axis is None]
        spans = weights * validation.spans / volumes * min(1, cells / _FEWEST_CELLS) ** 2
        by_slice, ratios = _slice_effects(ratios, spans, validation.index, shape, axes)

        common = math.log(_quantile(ratios, all_weights))
        # With few gaps to learn from, the size of the error is itself unsure.
        doubt = _DOUBT / np.sqrt(np.clip(counts if width > 1 else cells, 6, cells + 6))
        effects += coefficients[-1] + common + np.log((1 + doubt) / 2)
        for column in np.flatnonzero(counts) if width > 1 else ():
            chosen, trust = columns == column, counts[column] / (counts[column] + _SLICE_PRIOR)
            level = math.log(_quantile(ratios[chosen], all_weights[chosen]))
            effects[column] += trust * (level - common)
        return cls(surroundings, inputs.min(0), inputs.max(0), coefficients[:-1], by_slice, effects)

    def scaled(self, factor: float) -> Self:
        """Return the model of errors that are so many times as large."""
        return replace(self, column_effects=self.column_effects + math.log(factor))

    def predict(self, fill: Array, observed: Array, box: Box, shape: Shape) -> Array:
        """Return the standard errors of a block that lies in this box."""
        columns = column_of(tuple(np.ogrid[box]), shape, self.surroundings.long_axis)
        logs = np.broadcast_to(self.column_effects[columns], fill.shape).copy()
        for axis, effects in self.slice_effects.items():
            logs += on_axis(effects[box[axis]], axis, fill.ndim)
        inputs = self.surroundings.inputs(fill, observed)
        terms = zip(inputs, self.lows, self.highs, self.coefficients, strict=True)
        for (each, _), low, high, slope in terms:
            logs += slope * np.clip(np.log(each), low, high)
        errors = np.exp(logs)
        if self.reach:  # as in kriging, it levels off at the variance of the data
            widened = errors * np.sqrt(self.surroundings.depth(observed) / self.reach)
            errors = np.maximum(errors, np.minimum(widened, 1))
        return errors


def _distance_to_data(observed: Array, axis: int) -> Array:
    """The harmonic mean of those to both sides, with which the error of interpolation grows."""
    index = on_axis(np.arange(observed.shape[axis], dtype=np.float32), axis, observed.ndim)
    sides = []
    for seen in (observed, np.flip(observed, axis)):
        last = np.maximum.accumulate(np.where(seen, index, -np.inf), axis)
        sides.append(np.clip(index - last, 0.5, _FURTHEST))
    return 2 / (1 / sides[0] + 1 / np.flip(sides[1], axis))


def _quantile(ratios: Array, weights: Array) -> float:
    return float(np.quantile(ratios, _COVERAGE, weights=weights + 1e-12, method="inverted_cdf"))


def _regress(inputs: Array, sizes: Array, weights: Array, prior: Array, trust: float) -> Array:
    """The coefficients of log(mean size), by Fisher scoring for an exponential distribution.

    They are drawn toward `prior` as if by `trust` more probes.
    """
    centre, spread = inputs.mean(axis=0), inputs.std(axis=0) + 1e-3
    design = np.column_stack([(inputs - centre) / spread, np.ones(len(sizes))])
    ridge = np.r_[np.full(len(centre), trust), 1e-9]
    expected = np.r_[prior * spread, 0]
    information = design.T @ (weights[:, None] * design) + np.diag(ridge)
    fitted = np.linalg.solve(information, design.T @ (weights * np.log(sizes)) + ridge * expected)
    for _ in range(_FIT_STEPS):
        surprise = np.minimum(sizes / np.exp(design @ fitted), 10) - 1
        gradient = design.T @ (weights * surprise) - ridge * (fitted - expected)
        fitted += 0.7 * np.linalg.solve(information, gradient)
    slopes = fitted[:-1] / spread
    return np.r_[slopes, fitted[-1] - slopes @ centre]


def _slice_effects(
    ratios: Array, weights: Array, index: Index, shape: Shape, axes: list[int]
) -> tuple[dict[int, Array], Array]:
    """Each slice's logarithmic factor; and each entry's ratio under factors found without it.

    `weights` is axes × entries: those of one gap within a slice count once between them.
    """
    effects, left = {}, ratios
    for axis in axes:
        at, own, clipped = index[axis], weights[axis], np.minimum(left, 10)
        totals = np.bincount(at, own * clipped, shape[axis]) + _SLICE_PRIOR
        counts = np.bincount(at, own, shape[axis]) + _SLICE_PRIOR
        effects[axis] = np.log(totals / counts)
        left = left * (counts[at] - own) / (totals[at] - own * clipped)
    return effects, left
