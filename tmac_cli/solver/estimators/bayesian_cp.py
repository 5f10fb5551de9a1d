"""Bayesian CP as a candidate: for lists, and for very sparse or very noisy arrays."""

import math
from dataclasses import dataclass, replace
from itertools import islice
from typing import Self

import numpy as np

from tmac_cli.core.sources import Array, Shape
from tmac_cli.engines.base import OMEGA, Boxes
from tmac_cli.solver.base.blocks import Block, cut_blocks
from tmac_cli.solver.estimators.estimator import Attempt, Context, Estimator, Piece
from tmac_cli.solver.lists import bayesian
from tmac_cli.solver.lists.cp import CP
from tmac_cli.solver.lists.observed import observed_in

_RANK, _SWEEPS = 12, 200
_FEWEST_ENTRIES, _MOST_ENTRIES_IN_A_GRID = 600, 300_000
# In a grid it is tried below this sample ratio; or, with no ordered axis, above this error.
_SPARSE, _NOISY = 0.03, 0.1
# The samples that are kept for a grid. Each adds its rank to that of their mean.
_KEPT = 24
# Sweeps × entries: a long list gets fewer sweeps.
_MOST_WORK = 10**8
# Of each component at the start, as a share of the data's spread.
_START_SIZE = 0.09


@dataclass(frozen=True)
class BayesianCP(Estimator):
    name = "bayesian cp"
    serves_new_data = False
    last: list[Array] | None = None
    """The last sample, from which the second round goes on."""
    mean: CP | None = None
    """For a grid: the mean of the samples."""
    items: Array | None = None
    """For a list: that mean at each item that is not observed."""
    zero: float = 0.0

    @classmethod
    def applies(cls, context: Context) -> bool:
        count, outcomes = context.sample_ratio * math.prod(context.shape), context.fill.outcomes
        if context.coordinates:
            return len(context.coordinates.shape) > 1 and count >= _FEWEST_ENTRIES / 10
        if context.is_complex or not _FEWEST_ENTRIES <= count <= _MOST_ENTRIES_IN_A_GRID:
            return False
        order = sum(length > 1 for length in context.shape)
        is_noisy = not outcomes or 1 - (outcomes[0].estimate.skill or 0) > _NOISY
        has_no_order = order > 2 and not context.ordered and context.schema.rows is None
        return (order > 1 and context.sample_ratio < _SPARSE) or (is_noisy and has_no_order)

    @classmethod
    def choose(cls, context: Context, attempt: Attempt) -> Self:
        count = context.sample_ratio * math.prod(context.shape)
        return cls(int(np.clip(_MOST_WORK / count, 40, _SWEEPS)))

    def margins(self, shape: Shape) -> dict[int, int]:
        return {}

    def fit(self, context: Context) -> Self:
        """The first round only has to judge it, and so takes half of the sweeps."""
        coordinates = context.coordinates
        rng = np.random.default_rng([context.options.seed, self.last is None])
        plane, pool = context.fill.plane, context.pool
        observed = observed_in(context.tensor, plane, context.shape, coordinates, pool)
        # Products describe a measurement about its true zero. Offsets describe a rating.
        is_measured = len(observed.shape) != 2 and context.zeros.size == 1
        zero = float(np.clip(context.zeros[0], -3, 3)) if is_measured else 0.0
        observed = replace(observed, values=observed.values - zero)
        rows, sweeps = self.last, self.rounds if self.last else max(self.rounds // 2, 2)
        burn_in = sweeps // (20 if rows else 3)
        if rows is None:
            start = CP.start(observed, _RANK, rng).factors
            rows = [
                np.c_[_START_SIZE ** (1 / len(start)) * each, np.zeros(len(each))] for each in start
            ]
        samples = islice(bayesian.gibbs(observed, rows, rng), burn_in, sweeps)
        if not coordinates:
            kept = list(islice(samples, 0, None, max(1, (sweeps - burn_in) // _KEPT)))
            return replace(self, last=kept[-1], mean=bayesian.as_cp(kept), zero=zero)
        whole = cut_blocks(context.shape, {}, math.prod(context.shape))
        gaps = np.flatnonzero(~context.tensor.map_pieces(_known, whole)[0])
        index = tuple(at[gaps] for at in coordinates.index)
        items = np.zeros(context.shape, np.float32)
        for rows in samples:
            items.reshape(-1)[gaps] += bayesian.as_cp([rows]).at(index) / (sweeps - burn_in)
        return replace(self, last=rows, items=items, zero=zero)

    def predict(self, piece: Piece) -> Array:
        found = self.mean.within(piece.box) if self.mean else np.asarray(self.items)[piece.box]
        return (found + self.zero).astype(piece.values.dtype)[None]


def _known(boxes: Boxes, block: Block) -> Array:
    return boxes.read_box(OMEGA, block.inner)
