"""The eigenvalues and eigenvectors of each mode's covariance Gₙ = Z₍ₙ₎Z₍ₙ₎ᴴ / columns.

A short mode's Gₙ is formed whole. A long mode's is only ever multiplied by a few columns, the
probe, which is the paper's step Z₍ₙ₎Yₙᴴ; the rest of its spectrum is taken to be flat.
"""

from typing import Any, NamedTuple

import numpy as np

from tmac_cli.engines.base import ITERATE, Engine, Slab
from tmac_cli.engines.layout import Unfolding
from tmac_cli.engines.pool import add
from tmac_cli.solver.products import (
    adjoint,
    correlate,
    multiply,
    orthonormal,
    random_columns,
    widened,
)
from tmac_cli.sources import Array

SHORT_MODE = 256
FIRST_WIDTH = 16
# A probe widens while its weakest direction stands this far above the flat rest and the ridge.
_STANDS_OUT = 3.0
_GROWTH = 1.5


class Spectrum(NamedTuple):
    values: Array
    """Descending, in double precision."""
    vectors: Array
    """Iₙ × len(values)."""
    tail: float
    """The mean of the eigenvalues beyond `values`, or the last of them if there are no more."""
    slice_means: Array


def measure(view: Array, probe: Array | None) -> dict[str, Any]:
    """One piece's share of the sums from which `decompose` finds the spectrum."""
    ones = np.ones((len(view), 1, view.shape[2]), view.dtype)
    sums = {"slice sums": correlate(view, ones)}
    if probe is None:
        return sums | {"gram": correlate(view, view)}
    right = multiply(adjoint(probe), view, "right")
    return sums | {
        "gram": correlate(right, right),
        "left": correlate(view, right),
        "energy": _energy(view),
    }


def measure_cut_mode(engine: Engine, probe: Array | None) -> dict[str, Any]:
    """The sums of `measure`, over all of Z."""
    if probe is None or engine.layout.rows <= engine.layout.columns:
        return engine.map_panels(_measure_panel, probe)
    # Every panel would yield a matrix as tall as the probe. A slab yields its own rows only.
    right = engine.map_slabs(_project_rows, probe)
    lefts, slice_sums, energy = engine.map_slabs(_measure_rows, adjoint(right))
    return {
        "slice sums": np.concatenate(slice_sums),
        "gram": right @ adjoint(right),
        "left": np.concatenate(lefts),
        "energy": energy,
    }


def measure_slab(slab: Slab, probes: dict[int, Array | None]) -> dict[int, dict[str, Any]]:
    sums: dict[int, dict[str, Any]] = {}
    for rows in slab.tile_rows():
        for mode, probe in probes.items():
            view = slab.layout.unfoldings[mode].view(slab.plane(ITERATE)[rows])
            add(sums, {mode: measure(view, probe)})
    return sums


def decompose(sums: dict[str, Any], unfolding: Unfolding) -> Spectrum:
    dtype, full = sums["gram"].dtype, unfolding.full_rank
    values, vectors = _descending_eigh(sums["gram"])
    floor = np.finfo(dtype).eps * max(values[0], np.finfo(dtype).eps)
    if "left" in sums:
        # Nyström: G ≈ FFᴴ, with F = GU (UᴴGU)^-½ for the probe U.
        kept = max(1, int(np.count_nonzero(values > floor)))
        whitening = vectors[:, :kept] / np.sqrt(np.maximum(values[:kept], floor))
        factor = sums["left"] @ whitening.astype(dtype)
        values, vectors = _descending_eigh(adjoint(factor) @ factor)
        values = np.maximum(values, floor)
        vectors = factor @ (vectors / np.sqrt(values)).astype(dtype)
        rest = sums["energy"] - values.sum()
        tail = min(rest / (full - kept), values[-1]) if kept < full else values[-1]
    else:
        values, vectors = np.maximum(values[:full], floor), vectors[:, :full].astype(dtype)
        tail = values[-1]
    means = widened(sums["slice sums"][:, 0]) / unfolding.others
    return Spectrum(values / unfolding.others, vectors, max(tail, floor) / unfolding.others, means)


def next_probe(
    spectrum: Spectrum | None,
    unfolding: Unfolding,
    ridge: float,
    r_max: int,
    dtype: np.dtype[Any],
    seed: tuple[int, ...],
) -> Array | None:
    """The orthonormal columns with which to measure Gₙ next; None to form it whole."""
    width = FIRST_WIDTH
    if spectrum is not None:
        width = max(width, len(spectrum.values))
        if spectrum.values[-1] > _STANDS_OUT * spectrum.tail + ridge:
            width = int(width * _GROWTH)
    width = min(width, r_max + 1, unfolding.full_rank)
    is_small = unfolding.size <= SHORT_MODE and unfolding.size <= 16 * unfolding.others
    # Past a third of the size, whole is the cheaper way, unless Gₙ would rival Z in memory.
    if is_small or (3 * width > unfolding.size and 2 * unfolding.size <= unfolding.others):
        return None
    known = (
        np.empty((unfolding.size, 0), dtype) if spectrum is None else spectrum.vectors[:, :width]
    )
    if known.shape[1] == width:
        return known
    fresh = random_columns(unfolding.size, width - known.shape[1], dtype, *seed)
    return orthonormal(np.hstack([known, fresh]))


def _measure_panel(panel: Array, _: int, probe: Array | None) -> tuple[None, dict[str, Any]]:
    return None, measure(panel[None], probe)


def _project_rows(slab: Slab, probe: Array) -> Array:
    return adjoint(probe[slab.start : slab.stop]) @ slab.plane(ITERATE)


def _measure_rows(slab: Slab, right_adjoint: Array) -> tuple[list[Array], list[Array], float]:
    rows = slab.plane(ITERATE)
    return [rows @ right_adjoint], [rows.sum(axis=1, keepdims=True)], _energy(rows[None])


def _energy(view: Array) -> float:
    parts = (view.real, view.imag) if np.iscomplexobj(view) else (view,)
    return sum(np.einsum("bia,bia->i", part, part).sum(dtype=float) for part in parts)


def _descending_eigh(gram: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(widened(gram))
    return values[::-1], vectors[:, ::-1]
