"""The stage that fits the error model at the end of the first round, and applies it at the last."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tmac_cli.core.options import Options
from tmac_cli.core.sources import Array, Index, Shape
from tmac_cli.engines.base import ITERATE, OMEGA, Boxes, Slab
from tmac_cli.errors import InputError
from tmac_cli.solver.base.blocks import BLOCKS, Block, cut_blocks
from tmac_cli.solver.base.planes import STANDARD_ERRORS
from tmac_cli.solver.error_model import ErrorModel, Surroundings
from tmac_cli.solver.fitting.fill import Fill
from tmac_cli.solver.fitting.stage import Ending, Needs, Stage, Step

_BLOCKS_FOR_LEVEL = 4


@dataclass
class UncertaintyState:
    model: ErrorModel | None = None
    shift: complex = 0.0
    rmse: float = 0.0
    """The shift and the estimate that held when it was fitted."""
    level: float | None = None
    """Its mean logarithm in the gaps then, if an estimator had yet to be applied."""


class Uncertainty(Stage[UncertaintyState]):
    name = "uncertainty"
    state_type = UncertaintyState

    @classmethod
    def needs(cls, options: Options) -> Needs:
        planes = frozenset([STANDARD_ERRORS])
        return Needs(planes, holdout=True, order=True, block_entries=BLOCKS.entries)

    def start(self) -> bool:
        return False

    def restart(self) -> bool:
        return False

    def step(self) -> Step:
        raise AssertionError("it has no iterations")

    def prepare(self) -> None:
        if not self.run.validation:
            raise InputError(
                "There are too few observations to hold any out, and standard errors come from "
                "held-out entries. Drop --uncertainty, --max-uncertainty, --draws and --save-model."
            )

    def end_trial(self) -> Fill:
        fill = self.run.fill
        if fill.errors is not None:
            model, rmse = self._fit(), fill.outcomes[-1].estimate.rmse or 0.0
            is_pending = any(each.weight and not each.applied for each in fill.outcomes)
            level = self._level(model) if is_pending else None
            self.state = UncertaintyState(model, fill.shift, rmse, level)
        return fill

    def finish(self) -> Ending:
        run, estimate = self.run, self.run.fill.estimate
        assert estimate and estimate.rmse is not None
        if not self.state.model:  # a checkpoint of an earlier release, and no iteration since
            run.engine.map_slabs(_set_all, run.scaling.length_inward(estimate.rmse))
            text = "Every gap has the same standard error. Raise --max-iter to fit them."
            run.diagnostics.warn("flat-errors", text)
            return Ending()
        model = self.final_model()
        run.engine.map_pieces(_predict, self._blocks(model.surroundings), model, run.survey.shape)
        return Ending()

    def final_model(self) -> ErrorModel:
        """For Z as it now is. A limit may have cut off a stage that the model counted on."""
        state, fill = self.state, self.run.fill
        assert state.model and fill.estimate
        model, factor = state.model, (fill.estimate.rmse or 0) / state.rmse if state.rmse else 1.0
        zero = model.surroundings.zero + state.shift - fill.shift
        surroundings = replace(model.surroundings, zero=zero)
        model, rise = replace(model, surroundings=surroundings), math.log(factor)
        if state.level is not None:
            # A refined fill varies less, and the model would count that gain a second time.
            rise += max(0.0, state.level - self._level(model))
        return replace(model, column_effects=model.column_effects + rise)

    def _level(self, model: ErrorModel) -> float:
        """The mean logarithm of the standard errors, in the gaps of a few blocks."""
        run, blocks = self.run, self._blocks(model.surroundings)
        some = blocks[:: math.ceil(len(blocks) / _BLOCKS_FOR_LEVEL)]
        found = run.engine.map_pieces(_add_logs, some, run.fill.plane, model, run.survey.shape)
        total, count = np.sum(found, axis=0)
        return float(total / (count or 1))

    def _blocks(self, surroundings: Surroundings) -> list[Block]:
        return cut_blocks(self.run.survey.shape, surroundings.margins, BLOCKS.entries)

    def _fit(self) -> ErrorModel:
        run = self.run
        validation, fill, survey = run.validation, run.fill, run.survey
        assert validation and fill.errors is not None
        long_axis = run.problem.schema.rows
        surroundings = Surroundings(
            ordered=[
                n
                for n in range(len(run.modes))
                if run.is_ordered(n) or (n == long_axis and run.is_series)
            ],
            long_axis=long_axis,
            floor=max(math.sqrt(fill.mean_square()), 1e-12),
            zero=run.scaling.standard(
                np.array(survey.low if survey.low >= 0 else survey.mean)
            ).item(),
        )
        located = [(block, *block.locate(validation.index)) for block in self._blocks(surroundings)]
        pieces = [(block, where) for block, own, where in located if len(own)]
        parts = run.engine.map_pieces(_describe, pieces, fill.plane, surroundings)
        inputs, slopes = zip(*parts, strict=True)
        order = np.argsort(np.concatenate([own for _, own, _ in located]))
        described = [np.concatenate(inputs)[order]]
        for fold in fill.folds:
            found = surroundings.inputs(fold.values + (fold.offset - fill.shift), fold.known)
            at_held_out = [each[fold.validation.index] for each, _ in found]
            described.append(np.log(at_held_out, dtype=float).T)
        pooled = run.pooled()
        arguments = (np.concatenate(described), slopes[0], fill.all_errors, pooled.weights)
        return ErrorModel.fit(surroundings, *arguments, pooled, survey.shape)


def _describe(
    boxes: Boxes, piece: tuple[Block, Index], plane: str, surroundings: Surroundings
) -> tuple[Array, Array]:
    """The block's held-out entries × the inputs' logarithms; and their usual slopes."""
    block, where = piece
    inputs = surroundings.inputs(*(boxes.read_box(name, block.outer) for name in (plane, OMEGA)))
    logs = np.log([each[where] for each, _ in inputs], dtype=float).T
    return logs, np.array([slope for _, slope in inputs])


def _predict(boxes: Boxes, block: Block, model: ErrorModel, shape: Shape) -> None:
    fill, observed = (boxes.read_box(name, block.outer) for name in (ITERATE, OMEGA))
    errors = model.predict(fill, observed, block.outer, shape)
    boxes.write_box(STANDARD_ERRORS, block.inner, errors[block.own])


def _add_logs(
    boxes: Boxes, block: Block, plane: str, model: ErrorModel, shape: Shape
) -> tuple[float, int]:
    fill, observed = (boxes.read_box(name, block.outer) for name in (plane, OMEGA))
    logs = np.log(model.predict(fill, observed, block.outer, shape)[~observed])
    return float(logs.sum()), len(logs)


def _set_all(slab: Slab, value: float) -> None:
    slab.edit(STANDARD_ERRORS)[...] = value
