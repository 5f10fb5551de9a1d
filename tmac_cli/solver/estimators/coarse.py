"""The spline on a grid coarse enough to solve in one piece, for a tensor cut into blocks."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from tmac_cli.core.sources import Array, Box, Shape, on_axis
from tmac_cli.solver.base.blocks import BLOCKS, Block
from tmac_cli.solver.estimators.estimator import Data, Piece
from tmac_cli.solver.estimators.spline import Spline


@dataclass(frozen=True)
class Coarse:
    shape: Shape
    """The tensor's."""
    cell: Shape
    values: Array

    def interpolate(self, box: Box) -> Array:
        """Interpolate the coarse answer in a box, linearly between the centres of the cells."""
        values = self.values
        for axis, (side, extent) in enumerate(zip(box, self.cell, strict=True)):
            last = self.values.shape[axis] - 1
            places = np.clip((np.arange(side.start, side.stop) + 0.5) / extent - 0.5, 0, last)
            below = values.take(np.floor(places).astype(int), axis)
            above = values.take(np.ceil(places).astype(int), axis)
            shares = (places % 1).astype(values.real.dtype)
            values = below + on_axis(shares, axis, values.ndim) * (above - below)
        return values


def solve_coarsely(data: Data, blocks: list[Block], spline: Spline, accuracy: float) -> Coarse:
    """Solve the spline on a coarse grid, in which a cell that holds an observation is known."""
    shape, cell = data.shape, [1] * len(data.shape)

    def cells() -> list[int]:
        return [math.ceil(n / extent) for n, extent in zip(shape, cell, strict=True)]

    while math.prod(cells()) > BLOCKS.entries:
        if not (long := [n for n in spline.weights if cells()[n] > 2]):
            break
        cell[max(long, key=lambda n: spline.weights[n] / cell[n] ** 2)] *= 2
    totals, counts, observed = np.zeros((3, *cells()), data.engine.dtype)
    for box, sums in data.map(partial(_cell_sums, tuple(cell)), blocks):
        for whole, part in zip((totals, counts, observed), sums, strict=True):
            whole[box] += part
    weights = {n: weight / cell[n] ** 2 for n, weight in spline.weights.items()}
    places = {n: at[:: cell[n]] / cell[n] for n, at in spline.places.items()}
    values = Spline(weights, spline.tension, places).fill(totals / counts, observed != 0, accuracy)
    return Coarse(shape, tuple(cell), values)


def _cell_sums(cell: Shape, piece: Piece, block: Block) -> tuple[Box, Array]:
    """The cells that a block meets; and in each, its values, entries and observations added up."""
    values = piece.values[block.own]
    sums, box = np.stack([values, np.ones_like(values), piece.known[block.own]]), []
    for axis, (side, extent) in enumerate(zip(block.inner, cell, strict=True)):
        box.append(slice(side.start // extent, math.ceil(side.stop / extent)))
        edges = np.maximum(np.arange(box[-1].start, box[-1].stop) * extent - side.start, 0)
        sums = np.add.reduceat(sums, edges, axis + 1)
    return tuple(box), sums
