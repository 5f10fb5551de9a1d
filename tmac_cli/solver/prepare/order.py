"""Which axes are ordered: those along which neighbours are alike."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tmac_cli.core.schema import Schema
from tmac_cli.core.sources import Array, Shape
from tmac_cli.engines.base import ITERATE, Engine, Slab
from tmac_cli.engines.pool import add
from tmac_cli.inference.order import ORDERED
from tmac_cli.solver.base.products import squared_norm

SHORTEST_ORDERED = 5
"""A shorter axis, such as colour, holds channels and not places."""
_FEWEST_PAIRS = 10
# An order is in doubt up to this roughness, which is 1 without any order.
_DOUBTFUL = 0.9


@dataclass(frozen=True)
class Roughness:
    """Mean squared differences between observed entries of one fibre."""

    neighbours: float
    anywhere: float
    two_apart: float | None = None


def with_order(
    schema: Schema, shape: Shape, roughness: dict[int, Roughness], smooth: list[float | None]
) -> Schema:
    """Settle which axes are ordered, and whether a table is a series.

    `smooth` has each axis's --smooth weight. The user's word beats the file's, and that the data's.
    """
    ordered, maybe = [], []
    for axis, given in enumerate(smooth):
        found = roughness.get(axis)
        ratio = found.neighbours / found.anywhere if found else math.nan
        is_free = given is None and axis not in schema.unordered
        is_sure = bool(given) or (is_free and ratio < ORDERED)
        # The columns of a table are seldom in any order, so there chance must not suggest one.
        is_doubtful = not ratio >= _DOUBTFUL and schema.rows in (None, axis)
        ordered += [axis] * is_sure
        may_be = is_sure or (is_free and (is_doubtful or axis == schema.time))
        maybe += [axis] * (may_be and shape[axis] > 1)
    time = schema.time
    if (rows := schema.rows) is not None:
        if smooth[rows] == 0 and time == rows:
            time = None
        elif rows in ordered and (smooth[rows] or not schema.is_order_judged):
            time = rows
    return replace(schema, time=time, ordered=tuple(ordered), maybe_ordered=tuple(maybe))


def measure_roughness(engine: Engine) -> dict[int, Roughness]:
    """Measure how much neighbours differ along each mode that can be judged, in the fresh Z."""
    layout = engine.layout
    modes = [n for n, length in enumerate(layout.shape) if length >= SHORTEST_ORDERED]
    sums = engine.map_slabs(_roughness_of_slab, [n for n in modes if n != layout.cut])
    if layout.cut in modes:
        sums[layout.cut] = engine.map_strips(_roughness_of_strip)
    found = {}
    for mode, (totals, counts) in sorted(sums.items()):
        near, next_nearest, anywhere = (totals / np.maximum(counts, 1)).tolist()
        if counts[:2].max() >= _FEWEST_PAIRS and anywhere > 0:
            # Where every other entry is missing, the nearest observed pairs are two apart.
            near = near if counts[0] >= _FEWEST_PAIRS else next_nearest
            two_apart = next_nearest if counts[1] >= _FEWEST_PAIRS else None
            found[mode] = Roughness(near, anywhere, two_apart)
    return found


def _differences(view: Array) -> tuple[Array, Array]:
    """Sums of squared differences at lag 1, at lag 2 and over all pairs, and their counts."""
    observed = view != 0  # the gaps start at exactly 0
    totals, counts = [], []
    for lag in (1, 2):
        both = observed[:, lag:] & observed[:, :-lag]
        difference = view[:, lag:] - view[:, :-lag]
        difference *= both
        totals.append(squared_norm(difference))
        counts.append(int(np.count_nonzero(both)))
    count = np.einsum("bia->ba", observed.astype(np.float32)).astype(float)
    squares = np.einsum("bia,bia->ba", view, view.conj()).real
    totals.append(float((count * squares).sum()) - squared_norm(np.einsum("bia->ba", view)))
    counts.append(int((count * (count - 1)).sum()) // 2)
    return np.array(totals), np.array(counts)


def _roughness_of_strip(strip: Array, _: int) -> tuple[None, tuple[Array, Array]]:
    return None, _differences(strip[None])


def _roughness_of_slab(slab: Slab, modes: list[int]) -> dict[int, tuple[Array, Array]]:
    sums: dict[int, tuple[Array, Array]] = {}
    for rows in slab.tile_rows():
        tile = slab.plane(ITERATE)[rows]
        add(sums, {n: _differences(slab.layout.unfoldings[n].view(tile)) for n in modes})
    return sums
