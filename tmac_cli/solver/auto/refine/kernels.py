"""What the driver runs on each block: a refiner's proposals, and their blend with the best fill."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from tmac_cli.core.sources import Array, Box, Index, Shape
from tmac_cli.engines.base import OMEGA, Boxes
from tmac_cli.solver.auto.refine.refiner import Piece, Refiner
from tmac_cli.solver.base.blocks import Block
from tmac_cli.solver.base.planes import BEST_FILL, PROPOSAL


@dataclass(frozen=True)
class Blend:
    """Each entry's weights for the best fill so far and for the candidates."""

    shares: Array
    """(Ordinary, blind) × columns × fills."""
    shape: Shape
    long_axis: int | None
    empty_slices: list[Array]
    fibre_axis: int | None = None
    """The axis whose empty fibres count as blind, as the empty slices do."""

    def of(self, fills: list[Array], box: Box, is_in_empty_fibre: Array | bool = False) -> Array:
        index = np.ogrid[box]
        pairs = zip(index, self.empty_slices, strict=True)
        is_blind = reduce(np.logical_or, (np.isin(at, empty) for at, empty in pairs))
        is_blind = is_blind | is_in_empty_fibre
        columns = column_of(index, self.shape, self.long_axis)
        shares = self.shares.astype(fills[0].real.dtype)[:, columns]
        total = fills[0].copy()
        for number, fill in enumerate(fills[1:], 1):
            total += np.where(is_blind, *shares[::-1, ..., number]) * (fill - fills[0])
        return total


def column_of(index: Index, shape: Shape, long_axis: int | None) -> Array:
    """Each entry's column in the table whose rows run along the long axis; 0 without one."""
    columns = np.zeros_like(index[0][:1])
    for axis, (at, length) in enumerate(zip(index, shape, strict=True)):
        if long_axis not in (None, axis):
            columns = columns * length + at
    return columns


def propose(
    boxes: Boxes, task: tuple[Block, Array | None], refiner: Refiner, plane: str, seed: int
) -> Array:
    """Candidates × the block with its margins. The task has the earlier ones, if there are any."""
    block, earlier = task
    values, known = (boxes.read_box(name, block.outer) for name in (plane, OMEGA))
    rng = np.random.default_rng([seed, block.number])
    return refiner.propose(Piece(values, known, block.outer, rng, earlier))


def blend_block(
    boxes: Boxes,
    task: tuple[Block, Array | None],
    refiner: Refiner,
    seed: int,
    blend: Blend,
    is_trial: bool,
) -> None:
    """Into `PROPOSAL`, since other blocks still read this one. A trial's proposals still hold."""
    block, proposals = task
    if proposals is None or not is_trial:
        proposals = propose(boxes, task, refiner, BEST_FILL, seed)
    is_in_empty_fibre: Any = False
    if (axis := blend.fibre_axis) is not None:
        whole = (*block.inner[:axis], slice(0, blend.shape[axis]), *block.inner[axis + 1 :])
        is_in_empty_fibre = ~boxes.read_box(OMEGA, whole).any(axis, keepdims=True)
    best, known = (boxes.read_box(name, block.inner) for name in (BEST_FILL, OMEGA))
    fills = [best, *(each[block.own] for each in proposals)]
    blended = blend.of(fills, block.inner, is_in_empty_fibre)
    np.copyto(blended, fills[refiner.denoises and not is_trial], where=known)
    boxes.write_box(PROPOSAL, block.inner, blended)


def accept_block(boxes: Boxes, block: Block) -> None:
    boxes.write_box(BEST_FILL, block.inner, boxes.read_box(PROPOSAL, block.inner))
