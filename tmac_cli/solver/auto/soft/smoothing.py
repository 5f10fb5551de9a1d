"""Smoothness along ordered modes: the penalty D₂ᵀD₂/16."""

from functools import lru_cache

import numpy as np

from tmac_cli.core.sources import Array

OFFSETS = (-2, -1, 0, 1, 2)
_SECOND_DIFFERENCE = (1.0, -2.0, 1.0)
_NORM = 16


@lru_cache(maxsize=32)
def stencil(size: int) -> Array:
    """Return the five diagonals of D₂ᵀD₂/16: row i holds its entries in columns i + `OFFSETS`."""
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
    """Return D₂ᵀD₂/16 times the fibres of a view, at a few (before, index, after) places only."""
    before, index, after = where
    neighbours: Array = np.clip(index[:, None] + np.array(OFFSETS), 0, view.shape[1] - 1)
    values = view[before[:, None], neighbours, after[:, None]]
    return np.einsum("pk,pk->p", stencil(view.shape[1])[index], values)
