"""One step of Z ← Z + V, V ← βV − step · Σ αₙ Z ×ₙ Wₙ off Ω, on panels and then slabs.

The panels add the cut mode's term to V. The slabs add the others', and move Z.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tmac_cli.engines.base import ITERATE, Slab
from tmac_cli.engines.layout import Layout
from tmac_cli.engines.pool import add
from tmac_cli.solver.auto.filters import Filter
from tmac_cli.solver.auto.smoothing import penalty_at
from tmac_cli.solver.auto.spectrum import measure
from tmac_cli.solver.holdout import Probes, read_probes
from tmac_cli.solver.loading import SECOND
from tmac_cli.solver.products import gather, squared_norm
from tmac_cli.sources import Array


@dataclass(frozen=True)
class Descent:
    """What every panel and slab needs. Dicts are by mode."""

    filters: dict[int, Filter]
    """Already multiplied by −step · αₙ."""
    momentum: float
    """The β of the next step, by which V is scaled before it is stored."""
    shift: complex
    """Subtracted from all of Z after the step."""
    data_shift: complex
    """Subtracted from Z on Ω alone."""
    spectrum_probes: dict[int, Array | None]
    """The modes within a slab whose spectra are to be measured after the step."""
    probes: Probes | None
    traced: bool
    """Whether to report each mode's term, and the penalties of `smoothed`, at the probes."""
    smoothed: tuple[int, ...]


def descend_panel(
    panel: Array, first: int, descent: Descent, layout: Layout
) -> tuple[Array, dict[Any, Any]]:
    increment = descent.filters[layout.cut].apply(panel[None])[0]
    sums: dict[Any, Any] = {}
    if descent.probes and descent.traced:
        rows, columns = np.divmod(descent.probes.positions, layout.columns)
        chosen = np.flatnonzero((columns >= first) & (columns < first + panel.shape[1]))
        where = (np.zeros_like(chosen), rows[chosen], columns[chosen] - first)
        sums["term", layout.cut] = [(chosen, increment[where[1:]])]
        if layout.cut in descent.smoothed:
            sums["penalty", layout.cut] = [(chosen, penalty_at(panel[None], where))]
    return increment, sums


def descend_slab(slab: Slab, descent: Descent) -> dict[Any, Any]:
    """Partial sums under ("fit", n), ("spectrum", n) and "pull"; and values at the probes."""
    layout, probes = slab.layout, descent.probes
    iterate, velocity = slab.edit(ITERATE), slab.edit(SECOND)
    sums = _trace_penalties(slab, probes, descent.smoothed) if probes and descent.traced else {}
    for rows, observed in slab.tiles():
        tile, move = iterate[rows], velocity[rows]
        if probes and descent.traced:
            first = (slab.start + rows.start) * layout.columns
            chosen, probed = probes.within(first, first + tile.size)
        # V is 0 on Ω between steps, so what lies there now is the cut mode's term.
        part: dict[Any, Any] = {("fit", layout.cut): squared_norm(gather(move, observed))}
        for mode, mode_filter in descent.filters.items():
            if mode != layout.cut:
                term = mode_filter.apply(layout.unfoldings[mode].view(tile)).reshape(tile.shape)
                move += term
                part["fit", mode] = squared_norm(gather(term, observed))
                if probes and descent.traced:
                    part["term", mode] = [(chosen, gather(term, probed))]
        part["pull"] = gather(move, observed).sum().item()
        move.reshape(-1)[observed] = 0
        tile += move
        move *= descent.momentum
        if descent.shift:
            tile -= descent.shift
        if descent.data_shift:
            tile.reshape(-1)[observed] = gather(tile, observed) - descent.data_shift
        for mode, probe in descent.spectrum_probes.items():
            part["spectrum", mode] = measure(layout.unfoldings[mode].view(tile), probe)
        add(sums, part)
    if probes:
        sums["after"] = read_probes(slab, probes)
    return sums


def _trace_penalties(slab: Slab, probes: Probes, modes: tuple[int, ...]) -> dict[Any, Any]:
    layout = slab.layout
    chosen, positions = probes.within(slab.start * layout.columns, slab.stop * layout.columns)
    sums: dict[Any, Any] = {"before": read_probes(slab, probes)}
    for mode in set(modes) - {layout.cut}:
        view = layout.unfoldings[mode].view(slab.plane(ITERATE))
        sums["penalty", mode] = [
            (chosen, penalty_at(view, np.unravel_index(positions, view.shape)))
        ]
    return sums
