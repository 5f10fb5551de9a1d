"""What a saved model holds: all that a fit learned which does not depend on the new rows."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.schema import Groups, Quantity
from tmac_cli.core.sources import Array, Shape, block_index, resized
from tmac_cli.engines.base import ITERATE, OMEGA
from tmac_cli.errors import OptionError
from tmac_cli.pipeline.fitting import Fit
from tmac_cli.result import ColumnReport, Report
from tmac_cli.solver.auto.subspaces import Subspaces
from tmac_cli.solver.base.blocks import BLOCKS, cut_blocks
from tmac_cli.solver.base.planes import plane_source
from tmac_cli.solver.error_model import ErrorModel
from tmac_cli.solver.estimators.estimator import Estimator, Piece
from tmac_cli.solver.estimators.plain import PlainFills
from tmac_cli.solver.estimators.rows.like_rows import LikeRows
from tmac_cli.solver.estimators.rows.regression import LinearRegression
from tmac_cli.solver.fitting.run import Run
from tmac_cli.solver.stacking.applying import for_new_data
from tmac_cli.solver.stacking.blending import Blend
from tmac_cli.solver.stacking.level import Level
from tmac_cli.solver.uncertainty import Uncertainty

MODEL_VERSION = 2
# An estimator has broken down on new data if it multiplies the error by this much.
_BREAKDOWN = 10


@dataclass(frozen=True)
class Learned:
    """Its arrays are in the solver's order of axes, and but for the first two in its units."""

    shape: Shape
    """Of the data that it was fitted on, as the user gave it."""
    axis: int
    """Along which new data comes."""
    column_axis: int | None
    are_named: bool
    quantities: list[Quantity]
    centres: Array
    spreads: Array
    """An encoded value is `centres + spreads * z`."""
    subspaces: Subspaces
    refiners: list[tuple[Estimator, Array]]
    """The estimators in order. Each has its shares in a blend with the fill before it."""
    error_model: ErrorModel
    columns: list[ColumnReport]
    holdout_error: float | None
    holdout_rmse: float | None
    skill: float | None
    """These four as the fit reported them."""
    name: str | None = None
    """Of the variable. Like the fields below, it is absent from version 1."""
    axis_names: dict[int, str] | None = None
    labels: dict[int, list[str]] | None = None
    coordinates: dict[int, Array] | None = None
    """Of the axes that new data must share, in the solver's order."""
    turns: dict[int, Array] | None = None
    """The solver's order of each periodic axis, for new data that is matched by position."""

    @property
    def rows_kept(self) -> int:
        """Of the user's own data."""
        samples = (each.sample for each, _ in self.refiners if isinstance(each, LikeRows))
        return sum(len(each) for each in samples if each is not None)

    @property
    def kinds(self) -> dict[str, str]:
        """By name, so that a few new rows are read as the many old ones were."""
        texts = {q.column.name: "text" for q in self.quantities if q.width and not q.is_filled}
        return {q.column.name: q.kind.name for q in self.quantities if q.is_filled} | texts

    @property
    def is_series(self) -> bool:
        return self.axis in self.error_model.surroundings.ordered

    def standard(self, encoded: Array) -> Array:
        return (encoded - self.centres) / np.where(self.spreads, self.spreads, 1)

    def fill(self, encoded: Array, groups: Groups | None, seed: int) -> Array:
        """z, with the gaps filled."""
        best = self._global_fill(encoded)
        for estimator, shares in self.refiners:
            best = self._refined(best, ~np.isnan(encoded), groups, estimator, shares, seed)
        return best

    def tried_on(
        self, encoded: Array, is_hidden: Array, groups: Groups | None, seed: int
    ) -> tuple[Self, Array]:
        """The model to use for this data, and its fill of z without the hidden observations.

        A series drifts from what the model saw, and its gaps may be longer. So there each estimator
        stays only if it does no harm on the hidden observations. The plain fills and the first of
        the others go only if they break down, since those observations may be few.
        """
        rest, truth = np.where(is_hidden, np.nan, encoded), self.standard(encoded)[is_hidden]
        best, kept, has_own_fill = self._global_fill(rest), self.refiners[:0], False
        for estimator, shares in self.refiners:
            refined = self._refined(best, ~np.isnan(rest), groups, estimator, shares, seed)
            before, after = (np.linalg.norm(each[is_hidden] - truth) for each in (best, refined))
            is_useful = after < before if has_own_fill else after <= _BREAKDOWN * before
            if is_useful or not self.is_series:
                has_own_fill |= not isinstance(estimator, PlainFills | LinearRegression)
                best, kept = refined, [*kept, (estimator, shares)]
        return replace(self, refiners=kept), best

    @property
    def _long_axis(self) -> int | None:
        return self.error_model.surroundings.long_axis

    def _global_fill(self, encoded: Array) -> Array:
        # A column that was constant tells nothing of the others, whatever it holds now.
        values = np.moveaxis(self.standard(encoded) * (self.spreads != 0), self.axis, 0)
        accuracy = 1e-3 if self._long_axis is None else 1e-7  # rows are cheap to solve exactly
        return np.moveaxis(self.subspaces.fill(values, ~np.isnan(values), accuracy), 0, self.axis)

    def _refined(
        self,
        best: Array,
        known: Array,
        groups: Groups | None,
        estimator: Estimator,
        shares: Array,
        seed: int,
    ) -> Array:
        shape, axes = best.shape, range(best.ndim)
        if not estimator.suits(shape):
            return best
        empty = [np.flatnonzero(~known.any(tuple(set(axes) - {n}))) for n in axes]
        # A record is blind only by its own gaps, and not by those of the rows that come with it.
        empty = [each if self._long_axis in (None, n) else each[:0] for n, each in enumerate(empty)]
        blend, blended = Blend(shares, shape, self._long_axis, empty), best.copy()
        for block in cut_blocks(shape, estimator.margins(shape), BLOCKS.entries):
            rng = np.random.default_rng([seed, block.number])
            box = block.outer
            piece = Piece(best[box].copy(), known[box].copy(), box, rng, groups=groups)
            proposals = [each[block.own] for each in estimator.predict(piece)]
            blended[block.inner] = blend.of([best[block.inner], *proposals], block.inner)
        return np.where(known, best, blended)

    def standard_errors(self, filled: Array, known: Array) -> Array:
        box = tuple(slice(0, length) for length in filled.shape)
        return self.error_model.predict(filled, known, box, filled.shape) * self.spreads


def model_axis(given: Problem, options: Options) -> int:
    rows = given.columns.row_axis if given.columns else None
    usual = 0 if rows is None else given.schema.rows or 0
    return usual if options.model_axis is None else options.model_axis


def refuse_axis(given: Problem, run: Run, options: Options) -> None:
    """New data must come along an axis of which the model needs to know nothing."""
    axis, rows = model_axis(given, options), run.problem.schema.rows
    if axis >= len(given.shape):
        raise OptionError(f"--model-axis takes an axis from 0 to {len(given.shape) - 1}.")
    if axis in (given.schema.variable, run.problem.units.axis):
        raise OptionError(
            f"Each slice of axis {axis} has a scale of its own, which a new one would lack. "
            "Choose another --model-axis."
        )
    if rows not in (None, axis):
        raise OptionError(
            f"The data is a table whose rows run along axis {rows}, and a model takes new rows. "
            f"Give --model-axis {rows}."
        )


def learned(
    given: Problem, quantities: list[Quantity], places: dict[int, Array], fit: Fit, report: Report
) -> Learned:
    """The fitted estimators of a finished job. `places` is the solver's order of periodic axes."""
    run, axis = fit.run, model_axis(given, fit.options)
    if not fit.stages:
        raise OptionError("The data is constant, so there is no model to save. Drop --save-model.")
    values, known = (plane_source(run.engine, name).load() for name in (ITERATE, OMEGA))
    one = resized(values.shape, axis, 1)
    # A logarithm is part of each quantity's kind, so the centres are those of the logarithms.
    scaling = replace(run.scaling, units=replace(run.scaling.units, is_logarithmic=False))
    index = block_index(one, axis, 0, 1)
    centres, above = (scaling.outward(np.full(one, z), index) for z in (0.0, 1.0))
    errors = next(stage for stage in fit.stages if isinstance(stage, Uncertainty)).final_model()
    effects = {n: each for n, each in errors.slice_effects.items() if n != axis}
    levels = [stage.state for stage in fit.stages if isinstance(stage, Level)]
    axes, variable = given.axes, given.schema.variable
    shared = [n for n in range(len(given.shape)) if n not in (axis, variable)]
    turned = {n: axes[n].taken(places.get(n, np.arange(given.shape[n]))) for n in shared}
    return Learned(
        shape=given.shape,
        axis=axis,
        column_axis=variable,
        are_named=bool(given.columns and given.columns.are_named),
        quantities=quantities,
        centres=centres,
        spreads=above - centres,
        subspaces=Subspaces.of(np.moveaxis(values, axis, 0).astype(float), run.fill.mean_square()),
        refiners=[each for state in levels for each in for_new_data(state, values, known)],
        error_model=replace(errors, slice_effects=effects),
        columns=report.columns or [],
        holdout_error=report.holdout_error,
        holdout_rmse=report.holdout_rmse,
        skill=report.skill,
        name=given.name,
        axis_names=axes.names,
        labels={
            n: list(each.labels) for n, each in turned.items() if axes[n].labels and each.labels
        },
        turns={n: places[n] for n in shared if n in places},
        coordinates={
            n: each.coordinates.astype(float)
            for n, each in turned.items()
            if each.coordinates is not None and each.coordinates.dtype.kind != "M"
        },
    )
