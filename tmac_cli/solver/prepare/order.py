"""Which axes are ordered: those along which neighbours are alike."""

from dataclasses import dataclass

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.engines.base import ITERATE, Engine, Slab
from tmac_cli.engines.pool import add
from tmac_cli.inference.order import ORDERED
from tmac_cli.solver.base.products import squared_norm

SHORTEST_ORDERED = 5
"""A shorter axis, such as colour, holds channels and not places."""
_FEWEST_PAIRS = 10


@dataclass(frozen=True)
class Roughness:
    """Mean squared differences between observed entries of one fibre."""

    neighbours: float
    anywhere: float
    two_apart: float | None = None

    @property
    def shows_order(self) -> bool:
        return self.neighbours < ORDERED * self.anywhere


def measure_roughness(engine: Engine) -> dict[int, Roughness]:
    """For each mode that can be judged, from the freshly loaded Z."""
    layout = engine.layout
    modes = [n for n, length in enumerate(layout.shape) if length >= SHORTEST_ORDERED]
    sums = engine.map_slabs(_roughness_of_slab, [n for n in modes if n != layout.cut])
    if layout.cut in modes:
        sums[layout.cut] = engine.map_panels(_roughness_of_panel)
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


def _roughness_of_panel(panel: Array, _: int) -> tuple[None, tuple[Array, Array]]:
    return None, _differences(panel[None])


def _roughness_of_slab(slab: Slab, modes: list[int]) -> dict[int, tuple[Array, Array]]:
    sums: dict[int, tuple[Array, Array]] = {}
    for rows in slab.tile_rows():
        tile = slab.plane(ITERATE)[rows]
        add(sums, {n: _differences(slab.layout.unfoldings[n].view(tile)) for n in modes})
    return sums
