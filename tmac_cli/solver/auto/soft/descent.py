"""One step of Z ← Z + V, V ← βV − step · Σ αₙ Z ×ₙ Wₙ off Ω, on strips and then slabs.

The strips add the cut mode's term to V. The slabs add the others', and move Z.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.engines.base import ITERATE, Slab
from tmac_cli.engines.layout import Layout
from tmac_cli.engines.observed import Observed
from tmac_cli.engines.pool import add
from tmac_cli.solver.auto.soft.filters import Filter
from tmac_cli.solver.auto.soft.smoothing import penalty_at
from tmac_cli.solver.auto.soft.spectrum import SpectrumSums, measure
from tmac_cli.solver.base.planes import MOMENTUM
from tmac_cli.solver.base.positions import Positions, read_positions
from tmac_cli.solver.base.products import gather, squared_norm
from tmac_cli.solver.prepare.scaling import Scaling


@dataclass(frozen=True)
class Descent:
    """What every strip and slab needs. Dicts are by mode."""

    filters: dict[int, Filter]
    """Already multiplied by −step · αₙ."""
    momentum: float
    """The β of the next step, by which V is scaled before it is stored."""
    shift: complex
    """Subtracted from all of Z after the step."""
    data_shift: complex
    """Subtracted from Z on Ω alone."""
    sketches: dict[int, Array | None]
    """The modes within a slab whose spectra are to be measured after the step."""
    validation: Positions | None
    traced: bool
    """Whether to report each mode's term, and the penalties of `smoothed`, at the probes."""
    smoothed: tuple[int, ...]
    scaling: Scaling


Traced = list[tuple[Any, Array]]
"""Which held-out entries a piece of Z held, and their values."""


@dataclass
class DescentSums:
    """What the strips and slabs add up. Dicts are by mode."""

    fits: dict[int, float] = field(default_factory=dict)
    """The squared norm of each mode's term on Ω."""
    user_fits: dict[int, float] = field(default_factory=dict)
    spectra: dict[int, SpectrumSums] = field(default_factory=dict)
    pull: complex = 0.0
    """The sum of the moves that the observed entries were denied."""
    terms: dict[int, Traced] = field(default_factory=dict)
    penalties: dict[int, Traced] = field(default_factory=dict)
    before: list[Array] = field(default_factory=list)
    """Z at the held-out entries before the step."""
    after: list[Array] = field(default_factory=list)

    def add_fit(self, mode: int, term: Array, observed: Observed, slopes: Array | None) -> None:
        """Record a mode's squared misfit on Ω."""
        misfit = observed.take(term)
        self.fits[mode] = squared_norm(misfit)
        if slopes is not None:
            self.user_fits[mode] = squared_norm(misfit * observed.take(slopes, "slopes"))


def descend_strip(
    strip: Array, first: int, descent: Descent, layout: Layout
) -> tuple[Array, DescentSums]:
    """Return the cut mode's term of the step, Wₙ times a strip's fibres, and its sums."""
    increment, sums = descent.filters[layout.cut].apply(strip[None])[0], DescentSums()
    if descent.validation and descent.traced:
        rows, columns = np.divmod(descent.validation.flat, layout.columns)
        chosen = np.flatnonzero((columns >= first) & (columns < first + strip.shape[1]))
        where = (np.zeros_like(chosen), rows[chosen], columns[chosen] - first)
        sums.terms[layout.cut] = [(chosen, increment[where[1:]])]
        if layout.cut in descent.smoothed:
            sums.penalties[layout.cut] = [(chosen, penalty_at(strip[None], where))]
    return increment, sums


def descend_slab(slab: Slab, descent: Descent) -> DescentSums:
    """Take one heavy-ball step in the slab's gaps: V ← βV − Σ Z ×ₙ Wₙ, and then Z ← Z + V."""
    layout, traced = slab.layout, descent.validation if descent.traced else None
    iterate, velocity = slab.edit(ITERATE), slab.edit(MOMENTUM)
    sums = _trace_penalties(slab, traced, descent.smoothed) if traced else DescentSums()
    for rows, observed in slab.tiles():
        tile, move = iterate[rows], velocity[rows]
        if traced:
            first = (slab.start + rows.start) * layout.columns
            chosen, scored = traced.within(first, first + tile.size)
        # V is 0 on Ω between steps, so what lies there now is the cut mode's term.
        part = DescentSums()
        slopes = descent.scaling.tile_slopes(tile, layout, slab.start + rows.start)
        part.add_fit(layout.cut, move, observed, slopes)
        for mode, mode_filter in descent.filters.items():
            if mode != layout.cut:
                term = mode_filter.apply(layout.unfoldings[mode].view(tile)).reshape(tile.shape)
                move += term
                part.add_fit(mode, term, observed, slopes)
                if traced:
                    part.terms[mode] = [(chosen, gather(term, scored))]
        part.pull = observed.take(move).sum().item()
        observed.clear(move)
        tile += move
        move *= descent.momentum
        if descent.shift:
            tile -= descent.shift
        if descent.data_shift:
            observed.subtract(tile, descent.data_shift)
        for mode, sketch in descent.sketches.items():
            part.spectra[mode] = measure(layout.unfoldings[mode].view(tile), sketch)
        sums = add(sums, part)
    if descent.validation:
        sums.after = read_positions(slab, descent.validation, ITERATE)
    return sums


def _trace_penalties(slab: Slab, validation: Positions, modes: tuple[int, ...]) -> DescentSums:
    layout = slab.layout
    chosen, positions = validation.in_slab(slab)
    sums = DescentSums(before=read_positions(slab, validation, ITERATE))
    for mode in set(modes) - {layout.cut}:
        view = layout.unfoldings[mode].view(slab.plane(ITERATE))
        sums.penalties[mode] = [(chosen, penalty_at(view, np.unravel_index(positions, view.shape)))]
    return sums
