"""The covariance between entries, and its fit by maximum likelihood.

    K = nugget · I + Σ sillₜ · Π kₜ,ₐ          over two terms t, and the aspects a
    kₜ,ₐ = constant + near · Matérnₜ(distance / range) + same · [the two share a slice]

An aspect is one way in which entries can be apart: along an axis, across a map, or in height. Its
three shares add up to 1, so the likelihood finds out whether an axis is ordered or only grouped.
The first term is smooth (Matérn 5/2), and the second rough (Matérn 1/2).
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from tmac_cli.core.places import on_sphere
from tmac_cli.core.sources import Array, Index, distinct
from tmac_cli.engines.blas import scipy_on_one_thread
from tmac_cli.engines.pool import add_all
from tmac_cli.solver.prepare.survey import Sample


@dataclass(frozen=True)
class FitSettings:
    samples: int = 12
    """Neighbourhoods whose likelihoods are multiplied. Time grows in proportion."""
    size: int = 150
    """The entries of each. More see longer ranges; time grows as their square, or faster."""
    steps: int = 25
    """Of L-BFGS. Fewer stay nearer the first guess."""
    prior: float = 0.04
    """The precision with which the parameters are drawn toward that guess."""


LIKELIHOOD = FitSettings()
# Between slices of which one has no place, and along an axis that has no order.
_FAR = 1e30
# In ranges. The correlation is lost in rounding by then, and numbers near underflow are slow.
_UNRELATED = 60


@dataclass(frozen=True)
class Aspect:
    """One way in which entries can be apart."""

    stored_as = "axes points is_on_sphere is_ordered"

    axes: list[int]
    """One axis, or the two of a map."""
    points: dict[int, Array]
    """By axis: its slices × their coordinates. An axis that is left out goes by its index."""
    is_on_sphere: bool = False
    """Whether the two axes are a latitude and a longitude."""
    is_ordered: bool = True

    def locate(self, index: Index) -> Array:
        """Return some entries × their coordinates."""
        own = [
            self.points[n][index[n]] if n in self.points else index[n][:, None] for n in self.axes
        ]
        return on_sphere(own[0][:, 0], own[1][:, 0]) if self.is_on_sphere else np.hstack(own) * 1.0

    def distances(self, left: Array, right: Array) -> Array:
        """Return the distance between each two points."""
        from scipy.spatial.distance import cdist

        found = cdist(left, right)
        return np.fmin(found, _FAR) if self.is_ordered else np.full(found.shape, _FAR)

    def slices(self, index: Index) -> "Slices":
        """Return the slices in which some entries lie."""
        first, which = distinct(tuple(index[n] for n in self.axes))
        is_shared = len(first) < len(which)
        points = self.locate(tuple(at[first] for at in index) if is_shared else index)
        return Slices(self.distances(points, points), which if is_shared else None)


@dataclass(frozen=True)
class Slices:
    """A kernel is computed once for each pair of slices, however many entries share them."""

    distances: Array
    which: Array | None
    """Each entry's slice, unless every entry has its own."""

    def by_entries(self, matrix: Array) -> Array:
        """Return the value for each pair of entries, from that for each pair of slices."""
        return matrix if self.which is None else matrix.take(self.which, 1).take(self.which, 0)

    def by_slices(self, matrix: Array) -> Array:
        """Return the sum for each pair of slices, of the values for its pairs of entries."""
        if self.which is None:
            return matrix
        members = np.eye(len(self.distances))[self.which]
        return members.T @ matrix @ members


@dataclass(frozen=True)
class Covariance:
    stored_as = "aspects nugget sills shares ranges"

    aspects: list[Aspect]
    nugget: float
    sills: Array
    shares: Array
    """Terms × aspects × (constant, near, same)."""
    ranges: Array
    """Terms × aspects."""

    def kernel(self, term: int, aspect: int, distances: Array, is_square: bool = True) -> Array:
        """Return kₜ,ₐ. In a square matrix, the diagonal pairs each slice with itself."""
        return self._kernel(term, aspect, distances, is_square)[0]

    def _kernel(
        self, term: int, aspect: int, distances: Array, is_square: bool = True
    ) -> tuple[Array, Array]:
        """kₜ,ₐ, and the slope of its Matérn correlation by the logarithm of the range."""
        constant, near, same = self.shares[term, aspect]
        scaled = np.minimum(distances / self.ranges[term, aspect], _UNRELATED)
        decay = np.exp(-scaled)
        if term:
            correlation, stretch = decay, scaled * decay
        else:
            linear, square = (1 + scaled) * decay, scaled * scaled / 3
            correlation, stretch = linear + square * decay, linear * square
        found = constant + near * correlation
        if is_square:
            np.fill_diagonal(found, constant + near + same)
        return found, stretch

    @classmethod
    def fit(cls, aspects: list[Aspect], samples: list[Sample]) -> Self:
        """Maximise the product of the samples' likelihoods."""
        from scipy.optimize import minimize

        parts = [(each.values, [a.slices(each.index) for a in aspects]) for each in samples]
        guess = np.zeros((2, len(aspects), 3))
        for number in range(len(aspects)):
            step = _typical_step([own[number].distances for _, own in parts])
            guess[:, number] = [(-1, -3, math.log(2 * step)), (0, -1.5, math.log(8 * step))]
        variance = np.mean(np.concatenate([values for values, _ in parts]) ** 2) + 1e-12
        first = np.r_[np.log(variance * np.array([0.02, 0.5, 0.5])), guess.ravel()]

        def loss(parameters: Array) -> tuple[float, Array]:
            model, stray = cls._of(aspects, parameters), parameters - first
            value, slope = add_all(model._surprise(*each) for each in parts)
            return value + LIKELIHOOD.prior * stray @ stray / 2, slope + LIKELIHOOD.prior * stray

        bounds = np.c_[first - 10, first + 7]
        limits = {"maxiter": LIKELIHOOD.steps, "ftol": 1e-4}
        with scipy_on_one_thread():
            best = minimize(loss, first, jac=True, method="L-BFGS-B", bounds=bounds, options=limits)  # type: ignore[call-overload]
        return cls._of(aspects, best.x)

    @classmethod
    def _of(cls, aspects: list[Aspect], parameters: Array) -> Self:
        """From logarithms: of the nugget, the sills, and each kernel's two odds and its range."""
        values = np.exp(parameters)
        constant, same, ranges = np.moveaxis(values[3:].reshape(2, -1, 3), -1, 0)
        shares = np.stack([constant, np.ones_like(same), same], axis=-1)
        shares /= shares.sum(axis=-1, keepdims=True)
        # Rounding needs a floor under the nugget.
        return cls(
            aspects, float(values[0] + 1e-8 * values[1:3].sum()), values[1:3], shares, ranges
        )

    def _surprise(self, values: Array, slices: list[Slices]) -> tuple[float, Array]:
        """−log likelihood = yᵀK⁻¹y/2 + log|K|/2, and its slope tr((K⁻¹ − K⁻¹yyᵀK⁻¹) ∂K)/2."""
        from scipy.linalg.lapack import dpotrf, dtrtri

        kernels = [[self._kernel(t, a, s.distances) for a, s in enumerate(slices)] for t in (0, 1)]
        terms = [
            math.prod((s.by_entries(k) for s, (k, _) in zip(slices, own, strict=True)), start=sill)
            for sill, own in zip(self.sills, kernels, strict=True)
        ]
        total = terms[0] + terms[1]
        total.flat[:: len(values) + 1] += self.nugget
        root = dpotrf(total.T, lower=True, overwrite_a=True)[0]
        whitening = dtrtri(root, lower=True)[0]
        push = whitening.T @ whitening
        pull = push @ values
        push -= np.outer(pull, pull)
        by_term = [np.vdot(push, each) for each in terms]
        slopes = [self.nugget * push.trace(), *by_term]
        for term, whole in enumerate(by_term):
            pushed = push * terms[term]
            for aspect, (kernel, stretch) in enumerate(kernels[term]):
                constant, near, same = self.shares[term, aspect]
                by_pair = slices[aspect].by_slices(pushed) / kernel
                slopes += [constant * (by_pair.sum() - whole), same * (by_pair.trace() - whole)]
                slopes.append(near * np.vdot(by_pair, stretch))
        return values @ pull / 2 + np.log(root.diagonal()).sum(), np.array(slopes) / 2


def _typical_step(distances: list[Array]) -> float:
    """The median distance from a slice to the nearest other one."""
    nearest = np.concatenate([np.where(each > 0, each, _FAR).min(axis=1) for each in distances])
    return float(np.median(nearest[nearest < _FAR])) if (nearest < _FAR).any() else 1.0
