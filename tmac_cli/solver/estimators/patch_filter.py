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
from tmac_cli.solver.estimators import groups
from tmac_cli.solver.estimators.patch_settings import PATCHES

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
        strides = free * (PATCHES.stride / unfoldings.cover)
        for _ in range(PATCHES.steps):
            push = unfoldings.unexplained(flat)
            push *= strides
            velocity *= PATCHES.momentum
            velocity -= push
            flat += velocity


def denoised(values: Array, last: Round, rng: np.random.Generator) -> Array:
    """Return the block without what its groups do not explain above the ridge."""
    unfoldings = _Unfoldings(values, last, rng)
    noise = unfoldings.unexplained(values.reshape(-1)) / unfoldings.cover
    return values - noise.reshape(values.shape)


class _Unfoldings:
    """One round's groups: where their entries lie, their means and their filters."""

    def __init__(self, values: Array, each: Round, rng: np.random.Generator) -> None:
        flat, patch = values.reshape(-1), tuple(map(min, each.patch, values.shape))
        strides = np.array(values.strides) // values.itemsize
        corners = groups.tile_corners(values.shape, patch, each.tilings, rng)
        offsets = np.indices(patch).reshape(len(patch), -1).T @ strides
        # A patch is copied in runs of entries that lie side by side, which is faster than singly.
        self._run = np.count_nonzero(offsets == np.arange(len(offsets)))
        places = (corners @ strides)[:, None] + offsets[:: self._run]
        # In a volume or a video, what is near is more often alike than in a picture.
        reach = 2 if sum(length > 4 for length in values.shape) > 2 else 1
        features = self._features(flat, places, corners * reach / max(values.shape))
        members = groups.split_into_groups(features, PATCHES.group_size * len(offsets), rng)
        self._places = places[members]
        self._entries = workspace("patch entries", (*members.shape, len(offsets)), np.intp)
        np.add(self._places[..., :1], offsets, out=self._entries)
        step = max(1, _BATCH_ENTRIES // (members.shape[1] * len(offsets)))
        self._batches = [slice(first, first + step) for first in range(0, len(members), step)]

        self.cover = np.zeros(flat.shape, flat.real.dtype)
        np.add.at(self.cover, self._entries.reshape(-1), self.cover.dtype.type(1))
        self._means = np.empty((len(members), 1, len(offsets)), flat.dtype)
        self._filters = workspace("patch filters", (len(members), *[len(offsets)] * 2), flat.dtype)
        mean = np.full((1, members.shape[1]), 1 / members.shape[1], flat.dtype)
        for first in range(0, len(members), 4 * step):
            batch = slice(first, first + 4 * step)
            patches = self._gather(flat, self._places[batch])
            patches -= np.matmul(mean, patches, out=self._means[batch])
            self._filters[batch] = groups.group_filters(patches, each.ridge)

    def unexplained(self, flat: Array) -> Array:
        """The sum, over each entry's patches, of Wₖ(patch − mean)."""
        total = workspace("patch total", flat.shape, flat.dtype)
        total[...] = 0
        for batch in self._batches:
            patches = self._gather(flat, self._places[batch])
            patches -= self._means[batch]
            filtered = workspace("filtered patches", patches.shape, flat.dtype)
            np.matmul(patches, self._filters[batch], out=filtered)
            np.add.at(total, self._entries[batch].reshape(-1), filtered.reshape(-1))
        return total

    def _features(self, flat: Array, places: Array, positions: Array) -> Array:
        """Real numbers by which patches are compared: principal components and, weakly, place."""
        some = self._gather(flat, places[:: math.ceil(len(places) / _PATCHES_FOR_DIRECTIONS)])
        directions, spread = groups.principal_directions(some)
        batches = np.array_split(places, math.ceil(places.size * self._run / _BATCH_ENTRIES))
        components = np.concatenate([self._gather(flat, each) @ directions for each in batches])
        real, nearness = flat.real.dtype, PATCHES.place_weight * spread * positions
        return np.hstack([components.view(real), nearness.astype(real)])

    def _gather(self, flat: Array, places: Array) -> Array:
        count, run = flat.size - self._run + 1, np.dtype((np.void, self._run * flat.itemsize))
        # Item i of this view is the run that starts at entry i.
        runs = np.ndarray(count, run, flat, strides=flat.strides)
        return runs[places].view(flat.dtype)
