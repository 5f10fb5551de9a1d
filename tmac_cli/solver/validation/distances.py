"""How far an entry is from the next observation along each axis: how hard it is to fill."""

from dataclasses import dataclass

import numpy as np

from tmac_cli.core.sources import Array, Index, Shape
from tmac_cli.engines.base import OMEGA, Engine, Slab
from tmac_cli.engines.layout import Layout
from tmac_cli.solver.base.positions import Positions

_Found = list[tuple[int, Array, Array]]
"""An axis, some of the places, and the starts and stops of their runs."""


@dataclass(frozen=True)
class GapRuns:
    """The run of missing entries through each of some entries. Arrays are axes × entries."""

    shape: Shape
    at: Array
    starts: Array
    stops: Array

    @classmethod
    def measure(cls, engine: Engine, index: Index) -> "GapRuns":
        """Measure the gap that passes through each entry, along every axis."""
        layout, positions = engine.layout, Positions.of(index, engine.layout)
        found = engine.map_slabs(_runs_in_slab, positions)
        found += engine.map_strips(_runs_in_strip, positions, layout, plane=OMEGA)
        runs = np.zeros((2, len(index), len(positions.ranks)), int)
        runs[1] = 1
        for axis, chosen, ends in found:
            runs[:, axis, chosen] = ends
        return cls(layout.shape, np.array(index), *runs[:, :, positions.ranks])

    @property
    def lengths(self) -> Array:
        """Return the length of each run."""
        return self.stops - self.starts

    @property
    def is_whole(self) -> Array:
        """Say whether each fibre has no observation at all."""
        return self.lengths == np.array(self.shape)[:, None]

    @property
    def distances(self) -> Array:
        """Return the harmonic mean of the distances to the observations on both sides.

        The error of interpolation grows with it. It is infinite if the fibre has no observation.
        """
        before = np.where(self.starts > 0, self.at - self.starts + 1, np.inf)
        after = np.where(self.stops < np.array(self.shape)[:, None], self.stops - self.at, np.inf)
        with np.errstate(divide="ignore"):
            return 2 / (1 / before + 1 / after)


def _runs(view: Array, before: Array, at: Array, after: Array) -> Array:
    """Starts and stops along the middle axis of a view of Ω. Each fibre is searched once."""
    size = view.shape[1]
    fibres, which = np.unique(before * view.shape[2] + after, return_inverse=True)
    # An observation is imagined at both ends of each fibre.
    fenced = np.ones((len(fibres), size + 2), bool)
    fenced[:, 1:-1] = view[fibres // view.shape[2], :, fibres % view.shape[2]]
    observed, origins = np.flatnonzero(fenced), which * (size + 2) + 1
    following = observed.searchsorted(origins + at)
    return np.array([observed[following - 1] + 1, observed[following]]) - origins


def _runs_in_slab(slab: Slab, positions: Positions) -> _Found:
    layout, found = slab.layout, []
    for rows in slab.tile_rows():
        tile, first = slab.plane(OMEGA)[rows], (slab.start + rows.start) * layout.columns
        chosen, inside = positions.within(first, first + tile.size)
        for axis in set(layout.order[1:]) & layout.unfoldings.keys():
            view = layout.unfoldings[axis].view(tile)
            ends = _runs(view, *np.unravel_index(inside, view.shape))
            found.append((axis, np.arange(chosen.start, chosen.stop), ends))
    return found


def _runs_in_strip(
    strip: Array, first: int, positions: Positions, layout: Layout
) -> tuple[None, _Found]:
    rows, columns = np.divmod(positions.flat, layout.columns)
    chosen = np.flatnonzero((columns >= first) & (columns < first + strip.shape[1]))
    ends = _runs(strip[None], np.zeros_like(chosen), rows[chosen], columns[chosen] - first)
    return None, [(layout.cut, chosen, ends)]
