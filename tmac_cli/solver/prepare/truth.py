"""The truth, which is read only to report the true error."""

import math

import numpy as np

from tmac_cli.core.sources import Array, block_index
from tmac_cli.engines.base import Slab
from tmac_cli.solver.base.planes import blocks
from tmac_cli.solver.base.products import safe_norm, squared_norm
from tmac_cli.solver.prepare.preparation import Prepared
from tmac_cli.solver.prepare.scaling import Scaling

TRUTH = "truth"
"""The plane with the truth in the gaps, and NaN elsewhere."""


class Norm:
    """Those of several parts add up with `+`, and do not overflow as their squares would."""

    def __init__(self, value: float = 0.0) -> None:
        self.value = value

    def __add__(self, other: "Norm") -> "Norm":
        return Norm(math.hypot(self.value, other.value))


def load_truth(slab: Slab, problem: Prepared, scaling: Scaling) -> Norm:
    """Fill the plane. Returns the truth's norm over the gaps, in the user's units."""
    assert problem.truth
    layout, norm = slab.layout, Norm()
    for start, stop, rows in blocks(slab):
        truth = problem.truth.read(layout.cut, start, stop)
        common = scaling.units.inward(truth, block_index(layout.shape, layout.cut, start, stop))
        scored = ~problem.read_input(layout.cut, start, stop)[1] & np.isfinite(common)
        if problem.region:
            scored &= problem.region.read(layout.cut, start, stop)
        norm += Norm(safe_norm(truth[scored]))
        block = np.where(scored, scaling.standard(common), np.nan)
        slab.edit(TRUTH)[rows] = layout.inward(block).reshape(stop - start, -1)
    return norm


def distance(slab: Slab, plane: str, scaling: Scaling, shift: complex) -> Norm:
    """Return the distance between a fill and the truth over the gaps, in the user's units."""
    layout, norm = slab.layout, Norm()
    for start, stop, rows in blocks(slab):
        fill, truth = slab.plane(plane)[rows] + shift, slab.plane(TRUTH)[rows]
        if scaling.units.is_plain:
            norm += Norm(scaling.length_outward(math.sqrt(squared_norm(_known(fill - truth)))))
        else:
            index = block_index(layout.shape, layout.cut, start, stop)
            fill, truth = (scaling.outward(layout.outward(part), index) for part in (fill, truth))
            norm += Norm(safe_norm(_known(fill - truth)))
    return norm


def _known(values: Array) -> Array:
    values = values.ravel()
    return values.take(np.flatnonzero(~np.isnan(values)))
