"""Kernels that bring the user's values into the engine, in the solver's units."""

import numpy as np

from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import Source
from tmac_cli.engines.base import FLAGS, ITERATE, OMEGA, Slab
from tmac_cli.solver.base.planes import DATA, HELD, OUTLIER, blocks
from tmac_cli.solver.prepare.scaling import Scaling


def load_observed(slab: Slab, problem: Problem, scaling: Scaling) -> None:
    """Set Ω, and write the observed values into Z. The gaps keep what they hold."""
    layout = slab.layout
    for start, stop, rows in blocks(slab):
        values, observed = problem.read(layout.cut, start, stop)
        slab.edit(OMEGA)[rows] = layout.inward(observed).reshape(stop - start, -1)
        slab.edit(OMEGA)[rows] &= slab.plane(FLAGS)[rows] < OUTLIER
        positions = np.flatnonzero(slab.plane(OMEGA)[rows])
        known = scaling.standard(layout.inward(values).ravel().take(positions))
        slab.edit(ITERATE)[rows].reshape(-1)[positions] = known


def release_held(slab: Slab) -> None:
    """Clear the flags of the held-out entries."""
    slab.edit(FLAGS)[...] &= ~np.uint8(HELD)


def drop_outliers(slab: Slab) -> None:
    """Take the outliers out of Ω, once `FLAGS` has been loaded from a checkpoint."""
    slab.edit(OMEGA)[...] &= slab.plane(FLAGS) < OUTLIER


def pack_data(slab: Slab) -> None:
    """Copy Z on Ω into `DATA`. The rest of that plane is never touched, and so takes no memory."""
    packed, done = slab.edit(DATA).reshape(-1), 0
    for rows in slab.tile_rows():
        known = slab.plane(ITERATE)[rows][slab.plane(OMEGA)[rows]]
        packed[done : done + len(known)] = known
        done += len(known)


def load_gaps(slab: Slab, source: Source) -> None:
    """Copy a source into Z's gaps. Held-out entries stay, since the source may have seen them."""
    for start, stop, rows in blocks(slab):
        block = slab.layout.inward(source.read(slab.layout.cut, start, stop))
        is_gap = ~slab.plane(OMEGA)[rows] & (slab.plane(FLAGS)[rows] & HELD == 0)
        np.copyto(slab.edit(ITERATE)[rows], block.reshape(stop - start, -1), where=is_gap)
