"""The global fit for new slices: the soft-rank filters of the old data, held fixed.

Each new slice z minimises zᵀ(Σ Wₙ)z over its gaps. For the axis along which the slices come, W
works on the whole slice, and knows the patterns of which the old slices were made.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from tmac_cli.core.schema import Groups
from tmac_cli.core.sources import Array
from tmac_cli.solver.auto.soft.settings import SOFT
from tmac_cli.solver.estimators.estimator import Estimator
from tmac_cli.solver.fitting.model import unfold

_MOST_PATTERNS, _MOST_ITERATIONS = 256, 300
# As a share of the held-out error. Lower trusts the weak patterns of the old data more.
_RIDGE = 0.3


@dataclass(frozen=True)
class Subspace:
    """W = I − U diag(explained) Uᵀ."""

    stored_as = "basis explained"

    basis: Array
    explained: Array

    @classmethod
    def of(cls, matrix: Array, ridge: float) -> Self:
        """Find the subspace of a matrix's columns."""
        is_wide = len(matrix) <= matrix.shape[1]
        values, vectors = np.linalg.eigh(matrix @ matrix.T if is_wide else matrix.T @ matrix)
        least = max(ridge * max(matrix.shape) / 100, 1e-12 * values[-1])
        kept = np.flatnonzero(values > least)[-_MOST_PATTERNS:]
        basis = vectors[:, kept] if is_wide else matrix @ vectors[:, kept] / np.sqrt(values[kept])
        return cls(basis, 1 - (1 + values[kept] / max(matrix.shape) / ridge) ** -SOFT.sharpness)

    def unexplained(self, values: Array, axis: int) -> Array:
        """Return each fibre along an axis, less the part that the subspace explains."""
        fibres = np.moveaxis(values, axis, -1)
        flat = fibres.reshape(-1, fibres.shape[-1])
        explained = (flat @ self.basis * self.explained) @ self.basis.T
        return values - np.moveaxis(explained.reshape(fibres.shape), -1, axis)


@dataclass(frozen=True)
class Start(ABC):
    """What stands for the global fit in a saved model."""

    name: ClassVar[str]

    @abstractmethod
    def fill(self, values: Array, groups: Groups | None, seed: int) -> Array:
        """Return new data with its gaps, which are NaN, filled."""

    @property
    def estimators(self) -> list[Estimator]:
        """Return the estimators that it holds."""
        return []


@dataclass(frozen=True)
class Subspaces(Start):
    name = "subspaces"
    stored_as = "axis accuracy of_slices of_modes"

    axis: int
    """Along which the new slices come. It is moved to the front."""
    accuracy: float
    of_slices: Subspace
    of_modes: dict[int, Subspace]

    @classmethod
    def of(cls, filled: Array, axis: int, is_table: bool, error: float) -> Self:
        """Learn from a filled tensor. `error` is the held-out mean square of its fills."""
        filled = np.moveaxis(filled, axis, 0).astype(float)
        ridge = _RIDGE * max(error, 1e-7)
        modes = [n for n in range(1, filled.ndim) if filled.shape[n] > 1]
        of_modes = {n: Subspace.of(unfold(filled, n), ridge) for n in modes if len(modes) > 1}
        return cls(axis, accuracy_for(is_table), Subspace.of(unfold(filled, 0).T, ridge), of_modes)

    def fill(self, values: Array, groups: Groups | None, seed: int) -> Array:
        """Solve each slice on its own, by conjugate gradients."""
        values = np.moveaxis(values, self.axis, 0)
        known = ~np.isnan(values)
        free = ~known.reshape(len(known), -1)

        def apply(rows: Array) -> Array:
            total = self.of_slices.unexplained(rows, 1)
            for mode, each in self.of_modes.items():
                total += each.unexplained(rows.reshape(values.shape), mode).reshape(rows.shape)
            return total * free

        def dots(left: Array, right: Array) -> Array:
            return np.einsum("ij,ij->i", left, right)[:, None]

        result = np.where(known, values, 0).reshape(free.shape)
        direction = residual = -apply(result)
        size = dots(residual, residual)
        enough = self.accuracy**2 * size
        for _ in range(_MOST_ITERATIONS):
            if not (is_open := size > enough).any():
                break
            pushed = apply(direction)
            step = is_open * size / np.maximum(dots(direction, pushed), 1e-300)
            result, residual = result + step * direction, residual - step * pushed
            last, size = size, dots(residual, residual)
            direction = residual + size / np.maximum(last, 1e-300) * direction
        return np.moveaxis(result.reshape(values.shape), 0, self.axis)


def accuracy_for(is_table: bool) -> float:
    """Return the share of the residual that may be left. Rows are cheap to solve exactly."""
    return 1e-7 if is_table else 1e-3
