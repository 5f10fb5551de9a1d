"""Deciding how a problem's columns are encoded: their kinds, and their scales."""

from typing import Any

import numpy as np

from tmac_cli.core.columns import listed
from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.core.kinds import Number
from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.schema import Quantity
from tmac_cli.core.sources import Array, is_tensor
from tmac_cli.errors import InputError
from tmac_cli.inference.quantities import informants, kind_of, of_columns
from tmac_cli.pipeline.checks import require_room
from tmac_cli.pipeline.scales import choose_scales
from tmac_cli.transforms.columns import ColumnCoding
from tmac_cli.transforms.encoding import Encoding
from tmac_cli.transforms.table import Table
from tmac_cli.transforms.unit_sizes import with_unit_sizes

# More indicators than this would cost more time than the text is likely to be worth.
_MOST_INFORMING = 48
NOTHING_TO_FILL = (
    "Every column is a label or empty, so there is nothing to fill. Name the measurements with "
    "--kind COLUMNS=number."
)


def has_kinds(problem: Problem) -> bool:
    """Return whether any values are more than plain numbers of one quantity, which can stream."""
    if not (columns := problem.columns) or problem.data.dtype.kind == "c":
        return False
    if columns.are_named or any(each.kind for each in columns.each):
        return True
    if not problem.unit:
        return False
    values, observed = next(problem.blocks())
    return kind_of(columns.each[0], values[observed], False) is not Number


def coding_for(problem: Problem, options: Options, diagnostics: Diagnostics) -> ColumnCoding:
    """Decide each column's kind and scale, and say what was decided."""
    table = Table.of(problem)
    columns, is_auto = table.columns, options.family == "auto"
    quantities = of_columns(problem, table.values, options, diagnostics)
    if not any(each.is_filled for each in quantities):
        raise InputError(NOTHING_TO_FILL)
    if problem.coordinates and (first := quantities[0]).width > 1:
        raise InputError(
            f"A list of entries is solved as one number an entry, and {first.title}, of the kind "
            f"{first.kind.name}, takes several. Complete the whole grid, without --at and "
            "--no-add-rows; or give --kind number."
        )
    if np.dtype(options.dtype).kind in "iu":
        _refuse_gaps_in_integers(table.values, np.dtype(options.dtype), quantities)
    texts = informants(columns) if is_auto else []
    texts = texts[: np.count_nonzero(np.cumsum([each.width for each in texts]) <= _MOST_INFORMING)]
    if texts:
        diagnostics.note(
            "informing-text",
            f"The text in {listed([each.title for each in texts])} informs the fills. --kind "
            "COLUMNS=category fills it too, and COLUMNS=label leaves it out.",
        )
    table = table.with_texts([columns.texts[each.column.number] for each in texts])
    encoding = Encoding([*quantities, *texts])
    require_room(table.values[..., 0].size * len(encoding.owners), options)
    is_coded = not encoding.is_number.all()
    if not (is_auto and columns.are_named):
        is_whole = is_coded and (columns.axis is None or not is_tensor(problem.shape))
        return ColumnCoding(table, encoding, "none" if is_whole else options.standardize)
    if problem.column_places:  # stations measure one quantity
        return ColumnCoding(table, encoding, options.standardize or "none")
    encoding, is_separate = choose_scales(table, encoding, options)
    encoding = with_unit_sizes(table, encoding) if options.standardize != "none" else encoding
    if sized := [each.column.spoken for each in encoding.quantities if each.size]:
        diagnostics.note(
            "unit-scales",
            f"The units differ greatly in size, so each was solved on its own scale in "
            f"{listed(sized)}. --standardize none turns that off.",
        )
    tried = [each for each in encoding.quantities if each.may_be_logarithmic]
    if logs := [each.column.spoken for each in tried if each.is_logarithmic]:
        diagnostics.note(
            "logarithm",
            f"Took the logarithm of {listed(logs)}, as held-out cells favour. --transform "
            "COLUMNS=none turns that off.",
        )
    standardize = options.standardize
    if standardize in (None, "auto"):
        is_one = columns.axis is None or len(encoding.owners) == 1
        standardize = columns.axis if (is_separate or sized) and not is_one else "none"
        if not (is_separate or sized or is_one):
            diagnostics.note(
                "one-scale",
                "The columns share one scale, as held-out cells favour. --standardize "
                f"{columns.axis} gives each its own.",
            )
    return ColumnCoding(table, encoding, standardize)


def _refuse_gaps_in_integers(
    values: Array, dtype: np.dtype[Any], quantities: list[Quantity]
) -> None:
    unfilled = {n: each.title for n, each in enumerate(quantities) if not each.is_filled}
    left = [title for n, title in unfilled.items() if np.isnan(values[..., n]).any()]
    if left:
        raise InputError(
            f"The gaps of {listed(left)} stay empty, which --dtype {dtype} cannot hold. Use a "
            "floating-point type."
        )
