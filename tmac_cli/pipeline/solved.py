"""A finished run as a `Solution`, in the units in which it was given its problem."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tmac_cli.core.problem import wide_dtype
from tmac_cli.core.sources import Array, Computed, Index, Source, block_index
from tmac_cli.engines.base import FLAGS, ITERATE
from tmac_cli.solver.base.planes import OUTLIER, STANDARD_ERRORS
from tmac_cli.solver.ensemble.verdict import Verdict
from tmac_cli.solver.fitting.run import Run
from tmac_cli.solver.validation.estimate import means_of
from tmac_cli.transforms.solution import HeldOut, Solution


def solution_of(run: Run, verdict: Verdict | None) -> Solution:
    """Return sources that stream from the run's engine, and the verdict's held-out entries."""
    layout, scaling, screen = run.engine.layout, run.scaling, run.problem.screen

    def plane(name: str, rows: tuple[int, int]) -> Array:
        return layout.outward(run.engine.read(name, *rows))

    def fills(rows: tuple[int, int], index: Index) -> Array:
        return scaling.outward(plane(ITERATE, rows), index)

    def errors(rows: tuple[int, int], index: Index) -> Array:
        return plane(STANDARD_ERRORS, rows).real * scaling.slope(plane(ITERATE, rows), index)

    def outliers(rows: tuple[int, int], index: Index) -> Array:
        found = plane(FLAGS, rows) >= OUTLIER
        if screen:
            found |= screen.catches(run.problem.data.read(layout.cut, *rows), index)
        return found

    def source(read: Callable[[tuple[int, int], Index], Array], dtype: Any) -> Source:
        def make(*rows: Any) -> Array:
            return read(rows, block_index(layout.shape, layout.cut, *rows))

        return Computed(make, layout.shape, np.dtype(dtype), layout.cut)

    return Solution(
        source(fills, wide_dtype(run.engine.dtype)),
        source(errors, float) if run.options.wants_standard_errors else None,
        source(outliers, bool) if run.standing.has_outliers or screen else None,
        held_out_of(run, verdict) if verdict else [],
    )


def held_out_of(run: Run, verdict: Verdict) -> list[HeldOut]:
    """Return the held-out entries of each fold with their fills, in the problem's units."""
    held = verdict.held
    truth = run.in_user_units(held, 0)
    fills = run.in_user_units(held, verdict.errors(run.standing.applied))
    means = means_of(truth, held.index, held.weights, run.first_scaling, run.survey.mean)
    plain = means if verdict.line_errors is None else run.in_user_units(held, verdict.line_errors)
    shares = (held.weights, held.counts, held.in_empty_slices)
    whole = HeldOut(held.index, truth, fills, plain, means, *shares)
    folds = np.split(np.arange(len(truth)), np.cumsum(verdict.sizes)[:-1])
    return list(map(whole.subset, folds))
