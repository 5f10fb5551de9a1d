"""Applying a stack to a tensor, a block at a time. A fit and a saved model both come here.

    fill = Z + Σ weight · (candidate − Z)

where Z is the global fit. The sum is built in the plane `BEST_FILL`, so that every estimator reads
the same Z.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from tmac_cli.core.sources import Array, Box, Shape
from tmac_cli.engines.base import ITERATE, OMEGA, Boxes, Slab
from tmac_cli.engines.pool import split
from tmac_cli.solver.base.blocks import Block, column_of
from tmac_cli.solver.base.planes import BEST_FILL, copy_plane
from tmac_cli.solver.estimators.estimator import Data, Estimator, Reader
from tmac_cli.solver.fitting.run import Run
from tmac_cli.solver.monitor import Monitor

# An estimator takes at most this many iterations, each with enough blocks to share among threads.
_BATCHES, _LEAST_BATCH = 16, 8


@dataclass(frozen=True)
class Member:
    """An estimator with its part in the stack."""

    stored_as = "estimator weights"

    estimator: Estimator
    weights: Array
    """(Ordinary, blind) × columns × its candidates. One column may stand for all."""


def apply(members: Iterable[Member], data: Data, monitor: Monitor) -> None:
    """Add the part of each fitted member to the fill."""
    applied = monitor.run.standing.applied
    for member in members:
        name = member.estimator.name
        blocks = member.estimator.blocks(data.shape)
        count = min(_BATCHES, math.ceil(len(blocks) / _LEAST_BATCH))
        blend = Blend(
            member, data.reader, data.shape, data.schema.rows, data.empty_slices, data.land_axis
        )
        for start, stop in split(0, len(blocks), count):
            if stop / len(blocks) <= applied.get(name, 0):  # a checkpoint has it
                continue
            monitor.begin(name)
            if not applied:
                data.engine.map_slabs(copy_plane, ITERATE, BEST_FILL)
            data.engine.map_pieces(_add_block, blocks[start:stop], blend)
            applied[name] = stop / len(blocks)
            monitor.end()


def adopt(run: Run, members: list[Member]) -> None:
    """Make Z the fill that `apply` has built, even if a limit has cut that short."""
    applied = run.standing.applied
    denoised = (applied.get(m.estimator.name) == 1 for m in members if m.estimator.denoises)
    if applied:
        run.engine.map_slabs(_adopt, any(denoised))


@dataclass(frozen=True)
class Blend:
    """A member, with all that a block needs in order to take its part."""

    member: Member
    reader: Reader
    shape: Shape
    rows: int | None
    empty_slices: list[Array]
    land_axis: int | None = None

    def change(self, candidates: Array, start: Array, box: Box, is_land: Any = False) -> Array:
        """Return Σ weight · (candidate − start) within a box."""
        index = np.ogrid[box]
        in_slices = map(np.isin, index, self.empty_slices)
        is_blind = reduce(np.logical_or, in_slices, is_land)
        weights = self.member.weights.astype(start.real.dtype)
        weights = weights[:, column_of(index, self.shape, self.rows) % weights.shape[1]]
        total = np.zeros_like(start)
        for candidate, (ordinary, blind) in zip(
            candidates, np.moveaxis(weights, -1, 0), strict=True
        ):
            if ordinary.any() or blind.any():
                total += np.where(is_blind, blind, ordinary) * (candidate - start)
        return total


def _add_block(boxes: Boxes, block: Block, blend: Blend) -> None:
    estimator, box = blend.member.estimator, block.inner
    unused = np.flatnonzero(~blend.member.weights.any(axis=(0, 1))).tolist()
    piece = replace(blend.reader.piece(boxes, block).asking(block.own), unused=unused)
    start, known = piece.values[block.own].copy(), piece.known[block.own].copy()
    candidates = estimator.predict(piece)[:, *block.own]
    is_land: Any = False
    if (axis := blend.land_axis) is not None:
        fibres = (*box[:axis], slice(0, blend.shape[axis]), *box[axis + 1 :])
        is_land = ~boxes.read_box(OMEGA, fibres).any(axis, keepdims=True)
    change = blend.change(candidates, start, box, is_land)
    np.copyto(change, candidates[0] - start if estimator.denoises else 0, where=known)
    boxes.write_box(BEST_FILL, box, boxes.read_box(BEST_FILL, box) + change)


def _adopt(slab: Slab, on_omega_too: bool) -> None:
    np.copyto(slab.edit(ITERATE), slab.plane(BEST_FILL), where=on_omega_too or ~slab.plane(OMEGA))
