"""Two choices made on held-out cells: which columns are logarithms, and whether all share a scale.

Each is made by fitting soft ranks both ways, on a stretch of the rows.
"""

from dataclasses import replace

import numpy as np

from tmac_cli.core.axes import Axes
from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.core.options import Options
from tmac_cli.core.rows import Rows
from tmac_cli.core.sources import Array, is_tensor
from tmac_cli.pipeline.fitting import Fit
from tmac_cli.transforms.columns import ColumnCoding
from tmac_cli.transforms.encoding import Encoding
from tmac_cli.transforms.solution import HeldOut
from tmac_cli.transforms.table import Table

_TRIAL_ENTRIES, _FEWEST_TRIAL_ROWS = 30_000, 50
# Columns whose spreads, or centres, lie more than this many spreads apart are not of one quantity.
_ALIKE = 30
_SPREADS_OF_LIKE_LOGARITHMS = 4
# A column with fewer held-out cells follows the choice that is best for all.
_FEWEST_CELLS = 30


def choose_scales(table: Table, encoding: Encoding, options: Options) -> tuple[Encoding, bool]:
    """Return the encoding to use, and whether each column is to have its own centre and spread."""
    tried = [n for n, each in enumerate(encoding.quantities) if each.may_be_logarithmic]
    may_share = options.standardize in (None, "auto") and _are_alike(table.values, encoding)
    if not (tried or may_share) or options.holdout == 0:
        return encoding, not may_share
    trial = _stretch(table)
    if (plain := _try(trial, encoding, options, True)) is None:
        return encoding, not may_share
    if tried and (chosen := _logarithmic(table, trial, encoding, options, plain)):
        return _with_logarithms(encoding, chosen), True
    if may_share and (shared := _try(trial, encoding, options, False)):
        ratios, counts = _error_ratios(shared, plain, table, power=2)
        return encoding, bool(np.log(ratios) @ counts > 0)
    return encoding, True


def _logarithmic(
    table: Table, trial: Table, encoding: Encoding, options: Options, plain: HeldOut
) -> list[int]:
    """The columns that do better as logarithms. Columns that are alike are treated alike."""
    tried = [n for n, each in enumerate(encoding.quantities) if each.may_be_logarithmic]
    solved = [n for n, each in enumerate(encoding.quantities) if each.is_filled]
    with np.errstate(all="ignore"):
        logs = np.log(table.values)
    is_positive = not (table.values[..., solved] <= 0).any()
    are_alike = len(solved) > 2 and is_positive and not options.transform
    are_alike = are_alike and _are_alike(logs, encoding, _SPREADS_OF_LIKE_LOGARITHMS)
    tried = solved if are_alike else tried
    if not (found := _try(trial, _with_logarithms(encoding, tried), options, True)):
        return []
    ratios, counts = _error_ratios(found, plain, table, power=1)
    # Over time, a log must not cost its peaks more than it gains elsewhere.
    if table.given.schema.is_series or table.given.schema.is_panel:
        ratios = np.maximum(ratios, _error_ratios(found, plain, table, power=2)[0])
    elif are_alike:  # their errors are judged in proportion, or the largest few would decide
        ratios, counts = _error_ratios(found, plain, table, power=0.25)
    overall = np.average(np.log(ratios[tried]), weights=counts[tried] + 1e-9)
    is_judged_alone = (counts >= _FEWEST_CELLS) & (not are_alike)
    return [n for n in tried if (ratios[n] < 1 if is_judged_alone[n] else overall < 0)]


def _with_logarithms(encoding: Encoding, chosen: list[int]) -> Encoding:
    quantities = list(encoding.quantities)
    for n in chosen:
        quantities[n] = replace(quantities[n].as_logarithm(), may_be_logarithmic=True)
    return Encoding(quantities)


def _are_alike(values: Array, encoding: Encoding, most: float = _ALIKE) -> bool:
    pairs = enumerate(encoding.quantities)
    solved = [n for n, each in pairs if each.is_filled or (each.width and most == _ALIKE)]
    if len(solved) < 2 or not encoding.is_number[solved].all():
        return False
    columns = values.reshape(-1, values.shape[-1])[:, solved]
    spreads, centres = np.nanstd(columns, axis=0), np.nanmean(columns, axis=0)
    low, high = np.quantile(spreads, [0.05, 0.95])
    return bool(high < most * low and np.ptp(centres) < most * high)


def _stretch(table: Table) -> Table:
    """The rows that are best observed together."""
    axis, length = table.row_axis, table.rows.count
    count = min(length, max(_FEWEST_TRIAL_ROWS, _TRIAL_ENTRIES * length // table.values.size))
    seen = np.moveaxis(~np.isnan(table.values), axis, 0).reshape(length, -1).sum(axis=1)
    totals = np.r_[0, np.cumsum(seen)]
    chosen = np.arange(count) + (totals[count:] - totals[:-count]).argmax()
    values, wanted = (each.take(chosen, axis) for each in (table.values, table.wanted))
    schema = replace(table.given.schema, stamps=None, groups=None)
    given = replace(table.given, truth=None, axes=Axes(), schema=schema)
    return Table(given, table.columns, Rows(table.rows.axis, np.arange(count)), values, wanted)


def _try(
    table: Table, encoding: Encoding, options: Options, is_standardized: bool
) -> HeldOut | None:
    problem = table.problem(encoding)
    is_by_column = is_standardized and is_tensor(problem.shape)
    axis = problem.encoded.axis if problem.encoded and is_by_column else "none"
    own = Options(seed=options.seed, threads=options.threads, standardize=axis, max_iter=150)
    with Fit(problem, own, Diagnostics()) as fit:
        fit.take_survey()
        fit.prepare()
        held = fit.try_first_stage()
    return ColumnCoding(table, encoding).decoded(held[0]) if held else None


def _error_ratios(held: HeldOut, other: HeldOut, table: Table, power: float) -> tuple[Array, Array]:
    """By column: its mean error to a power, over that of the other; and its count of cells."""
    means, axis, count = [], table.columns.axis, table.values.shape[-1]
    for each in (other, held):
        columns = each.along(axis)
        sums = np.bincount(columns, np.abs(each.fills - each.truth) ** power, count)
        counts = np.bincount(columns, minlength=count)
        means.append(sums / np.maximum(counts, 1) + 1e-300)
    return means[1] / means[0], counts
