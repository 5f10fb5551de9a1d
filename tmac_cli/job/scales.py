"""Two choices made on held-out cells: which columns are logarithms, and whether all share a scale.

Each is made by fitting soft ranks both ways, on a stretch of the rows.
"""

from dataclasses import replace

import numpy as np

from tmac_cli.columns.encoding import Encoding
from tmac_cli.columns.rows import Rows
from tmac_cli.columns.scores import Cells
from tmac_cli.columns.table import Table
from tmac_cli.core.axes import Axes
from tmac_cli.core.options import Options
from tmac_cli.core.sources import Array, is_tensor
from tmac_cli.job.cells import cells_of
from tmac_cli.job.job import Job

_TRIAL_ENTRIES, _FEWEST_TRIAL_ROWS = 30_000, 50
# Columns whose spreads, or centres, lie more than this many spreads apart are not of one quantity.
_ALIKE = 10
# A column with fewer held-out cells follows the choice that is best for all.
_FEWEST_CELLS = 30


def choose_scales(table: Table, encoding: Encoding, options: Options) -> tuple[Encoding, bool]:
    """The encoding to use, and whether each column is to have its own centre and spread."""
    tried = [n for n, each in enumerate(encoding.quantities) if each.may_be_logarithmic]
    may_share = options.standardize in (None, "auto") and _are_alike(table.values, encoding)
    if not (tried or may_share) or options.holdout == 0:
        return encoding, not may_share
    trial = _stretch(table)
    if (plain := _try(trial, encoding, options, True)) is None:
        return encoding, not may_share
    if tried:
        logs = _with_logarithms(encoding, tried)
        if found := _try(trial, logs, options, True):
            ratios, counts = _error_ratios(found, plain, len(encoding.quantities), power=1)
            if table.is_series:  # a log must not cost its peaks more than it gains elsewhere
                ratios = np.maximum(ratios, _error_ratios(found, plain, len(ratios), power=2)[0])
            overall = np.average(np.log(ratios[tried]), weights=counts[tried] + 1e-9)
            chosen = [
                n for n in tried if (ratios[n] < 1 if counts[n] >= _FEWEST_CELLS else overall < 0)
            ]
            if chosen:
                return _with_logarithms(encoding, chosen), True
    if may_share and (shared := _try(trial, encoding, options, False)):
        ratios, counts = _error_ratios(shared, plain, len(encoding.quantities), power=2)
        return encoding, bool(np.log(ratios) @ counts > 0)
    return encoding, True


def _with_logarithms(encoding: Encoding, chosen: list[int]) -> Encoding:
    return Encoding(
        [q.as_logarithm() if n in chosen else q for n, q in enumerate(encoding.quantities)]
    )


def _are_alike(values: Array, encoding: Encoding) -> bool:
    solved = [n for n, each in enumerate(encoding.quantities) if each.width]
    if len(solved) < 2 or not encoding.is_number[solved].all():
        return False
    columns = values.reshape(-1, values.shape[-1])[:, solved]
    spreads, centres = np.nanstd(columns, axis=0), np.nanmean(columns, axis=0)
    low, high = np.quantile(spreads, [0.05, 0.95])
    return bool(high < _ALIKE * low and np.ptp(centres) < _ALIKE * high)


def _stretch(table: Table) -> Table:
    """The rows that are best observed together."""
    axis, length = table.row_axis, table.rows.count
    count = min(length, max(_FEWEST_TRIAL_ROWS, _TRIAL_ENTRIES * length // table.values.size))
    seen = np.moveaxis(table.values == table.values, axis, 0).reshape(length, -1).sum(axis=1)
    totals = np.r_[0, np.cumsum(seen)]
    chosen = np.arange(count) + (totals[count:] - totals[:-count]).argmax()
    values, wanted = (each.take(chosen, axis) for each in (table.values, table.wanted))
    given = replace(table.given, truth=None, axes=Axes())
    return Table(given, table.columns, Rows(table.rows.axis, np.arange(count)), values, wanted)


def _try(table: Table, encoding: Encoding, options: Options, is_standardized: bool) -> Cells | None:
    problem = table.problem(encoding)
    axis = (
        problem.encoded.axis
        if problem.encoded and is_standardized and is_tensor(problem.shape)
        else "none"
    )
    own = Options(seed=options.seed, threads=options.threads, standardize=axis, max_iter=150)
    with Job(problem, own, is_inner=True) as job:
        job.prepare()
        held = job.try_first_stage()
    return cells_of(table, encoding, held, False)[0] if held else None


def _error_ratios(cells: Cells, others: Cells, count: int, power: int) -> tuple[Array, Array]:
    """By column: its mean error to a power, over that of the others; and its count of cells."""
    totals = []
    for each in (cells, others):
        sums = np.bincount(each.columns, np.abs(each.fills - each.truth) ** power, count)
        totals.append(sums / np.maximum(np.bincount(each.columns, minlength=count), 1) + 1e-300)
    return totals[0] / totals[1], np.bincount(cells.columns, minlength=count)
