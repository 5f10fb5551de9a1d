"""Trying a refiner on a sample of blocks, and scoring its proposals on the held-out entries."""

import math
from dataclasses import dataclass

import numpy as np

from tmac_cli.core.sources import Array, Index
from tmac_cli.solver.auto.refine import kernels
from tmac_cli.solver.auto.refine.blend import Scores, Verdict, judge
from tmac_cli.solver.auto.refine.refiner import Refiner
from tmac_cli.solver.base.blocks import Block
from tmac_cli.solver.fitting.run import Run


@dataclass(frozen=True)
class Trial:
    verdict: Verdict
    scored: Array
    """Which of the held-out entries lie in the sample."""
    proposals: dict[int, Array]
    """By the number of the block."""

    def errors(self, run: Run) -> Array:
        """At all held-out entries. Beyond the sample they are taken to fall as within it."""
        assert run.validation and run.fill.errors is not None
        errors, is_blind = run.fill.errors.copy(), run.validation.is_blind
        for kind in (False, True):
            weights = (run.fill.weights * (is_blind == kind))[self.scored]
            if before := weights @ np.abs(errors[self.scored]) ** 2:
                ratio = weights @ np.abs(self.verdict.errors) ** 2 / before
                errors[is_blind == kind] *= math.sqrt(ratio)
        errors[self.scored] = self.verdict.errors
        return errors


def try_on(run: Run, refiner: Refiner, blocks: list[Block], must_prove: bool) -> Trial:
    long_axis = run.problem.long_axis
    validation, fill, shape = run.validation, run.fill, run.survey.shape
    assert validation and fill.errors is not None
    tasks = [(block, None) for block in blocks]
    found = run.engine.map_pieces(kernels.propose, tasks, refiner, fill.plane, run.options.seed)
    scored, predicted = _at(validation.index, blocks, found)
    errors = predicted + fill.shift - validation.values[scored, None]
    apart = None
    if refiner.is_local and validation.gaps and validation.gap_positions:
        chosen, proposed = _at(validation.gaps, blocks, found)
        so_far = validation.gap_positions.read(run.engine, fill.plane)[chosen]
        apart = np.abs(proposed[:, 0] - so_far)
    columns = np.broadcast_to(
        kernels.column_of(validation.index, shape, long_axis), len(fill.errors)
    )
    scores = Scores(
        errors=np.column_stack([fill.errors[scored], errors]),
        weights=fill.weights[scored] + 1e-12,
        counts=validation.spans.prod(axis=0, dtype=float)[scored] ** -0.75,
        is_blind=validation.is_blind[scored],
        columns=columns[scored],
        spreads=_spreads(run, long_axis),
        cells=max(1.0, validation.cells * len(scored) / len(fill.errors)),
        must_prove=must_prove,
        has_plain_fill=refiner.has_plain_fill,
        apart_in_gaps=apart,
    )
    numbers = (block.number for block in blocks)
    return Trial(judge(scores), scored, dict(zip(numbers, found, strict=True)))


def _at(index: Index, blocks: list[Block], proposals: list[Array]) -> tuple[Array, Array]:
    """Which of some entries the blocks hold, in order; and those entries × the candidates."""
    located = [block.locate(index) for block in blocks]
    chosen = np.concatenate([own for own, _ in located])
    values = [
        np.moveaxis(each, 0, -1)[where] for each, (_, where) in zip(proposals, located, strict=True)
    ]
    return np.sort(chosen), np.concatenate(values)[np.argsort(chosen)]


def _spreads(run: Run, long_axis: int | None) -> Array:
    """Of each column, in the solver's units."""
    if long_axis is None:
        return np.ones(1)
    sample, shape = run.survey.sample, run.survey.shape
    columns = kernels.column_of(sample.index, shape, long_axis)
    count = run.survey.size // shape[long_axis]
    values = run.first_scaling.standard(sample.values).real
    counts = np.maximum(np.bincount(columns, minlength=count), 1)
    means = np.bincount(columns, values, count) / counts
    spreads = np.sqrt(np.bincount(columns, (values - means[columns]) ** 2, count) / counts)
    return np.where(spreads > 1e-6 * spreads.max(), spreads, spreads.max() or 1)
