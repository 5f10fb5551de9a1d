"""A finished run as a `Solution`, in the units in which it was given its problem."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tmac_cli.core.lines import Neighbours
from tmac_cli.core.problem import wide_dtype
from tmac_cli.core.sources import Array, Computed, Index, Source, block_index
from tmac_cli.engines.base import FLAGS, ITERATE, OMEGA, Boxes, Engine
from tmac_cli.solver.base.blocks import BLOCKS, Block, cut_blocks
from tmac_cli.solver.base.planes import OUTLIER, STANDARD_ERRORS
from tmac_cli.solver.base.products import widened
from tmac_cli.solver.estimators.rows.cycles import CYCLES
from tmac_cli.solver.fitting.fill import ExtraFold
from tmac_cli.solver.fitting.run import Run
from tmac_cli.solver.validation.estimate import means_of
from tmac_cli.transforms.solution import HeldOut, Solution


def solution_of(run: Run, lines: Array | None) -> Solution:
    """`lines` is the plain fill of a series at the entries that were held out first."""
    layout, scaling, screen = run.engine.layout, run.scaling, run.problem.screen

    def plane(name: str, rows: tuple[int, int]) -> Array:
        return layout.outward(run.engine.read(name, *rows))

    def fills(rows: tuple[int, int], index: Index) -> Array:
        return scaling.outward(plane(ITERATE, rows), index)

    def errors(rows: tuple[int, int], index: Index) -> Array:
        return plane(STANDARD_ERRORS, rows).real * scaling.slope(plane(ITERATE, rows), index)

    def outliers(rows: tuple[int, int], index: Index) -> Array:
        found = plane(FLAGS, rows) >= OUTLIER
        if screen:
            found |= screen.catches(run.problem.data.read(layout.cut, *rows), index)
        return found

    def source(read: Callable[[tuple[int, int], Index], Array], dtype: Any) -> Source:
        def make(*rows: Any) -> Array:
            return read(rows, block_index(layout.shape, layout.cut, *rows))

        return Computed(make, layout.shape, np.dtype(dtype), layout.cut)

    return Solution(
        source(fills, wide_dtype(run.engine.dtype)),
        source(errors, float) if run.options.wants_standard_errors else None,
        source(outliers, bool) if run.fill.has_outliers or screen else None,
        _held_out(run, lines),
    )


def _held_out(run: Run, lines: Array | None) -> list[HeldOut]:
    fill, estimate, scaling = run.fill, run.fill.estimate, run.first_scaling
    if not (run.held_out and estimate) or fill.errors is None:
        return []
    # A limit may have cut off a stage that the errors counted on.
    hoped = fill.outcomes[-1].estimate.rmse
    factor, found = (estimate.rmse or 0) / hoped if hoped else 1, []
    folds: list[Any] = [(run.held_out, fill.errors, fill.weights, lines)]
    for each in fill.folds:
        index = each.validation.index
        line = None if lines is None else straight_lines(each, index, run) + each.offset
        folds.append((each.validation, each.errors, each.validation.weights, line))
    for validation, errors, weights, line in folds:
        values, index = widened(validation.values), validation.index
        truth, fills = (scaling.outward(each, index) for each in (values, values + factor * errors))
        means = means_of(truth, index, weights, scaling, run.survey.mean)
        plain = means if lines is None else scaling.outward(line, index)
        found.append(HeldOut(index, truth, fills, plain, means, weights))
    return found


def straight_lines(tensor: Engine | ExtraFold, index: Index, run: Run) -> Array:
    """The plain fill of a series at some held-out entries, with which its error is compared."""
    axis = run.problem.schema.rows or 0
    blocks = cut_blocks(run.survey.shape, {axis: CYCLES.margin}, BLOCKS.entries)
    own, lines = zip(*tensor.map_pieces(_lines_in, blocks, index, axis), strict=True)
    return np.concatenate(lines)[np.argsort(np.concatenate(own))]


def _lines_in(boxes: Boxes, block: Block, index: Index, axis: int) -> tuple[Array, Array]:
    values, known = (boxes.read_box(name, block.outer) for name in (ITERATE, OMEGA))
    own, where = block.locate(index)
    return own, Neighbours.along(known, axis).line(values)[where]
