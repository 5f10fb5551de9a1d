"""What runs on each block: the estimators' predictions, and their blend with the fill so far."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from tmac_cli.core.schema import Groups
from tmac_cli.core.sources import Array, Box, Shape
from tmac_cli.engines.base import OMEGA, Boxes
from tmac_cli.solver.base.blocks import Block, column_of
from tmac_cli.solver.base.planes import BEST_FILL, PROPOSAL
from tmac_cli.solver.estimators.estimator import Estimator, Piece


@dataclass(frozen=True)
class Blend:
    """Each entry's weights for the best fill so far and for the candidates."""

    shares: Array
    """(Ordinary, blind) × columns × fills."""
    shape: Shape
    rows: int | None
    empty_slices: list[Array]
    fibre_axis: int | None = None
    """The axis whose empty fibres count as blind, as the empty slices do."""

    def of(self, fills: list[Array], box: Box, is_in_empty_fibre: Array | bool = False) -> Array:
        index = np.ogrid[box]
        pairs = zip(index, self.empty_slices, strict=True)
        is_blind = reduce(np.logical_or, (np.isin(at, empty) for at, empty in pairs))
        is_blind = is_blind | is_in_empty_fibre
        columns = column_of(index, self.shape, self.rows) % self.shares.shape[1]
        shares = self.shares.astype(fills[0].real.dtype)[:, columns]
        total = fills[0].copy()
        for number, fill in enumerate(fills[1:], 1):
            if shares[..., number].any():
                total += np.where(is_blind, *shares[::-1, ..., number]) * (fill - fills[0])
        return total


@dataclass(frozen=True)
class Task:
    """What is the same for every block."""

    estimators: list[Estimator]
    shape: Shape
    plane: str
    seed: int
    groups: Groups | None


def predict(
    boxes: Boxes,
    block: Block,
    task: Task,
    earlier: Array | None = None,
    number: int = 0,
    unused: Collection[int] = (),
) -> Array:
    """One estimator's candidates × the block with that estimator's margins."""
    estimator = task.estimators[number]
    box = block.widened(estimator.margins(task.shape), task.shape).outer
    values, known = (boxes.read_box(name, box) for name in (task.plane, OMEGA))
    rng = np.random.default_rng([task.seed, block.number])
    return estimator.predict(Piece(values, known, box, rng, earlier, task.groups, unused))


def blend_block(
    boxes: Boxes, piece: tuple[Block, list[Array | None]], task: Task, blend: Blend, is_trial: bool
) -> None:
    """Into `PROPOSAL`, since other blocks still read this one.

    The piece has each estimator's predictions from the trial, if any. In the trial they still hold.
    """
    (block, earlier), shape = piece, task.shape
    best, known = (boxes.read_box(name, block.inner) for name in (task.plane, OMEGA))
    fills, on_omega = [best], best
    for number, (estimator, found) in enumerate(zip(task.estimators, earlier, strict=True)):
        if found is None or not is_trial:
            unused = np.flatnonzero(~blend.shares[..., len(fills) :].any(axis=(0, 1))).tolist()
            found = predict(boxes, block, task, found, number, unused)
        own = block.widened(estimator.margins(shape), shape).own
        on_omega = found[0][own] if estimator.denoises and not is_trial else on_omega
        fills += [each[own] for each in found]
    is_in_empty_fibre: Any = False
    if (axis := blend.fibre_axis) is not None:
        whole = (*block.inner[:axis], slice(0, shape[axis]), *block.inner[axis + 1 :])
        is_in_empty_fibre = ~boxes.read_box(OMEGA, whole).any(axis, keepdims=True)
    blended = blend.of(fills, block.inner, is_in_empty_fibre)
    np.copyto(blended, on_omega, where=known)
    boxes.write_box(PROPOSAL, block.inner, blended)


def accept_block(boxes: Boxes, block: Block) -> None:
    boxes.write_box(BEST_FILL, block.inner, boxes.read_box(PROPOSAL, block.inner))
