"""Each mode's filter Wₙ, which picks out what its model does not explain."""

from dataclasses import dataclass

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.engines.layout import Unfolding
from tmac_cli.solver.auto.soft.settings import SOFT
from tmac_cli.solver.auto.soft.smoothing import OFFSETS, add_penalty, add_penalty_matrix, stencil
from tmac_cli.solver.auto.soft.spectrum import Spectrum
from tmac_cli.solver.base.products import adjoint, multiply


@dataclass(frozen=True)
class Response:
    """The share of each eigenvector of Gₙ that Wₙ lets through, and of all other directions."""

    spectrum: Spectrum
    passed: Array
    rest: float

    @classmethod
    def soft(cls, spectrum: Spectrum, ridge: float, r_max: int, full_rank: int) -> "Response":
        """Return the response (I + G/λ)^-p. Nothing past `r_max` counts as explained."""
        passed = (1 + spectrum.values[:r_max] / ridge) ** -SOFT.sharpness
        rest = (1 + spectrum.tail / ridge) ** -SOFT.sharpness if r_max >= full_rank else 1.0
        return cls(spectrum, passed, float(rest))

    @classmethod
    def hard(cls, spectrum: Spectrum, rank: int) -> "Response":
        """Return the paper's I − UUᴴ."""
        return cls(spectrum, np.zeros(min(rank, len(spectrum.values))), 1.0)

    @property
    def basis(self) -> Array:
        """Return the eigenvectors of Gₙ that have a share of their own."""
        return self.spectrum.vectors[:, : len(self.passed)]

    def mean(self, full_rank: int) -> float:
        """Return the mean eigenvalue of the filter."""
        return float(self.passed.sum() + self.rest * (full_rank - len(self.passed))) / full_rank

    def offset_terms(self) -> tuple[complex, float]:
        """Return 1ᴴWm and 1ᴴW1 over Iₙ, for slice means m. Their ratio is the best constant."""
        means = self.spectrum.slice_means
        ones_and_means = np.column_stack([np.ones_like(means), means]).astype(self.basis.dtype)
        both = adjoint(self.basis) @ ones_and_means
        explained = (both[:, 0].conj() * (self.rest - self.passed)) @ both / len(means)
        return (self.rest * means.mean() - explained[1]).item(), self.rest - explained[0].real


@dataclass(frozen=True)
class Filter:
    """A multiple of Wₙ: `matrix` alone, or `scale` · (I + `matrix` · `right`) + the penalty."""

    matrix: Array
    right: Array | None = None
    scale: float = 1.0
    penalty: float = 0.0

    @classmethod
    def make(
        cls, response: Response, penalty: float, factor: float, unfolding: Unfolding
    ) -> "Filter":
        """Build `factor` · (Wₙ + `penalty` · D₂ᵀD₂/16), in the form that is cheaper to apply."""
        basis = response.basis
        if basis.shape[1] == unfolding.size:
            # Without the subtraction, small weights keep their precision.
            matrix = (basis * (factor * response.passed).astype(basis.dtype)) @ adjoint(basis)
        else:
            left = basis * (response.passed / response.rest - 1).astype(basis.dtype)
            if unfolding.size > 2 * basis.shape[1] + 64:
                return cls(left, adjoint(basis), factor * response.rest, factor * penalty)
            matrix = left @ adjoint(basis)
            matrix[np.diag_indices(unfolding.size)] += 1
            matrix *= factor * response.rest
        if penalty:
            add_penalty_matrix(matrix, factor * penalty)
        return cls(matrix)

    def diagonal(self) -> Array:
        """Return the diagonal of Wₙ."""
        if self.right is None:
            return self.matrix.diagonal().real
        own = 1 + np.einsum("ir,ri->i", self.matrix, self.right).real
        return self.scale * own + self.penalty * stencil(len(own))[:, len(OFFSETS) // 2]

    def apply(self, view: Array) -> Array:
        """Return the filter times each fibre of a view, in this thread's workspace."""
        if self.right is None:
            return multiply(self.matrix, view, "product")
        out = multiply(self.matrix, multiply(self.right, view, "right"), "product")
        out += view
        out *= self.scale
        if self.penalty:
            add_penalty(view, self.penalty, out)
        return out
