"""Edits for a table whose columns have types, which they keep: one column at a time, in pandas."""

from typing import Any

import numpy as np
import pandas as pd

from tmac_cli.core.sources import Array, rounded
from tmac_cli.formats.tables.origin import Edits, Origin, row_order


def edited(origin: Origin, edits: Edits, column: int, series: Any, is_companion: bool) -> Any:
    """The column's new values, as a pandas array in the order of `row_order`."""
    count, order = origin.sheet.count, row_order(origin, edits)
    added = edits.added.get(column)
    rows = np.r_[np.arange(count), added.donors if added else np.full(len(edits.anchors), -1)]
    if (at := origin.filled_columns.get(column)) is not None:
        values, is_changed = edits.values[:, at], edits.is_changed[:, at]
        if is_companion:
            return pd.array(values[order], values.dtype)
        if levels := origin.levels(column):
            # A level that no row has is taken from an extra row.
            lacking = [
                w == "True" if w in ("True", "False") else w for w in levels if levels[w] < 0
            ]
            donors = np.array([*levels.values(), -1])
            donors[:-1][donors[:-1] < 0] = count + np.arange(len(lacking))
            donors = donors[np.nan_to_num(values, nan=-1).round().astype(int)]
            return _taken(_extended(series, lacking), np.where(is_changed, donors, rows)[order])
        return _with_numbers(_taken(series, rows), is_changed, values, series.dtype)[order]
    new = _taken(series, rows)
    if added and added.key and added.index is not None and (is_absent := rows < 0).any():
        index = added.index[added.donors < 0]
        if column in origin.sheet.dates:
            stamps = pd.DatetimeIndex(np.asarray(added.key.values)[index])
            zone = series.dt.tz
            new[is_absent] = stamps.tz_localize("UTC").tz_convert(zone) if zone else stamps
        elif column in origin.sheet.numbers:
            values = np.zeros(len(rows))
            values[is_absent] = np.array(added.key.labels, float)[index]
            new = _with_numbers(new, is_absent, values, series.dtype)
        else:
            labels = np.array(added.key.labels, object)[index]
            if series.dtype.name == "category":
                new = new.add_categories(sorted({*labels} - {*new.categories}))
            new[is_absent] = labels
    return new[order]


def _taken(series: Any, rows: Array) -> Any:
    """-1 gives a gap."""
    return series.array.take(rows, allow_fill=True)


def _extended(series: Any, more: list[Any]) -> Any:
    if series.dtype.name == "category":
        series = series.cat.add_categories([c for c in more if c not in series.cat.categories])
    dtype = object if series.dtype.kind == "f" else series.dtype
    return pd.concat([series.astype(dtype), pd.Series(more, dtype=dtype)]) if more else series


def _with_numbers(column: Any, is_changed: Array, values: Array, dtype: Any) -> Any:
    """NumPy's integers cannot hold a gap, and become floating point where one is left."""
    new, column = values[is_changed], column.copy()
    if dtype.kind in "iu":
        whole = rounded(np.nan_to_num(new), np.dtype(getattr(dtype, "numpy_dtype", dtype)))
        new = np.where(np.isnan(new), np.nan, whole)
    if not isinstance(dtype, np.dtype):
        column[is_changed] = pd.array(pd.Series(new).astype("Float64"), dtype)
        return column
    plain = np.array(column, dtype if dtype.kind in "fc" else float)
    plain[is_changed] = new
    return plain.astype(dtype) if not np.isnan(plain).any() else plain
