"""Standard errors: the error model is fitted in the folds, and then predicts in every gap.

In both places it describes an entry's surroundings from the observations and the global fit.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from tmac_cli.core.sources import Array, Index, Shape
from tmac_cli.engines.base import Boxes
from tmac_cli.solver.base.blocks import BLOCKS, Block, cut_blocks
from tmac_cli.solver.base.planes import STANDARD_ERRORS
from tmac_cli.solver.ensemble.error_model import ErrorModel, Surroundings
from tmac_cli.solver.estimators.estimator import Data, Piece, Reader
from tmac_cli.solver.fitting.run import Run
from tmac_cli.solver.validation.validation import Validation


def fit_error_model(folds: list[Run], held: Validation, errors: Array) -> ErrorModel:
    """Fit the sizes of `errors`, which are those at the held-out entries of all folds."""
    run = folds[0]
    schema, survey = run.schema, run.survey
    zero = run.first_scaling.standard(np.array(survey.low if survey.low >= 0 else survey.mean))
    surroundings = Surroundings(
        ordered=sorted({*schema.ordered, *[schema.rows or 0] * schema.is_series}),
        long_axis=schema.rows,
        floor=max(held.rms(errors), 1e-12),
        zero=zero.item(),
    )
    blocks = cut_blocks(survey.shape, surroundings.margins, BLOCKS.entries)
    inputs, reach = [], 1.0
    for fold in folds:
        parts = Data(fold).map(partial(_describe, surroundings, fold.weighed.index), blocks)
        rows, logs, slopes, depths = zip(*parts, strict=True)
        inputs.append(np.concatenate(logs)[np.argsort(np.concatenate(rows))])
        reach = max(reach, *depths)
    arguments = (np.concatenate(inputs), slopes[0], errors, held.weights, held, survey.shape)
    return replace(ErrorModel.fit(surroundings, *arguments), reach=reach)


def predict_errors(model: ErrorModel, data: Data) -> None:
    """Write each entry's standard error into `STANDARD_ERRORS`, while Z is the global fit."""
    blocks = cut_blocks(data.shape, model.surroundings.margins, BLOCKS.entries)
    data.engine.map_pieces(_predict, blocks, model, data.reader, data.shape)


def _describe(
    surroundings: Surroundings, index: Index, piece: Piece, block: Block
) -> tuple[Array, Array, Array, float]:
    """Which entries the block holds; their inputs' logarithms; the usual slopes; their reach."""
    rows, where = block.locate(index)
    inputs = surroundings.inputs(piece.values, piece.known)
    logs = np.log([each[where] for each, _ in inputs], dtype=float).T
    reach = float(surroundings.depth(piece.known)[where].max(initial=0))
    return rows, logs, np.array([slope for _, slope in inputs]), reach


def _predict(boxes: Boxes, block: Block, model: ErrorModel, reader: Reader, shape: Shape) -> None:
    piece = reader.piece(boxes, block)
    errors = model.predict(piece.values, piece.known, block.outer, shape)
    boxes.write_box(STANDARD_ERRORS, block.inner, errors[block.own])
