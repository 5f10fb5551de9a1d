"""Parquet, through pyarrow. The schema and its metadata come back as they were."""

import decimal
import json
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from tmac_cli.core.kinds import MOST_CATEGORIES
from tmac_cli.core.sources import Source
from tmac_cli.errors import InputError
from tmac_cli.formats.base.destination import Destination
from tmac_cli.formats.base.failures import reading
from tmac_cli.formats.base.request import Request
from tmac_cli.formats.base.variable import Listing
from tmac_cli.formats.tables import typed, wide
from tmac_cli.formats.tables.cells import check_size
from tmac_cli.formats.tables.frame_sheet import FrameSheet
from tmac_cli.formats.tables.fresh import check, fresh_table
from tmac_cli.formats.tables.origin import Edits, Origin, row_order

__all__ = ["check", "list_variables", "write"]

# The memory that reading takes for each cell, beside the cells' own bytes.
_CELL_COST = 32


class ParquetSheet(FrameSheet):
    def __init__(self, path: Path, request: Request, room: int) -> None:
        with reading(path), path.open("rb") as opened:
            file = pq.ParquetFile(opened)
            groups = [file.metadata.row_group(n) for n in range(file.num_row_groups)]
            rows, columns = sum(group.num_rows for group in groups), file.metadata.num_columns
            unpacked = sum(group.total_byte_size for group in groups)
            check_size(path, rows, columns, 3 * unpacked + _CELL_COST * rows * columns, room)
            if not rows * columns:
                raise InputError(f"{path} is an empty table. Check the file.")
            self.table = file.read(use_threads=False)
            self.stamps_as_int96 = any(each.physical_type == "INT96" for each in file.schema)
            if self.stamps_as_int96:
                coarse = pq.read_table(opened, coerce_int96_timestamp_unit="us")
                self.table = _with_far_dates(self.table, coarse)
            self.compression = groups[0].column(0).compression
            plain = map(_plain, self.table.columns)
            self.series = [c.to_pandas(date_as_object=False, types_mapper=_nullable) for c in plain]
            names, described = self.table.column_names, self.table.schema.pandas_metadata or {}
        index = {names.index(each) for each in described.get("index_columns", ()) if each in names}
        super().__init__(path, request, names, self.series, index)
        # A dictionary is only how Parquet stores text, unless pandas wrote it as a categorical.
        types = {c.get("field_name"): c.get("pandas_type") for c in described.get("columns", ())}
        declared = {n: s for n, s in enumerate(self.series) if types.get(names[n]) == "categorical"}
        gappy = {n: own.nunique() for n, own in declared.items() if own.hasnans}
        self.categories = {n for n, count in gappy.items() if 0 < count <= MOST_CATEGORIES}


def list_variables(path: Path, request: Request, room: int) -> Listing:
    return wide.listing(ParquetSheet(path, request, room))


def write(file: IO[bytes], sources: dict[str, Source], destination: Destination) -> None:
    ((name, source),), origin = sources.items(), destination.origin
    if origin is None:
        header, columns = fresh_table(name, source.load(), destination)
        arrays = list(map(partial(pa.array, from_pandas=True), columns))
        return pq.write_table(pa.table(arrays, header or list(map(str, range(len(columns))))), file)
    sheet, edits = origin.sheet, origin.edits(source.load(), destination.is_companion)
    schema, arrays = sheet.table.schema, []
    for number, field in enumerate(sheet.table.schema):
        arrays.append(_edited(origin, edits, number, destination.is_companion))
        is_nullable = field.nullable or bool(arrays[-1].null_count)
        schema = schema.set(number, field.with_type(arrays[-1].type).with_nullable(is_nullable))
    if (described := schema.pandas_metadata) and destination.is_companion:  # it names the old types
        index = described["index_columns"]
        described["columns"] = [c for c in described["columns"] if c["field_name"] in index]
        schema = schema.with_metadata(schema.metadata | {b"pandas": json.dumps(described)})
    compression = sheet.compression.replace("UNCOMPRESSED", "NONE").replace("LZ4_RAW", "LZ4")
    table, as_int96 = pa.table(arrays, schema=schema), sheet.stamps_as_int96
    pq.write_table(table, file, compression=compression, use_deprecated_int96_timestamps=as_int96)


def _edited(origin: Origin, edits: Edits, number: int, is_companion: bool) -> Any:
    """One column of the output, in its own type wherever that can hold the new cells."""
    sheet = origin.sheet
    assert isinstance(sheet, ParquetSheet)
    column = sheet.table.column(number)
    order = row_order(origin, edits)
    added = edits.added.get(number)
    at = origin.filled_columns.get(number)
    has_new_cells = bool(added and added.key) if at is None else edits.is_changed[:, at].any()
    if not (has_new_cells or len(edits.anchors)):
        return column
    if not has_new_cells:
        donors = added.donors if added else np.full(len(edits.anchors), -1)
        rows = np.r_[np.arange(sheet.count), donors][order]
        kind = (
            pa.large_string() if column.type == pa.string_view() else column.type
        )  # a view has no take
        return column.cast(kind).take(pa.array(rows, mask=rows < 0)).cast(column.type)
    if at is not None and pa.types.is_decimal(column.type) and not is_companion:
        cells = np.array(column.to_pylist() + [None] * len(edits.anchors), object)
        unit, changed = decimal.Decimal(1).scaleb(-column.type.scale), edits.is_changed[:, at]
        most = (10**column.type.precision - 1) * unit
        cells[changed] = [
            None if np.isnan(value) else max(-most, min(most, round(value / float(unit)) * unit))
            for value in edits.values[changed, at].tolist()
        ]
        return pa.array(cells[order], column.type)
    edited = typed.edited(origin, edits, number, sheet.series[number], is_companion)
    new = pa.array(pd.Series(edited), from_pandas=True)
    # A column that was empty has no type yet, and a dictionary's indices may need more bits.
    was_empty = pa.types.is_null(column.type) or (
        number in origin.more_levels and sheet.series[number].isna().all()
    )
    is_free = was_empty or (
        pa.types.is_dictionary(new.type)
        and new.type.index_type.bit_width > column.type.index_type.bit_width
    )
    return new if is_free or (at is not None and is_companion) else new.cast(column.type)


def _plain(column: Any) -> Any:
    """In a type that pandas reads as numbers or as text."""
    if pa.types.is_decimal(column.type):
        return column.cast(pa.string()).cast(pa.float64())  # a direct cast is not correctly rounded
    return column.cast(pa.large_string()) if column.type == pa.string_view() else column


def _with_far_dates(table: Any, in_microseconds: Any) -> Any:
    """Nanoseconds reach only to the year 2262, and an INT96 stamp beyond it wraps round."""
    for number, coarse in enumerate(in_microseconds.columns):
        own = table.column(number)
        if own.type != coarse.type and not (
            pa.types.is_timestamp(own.type) and own.cast(coarse.type, safe=False).equals(coarse)
        ):
            table = table.set_column(number, in_microseconds.field(number), coarse)
    return table


def _nullable(kind: pa.DataType) -> object:
    """So that integers and flags with gaps keep their types."""
    if pa.types.is_integer(kind):
        return pd.api.types.pandas_dtype(str(kind).title().replace("Uint", "UInt"))
    return pd.BooleanDtype() if pa.types.is_boolean(kind) else None
