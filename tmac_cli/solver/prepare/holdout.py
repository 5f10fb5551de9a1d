"""Observed entries that are set aside, in the shape of the real gaps, to estimate the error."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tmac_cli.core.options import DEFAULT_HOLDOUT
from tmac_cli.core.sources import Array, Shape
from tmac_cli.engines.base import ITERATE, OMEGA, Engine, Slab
from tmac_cli.engines.layout import Layout
from tmac_cli.solver.prepare.survey import Survey, occupied_slices
from tmac_cli.solver.products import gather

# The default share doubles, at most, to reach the first count of cells, and shrinks to keep
# within the second: the estimate's noise falls with the square root of the count.
_WANTED_CELLS = 400
_ENOUGH_CELLS = 20_000
_FEWEST_CELLS = 50
_FEWEST_ENTRIES = 8
_MOST_PROBES = 50_000
_DRAWS = 8


@dataclass(frozen=True)
class Probes:
    """The held-out entries on which the error is measured: all of them, or an even sample."""

    positions: Array
    """Flat positions in the engine's layout, ascending."""
    values: Array
    cells: float
    """About how many independent pieces they come from."""
    fraction: float
    extents: Shape

    def within(self, first: int, last: int) -> tuple[slice, Array]:
        """Which probes lie between two flat positions, and how far past the first."""
        chosen = slice(*self.positions.searchsorted([first, last]))
        return chosen, self.positions[chosen] - first


@dataclass(frozen=True)
class _Lottery:
    """Draws whole cells of a grid by hashing their indices, so any layout draws the same."""

    tickets: list[Array]
    """A random number for each index of each axis, shared within a cell."""
    fraction: float

    @classmethod
    def make(cls, shape: Shape, extents: Shape, fraction: float, *seed: int) -> "_Lottery":
        rng = np.random.default_rng(seed)
        # An axis of length 1 draws nothing, so that it does not change the others' numbers.
        draws = [rng.integers(2**32 if n > 1 else 1, size=n, dtype=np.uint32) for n in shape]
        cells = [np.arange(n) // extent for n, extent in zip(shape, extents, strict=True)]
        return cls([draw[cell] for draw, cell in zip(draws, cells, strict=True)], fraction)

    def draw(self, layout: Layout, start: int, stop: int) -> Array:
        """Which entries of these rows win, flat."""
        mixed = self.tickets[layout.cut][start:stop]
        for axis in layout.order[1:]:
            mixed = np.add.outer(mixed, self.tickets[axis]).reshape(-1)
        mixed ^= mixed >> 15
        mixed *= np.uint32(0x2C1B3C6D)
        return mixed < self.fraction * 2**32


def hold_out(engine: Engine, survey: Survey, fraction: float | None, seed: int) -> Probes | None:
    """Take entries out of Ω and of Z. None if there are too few to spare."""
    extents = _cell_extents(survey)
    cells = survey.observed / math.prod(extents)
    if fraction is None:
        fraction = min(max(DEFAULT_HOLDOUT, _WANTED_CELLS / cells), 2 * DEFAULT_HOLDOUT)
        fraction = min(fraction, _ENOUGH_CELLS / cells)
    wanted = fraction * survey.observed
    if wanted < _FEWEST_ENTRIES:
        return None
    for attempt in range(_DRAWS):
        lottery = _Lottery.make(survey.shape, extents, fraction, seed, attempt)
        count, occupied = engine.map_slabs(_try_draw, lottery)
        # With few cells, a draw can fall mostly on gaps, or take far too much.
        if wanted / 2 <= count <= 2 * wanted:
            break
    occupied[engine.layout.cut] = np.concatenate(occupied[engine.layout.cut])
    ones = (1,) * len(extents)
    sample = _Lottery.make(survey.shape, ones, _MOST_PROBES / max(count, 1), seed, _DRAWS)
    count, positions, values = engine.map_slabs(_withhold, lottery, occupied, sample)
    probes = Probes(np.concatenate(positions), np.concatenate(values), 0, 0, extents)
    cells = min(count / math.prod(extents), len(probes.values))
    return replace(probes, cells=max(cells, 1), fraction=count / survey.observed) if count else None


def read_probes(slab: Slab, probes: Probes) -> list[Array]:
    """Z at the probes."""
    columns = slab.layout.columns
    _, positions = probes.within(slab.start * columns, slab.stop * columns)
    return [gather(slab.plane(ITERATE), positions)]


def _cell_extents(survey: Survey) -> Shape:
    """The typical gap, halved until the observed entries make enough cells of that size."""
    extents = list(survey.gap_extents())
    while survey.observed < _FEWEST_CELLS * math.prod(extents) and max(extents) > 1:
        # Whole fibres are the hardest part of a gap to mimic, so they are cut last.
        partial = [e if e < n else 0 for e, n in zip(extents, survey.shape, strict=True)]
        lengths = partial if max(partial) > 1 else extents
        axis = lengths.index(max(lengths))
        extents[axis] = (extents[axis] + 1) // 2
    return tuple(extents)


def _try_draw(slab: Slab, lottery: _Lottery) -> tuple[int, dict[int, Any]]:
    """How many entries a draw would take, and which slices would keep an observation."""
    layout, count = slab.layout, 0
    kept = slab.plane(OMEGA).copy()
    for rows in slab.tile_rows():
        drawn = lottery.draw(layout, slab.start + rows.start, slab.start + rows.stop)
        drawn = drawn.reshape(kept[rows].shape) & kept[rows]
        kept[rows] ^= drawn
        count += int(np.count_nonzero(drawn))
    return count, occupied_slices(layout.outward(kept), layout.cut)


def _withhold(
    slab: Slab, lottery: _Lottery, occupied: dict[int, Array], sample: _Lottery
) -> tuple[int, list[Array], list[Array]]:
    layout, count = slab.layout, 0
    inner_shape = [layout.shape[axis] for axis in layout.order]
    positions, values = [], []
    for rows in slab.tile_rows():
        start, stop = slab.start + rows.start, slab.start + rows.stop
        omega = slab.edit(OMEGA)[rows].reshape(-1)
        drawn = np.flatnonzero(lottery.draw(layout, start, stop) & omega)
        indices = np.unravel_index(drawn + start * layout.columns, inner_shape)
        # A slice that would be left empty keeps all of its entries.
        allowed = [occupied[axis][index] for axis, index in zip(layout.order, indices, strict=True)]
        held = drawn[np.logical_and.reduce(allowed)]
        probed = held[sample.draw(layout, start, stop)[held]] if sample.fraction < 1 else held
        count += len(held)
        positions.append(probed + start * layout.columns)
        values.append(gather(slab.plane(ITERATE)[rows], probed))
        slab.edit(ITERATE)[rows].reshape(-1)[held] = 0
        omega[held] = False
    return count, positions, values
