"""Parquet, through pyarrow. The schema and its metadata come back as they were."""

import json
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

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
            self.compression = groups[0].column(0).compression
            self.series = [
                column.to_pandas(date_as_object=False, types_mapper=_nullable)
                for column in self.table.columns
            ]
            names, described = self.table.column_names, self.table.schema.pandas_metadata or {}
        index = {names.index(each) for each in described.get("index_columns", ()) if each in names}
        super().__init__(path, request, names, self.series, index)
        self.categories.clear()  # a dictionary is only how Parquet stores text


def list_variables(path: Path, request: Request, room: int) -> Listing:
    return wide.listing(ParquetSheet(path, request, room))


def write(file: IO[bytes], sources: dict[str, Source], destination: Destination) -> None:
    ((name, source),), origin = sources.items(), destination.origin
    if origin is None:
        header, columns = fresh_table(name, source.load(), destination)
        arrays = list(map(partial(pa.array, from_pandas=True), columns))
        return pq.write_table(pa.table(arrays, header or list(map(str, range(len(columns))))), file)
    sheet, edits = origin.sheet, origin.edits(source.load(), destination.is_companion)
    table, schema, arrays = sheet.table, sheet.table.schema, []
    for number, (field, series) in enumerate(zip(schema, sheet.series, strict=True)):
        is_value = number in origin.columns and number not in origin.labels
        if not (is_value or (number in edits.added and edits.added[number].key)):
            donors = edits.added[number].donors if edits.added else edits.anchors
            rows = np.r_[np.arange(sheet.count), donors][typed.row_order(origin, edits)]
            arrays.append(table.column(number).take(pa.array(rows, mask=rows < 0)))
        else:
            new = pa.array(
                pd.Series(typed.edited(origin, edits, number, series, destination.is_companion)),
                from_pandas=True,
            )
            arrays.append(new if is_value and destination.is_companion else new.cast(field.type))
        schema = schema.set(
            number,
            field.with_type(arrays[-1].type).with_nullable(
                field.nullable or bool(arrays[-1].null_count)
            ),
        )
    if (described := schema.pandas_metadata) and destination.is_companion:  # it names the old types
        described["columns"] = [
            each
            for each in described["columns"]
            if each["field_name"] in described["index_columns"]
        ]
        schema = schema.with_metadata(schema.metadata | {b"pandas": json.dumps(described)})
    compression = sheet.compression.replace("UNCOMPRESSED", "NONE").replace("LZ4_RAW", "LZ4")
    pq.write_table(pa.table(arrays, schema=schema), file, compression=compression)


def _nullable(kind: pa.DataType) -> object:
    """So that integers and flags with gaps keep their types."""
    if pa.types.is_integer(kind):
        return pd.api.types.pandas_dtype(str(kind).title().replace("Uint", "UInt"))
    return pd.BooleanDtype() if pa.types.is_boolean(kind) else None
