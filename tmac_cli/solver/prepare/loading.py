"""Kernels that bring the user's values into the engine, in the solver's units."""

from collections.abc import Iterator

import numpy as np

from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import Source, block_ranges
from tmac_cli.engines.base import FLAGS, ITERATE, OMEGA, Slab
from tmac_cli.solver.prepare.scaling import Scaling

DATA = "data"
"""The observed values, for when Z may leave them, packed at the start of each slab."""
SECOND = "second"
"""The plane in which a scheme keeps its momentum or its previous iterate."""
SPARE = "spare"
"""The plane in which a later stage keeps a fill apart from Z."""
HELD, OUTLIER = 1, 2
"""The bits of the plane `FLAGS`."""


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
    slab.edit(FLAGS)[...] &= ~np.uint8(HELD)


def drop_outliers(slab: Slab) -> None:
    """From Ω, once `FLAGS` has been loaded from a checkpoint."""
    slab.edit(OMEGA)[...] &= slab.plane(FLAGS) < OUTLIER


def pack_data(slab: Slab) -> None:
    """Copy Z on Ω into `DATA`. The rest of that plane is never touched, and so takes no memory."""
    packed, done = slab.edit(DATA).reshape(-1), 0
    for rows in slab.tile_rows():
        known = slab.plane(ITERATE)[rows][slab.plane(OMEGA)[rows]]
        packed[done : done + len(known)] = known
        done += len(known)


def load_plane(slab: Slab, name: str, source: Source) -> None:
    layout = slab.layout
    for start, stop, rows in blocks(slab):
        block = layout.inward(source.read(layout.cut, start, stop))
        slab.edit(name)[rows] = block.reshape(stop - start, -1)


def clear_second(slab: Slab) -> None:
    slab.edit(SECOND)[...] = 0


def copy_plane(slab: Slab, source: str, target: str) -> None:
    slab.edit(target)[...] = slab.plane(source)


def blocks(slab: Slab) -> Iterator[tuple[int, int, slice]]:
    """Small runs of the slab's rows: where each starts and stops, and its slice of the slab."""
    for start, stop in block_ranges(slab.layout.shape, slab.layout.cut, slab.start, slab.stop):
        yield start, stop, slice(start - slab.start, stop - slab.start)
