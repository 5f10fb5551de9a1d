"""A few entries of the tensor, and how to find them in an engine."""

from dataclasses import dataclass

import numpy as np

from tmac_cli.core.sources import Array, Index
from tmac_cli.engines.base import Engine, Slab
from tmac_cli.engines.layout import Layout
from tmac_cli.solver.base.products import gather


@dataclass(frozen=True)
class Positions:
    flat: Array
    """Flat positions in the engine's layout, ascending."""
    ranks: Array
    """Where in `flat` each of the entries is, in the order in which they were given."""

    @classmethod
    def of(cls, index: Index, layout: Layout) -> "Positions":
        """Sort some entries by their flat positions in a layout."""
        flat = np.ravel_multi_index([index[axis] for axis in layout.order], layout.inner_shape)
        order = np.argsort(flat)
        return cls(flat[order], np.argsort(order))

    def within(self, first: int, last: int) -> tuple[slice, Array]:
        """Return which of `flat` lie between two flat positions, and how far past the first."""
        chosen = slice(*self.flat.searchsorted([first, last]))
        return chosen, self.flat[chosen] - first

    def in_slab(self, slab: Slab) -> tuple[slice, Array]:
        """Return which of them lie in a slab, and where."""
        return self.within(slab.start * slab.layout.columns, slab.stop * slab.layout.columns)

    def read(self, engine: Engine, plane: str) -> Array:
        """Return a plane's values at them, in their own order."""
        return self.joined(engine.map_slabs(read_positions, self, plane))

    def joined(self, parts: list[Array]) -> Array:
        """Return one array in the entries' own order, from what `read_positions` gave."""
        return np.concatenate(parts)[self.ranks]


def read_positions(slab: Slab, positions: Positions, plane: str) -> list[Array]:
    """Return a plane's values at those of the positions that lie in the slab."""
    return [gather(slab.plane(plane), positions.in_slab(slab)[1])]


def index_of(positions: Array, layout: Layout) -> Index:
    """Return the user's indices of flat positions in the layout."""
    inner = np.unravel_index(positions, layout.inner_shape)
    return tuple(inner[place] for place in np.argsort(layout.order))
