"""The observed entries as a list, arranged so that the rows of a factor are solved in bulk."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tmac_cli.core.problem import Coordinates
from tmac_cli.core.sources import Array, Index, Shape, distinct
from tmac_cli.engines.base import ITERATE, OMEGA, Boxes, Engine
from tmac_cli.engines.pool import Pool
from tmac_cli.solver.base.blocks import BLOCKS, Block, cut_blocks
from tmac_cli.solver.prepare.survey import Sample

_CHUNK = 2**15
# Slices share a batch if their counts of entries are within this factor. The rest is padding.
_LIKE_COUNTS = 1.4
# Below this many entries, padding all slices alike costs less than more batches would.
_FEW_ENTRIES = 2**13
_LONGEST_DENSE_GRAM = 400


@dataclass(frozen=True)
class Batch:
    """Some slices of one mode. Arrays are slices × entries, padded with the index -1 and zeros."""

    slices: Array
    index: Index
    values: Array


@dataclass(frozen=True)
class Observed:
    index: Index
    values: Array
    shape: Shape
    pool: Pool

    def subset(self, chosen: Array) -> "Observed":
        """Return the chosen entries alone."""
        index = tuple(at[chosen] for at in self.index)
        return replace(self, index=index, values=self.values[chosen])

    @cached_property
    def batches(self) -> list[list[Batch]]:
        """Return each mode's batches of slices. A slice with no entry is in none."""
        return [list(self._batches_of(mode)) for mode in range(len(self.shape))]

    def each_batch(self, mode: int, function: Callable[[Batch], Any]) -> None:
        """Call a function on each batch of a mode, on all threads if there is enough to share."""
        batches = self.batches[mode]
        pool = self.pool if len(self.values) > _CHUNK else Pool(1)
        pool.each(lambda n: function(batches[n]), range(len(batches)))

    def normal_equations(
        self, mode: int, width: int, regression: Callable[[Batch], tuple[Array, Array]]
    ) -> tuple[Array, Array]:
        """Return each slice's FᵀF and Fᵀy, from a batch's features F and targets y."""
        grams = np.zeros((self.shape[mode], width, width), self.values.dtype)
        sides = np.zeros(grams.shape[:2], grams.dtype)

        def add_up(batch: Batch) -> None:
            features, targets = regression(batch)
            grams[batch.slices] = features.swapaxes(1, 2) @ features
            sides[batch.slices] = (targets[:, None] @ features)[:, 0]

        self.each_batch(mode, add_up)
        return grams, sides

    def leading_directions(self, mode: int, count: int, rng: np.random.Generator) -> Array:
        """Return the leading eigenvectors of the unfolding's Gram matrix.

        Its diagonal is left out, being all noise.
        """
        from scipy.sparse import csr_array

        length, others = self.shape[mode], self.index[:mode] + self.index[mode + 1 :]
        # Bounded, since each of a few large products would draw an eigenvector to itself.
        values = np.tanh(2 * self.values / (np.sqrt(np.mean(self.values**2)) or 1))
        places = (self.index[mode], distinct(others)[1])
        unfolding = csr_array((values, places), (length, len(self.values)))
        diagonal = np.bincount(self.index[mode], values**2, length)
        if length <= _LONGEST_DENSE_GRAM:
            gram = (unfolding @ unfolding.T).toarray() - np.diag(diagonal)
            return np.linalg.eigh(gram)[1][:, ::-1][:, :count]
        from scipy.sparse.linalg import LinearOperator, eigsh

        def times(vector: Array) -> Array:
            vector = vector.ravel()
            return unfolding @ (unfolding.T @ vector) - diagonal * vector + vector

        operator = LinearOperator((length, length), times, dtype=float)
        _, vectors = eigsh(operator, count, which="LA", v0=rng.standard_normal(length), tol=1e-2)
        return vectors[:, ::-1]

    def _batches_of(self, mode: int) -> Iterator[Batch]:
        counts = np.bincount(self.index[mode], minlength=self.shape[mode])
        order, starts = np.argsort(self.index[mode], kind="stable"), np.cumsum(counts) - counts
        classes = np.ceil(np.log(np.maximum(counts, 1)) / math.log(_LIKE_COUNTS))
        classes *= counts.max() * np.count_nonzero(counts) > _FEW_ENTRIES
        for each in np.unique(classes[counts > 0]):
            alike = np.flatnonzero((classes == each) & (counts > 0))
            steps = np.arange(counts[alike].max())
            count = min(len(alike), math.ceil(len(alike) * len(steps) / _CHUNK))
            for slices in np.array_split(alike, count):
                is_real = steps < counts[slices, None]
                items = order.take(starts[slices, None] + steps, mode="clip")
                index = tuple(np.where(is_real, at[items], -1) for at in self.index)
                yield Batch(slices, index, self.values[items] * is_real)


def padded(factor: Array) -> Array:
    """Return a factor with a last row of zeros, which the padding's index of -1 takes."""
    return np.concatenate([factor, np.zeros_like(factor[:1])])


def in_chunks(function: Callable[[Index], Array], index: Index) -> Array:
    """Call a function on a few entries at a time, and join the results."""
    starts = range(0, max(len(index[0]), 1), _CHUNK)
    chunks = (tuple(at[first : first + _CHUNK] for at in index) for first in starts)
    return np.concatenate(list(map(function, chunks)))


def observed_in(engine: Engine, coordinates: Coordinates | None, shift: complex = 0) -> Observed:
    """Return Ω with its values plus `shift`. The items of a list get their places in its grid."""
    shape = engine.layout.shape
    found = Sample.gather(engine.map_pieces(_entries, cut_blocks(shape, {}, BLOCKS.entries)), shape)
    index, grid = in_grid(found.index, shape, coordinates)
    return Observed(index, found.values.astype(float) + shift, grid, engine.pool)


def in_grid(index: Index, shape: Shape, coordinates: Coordinates | None) -> tuple[Index, Shape]:
    """Return some entries' indices in the grid that is solved, and its shape."""
    if not coordinates:
        return index, shape
    grid = coordinates.solved
    return tuple(at[index[0]] for at in grid.index), grid.shape


def _entries(boxes: Boxes, block: Block) -> Sample:
    index = np.nonzero(boxes.read_box(OMEGA, block.inner))
    values = boxes.read_box(ITERATE, block.inner)[index]
    return Sample(tuple(at + block.inner[n].start for n, at in enumerate(index)), values)


def other_rows(factors: list[Array], index: Index, mode: int | None) -> Iterator[Array]:
    """Return each entry's row of every factor but that of one mode."""
    return (factors[n].take(at, 0) for n, at in enumerate(index) if n != mode)
