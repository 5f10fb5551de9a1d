"""The names of the planes that stages keep beside Z and Ω, and kernels that move whole planes."""

from collections.abc import Iterator

from tmac_cli.core.sources import Computed, Source, block_ranges
from tmac_cli.engines.base import Engine, Slab, plane_dtype

DATA = "data"
"""The observed values, for when Z may leave them, packed at the start of each slab."""
# One stage at a time needs a plane to work in, so these four share their memory.
MOMENTUM = PREVIOUS = PROPOSAL = STANDARD_ERRORS = "work"
BEST_FILL = "best fill"
"""The plane in which a later stage keeps a fill apart from Z."""
GAPS = "gaps"
"""In a checkpoint: a plane of which only the gaps are to be loaded into Z."""
HELD, OUTLIER = 1, 2
"""The bits of the plane `FLAGS`."""


def load_plane(slab: Slab, name: str, source: Source) -> None:
    """Copy a source into one of the slab's planes."""
    layout = slab.layout
    for start, stop, rows in blocks(slab):
        block = layout.inward(source.read(layout.cut, start, stop))
        slab.edit(name)[rows] = block.reshape(stop - start, -1)


def clear_plane(slab: Slab, name: str) -> None:
    """Set one of the slab's planes to 0."""
    slab.edit(name)[...] = 0


def copy_plane(slab: Slab, source: str, target: str) -> None:
    """Copy one of the slab's planes into another."""
    slab.edit(target)[...] = slab.plane(source)


def blocks(slab: Slab) -> Iterator[tuple[int, int, slice]]:
    """Yield small runs of the slab's rows: where each starts and stops, and its slice."""
    for start, stop in block_ranges(slab.layout.shape, slab.layout.cut, slab.start, slab.stop):
        yield start, stop, slice(start - slab.start, stop - slab.start)


def plane_source(engine: Engine, name: str) -> Source:
    """Return a plane as it is, with the user's axes."""
    layout, dtype = engine.layout, plane_dtype(name, engine.dtype)
    return Computed(
        lambda *rows: layout.outward(engine.read(name, *rows)), layout.shape, dtype, layout.cut
    )
