"""pandas' `DataFrame` and `Series`, read as a wide table is, and given back in their own types."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tmac_cli.core.columns import Columns
from tmac_cli.core.sources import Array
from tmac_cli.errors import InputError
from tmac_cli.formats.base.request import Request
from tmac_cli.formats.labelled import Unlabelled, places_in
from tmac_cli.formats.tables import typed, wide
from tmac_cli.formats.tables.frame_sheet import FrameSheet
from tmac_cli.formats.tables.times import find_time


class Frame(Unlabelled):
    """Its numbers, flags and categories are solved.

    Its arrays of results have the numbers alone.
    """

    def __init__(self, given: Any, request: Request) -> None:
        frame = given.to_frame() if isinstance(given, pd.Series) else given
        series = [each for _, each in frame.items()]
        names, width = [str(name) for name in frame.columns], len(series)
        for name, each in zip(names, series, strict=True):
            if each.dtype == object and any(
                type(v) in (float, int) and not math.isnan(v) for v in each
            ):
                raise InputError(
                    f"The column {name!r} holds numbers as Python objects, perhaps among text. "
                    "Convert it with pandas.to_numeric, or to str if it holds labels."
                )
        has_periods = isinstance(frame.index, pd.PeriodIndex)
        index = frame.index.to_timestamp() if has_periods else frame.index
        series.append(pd.Series(index.to_flat_index()))
        names.append(str(index.name or "row"))
        sheet = FrameSheet(Path("the DataFrame"), request, names, series, {width})
        asked = {n for n, kind in sheet.kinds.items() if kind != "label"}
        solved = sorted({*sheet.numbers, *sheet.categories, *asked} - {width})
        if not (frame.size and solved):
            raise InputError(
                "The DataFrame has no column of numbers. Convert it with pandas.to_numeric."
            )
        time = find_time(sheet)
        leading = set(solved) - set(
            wide.value_columns(sheet, time)
        )  # labels, as they are in a file
        self._variable = wide.as_variable(sheet, solved, time, {}, leading=leading)
        numeric = sheet.numbers.keys() - sheet.flags
        self.sheet = sheet
        self._frame, self._series, self._solved = frame, series, solved
        shown = [at for at, n in enumerate(solved) if n in numeric]
        self._shown = shown or list(range(len(solved)))
        super().__init__(given, self._variable.dimensions())

    def data(self) -> Array:
        assert self._variable.open
        return self._variable.open().load()

    def columns(self) -> Columns | None:
        columns = self._variable.columns()
        # A plain index is no column of the user's, and the log need not list it.
        return columns and replace(
            columns, labels=[c for c in columns.labels if c.number < self._frame.shape[1]]
        )

    def values(self, other: Any, label: str) -> Any:
        """A mask, a region or a truth, with a column for each that is solved."""
        frame, places = self._frame, self._variable.origin.places
        if isinstance(other, pd.Series) and frame.shape[1] == 1:
            other = other.to_frame(frame.columns[0])
        if isinstance(other, pd.DataFrame):
            rows = places_in(other.index, frame.index, label)
            wanted = frame.columns[[self._solved[n] for n in self._shown]]
            columns = places_in(other.columns, wanted, label)
            other = other.iloc[tuple(slice(None) if at is None else at for at in (rows, columns))]
            is_complex = any(each.kind == "c" for each in other.dtypes)
            other = other.to_numpy(None if is_complex else float, na_value=np.nan)
        width = len(self._shown)
        if np.shape(other) not in ((len(frame), width), (len(frame),) * (width == 1)):
            return other
        blank = np.nan if label == "The truth" else 1
        whole = np.full(self._variable.shape, blank, np.result_type(np.asarray(other), float))
        whole[np.ix_(places, self._shown)] = np.reshape(other, (len(frame), -1))
        return whole

    def shown(self, result: Array, tensor: Array) -> Array:
        origin = self._variable.origin
        result = result[origin.rows_of(tensor)]
        return result[:, 0] if self.given.ndim == 1 else result[:, self._shown]

    def labelled(self, tensor: Array, levels: dict[int, tuple[str, ...]]) -> Any:
        origin, frame = self._variable.origin.knowing(levels), self._frame
        edits = origin.edits(tensor, is_companion=False)
        edit = partial(typed.edited, origin, edits, is_companion=False)
        *columns, index = (edit(n, each) for n, each in enumerate(self._series))
        result = pd.DataFrame(dict(enumerate(map(_as_series, columns))))
        result.index = pd.Index(index, name=frame.index.name) if len(edits.anchors) else frame.index
        result.columns, result.attrs = frame.columns, frame.attrs
        return result.iloc[:, 0].rename(self.given.name) if self.given.ndim == 1 else result


def _as_series(array: Any) -> Any:
    """In the array's own type. Left to itself, pandas would take objects for text or dates."""
    is_plain = isinstance(array, pd.arrays.NumpyExtensionArray)
    return pd.Series(array, dtype=array.dtype.numpy_dtype if is_plain else array.dtype)
