"""Where in a table each entry of its tensor lies."""

from dataclasses import dataclass

from tmac_cli.core.sources import Array
from tmac_cli.formats.base.variable import Dimension
from tmac_cli.formats.tables.sheet import Sheet


@dataclass(frozen=True)
class Origin:
    """The tensor is seen as a matrix: a row for each set of keys, by the value columns."""

    sheet: Sheet
    columns: list[int]
    places: Array
    """For each of the table's rows, its row of that matrix."""
    keys: dict[int, Dimension]
    """By column. A wide table has none."""
