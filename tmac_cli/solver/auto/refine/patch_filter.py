"""TMac's filter on the unfoldings of groups of like patches, within one block.

A group's unfolding is the matrix whose rows are its patches. In each round the patches are taken
afresh and grouped, and then a few steps are made:

    V ← βV − stride · (the mean over an entry's patches of Wₖ(patch − the group's mean)) off Ω
    Z ← Z + V
"""

import math
from dataclasses import dataclass

import numpy as np

from tmac_cli.core.sources import Array, Shape
from tmac_cli.engines.pool import workspace
from tmac_cli.solver.auto.refine import groups
from tmac_cli.solver.auto.refine.patch_settings import PATCHES

# Batches of groups with this many entries stay in cache from the gather to the scatter.
_BATCH_ENTRIES = 2**16
_PATCHES_FOR_DIRECTIONS = 1000


@dataclass(frozen=True)
class Round:
    patch: Shape
    ridge: float
    tilings: int


def refine(values: Array, known: Array, rounds: list[Round], rng: np.random.Generator) -> None:
    """Change the gaps of a C-ordered block in place."""
    flat, free = values.reshape(-1), ~known.reshape(-1)
    velocity = np.zeros_like(flat)
    for each in rounds:
        unfoldings = _Unfoldings(values, each, rng)
        strides = PATCHES.stride * free / unfoldings.cover
        strides = strides.astype(flat.real.dtype)
        for _ in range(PATCHES.steps):
            push = unfoldings.unexplained(flat)
            push *= strides
            velocity *= PATCHES.momentum
            velocity -= push
            flat += velocity


def denoised(values: Array, last: Round, rng: np.random.Generator) -> Array:
    """The block without what its groups do not explain above the ridge."""
    unfoldings = _Unfoldings(values, last, rng)
    noise = unfoldings.unexplained(values.reshape(-1)) / unfoldings.cover
    return values - noise.reshape(values.shape)


class _Unfoldings:
    """One round's groups: where their entries lie, their means and their filters."""

    def __init__(self, values: Array, each: Round, rng: np.random.Generator) -> None:
        flat, patch = values.reshape(-1), tuple(map(min, each.patch, values.shape))
        strides = np.array(values.strides) // values.itemsize
        corners = groups.tile_corners(values.shape, patch, each.tilings, rng)
        starts, offsets = corners @ strides, np.indices(patch).reshape(len(patch), -1).T @ strides
        # In a volume or a video, what is near is more often alike than in a picture.
        reach = 2 if sum(length > 4 for length in values.shape) > 2 else 1
        features = _features(flat, starts, offsets, corners * reach / max(values.shape))
        members = groups.split_into_groups(features, PATCHES.group_size * len(offsets), rng)
        self._places = workspace("patch places", (*members.shape, len(offsets)), np.intp)
        np.add(starts[members][..., None], offsets, out=self._places)
        step = max(1, _BATCH_ENTRIES // self._places[0].size)
        self._batches = [slice(first, first + step) for first in range(0, len(members), step)]

        self.cover = np.zeros(flat.shape, flat.real.dtype)
        np.add.at(self.cover, self._places.reshape(-1), self.cover.dtype.type(1))
        self._means = np.empty((len(members), 1, len(offsets)), flat.dtype)
        self._filters = workspace("patch filters", (len(members), *[len(offsets)] * 2), flat.dtype)
        mean = np.full((1, members.shape[1]), 1 / members.shape[1], flat.dtype)
        for first in range(0, len(members), 4 * step):
            batch = slice(first, first + 4 * step)
            patches = _gather(flat, self._places[batch])
            patches -= np.matmul(mean, patches, out=self._means[batch])
            self._filters[batch] = groups.group_filters(patches, each.ridge)

    def unexplained(self, flat: Array) -> Array:
        """The sum, over each entry's patches, of Wₖ(patch − mean)."""
        total = workspace("patch total", flat.shape, flat.dtype)
        total[...] = 0
        for batch in self._batches:
            patches = _gather(flat, self._places[batch])
            patches -= self._means[batch]
            filtered = workspace("filtered patches", patches.shape, flat.dtype)
            np.matmul(patches, self._filters[batch], out=filtered)
            np.add.at(total, self._places[batch].reshape(-1), filtered.reshape(-1))
        return total


def _features(flat: Array, starts: Array, offsets: Array, places: Array) -> Array:
    """Real numbers by which patches are compared: principal components and, weakly, place."""
    some = starts[:: math.ceil(len(starts) / _PATCHES_FOR_DIRECTIONS)]
    directions, spread = groups.principal_directions(_gather(flat, some[:, None] + offsets))
    runs = np.array_split(starts, math.ceil(len(starts) * len(offsets) / _BATCH_ENTRIES))
    components = np.concatenate(
        [_gather(flat, run[:, None] + offsets) @ directions for run in runs]
    )
    real = flat.real.dtype
    return np.hstack([components.view(real), (PATCHES.place_weight * spread * places).astype(real)])


def _gather(flat: Array, places: Array) -> Array:
    # "wrap" skips the bounds check, and lets NumPy write straight into the workspace.
    return flat.take(places, out=workspace("patches", places.shape, flat.dtype), mode="wrap")
