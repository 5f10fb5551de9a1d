"""The global fit for new slices: the soft-rank filters of the old data, held fixed.

Each new slice z minimises zᵀ(Σ Wₙ)z over its gaps. For the axis along which the slices come, W
works on the whole slice, and knows the patterns of which the old slices were made.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.solver.auto.soft.settings import SOFT
from tmac_cli.solver.fitting.model import unfold

_MOST_PATTERNS, _MOST_ITERATIONS = 256, 300
# As a share of the held-out error. Lower trusts the weak patterns of the old data more.
_RIDGE = 0.3


@dataclass(frozen=True)
class Subspace:
    """W = I − U diag(explained) Uᵀ."""

    basis: Array
    explained: Array

    @classmethod
    def of(cls, matrix: Array, ridge: float) -> Self:
        """Of a matrix's columns."""
        is_wide = len(matrix) <= matrix.shape[1]
        values, vectors = np.linalg.eigh(matrix @ matrix.T if is_wide else matrix.T @ matrix)
        least = max(ridge * max(matrix.shape) / 100, 1e-12 * values[-1])
        kept = np.flatnonzero(values > least)[-_MOST_PATTERNS:]
        basis = vectors[:, kept] if is_wide else matrix @ vectors[:, kept] / np.sqrt(values[kept])
        return cls(basis, 1 - (1 + values[kept] / max(matrix.shape) / ridge) ** -SOFT.sharpness)

    def unexplained(self, values: Array, axis: int) -> Array:
        fibres = np.moveaxis(values, axis, -1)
        flat = fibres.reshape(-1, fibres.shape[-1])
        explained = (flat @ self.basis * self.explained) @ self.basis.T
        return values - np.moveaxis(explained.reshape(fibres.shape), -1, axis)


@dataclass(frozen=True)
class Subspaces:
    """Tensors have the axis of the slices first."""

    of_slices: Subspace
    of_modes: dict[int, Subspace]

    @classmethod
    def of(cls, filled: Array, error: float) -> Self:
        """`error` is the held-out mean square."""
        ridge = _RIDGE * max(error, 1e-7)
        modes = [n for n in range(1, filled.ndim) if filled.shape[n] > 1]
        of_modes = {n: Subspace.of(unfold(filled, n), ridge) for n in modes if len(modes) > 1}
        return cls(Subspace.of(unfold(filled, 0).T, ridge), of_modes)

    def fill(self, values: Array, known: Array, accuracy: float) -> Array:
        """By conjugate gradients, for each slice on its own."""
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
        enough = accuracy**2 * size
        for _ in range(_MOST_ITERATIONS):
            if not (is_open := size > enough).any():
                break
            pushed = apply(direction)
            step = is_open * size / np.maximum(dots(direction, pushed), 1e-300)
            result, residual = result + step * direction, residual - step * pushed
            last, size = size, dots(residual, residual)
            direction = residual + size / np.maximum(last, 1e-300) * direction
        return result.reshape(values.shape)
