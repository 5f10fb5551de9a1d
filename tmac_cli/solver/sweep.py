"""One iteration of the paper's algorithm on one slab.

With orthonormal Uₙ, the model of mode n is UₙYₙ, where Yₙ = UₙᴴZ₍ₙ₎. Each tile is rebuilt,
measured, blended, restored on Ω and multiplied into the next Xₙ = Z₍ₙ₎Yₙᴴ while it is in cache.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tmac_cli.engines.base import ITERATE, Slab
from tmac_cli.engines.pool import add, workspace
from tmac_cli.solver.loading import DATA, SECOND
from tmac_cli.solver.products import adjoint, correlate, gather, multiply, squared_norm
from tmac_cli.sources import Array


@dataclass(frozen=True)
class Sweep:
    """What every slab needs. Dicts are by mode."""

    adjoints: dict[int, Array]
    """Uₙᴴ, kₙ × Iₙ, for each mode whose next Xₙ is wanted."""
    lefts: dict[int, Array]
    """αₙ times the first rₙ ≤ kₙ columns of Uₙ, for each mode in the blend."""
    alpha: dict[int, float]
    cut_right: Array | None
    """Yₙ of the cut mode, kₙ × columns, which no single slab can compute."""
    grams: frozenset[int] = frozenset()
    """The modes for which YₙYₙᴴ is wanted."""
    slack: float | None = None
    """How far Z moves on Ω from the data to the blend; None if Z holds the data itself."""
    trial: bool = False
    """Only measure the blend's misfit, and leave Z as it is."""
    keep_previous: bool = False


def sweep_slab(slab: Slab, sweep: Sweep) -> dict[Any, Any]:
    """Partial sums under ("fit", n), ("left", n), ("gram", n) and "misfit"."""
    layout, cut = slab.layout, slab.layout.cut
    iterate = slab.edit(ITERATE) if sweep.lefts and not sweep.trial else slab.plane(ITERATE)
    if sweep.keep_previous:
        slab.edit(SECOND)[...] = iterate
    cut_model = None
    if cut in sweep.lefts and sweep.cut_right is not None:
        left = sweep.lefts[cut][slab.start : slab.stop]
        cut_model = workspace("blend", iterate.shape, iterate.dtype)
        np.matmul(left, sweep.cut_right[: left.shape[1]], out=cut_model)

    sums: dict[Any, Any] = {}
    for rows, observed in slab.tiles():
        tile = iterate[rows]
        views = {n: layout.unfoldings[n].view(tile) for n in sweep.adjoints if n != cut}
        rights = {n: multiply(sweep.adjoints[n], view, ("right", n)) for n, view in views.items()}
        if sweep.lefts:
            known = gather(tile if sweep.slack is None else slab.plane(DATA)[rows], observed)
            start = None if cut_model is None else cut_model[rows]
            add(sums, _update_tile(tile, start, rights, observed, known, sweep))
        if not sweep.trial:
            add(sums, {("left", n): correlate(views[n], right) for n, right in rights.items()})
            grams = sweep.grams - {cut}
            add(sums, {("gram", n): correlate(rights[n], rights[n]) for n in grams})
    if sweep.cut_right is not None and not sweep.trial:
        # Conjugating the slab's few rows of the result spares a copy of all of Yₙ.
        sums["left", cut] = [adjoint(sweep.cut_right @ adjoint(iterate))]
    return sums


def _update_tile(
    tile: Array,
    cut_model: Array | None,
    rights: dict[int, Array],
    observed: Array,
    known: Array,
    sweep: Sweep,
) -> dict[Any, float]:
    # Every Yₙ is in hand, so the blend can be built in Z's own memory.
    blend = workspace("trial", tile.shape, tile.dtype) if sweep.trial else tile
    sums: dict[Any, float] = {}
    partial = cut_model
    for mode, left in sorted(sweep.lefts.items(), key=lambda item: item[0] in rights):
        if mode in rights:
            buffer = "product" if partial is not None else "first product"
            model = multiply(left, rights[mode][:, : left.shape[1]], buffer).reshape(tile.shape)
            partial = model if partial is None else np.add(partial, model, out=blend)
        else:
            assert cut_model is not None
            model = cut_model
        misfit = gather(model, observed)
        misfit *= 1 / sweep.alpha[mode]
        misfit -= known
        sums["fit", mode] = squared_norm(misfit)
    if partial is not blend:
        blend[...] = partial
    if sweep.slack is not None:
        misfit = gather(blend, observed) - known
        sums["misfit"] = squared_norm(misfit)
        known = known + sweep.slack * misfit
    blend.reshape(-1)[observed] = known
    return sums


def step_back(slab: Slab) -> None:
    """Return Z to what it was before a sweep that kept it."""
    slab.edit(ITERATE)[...] = slab.plane(SECOND)
