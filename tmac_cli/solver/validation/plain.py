"""The plain fill at the held-out entries, with which each column's error is compared."""

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.engines.base import ITERATE, Engine
from tmac_cli.solver.base.positions import Positions
from tmac_cli.solver.validation.distances import GapRuns
from tmac_cli.solver.validation.validation import Validation


def straight_lines(engine: Engine, validation: Validation, axis: int) -> Array:
    """Between the observations on both sides. Call it while the gaps of Z hold zeros."""
    runs, index = GapRuns.measure(engine, validation.index), list(validation.index)
    before, after, length = runs.starts[axis] - 1, runs.stops[axis], runs.shape[axis]
    share = np.where(before < 0, 1, (index[axis] - before) / (after - before) * (after < length))
    ends = []
    for side in (before, after):
        index[axis] = side.clip(0, length - 1)
        ends.append(Positions.of(tuple(index), engine.layout).read(engine, ITERATE))
    return ends[0] + share * (ends[1] - ends[0])
