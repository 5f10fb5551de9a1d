"""Held-out entries of an encoded table, as cells in their columns' own units."""

from dataclasses import replace

import numpy as np

from tmac_cli.columns.encoding import Encoding
from tmac_cli.columns.kinds import Number
from tmac_cli.columns.scores import Cells
from tmac_cli.columns.table import Table
from tmac_cli.core.sources import Array
from tmac_cli.job.held_out import HeldOut
from tmac_cli.solver.auto.refine.rows.table import as_blocks, as_rows, interpolated, moments


def cells_of(
    table: Table,
    encoding: Encoding,
    held: HeldOut,
    is_series: bool,
    digits: int | str | None = None,
) -> tuple[Cells, Encoding]:
    """Also gives the encoding with each kind calibrated on its cells."""
    shape = table.for_solver(np.empty((*table.values.shape[:-1], len(encoding.owners)), bool)).shape

    def spread(values: Array) -> Array:
        whole = np.full(shape, np.nan)
        whole[held.index] = values
        return table.from_solver(whole)

    encoded, weights = spread(held.fills), spread(held.weights)
    is_held = encoding.any_part(encoded == encoded) & ~encoding.any_part(encoded != encoded)
    firsts = np.minimum([part.start for part in encoding.parts], weights.shape[-1] - 1)
    cells = Cells(
        columns=np.nonzero(is_held)[-1],
        truth=table.values[is_held],
        fills=encoding.decode(encoded, digits)[is_held],
        plain=_plain_fill(table, encoding, is_held, is_series)[is_held],
        weights=weights[..., firsts][is_held],
    )
    quantities = [
        replace(each, kind=each.kind.calibrated(encoded[..., part][own], table.values[..., n][own]))
        for n, (each, part) in enumerate(zip(encoding.quantities, encoding.parts, strict=True))
        for own in [is_held[..., n]]
    ]
    return cells, Encoding(quantities)


def _plain_fill(table: Table, encoding: Encoding, is_held: Array, is_series: bool) -> Array:
    """Straight lines along time, and otherwise the mean: for a category, the commonest value."""
    plain = Encoding(
        [
            replace(q, kind=Number()) if isinstance(q.kind, Number) else q
            for q in encoding.quantities
        ]
    )
    encoded = plain.encode(np.where(is_held, np.nan, table.values))
    flat = encoded.reshape(-1, encoded.shape[-1])
    filled = np.where(encoded == encoded, encoded, moments(np.nan_to_num(flat), flat == flat)[0])
    if is_series:
        lines = interpolated(
            *(as_rows(each, table.row_axis) for each in (filled, encoded == encoded))
        )
        filled = as_blocks([lines], filled, table.row_axis)[0]
    return plain.decode(filled)
