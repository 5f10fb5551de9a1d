"""The held-out entries of a finished run in the units that it was given, and each slice's score."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from tmac_cli.columns.kinds import Number
from tmac_cli.columns.scores import Cells
from tmac_cli.core.sources import Array, Index
from tmac_cli.result import ColumnReport
from tmac_cli.solver.base.products import safe_norm, widened
from tmac_cli.solver.fitting.run import Run
from tmac_cli.solver.holdout.estimate import plausible_range
from tmac_cli.solver.output import Outputs


@dataclass(frozen=True)
class HeldOut:
    index: Index
    truth: Array
    fills: Array
    weights: Array

    @classmethod
    def of(cls, run: Run) -> Self | None:
        validation, fill, estimate = run.held_out, run.fill, run.fill.estimate
        if not (validation and estimate) or fill.errors is None:
            return None
        # A limit may have cut off a stage that the errors counted on.
        hoped = fill.outcomes[-1].estimate.rmse
        errors = fill.errors * ((estimate.rmse or 0) / hoped if hoped else 1)
        values, index = widened(validation.values), validation.index
        truth, fills = (
            run.first_scaling.outward(each, index) for each in (values, values + errors)
        )
        return cls(index, truth, fills, fill.weights)

    def rmse_range(self) -> tuple[float, float] | None:
        misses = np.abs(self.fills - self.truth)
        rmse = safe_norm(misses * np.sqrt(self.weights)) / math.sqrt(self.weights.sum())
        factors = plausible_range(misses, self.weights, self.index)
        return factors and (rmse * factors[0], rmse * factors[1])


def slice_reports(
    outputs: Outputs, held: HeldOut | None, lines: Array | None
) -> list[ColumnReport] | None:
    """The slices of the standardized axis are columns. `lines` is the plain fill of a series."""
    run, units = outputs.run, outputs.run.problem.units
    if (axis := units.axis) is None:
        return None
    kinds = [Number()] * run.survey.shape[axis]
    scores: list[tuple[float | None, float | None]] = [(None, None)] * len(kinds)
    if held:
        plain = units.outward(np.zeros(len(held.truth)), held.index)
        plain = plain if lines is None else run.first_scaling.outward(lines, held.index)
        scores = Cells(held.index[axis], held.truth, held.fills, plain, held.weights).scores(kinds)
    return [
        ColumnReport(run.problem.axes.label(axis, at), Number.name, observed, filled, *scores[at])
        for at, (observed, filled) in enumerate(outputs.counts_along(axis).tolist())
    ]
