"""Smoothness along ordered modes: the penalty D₂ᵀD₂/16, and the test for order."""

from functools import lru_cache

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.engines.base import ITERATE, Engine, Slab
from tmac_cli.engines.pool import add
from tmac_cli.solver.auto import constants
from tmac_cli.solver.products import squared_norm

OFFSETS = (-2, -1, 0, 1, 2)
_SECOND_DIFFERENCE = (1.0, -2.0, 1.0)
_NORM = 16
_FEWEST_PAIRS = 10


@lru_cache(maxsize=32)
def stencil(size: int) -> Array:
    """The five diagonals of D₂ᵀD₂/16: row i holds its entries in columns i + `OFFSETS`."""
    bands = np.zeros((size, len(OFFSETS)))
    for row, first in enumerate(_SECOND_DIFFERENCE):
        for column, second in enumerate(_SECOND_DIFFERENCE):
            bands[row : max(size - 2, 0) + row, 2 + column - row] += first * second / _NORM
    return bands


def add_penalty_matrix(matrix: Array, weight: float) -> None:
    """Add `weight` · D₂ᵀD₂/16 to a square matrix."""
    size = len(matrix)
    for band, offset in zip(stencil(size).T, OFFSETS, strict=True):
        rows = np.arange(max(0, -offset), min(size, size - offset))
        matrix[rows, rows + offset] += weight * band[rows]


def add_penalty(view: Array, weight: float, out: Array) -> None:
    """Add `weight` · D₂ᵀD₂/16 times each fibre of a (before, size, after) view to `out`."""
    bend = np.diff(view, 2, axis=1)
    bend *= weight / _NORM
    out[:, :-2] += bend
    out[:, 2:] += bend
    bend *= 2
    out[:, 1:-1] -= bend


def penalty_at(view: Array, where: tuple[Array, ...]) -> Array:
    """D₂ᵀD₂/16 times the fibres of a view, at a few (before, index, after) places only."""
    before, index, after = where
    neighbours: Array = np.clip(index[:, None] + np.array(OFFSETS), 0, view.shape[1] - 1)
    values = view[before[:, None], neighbours, after[:, None]]
    return np.einsum("pk,pk->p", stencil(view.shape[1])[index], values)


def measure_roughness(engine: Engine) -> dict[int, tuple[float, float]]:
    """For each mode that can be judged, from the freshly loaded Z: ρ, and an error.

    ρ is the mean squared difference of observed neighbours over that of any two observed entries
    of one fibre. The error is the mean squared one of the midpoint of an entry's two neighbours.
    """
    layout = engine.layout
    modes = [n for n, length in enumerate(layout.shape) if length >= constants.SHORTEST_ORDERED]
    sums = engine.map_slabs(_roughness_of_slab, [n for n in modes if n != layout.cut])
    if layout.cut in modes:
        sums[layout.cut] = engine.map_panels(_roughness_of_panel)
    found = {}
    for mode, (totals, counts) in sorted(sums.items()):
        near, next_nearest, anywhere = totals / np.maximum(counts, 1)
        if counts[0] >= _FEWEST_PAIRS and anywhere > 0:
            found[mode] = (float(near / anywhere), float(max(near - next_nearest / 4, 0)))
        elif counts[1] >= _FEWEST_PAIRS and anywhere > 0:  # every other slice is missing
            found[mode] = (float(next_nearest / anywhere), float(next_nearest / 4))
    return found


def _differences(view: Array) -> tuple[Array, Array]:
    """Sums of squared differences at lag 1, at lag 2 and over all pairs, and their counts."""
    observed = view != 0  # the gaps start at exactly 0
    totals, counts = [], []
    for lag in (1, 2):
        both = observed[:, lag:] & observed[:, :-lag]
        difference = view[:, lag:] - view[:, :-lag]
        difference *= both
        totals.append(squared_norm(difference))
        counts.append(int(np.count_nonzero(both)))
    count = np.einsum("bia->ba", observed.astype(np.float32)).astype(float)
    squares = np.einsum("bia,bia->ba", view, view.conj()).real
    totals.append(float((count * squares).sum()) - squared_norm(np.einsum("bia->ba", view)))
    counts.append(int((count * (count - 1)).sum()) // 2)
    return np.array(totals), np.array(counts)


def _roughness_of_panel(panel: Array, _: int) -> tuple[None, tuple[Array, Array]]:
    return None, _differences(panel[None])


def _roughness_of_slab(slab: Slab, modes: list[int]) -> dict[int, tuple[Array, Array]]:
    sums: dict[int, tuple[Array, Array]] = {}
    for rows in slab.tile_rows():
        tile = slab.plane(ITERATE)[rows]
        add(sums, {n: _differences(slab.layout.unfoldings[n].view(tile)) for n in modes})
    return sums
