"""How far a result is from the truth."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tmac_cli.core.columns import Columns
from tmac_cli.core.kinds import KINDS, Kind, Label, Number
from tmac_cli.core.problem import Problem, wide_dtype
from tmac_cli.core.sources import Array, Source, along, block_ranges, on_axis
from tmac_cli.errors import OptionError
from tmac_cli.reports.slice_scores import slice_scores
from tmac_cli.solver.base.products import safe_norm


def relative_error(result: Array, truth: Array) -> float:
    return safe_norm(result - truth) / safe_norm(truth)


def score(
    problem: Problem,
    standard_errors: Source | None = None,
    kinds: Sequence[str] = (),
    per: int | None = None,
) -> dict[str, dict[str, Any]]:
    """Scores of `problem.data` under `all` and, with a mask, `missing`.

    Entries whose truth is not finite, or is one of the missing values, are skipped.
    """
    assert problem.truth
    axis, told = problem.data.axis or 0, _kinds_by_column(problem, kinds)
    totals = {"all": _Totals(), "missing": _Totals()} if problem.mask else {"all": _Totals()}
    for start, stop in block_ranges(problem.shape, axis):
        result, truth = (source.read(axis, start, stop) for source in (problem.data, problem.truth))
        known = problem.usable(truth) & np.isfinite(truth)
        for kind, is_own in told:
            own = np.broadcast_to(is_own, problem.shape)[along(axis, start, stop)] & known
            if isinstance(kind, Label):
                known &= ~own
            else:  # the result is moved to lie as far from the truth as its kind says
                moved = truth + kind.misses(result.astype(float), truth)
                result = np.where(own & np.isfinite(result), moved, result)
        bars = standard_errors.read(axis, start, stop) if standard_errors else np.zeros(known.shape)
        totals["all"].add(result[known], truth[known], bars[known])
        if problem.mask:
            known &= ~problem.mask.read(axis, start, stop)
            totals["missing"].add(result[known], truth[known], bars[known])
    scores = {
        name: total.scores(totals["all"].peak) | (total.coverage() if standard_errors else {})
        for name, total in totals.items()
    }
    if per is not None:
        scores["all"] |= slice_scores(problem, per, totals["all"].peak or 1)
    return scores


def _kinds_by_column(problem: Problem, kinds: Sequence[str]) -> list[tuple[Kind, Array]]:
    """Each kind other than a number, with the entries that have it, as an array to broadcast."""
    if kinds and problem.data.dtype.kind == "c":
        raise OptionError("--kind is for real values, and these are complex. Drop it.")
    columns = problem.columns or Columns.of_array(None, [""], None)
    names = {index: given[-1] for index, given in columns.assigned("kind", kinds).items()}
    own = np.array([names.get(index, Number.name) for index in range(len(columns.each))])
    return [
        (KINDS[name].of(np.zeros(1)), on_axis(own == name, columns.axis or 0, len(problem.shape)))
        for name in sorted({*names.values()} - {Number.name})
    ]


@dataclass
class _Totals:
    count: int = 0
    unfilled: int = 0
    nonzero: int = 0
    error_norm: float = 0.0
    truth_norm: float = 0.0
    relative_sum: float = 0.0
    peak: float = 0.0
    with_bar: int = 0
    covered: int = 0

    def add(self, result: Array, truth: Array, bars: Array) -> None:
        filled = np.isfinite(result)
        self.unfilled += int(np.count_nonzero(~filled))
        truth = truth[filled].astype(wide_dtype(truth.dtype))
        errors, sizes = np.abs(result[filled] - truth), np.abs(truth)
        self.count += len(truth)
        bars = bars[filled].real.astype(float)
        self.with_bar += int(np.count_nonzero(bars > 0))
        self.covered += int(np.count_nonzero((bars > 0) & (errors <= 2 * bars)))
        self.nonzero += int(np.count_nonzero(sizes))
        self.error_norm = math.hypot(self.error_norm, safe_norm(errors))
        self.truth_norm = math.hypot(self.truth_norm, safe_norm(sizes))
        self.relative_sum += float((errors[sizes > 0] / sizes[sizes > 0]).sum())
        self.peak = max(self.peak, float(sizes.max(initial=0)))

    def coverage(self) -> dict[str, Any]:
        """Of the entries that have a standard error, the share within two of them of the truth."""
        return {"coverage": self.covered / self.with_bar if self.with_bar else None}

    def scores(self, peak: float) -> dict[str, Any]:
        """None stands for a score that is undefined or infinite."""
        rmse = self.error_norm / math.sqrt(self.count) if self.count else None
        return {
            "relerr": self.error_norm / self.truth_norm if self.truth_norm else None,
            "rmse": rmse,
            "mape": self.relative_sum / self.nonzero if self.nonzero else None,
            "psnr": 20 * math.log10(peak / rmse) if rmse and peak else None,
            "count": self.count,
            "unfilled": self.unfilled,
        }
