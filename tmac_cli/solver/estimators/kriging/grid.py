"""Kriging on a grid in which each aspect lies along one axis.

Each term of K is then a Kronecker product, so multiplying by K takes one small matrix along each
axis. With few observations o, the mean is K (Kₒₒ + nugget · I)⁻¹ z. With many, the gaps g are found
from the precision Q = (K + nugget · I)⁻¹ of the whole grid, by solving Q_gg x = −Q_go z.
"""

import math
from functools import reduce
from typing import Any

import numpy as np

from tmac_cli.core.sources import Array, Box
from tmac_cli.solver.estimators.kriging.covariance import Covariance

# With no more observations than this, the system is formed and solved directly.
_MOST_TO_FACTOR = 1200
_ACCURACY, _MOST_ITERATIONS = 1e-3, 150
# The observations pin down about this share of as many directions, which need no preconditioning.
_PINNED = 0.3


def krige_grid(model: Covariance, values: Array, known: Array, box: Box) -> Array:
    """Return the conditional mean in the gaps of a box, for a process whose mean is 0."""
    terms = [[np.ones((length, length)) for length in values.shape] for _ in model.sills]
    for number, aspect in enumerate(model.aspects):
        (axis,) = aspect.axes
        points = aspect.locate((np.r_[box[axis]],) * len(box))
        distances = aspect.distances(points, points)
        for term, matrices in enumerate(terms):
            matrices[axis] *= model.kernel(term, number, distances)
    for sill, matrices in zip(model.sills, terms, strict=True):
        matrices[0] *= sill
    solve = _directly if known.sum() <= _MOST_TO_FACTOR else _by_conjugate_gradients
    return solve(terms, model.nugget, values * known.astype(float), known)


def _times(matrices: list[Array], values: Array) -> Array:
    """Each matrix times the fibres along its axis."""
    for matrix in matrices:
        values = values.reshape(len(matrix), -1).T @ matrix.T
    return values.reshape([len(each) for each in matrices])


def _directly(terms: list[list[Array]], nugget: float, values: Array, known: Array) -> Array:
    index = np.nonzero(known)
    system = nugget * np.eye(len(index[0]))
    for matrices in terms:
        system += math.prod(each[at][:, at] for each, at in zip(matrices, index, strict=True))
    weights = np.zeros(values.shape)
    weights[index] = np.linalg.solve(system, values[index])
    return sum(_times(matrices, weights) for matrices in terms)  # type: ignore[return-value]


def _by_conjugate_gradients(
    terms: list[list[Array]], nugget: float, values: Array, known: Array
) -> Array:
    """Both terms are taken as diagonal in one basis for each axis, which is very nearly so."""
    from scipy.sparse.linalg import LinearOperator, cg

    sills = [math.prod(each[0, 0] for each in matrices) for matrices in terms]
    bases = []
    for own in zip(*terms, strict=True):
        blend = sum(sill * each / each[0, 0] for sill, each in zip(sills, own, strict=True))
        bases.append(np.linalg.eigh(blend)[1])
    variances: Any = nugget
    for matrices in terms:
        diagonals = ((b * (m @ b)).sum(axis=0) for m, b in zip(matrices, bases, strict=True))
        variances = variances + reduce(np.multiply.outer, diagonals)
    precisions, inverses, gaps = 1 / variances, [each.T for each in bases], ~known

    def filtered(gains: Array, grid: Array) -> Array:
        return _times(bases, gains * _times(inverses, grid))[gaps]

    def in_gaps(gains: Array) -> Any:
        def product(x: Array) -> Array:
            grid = np.zeros(values.shape)
            grid[gaps] = x
            return filtered(gains, grid)

        return LinearOperator((int(gaps.sum()),) * 2, product, dtype=float)

    rough = in_gaps(1 / (precisions + np.quantile(precisions, _PINNED * known.mean())))
    system = (in_gaps(precisions), -filtered(precisions, values))
    values[gaps] = cg(*system, rtol=_ACCURACY, maxiter=_MOST_ITERATIONS, M=rough)[0]
    return values
