"""One iteration of the paper's algorithm on one slab.

`algorithm.py` has the same iteration as it is printed, with the paper's equations (11), (10b) and
(10c). Only the products XₙYₙ matter, so Xₙ = Z₍ₙ₎Yₙᴴ of (11) is replaced by its orthonormal basis
Uₙ. Equation (10b) is then Yₙ = UₙᴴZ₍ₙ₎, with no pseudo-inverse. Each tile is rebuilt, measured,
blended and restored on Ω by (10c), and multiplied into the next (11), while it is in cache.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tmac_cli.core.sources import Array, block_ranges
from tmac_cli.engines.base import ITERATE, OMEGA, TILE_BYTES, Slab
from tmac_cli.engines.blas import product
from tmac_cli.engines.observed import Listed, Observed
from tmac_cli.engines.pool import add, workspace
from tmac_cli.solver.base.planes import DATA, PREVIOUS
from tmac_cli.solver.base.products import (
    adjoint,
    correlate,
    multiply,
    multiply_into,
    squared_norm,
)
from tmac_cli.solver.prepare.scaling import Scaling

# This kernel reads Ω once for each mode, so a list pays up to a higher share than elsewhere.
_LISTED_SHARE = 0.45


@dataclass(frozen=True)
class Sweep:
    """What every slab needs. Dicts are by mode."""

    adjoints: dict[int, Array]
    """Uₙᴴ, kₙ × Iₙ, for each mode within a slab whose next Xₙ is wanted."""
    lefts: dict[int, Array]
    """αₙ times the first rₙ ≤ kₙ columns of Uₙ, for each mode in the blend."""
    alpha: dict[int, float]
    cut_right: Array | None
    """Yₙ of the cut mode, kₙ × columns, which no single slab can compute."""
    scaling: Scaling
    """To measure the fits in the user's units too."""
    grams: frozenset[int] = frozenset()
    """The modes for which YₙYₙᴴ is wanted."""
    slack: float | None = None
    """How far Z moves on Ω from the data to the blend; None if Z holds the data itself."""
    trial: bool = False
    """Only measure the blend's misfit, and leave Z as it is."""
    keep_previous: bool = False


@dataclass
class SweepSums:
    """What the slabs add up. Dicts are by mode."""

    fits: dict[int, float] = field(default_factory=dict)
    """Squared."""
    user_fits: dict[int, float] = field(default_factory=dict)
    lefts: dict[int, Any] = field(default_factory=dict)
    """The next Xₙ; for the cut mode, a list of each slab's rows of it."""
    grams: dict[int, Array] = field(default_factory=dict)
    misfit: float = 0.0
    """The blend's squared misfit on Ω, if there is slack."""


def sweep_slab(slab: Slab, sweep: Sweep) -> SweepSums:
    """Take equations (10b), (10c) and the next (11) over one slab, and return its sums."""
    layout, cut = slab.layout, slab.layout.cut
    moves = bool(sweep.lefts) and not sweep.trial
    previous = iterate = slab.edit(ITERATE) if moves else slab.plane(ITERATE)
    if sweep.keep_previous and moves:
        previous = slab.edit(PREVIOUS)
        previous[...] = iterate
    cut_model = None
    if cut in sweep.lefts:
        # Once Z has been copied, its own memory is free for the first term of the blend.
        is_free = previous is not iterate
        cut_model = iterate if is_free else workspace("cut", iterate.shape, iterate.dtype)
        _rebuild_cut_mode(slab, sweep, cut_model)

    sums, local = SweepSums(), {n: layout.unfoldings[n] for n in sweep.adjoints}
    unread = None if sweep.slack is None else slab.plane(DATA).reshape(-1)
    for rows, observed in slab.tiles(_LISTED_SHARE):
        old, tile, part = previous[rows], iterate[rows], SweepSums()
        rights = {n: multiply(sweep.adjoints[n], local[n].view(old), ("right", n)) for n in local}
        if sweep.lefts:
            if unread is None:
                known = observed.take(old, "known")
            else:  # the data is packed, so it matches a list of positions
                observed = Listed(np.flatnonzero(slab.plane(OMEGA)[rows]))
                known, unread = np.split(unread, [len(observed.positions)])
            start = None if cut_model is None else cut_model[rows]
            slopes = sweep.scaling.tile_slopes(old, layout, slab.start + rows.start)
            part = _update_tile(tile, start, rights, observed, known, sweep, slopes)
        if not sweep.trial:
            part.lefts = {n: correlate(local[n].view(tile), rights[n]) for n in local}
            part.grams = {n: correlate(rights[n], rights[n]) for n in sweep.grams - {cut}}
        sums = add(sums, part)
    if sweep.cut_right is not None and not sweep.trial:
        # Conjugating the slab's few rows of the result spares a copy of all of Yₙ.
        sums.lefts[cut] = [adjoint(product(sweep.cut_right, adjoint(iterate)))]
    return sums


def _rebuild_cut_mode(slab: Slab, sweep: Sweep, out: Array) -> None:
    """BLAS clears its output before it adds to it, so each piece is made to fit in cache."""
    assert sweep.cut_right is not None
    left = sweep.lefts[slab.layout.cut][slab.start : slab.stop]
    for first, last in block_ranges(out.shape, 1, entries=TILE_BYTES // out.itemsize):
        product(left, sweep.cut_right[: left.shape[1], first:last], out[:, first:last])


def _update_tile(
    tile: Array,
    cut_model: Array | None,
    rights: dict[int, Array],
    observed: Observed,
    known: Array,
    sweep: Sweep,
    slopes: Array | None,
) -> SweepSums:
    # Every Yₙ is in hand, so the blend can be built in Z's own memory.
    blend = workspace("trial", tile.shape, tile.dtype) if sweep.trial else tile
    # The models come multiplied by their weights, which are usually all the same.
    weighted = {weight: weight * known for weight in set(sweep.alpha.values())}
    sums = SweepSums()
    partial = None
    for mode in sorted(sweep.lefts, key=lambda n: n in rights):
        left, weight = sweep.lefts[mode], sweep.alpha[mode]
        if mode in rights:
            is_free = partial is None or not np.may_share_memory(partial, blend)
            model = blend if is_free else workspace("product", tile.shape, tile.dtype)
            multiply_into(left, rights[mode][:, : left.shape[1]], model)
        else:
            assert cut_model is not None
            model = cut_model
        misfit = observed.take(model)
        misfit -= weighted[weight]
        sums.fits[mode] = squared_norm(misfit) / weight**2
        if slopes is not None:
            user_misfit = misfit * observed.take(slopes, "slopes")
            sums.user_fits[mode] = squared_norm(user_misfit) / weight**2
        partial = model if partial is None else np.add(partial, model, out=blend)
    if partial is not blend:
        blend[...] = partial
    if sweep.slack is not None:
        misfit = observed.take(blend) - known
        sums.misfit = squared_norm(misfit)
        known = known + sweep.slack * misfit
    observed.put(blend, known)
    return sums
