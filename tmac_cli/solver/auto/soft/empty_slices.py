"""Slices with no observation, on which low rank has nothing to say.

Along an ordered mode they are interpolated between their neighbours. Along any other they get
the mean of the other slices.
"""

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.engines.base import ITERATE, Engine, Slab


def fill_empty_slices(engine: Engine, mode: int, empty: Array, places: Array | None) -> None:
    """Fill a mode's empty slices from the others.

    `places` are its coordinates, if it is ordered.
    """
    if mode == engine.layout.cut:
        engine.map_strips(_fill_strip, empty, places, into=ITERATE)
    else:
        engine.map_slabs(_fill_slab, mode, empty, places)


def _filling(view: Array, empty: Array, places: Array | None) -> Array:
    """Values for `view[:, empty]`."""
    occupied = np.setdiff1d(np.arange(view.shape[1]), empty)
    if places is None:
        return view[:, occupied].mean(axis=1, keepdims=True)
    place = np.interp(places[empty], places[occupied], np.arange(len(occupied)))
    below, above = occupied[np.floor(place).astype(int)], occupied[np.ceil(place).astype(int)]
    share = (place % 1).astype(view.dtype)[:, None]
    return view[:, below] * (1 - share) + view[:, above] * share


def _fill_strip(strip: Array, _: int, empty: Array, places: Array | None) -> tuple[Array, None]:
    increment = np.zeros(strip.shape, strip.dtype)
    increment[empty] = _filling(strip[None], empty, places)[0] - strip[empty]
    return increment, None


def _fill_slab(slab: Slab, mode: int, empty: Array, places: Array | None) -> None:
    for rows in slab.tile_rows():
        view = slab.layout.unfoldings[mode].view(slab.edit(ITERATE)[rows])
        view[:, empty] = _filling(view, empty, places)
