"""Observations that come in islands, such as the tracks of vehicles or of ships.

The entries of an island are alike in a way that no gap shares, so a part of one is too easy to
fill from the rest. Islands are therefore held out whole.
"""

import math

import numpy as np

from tmac_cli.core.sources import Box, box_shape
from tmac_cli.engines.base import OMEGA, Boxes, Engine
from tmac_cli.solver.prepare.order import SHORTEST_ORDERED
from tmac_cli.solver.prepare.survey import Survey
from tmac_cli.solver.validation.settings import HOLDOUT
from tmac_cli.solver.validation.shapes import GapShape, PlacedShapes

_WINDOW_ENTRIES = 2**17
_SMALLEST = 16
# So few tell whether islands are the rule, and at most so many are held out.
_TRIED, _MOST = 16, 400

_Island = tuple[tuple[int, ...], GapShape]
"""A corner and a shape."""


def find_islands(
    engine: Engine, survey: Survey, budget: float, rng: np.random.Generator
) -> PlacedShapes | None:
    """Find islands with about `budget` observations in all, if most observations lie in one."""
    sample, long = survey.sample, np.array(survey.shape) >= SHORTEST_ORDERED
    # Observed entries join up across the whole tensor once they are this dense.
    if survey.sample_ratio > 0.4 or not 1 < long.sum() <= 3:
        return None
    seeds = np.array(sample.index).T[rng.integers(len(sample.values), size=_MOST)]
    windows = [(_window(seed, survey.shape, long.tolist()), seed) for seed in seeds]
    largest, islands = budget * HOLDOUT.largest_piece, dict[tuple[int, ...], GapShape]()
    for first in range(0, _MOST, _TRIED):
        found = engine.map_pieces(_island, windows[first:][:_TRIED], survey.shape, largest)
        if not first and 2 * found.count(None) > _TRIED:
            return None
        for corner, gap_shape in filter(None, found):
            if sum(each.size for each in islands.values()) < budget:
                islands[corner] = gap_shape
        if sum(each.size for each in islands.values()) >= budget:
            break
    return PlacedShapes(list(islands.values()), np.arange(len(islands)), np.array(list(islands)))


def _window(seed: np.ndarray, shape: tuple[int, ...], long: list[bool]) -> Box:
    sides = [length if is_long else 1 for length, is_long in zip(shape, long, strict=True)]
    while math.prod(sides) > _WINDOW_ENTRIES:
        sides[int(np.argmax(sides))] //= 2
    starts = np.clip(seed - np.array(sides) // 2, 0, np.subtract(shape, sides)).tolist()
    return tuple(slice(start, start + side) for start, side in zip(starts, sides, strict=True))


def _island(
    boxes: Boxes, window: tuple[Box, np.ndarray], shape: tuple[int, ...], largest: float
) -> _Island | None:
    from scipy import ndimage

    box, seed = window
    starts, observed = np.array([side.start for side in box]), boxes.read_box(OMEGA, box).squeeze()
    labels = ndimage.label(observed, np.ones((3,) * observed.ndim))[0].reshape(box_shape(box))
    island = labels == labels[tuple(seed - starts)]
    places = np.argwhere(island)
    low, high = places.min(axis=0), places.max(axis=0) + 1
    sides = np.array(island.shape)
    meets_a_seam = ((low == 0) & (starts > 0)) | ((high == sides) & (starts + sides < shape))
    is_cut = (sides > 1) & meets_a_seam
    if is_cut.any() or not _SMALLEST <= len(places) <= largest:
        return None
    own = island[tuple(map(slice, low, high))]
    return tuple((starts + low).tolist()), GapShape(own.shape, (0,) * len(shape), own)
