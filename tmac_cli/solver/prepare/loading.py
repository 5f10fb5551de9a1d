"""Kernels that bring the user's values into the engine, in the solver's units."""

from collections.abc import Iterator

import numpy as np

from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import Source, block_ranges
from tmac_cli.engines.base import ITERATE, OMEGA, Slab
from tmac_cli.solver.prepare.scaling import Scaling
from tmac_cli.solver.products import squared_norm

TRUTH = "truth"
"""The plane with the truth in the gaps, and NaN elsewhere. Only `true_error` reads it."""
DATA = "data"
"""The observed values, for when Z may leave them, packed at the start of each slab."""
SECOND = "second"
"""The plane in which a scheme keeps its momentum or its previous iterate."""


def load_observed(slab: Slab, problem: Problem, scaling: Scaling) -> None:
    """Set Ω, and write the observed values into Z. The gaps keep what they hold."""
    layout = slab.layout
    for start, stop, rows in _blocks(slab):
        values, observed = problem.read(layout.cut, start, stop)
        slab.edit(OMEGA)[rows] = layout.inward(observed).reshape(stop - start, -1)
        positions = np.flatnonzero(slab.plane(OMEGA)[rows])
        known = scaling.inward(layout.inward(values).ravel().take(positions))
        slab.edit(ITERATE)[rows].reshape(-1)[positions] = known


def pack_data(slab: Slab) -> None:
    """Copy Z on Ω into `DATA`. The rest of that plane is never touched, and so takes no memory."""
    packed, done = slab.edit(DATA).reshape(-1), 0
    for rows in slab.tile_rows():
        known = slab.plane(ITERATE)[rows][slab.plane(OMEGA)[rows]]
        packed[done : done + len(known)] = known
        done += len(known)


def load_plane(slab: Slab, name: str, source: Source) -> None:
    layout = slab.layout
    for start, stop, rows in _blocks(slab):
        block = layout.inward(source.read(layout.cut, start, stop))
        slab.edit(name)[rows] = block.reshape(stop - start, -1)


def clear_second(slab: Slab) -> None:
    slab.edit(SECOND)[...] = 0


def load_truth(slab: Slab, problem: Problem, scaling: Scaling) -> float:
    """Fill the plane `TRUTH`. Returns the truth's squared norm over the gaps, as the solver's."""
    assert problem.truth
    layout, energy = slab.layout, 0.0
    for start, stop, rows in _blocks(slab):
        truth = problem.truth.read(layout.cut, start, stop)
        scored = ~problem.read(layout.cut, start, stop)[1] & np.isfinite(truth)
        if problem.region:
            scored &= problem.region.read(layout.cut, start, stop)
        energy += squared_norm(scaling.inward(truth[scored]) - scaling.inward(np.zeros(1)))
        block = np.where(scored, scaling.inward(truth), np.nan)
        slab.edit(TRUTH)[rows] = layout.inward(block).reshape(stop - start, -1)
    return energy


def true_error(slab: Slab, shift: complex) -> float:
    """The squared distance from the truth over the gaps."""
    total = 0.0
    for _, _, rows in _blocks(slab):
        difference = (slab.plane(ITERATE)[rows] + shift - slab.plane(TRUTH)[rows]).reshape(-1)
        total += squared_norm(difference.take(np.flatnonzero(difference == difference)))
    return total


def _blocks(slab: Slab) -> Iterator[tuple[int, int, slice]]:
    """Small runs of the slab's rows: where each starts and stops, and its slice of the slab."""
    for start, stop in block_ranges(slab.layout.shape, slab.layout.cut, slab.start, slab.stop):
        yield start, stop, slice(start - slab.start, stop - slab.start)
