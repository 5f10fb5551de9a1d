"""A panel whose units differ greatly in size is solved with each divided by its own size.

Otherwise the large units would choose the fit for the small ones. Unlike a logarithm, this allows
zeros and negative values.
"""

from dataclasses import replace

import numpy as np

from tmac_cli.core.kinds import Number
from tmac_cli.core.sources import Array
from tmac_cli.transforms.encoding import Encoding
from tmac_cli.transforms.table import Table

# A column is scaled if the ninth decile of its units' sizes is this many times the first.
_WIDE_SPAN = 30


def with_unit_sizes(table: Table, encoding: Encoding) -> Encoding:
    """Return the encoding with a typical size for each column whose units span a wide range."""
    if not table.given.schema.is_panel:
        return encoding
    quantities = list(encoding.quantities)
    for number, logs in enumerate(_log_sizes(table).T):
        each, logs = quantities[number], logs[logs == logs]
        if isinstance(each.kind, Number) and not each.is_logarithmic and len(logs) > 1:
            low, middle, high = np.exp(np.quantile(logs, [0.1, 0.5, 0.9], method="nearest"))
            quantities[number] = replace(each, size=middle if high > _WIDE_SPAN * low else None)
    return Encoding(quantities)


def scales_of(table: Table, encoding: Encoding) -> Array | float:
    """Return what each cell is divided by.

    Where a column tells nothing of a unit's size, its other columns do.
    """
    typical = np.log([each.size or np.nan for each in encoding.quantities])
    if np.isnan(typical).all():
        return 1.0
    relative = _log_sizes(table) - typical
    counts = np.count_nonzero(relative == relative, axis=1, keepdims=True)
    usual = np.nansum(relative, axis=1, keepdims=True) / np.maximum(counts, 1)
    logs = typical + np.where(relative == relative, relative, usual)
    return np.exp(np.nan_to_num(logs))[_units(table)]


def _units(table: Table) -> Array:
    """New rows that are no panel count as one unit each."""
    groups = table.given.schema.groups
    if groups and groups.is_panel:
        return table.rows.onto_grid(groups.codes[0], 0)
    return np.arange(table.rows.count) * (not table.given.schema.is_series)


def _log_sizes(table: Table) -> Array:
    """Units × columns: the logarithm of the mean size; NaN where nothing but 0 was observed."""
    units, values = _units(table), table.values
    sums, counts = np.zeros((2, units.max() + 1, values.shape[-1]))
    np.add.at(sums, units, np.abs(np.nan_to_num(values)))
    np.add.at(counts, units, values == values)
    return np.log(np.where(sums > 0, sums, np.nan) / np.maximum(counts, 1))
