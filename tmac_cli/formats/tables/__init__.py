"""CSV and TSV tables, wide and long.

`text` finds the records and the dialect, `sheet` the header and the cells, and `numbers` and
`labels` what the cells mean. `wide` and `long` make a tensor of them, and `writing` goes back.
"""

from pathlib import Path

from tmac_cli.formats.base.request import Request
from tmac_cli.formats.base.variable import Listing
from tmac_cli.formats.tables import long, wide
from tmac_cli.formats.tables.sheet import Sheet
from tmac_cli.formats.tables.writing import check, write

__all__ = ["check", "list_variables", "write"]


def list_variables(path: Path, request: Request, room: int) -> Listing:
    sheet = Sheet(path, request, room)
    return long.listing(sheet, request.keys) if request.keys else wide.listing(sheet)
