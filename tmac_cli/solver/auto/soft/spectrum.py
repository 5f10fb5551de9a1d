"""The eigenvalues and eigenvectors of each mode's covariance Gₙ = Z₍ₙ₎Z₍ₙ₎ᴴ / columns.

A short mode's Gₙ is formed whole. A long mode's is only ever multiplied by a few columns, the
sketch, which is the paper's step Z₍ₙ₎Yₙᴴ; the rest of its spectrum is taken to be flat.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.engines.base import ITERATE, Engine, Slab
from tmac_cli.engines.layout import Unfolding
from tmac_cli.engines.pool import add
from tmac_cli.solver.auto.soft.settings import SOFT
from tmac_cli.solver.base.products import (
    adjoint,
    correlate,
    multiply,
    orthonormal,
    random_columns,
    widened,
)


@dataclass(frozen=True)
class Spectrum:
    values: Array
    """Descending, in double precision."""
    vectors: Array
    """Iₙ × len(values)."""
    tail: float
    """The mean of the eigenvalues beyond `values`, or the last of them if there are no more."""
    slice_means: Array


@dataclass
class SpectrumSums:
    """What `decompose` needs, added up over pieces of Z. U is the sketch, if there is one."""

    slice_sums: Array
    gram: Array
    """ZZᴴ, or UᴴZZᴴU."""
    left: Array | None = None
    """ZZᴴU."""
    energy: float = 0.0


def measure(view: Array, sketch: Array | None) -> SpectrumSums:
    """Return one piece's share of the sums that give Gₙ = Z₍ₙ₎Z₍ₙ₎ᴴ."""
    slice_sums = correlate(view, np.ones((len(view), 1, view.shape[2]), view.dtype))
    if sketch is None:
        return SpectrumSums(slice_sums, correlate(view, view))
    right = multiply(adjoint(sketch), view, "right")
    return SpectrumSums(slice_sums, correlate(right, right), correlate(view, right), _energy(view))


def measure_cut_mode(engine: Engine, sketch: Array | None) -> SpectrumSums:
    """Return the sums of `measure`, over all of Z."""
    if sketch is None or engine.layout.rows <= engine.layout.columns:
        return engine.map_strips(_measure_strip, sketch)
    # Every strip would yield a matrix as tall as the sketch. A slab yields its own rows only.
    right = engine.map_slabs(_project_rows, sketch)
    lefts, sums, energy = engine.map_slabs(_measure_rows, adjoint(right))
    return SpectrumSums(np.concatenate(sums), right @ adjoint(right), np.concatenate(lefts), energy)


def measure_slab(slab: Slab, sketches: dict[int, Array | None]) -> dict[int, SpectrumSums]:
    """Add up the sums of `measure` over one slab, for each mode but the cut one."""
    sums: dict[int, SpectrumSums] = {}
    for rows in slab.tile_rows():
        for mode, sketch in sketches.items():
            view = slab.layout.unfoldings[mode].view(slab.plane(ITERATE)[rows])
            add(sums, {mode: measure(view, sketch)})
    return sums


def decompose(sums: SpectrumSums, unfolding: Unfolding) -> Spectrum:
    """Return Gₙ's eigenvalues and eigenvectors: exactly, or from a sketch by Nyström's method."""
    dtype, full = sums.gram.dtype, unfolding.full_rank
    values, vectors = _descending_eigh(sums.gram)
    floor = np.finfo(dtype).eps * max(values[0], np.finfo(dtype).eps)
    if sums.left is not None:
        # Nyström: G ≈ FFᴴ, with F = GU (UᴴGU)^-½ for the sketch U.
        kept = max(1, int(np.count_nonzero(values > floor)))
        whitening = vectors[:, :kept] / np.sqrt(np.maximum(values[:kept], floor))
        factor = sums.left @ whitening.astype(dtype)
        values, vectors = _descending_eigh(adjoint(factor) @ factor)
        values = np.maximum(values, floor)
        vectors = factor @ (vectors / np.sqrt(values)).astype(dtype)
        rest = sums.energy - values.sum()
        tail = min(rest / (full - kept), values[-1]) if kept < full else values[-1]
    else:
        values, vectors = np.maximum(values[:full], floor), vectors[:, :full].astype(dtype)
        tail = values[-1]
    means = widened(sums.slice_sums[:, 0]) / unfolding.others
    return Spectrum(values / unfolding.others, vectors, max(tail, floor) / unfolding.others, means)


def next_sketch(
    spectrum: Spectrum | None,
    unfolding: Unfolding,
    ridge: float,
    r_max: int,
    dtype: np.dtype[Any],
    seed: tuple[int, ...],
) -> Array | None:
    """Return the orthonormal columns with which to measure Gₙ next; None to form it whole."""
    width = SOFT.first_width
    if spectrum is not None:
        width = max(width, len(spectrum.values))
        if spectrum.values[-1] > SOFT.noise_margin * spectrum.tail + ridge:
            width += SOFT.first_width
    width = min(width, r_max + 1, unfolding.full_rank)
    is_small = unfolding.size <= SOFT.short_mode and unfolding.size <= 16 * unfolding.others
    # Past a third of the size, whole is the cheaper way, unless Gₙ would rival Z in memory.
    if is_small or (3 * width > unfolding.size and 2 * unfolding.size <= unfolding.others):
        return None
    known = spectrum.vectors[:, :width] if spectrum else np.empty((unfolding.size, 0), dtype)
    if known.shape[1] == width:
        return known
    fresh = random_columns(unfolding.size, width - known.shape[1], dtype, *seed)
    return orthonormal(np.hstack([known, fresh]))


def _measure_strip(strip: Array, _: int, sketch: Array | None) -> tuple[None, SpectrumSums]:
    return None, measure(strip[None], sketch)


def _project_rows(slab: Slab, sketch: Array) -> Array:
    return adjoint(sketch[slab.start : slab.stop]) @ slab.plane(ITERATE)


def _measure_rows(slab: Slab, right_adjoint: Array) -> tuple[list[Array], list[Array], float]:
    rows = slab.plane(ITERATE)
    return [rows @ right_adjoint], [rows.sum(axis=1, keepdims=True)], _energy(rows[None])


def _energy(view: Array) -> float:
    parts = (view.real, view.imag) if np.iscomplexobj(view) else (view,)
    return sum(np.einsum("bia,bia->i", part, part).sum(dtype=float) for part in parts)


def _descending_eigh(gram: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(widened(gram))
    return values[::-1], vectors[:, ::-1]
