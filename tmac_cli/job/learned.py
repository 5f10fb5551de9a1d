"""What a saved model holds: all that a fit learned which does not depend on the new rows."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tmac_cli.columns.schema import Quantity
from tmac_cli.core.sources import Array, Shape, block_index, resized
from tmac_cli.engines.base import ITERATE, OMEGA
from tmac_cli.errors import OptionError
from tmac_cli.job.by_columns import ColumnJob
from tmac_cli.result import ColumnReport, Report
from tmac_cli.solver.auto.refine.driver import Refinement
from tmac_cli.solver.auto.refine.kernels import Blend
from tmac_cli.solver.auto.refine.refiner import Piece, Refiner
from tmac_cli.solver.auto.refine.rows.like_rows import LikeRows
from tmac_cli.solver.auto.subspaces import Subspaces
from tmac_cli.solver.base.blocks import BLOCKS, cut_blocks
from tmac_cli.solver.error_model import ErrorModel
from tmac_cli.solver.output import plane_source
from tmac_cli.solver.uncertainty import Uncertainty

MODEL_VERSION = 1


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
    refiners: list[tuple[Refiner, Array]]
    """Each with its shares in the blend."""
    error_model: ErrorModel
    columns: list[ColumnReport]
    holdout_error: float | None
    holdout_rmse: float | None
    skill: float | None
    """These four as the fit reported them."""

    @classmethod
    def of(cls, job: ColumnJob, report: Report) -> Self:
        run, stages, axis = job.inner.run, job.inner.stages, job.model_axis
        if not stages:
            raise OptionError(
                "The data is constant, so there is no model to save. Drop --save-model."
            )
        values, known = (plane_source(run.engine, name).load() for name in (ITERATE, OMEGA))
        one = resized(values.shape, axis, 1)
        centres, above = (
            run.scaling.outward(np.full(one, z), block_index(one, axis, 0, 1)) for z in (0.0, 1.0)
        )
        refiners = [
            (stage.state.refiner.for_new_data(values, known), stage.state.shares)
            for stage in stages
            if isinstance(stage, Refinement)
            and stage.state.refiner
            and stage.state.shares is not None
        ]
        errors = next(stage for stage in stages if isinstance(stage, Uncertainty)).final_model()
        errors = replace(
            errors, slice_effects={n: e for n, e in errors.slice_effects.items() if n != axis}
        )
        columns = job.table.columns
        return cls(
            shape=job.given.shape,
            axis=axis,
            column_axis=columns.axis,
            are_named=columns.are_named,
            quantities=job.encoding.quantities,
            centres=centres,
            spreads=above - centres,
            subspaces=Subspaces.of(
                np.moveaxis(values, axis, 0).astype(float), run.fill.mean_square()
            ),
            refiners=refiners,
            error_model=errors,
            columns=report.columns or [],
            holdout_error=report.holdout_error,
            holdout_rmse=report.holdout_rmse,
            skill=report.skill,
        )

    @property
    def rows_kept(self) -> int:
        """Of the user's own data."""
        return sum(
            len(each.sample)
            for each, _ in self.refiners
            if isinstance(each, LikeRows) and each.sample is not None
        )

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

    def fill(self, encoded: Array, seed: int) -> Array:
        """z, with the gaps filled."""
        known, shape = encoded == encoded, encoded.shape
        long_axis = self.error_model.surroundings.long_axis
        values, given = (np.moveaxis(a, self.axis, 0) for a in (self.standard(encoded), known))
        accuracy = 1e-3 if long_axis is None else 1e-7  # rows are cheap to solve exactly
        best = np.moveaxis(self.subspaces.fill(values, given, accuracy), 0, self.axis)
        axes = range(len(shape))
        empty = [np.flatnonzero(~known.any(tuple(set(axes) - {n}))) for n in axes]
        # A record is blind only by its own gaps, and not by those of the rows that come with it.
        empty = [each if long_axis in (None, n) else each[:0] for n, each in enumerate(empty)]
        for refiner, shares in (each for each in self.refiners if each[0].suits(shape)):
            blend, blended = Blend(shares, shape, long_axis, empty), best.copy()
            for block in cut_blocks(shape, refiner.margins(shape), BLOCKS.entries):
                rng = np.random.default_rng([seed, block.number])
                proposals = refiner.propose(
                    Piece(best[block.outer].copy(), known[block.outer].copy(), block.outer, rng)
                )
                blended[block.inner] = blend.of(
                    [best[block.inner], *(p[block.own] for p in proposals)], block.inner
                )
            best = np.where(known, best, blended)
        return best

    def standard_errors(self, filled: Array, known: Array) -> Array:
        box = tuple(slice(0, length) for length in filled.shape)
        return self.error_model.predict(filled, known, box, filled.shape) * self.spreads
