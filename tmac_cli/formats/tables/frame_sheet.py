"""A sheet whose columns have types of their own: a pandas `DataFrame`, or a Parquet file."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from tmac_cli.core.kinds import MOST_CATEGORIES
from tmac_cli.core.sources import EXACT_INTEGERS
from tmac_cli.formats.base.request import Request
from tmac_cli.formats.tables.sheet import Sheet


class FrameSheet(Sheet):
    def __init__(
        self, path: Path, request: Request, names: list[str], series: list[Any], index: set[int]
    ) -> None:
        super().__init__(path, request, names, len(series[0]))
        self._series, self.index = series, index
        for column, own in enumerate(series):
            kind, known = own.dtype.kind, own.dropna()
            is_object = own.dtype == object and len(known)
            if is_object and all(isinstance(each, bool | np.bool) for each in known):
                kind = "b"  # pandas keeps flags with gaps as objects
            if own.dtype.name == "category":  # with many values, it only names or dates the rows
                self.categories |= {column} if known.nunique() <= MOST_CATEGORIES else set()
            elif kind == "M":
                naive = own.dt.tz_convert(None) if own.dt.tz else own
                self.dates[column] = naive.to_numpy("datetime64[us]")
            elif kind in "fc" and isinstance(own.dtype, np.dtype):
                self.numbers[column] = own.to_numpy()
            # Larger integers would not come back exactly, and are stamps or names in any case.
            elif kind in "fb" or (
                kind in "iu" and (known.astype(float).abs() < EXACT_INTEGERS).all()
            ):
                self.numbers[column] = own.to_numpy(float, na_value=np.nan)
                self.flags |= {column} if kind == "b" else set()

    def cells(self, column: int) -> Iterable[str]:
        own = self._series[column]
        pairs = zip(own.tolist(), own.isna().tolist(), strict=True)
        return ("" if is_gap else str(each) for each, is_gap in pairs)

    def line(self, row: int) -> int:
        return row + 1
