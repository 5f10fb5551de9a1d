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
        best = self._global_fill(encoded)
        for refiner, shares in self.refiners:
            best = self._refined(best, encoded == encoded, refiner, shares, seed)
        return best

    def tried_on(self, encoded: Array, is_hidden: Array, seed: int) -> tuple[Self, Array]:
        """The model to use for this data, and its fill of z without the hidden observations.

        A series drifts from what the model saw, and its gaps may be longer. So there each refiner
        after the first stays only if it does no harm on the hidden observations.
        """
        rest, truth = np.where(is_hidden, np.nan, encoded), self.standard(encoded)[is_hidden]
        best, kept = self._global_fill(rest), self.refiners[:0]
        for refiner, shares in self.refiners:
            refined = self._refined(best, rest == rest, refiner, shares, seed)
            before, after = (np.linalg.norm(each[is_hidden] - truth) for each in (best, refined))
            if not (self.is_series and kept) or after < before:
                best, kept = refined, [*kept, (refiner, shares)]
        return replace(self, refiners=kept), best

    @property
    def _long_axis(self) -> int | None:
        return self.error_model.surroundings.long_axis

    def _global_fill(self, encoded: Array) -> Array:
        values = np.moveaxis(self.standard(encoded), self.axis, 0)
        accuracy = 1e-3 if self._long_axis is None else 1e-7  # rows are cheap to solve exactly
        return np.moveaxis(self.subspaces.fill(values, values == values, accuracy), 0, self.axis)

    def _refined(
        self, best: Array, known: Array, refiner: Refiner, shares: Array, seed: int
    ) -> Array:
        shape, axes = best.shape, range(best.ndim)
        if not refiner.suits(shape):
            return best
        empty = [np.flatnonzero(~known.any(tuple(set(axes) - {n}))) for n in axes]
        # A record is blind only by its own gaps, and not by those of the rows that come with it.
        empty = [each if self._long_axis in (None, n) else each[:0] for n, each in enumerate(empty)]
        blend, blended = Blend(shares, shape, self._long_axis, empty), best.copy()
        for block in cut_blocks(shape, refiner.margins(shape), BLOCKS.entries):
            rng = np.random.default_rng([seed, block.number])
            piece = Piece(best[block.outer].copy(), known[block.outer].copy(), block.outer, rng)
            proposals = [each[block.own] for each in refiner.propose(piece)]
            blended[block.inner] = blend.of([best[block.inner], *proposals], block.inner)
        return np.where(known, best, blended)

    def standard_errors(self, filled: Array, known: Array) -> Array:
        box = tuple(slice(0, length) for length in filled.shape)
        return self.error_model.predict(filled, known, box, filled.shape) * self.spreads
