"""Kriging at points, from neighbours at several scales (after Vecchia, 1988).

The gaps are taken in tiles. Each tile is kriged from the nearest of all the observations,
of a quarter of them, of a sixteenth, and so on. So it sees across a wide gap, at a fixed cost.
"""

import math
from typing import Any

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.solver.estimators.kriging.covariance import Covariance

_TILE = 48
_NEAREST, _AT_EACH_SCALE, _SCALES = 8, 32, 5


def krige_points(
    model: Covariance, points: Array, values: Array, gaps: Array, is_wanted: Array
) -> Array:
    """Return the conditional mean at the wanted ones of some `gaps`, under a model of one aspect.

    The mean of the process is unknown, as in ordinary kriging. The tiles are cut from all the gaps,
    so that a fill does not depend on which others are wanted.
    """
    from scipy.spatial import KDTree

    (aspect,) = model.aspects
    halvings = max(0, math.ceil(math.log2(len(gaps) / _TILE)))
    tiles = np.array_split(KDTree(gaps).indices, 2**halvings)
    tiles = [tile for tile in tiles if is_wanted[tile].any()]
    tree: Any = KDTree(points)
    centres = np.array([gaps[tile].mean(axis=0) for tile in tiles])
    pool = np.random.default_rng(0).permutation(len(points))
    further: list[Array] = []
    while len(pool) and len(further) < _SCALES:
        ranks = range(1, min(_AT_EACH_SCALE, len(pool)) + 1)
        further.append(pool[KDTree(points[pool]).query(centres, ranks)[1]])
        pool = pool[: len(pool) // 4]

    def covariance(left: Array, right: Array) -> Array:
        distances = aspect.distances(left, right)
        kernels = (model.kernel(term, 0, distances, left is right) for term in (0, 1))
        return sum(sill * (1 + each) for sill, each in zip(model.sills, kernels, strict=True))  # type: ignore[return-value]

    found = np.empty(len(gaps))
    for tile, others in zip(tiles, np.hstack(further), strict=True):
        used = np.union1d(tree.query(gaps[tile], min(_NEAREST, len(points)))[1], others)
        near, mean = points[used], values[used].mean()
        system = covariance(near, near) + model.nugget * np.eye(len(used))
        weights = np.linalg.solve(system, values[used] - mean)
        found[tile] = mean + covariance(gaps[tile], near) @ weights
    return found[is_wanted]
