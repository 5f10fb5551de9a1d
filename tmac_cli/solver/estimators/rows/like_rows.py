"""Like rows: records lie in clusters and on curves, so each is filled from those that resemble it.

There are three candidates: the mean of several Gaussian mixtures, a kernel-weighted mean of the
nearest rows, and kernel ridge regression of each column on the others. All learn from a bounded
sample of rows, so the time is linear in the rows. Each row is filled without regard to the others.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from tmac_cli.core.sources import Array, Shape
from tmac_cli.solver.base.blocks import BLOCKS
from tmac_cli.solver.estimators.estimator import Attempt, Context, Estimator, Piece
from tmac_cli.solver.estimators.rows import kernels
from tmac_cli.solver.estimators.rows.kernels import Regression
from tmac_cli.solver.estimators.rows.mixtures import Mixture
from tmac_cli.solver.estimators.rows.table import (
    NO_SPREAD,
    as_blocks,
    as_rows,
    moments,
    sampled_rows,
)
from tmac_cli.solver.validation.stack import STACK


@dataclass(frozen=True)
class RowSettings:
    mixtures: int = 6
    """From different starts. Time grows in proportion."""
    steps: int = 6
    """Of EM, for each."""
    rows_per_column: int = 4
    """A component has this many rows for each column. Fewer follow finer clusters, and noise."""
    most_components: int = 48
    ridge: float = 0.005
    """Added to each covariance's diagonal, in units of the columns' variances."""
    most_rows: int = 6000
    """The sample that is learned from. More helps a large table, and takes time for every row."""
    most_columns: int = 128
    """A wider table is left to the global fit."""
    most_gaps: int = 24
    """And so is one with more in a typical row, whose cost is the cube of its gaps."""
    most_work: int = 150_000
    """The components times the mean of that cube. More keeps components for sparse rows."""
    tail: float = 3.0
    """Values beyond this many robust deviations are drawn in, so that they do not set the scale."""


ROWS = RowSettings()


@dataclass(frozen=True)
class Scale:
    """Each column's way to a unit variance without far tails: u = (asinh((x − a) / b) − c) / d."""

    medians: Array
    widths: Array
    means: Array
    spreads: Array

    @classmethod
    def of(cls, values: Array, known: Array) -> Self:
        observed = np.where(known | ~known.any(axis=0), values, np.nan)
        low, medians, high = np.nanquantile(observed, [0.05, 0.5, 0.95], axis=0)
        spreads = (high - low) / 3.3
        widths = ROWS.tail * np.where(spreads > NO_SPREAD, spreads, moments(values, known)[1])
        return cls(medians, widths, *moments(np.arcsinh((values - medians) / widths), known))

    def inward(self, values: Array) -> Array:
        drawn_in = np.arcsinh((values - self.medians) / self.widths)
        return ((drawn_in - self.means) / self.spreads).astype(values.dtype)

    def outward(self, values: Array) -> Array:
        return np.sinh(values * self.spreads + self.means) * self.widths + self.medians


@dataclass(frozen=True)
class LikeRows(Estimator):
    name = "like rows"
    axis: int
    is_rough: bool = False
    """For a first look: fewer rows, and no regression."""
    scale: Scale | None = None
    mixtures: list[Mixture] = field(default_factory=list)
    sample: Array | None = None
    """Rows of the data on that scale, with their gaps filled."""
    sample_known: Array | None = None
    regressions: list[Regression] = field(default_factory=list)
    regressed_on: Array | None = None
    """The sample as it was when they were fitted."""

    @classmethod
    def applies(cls, context: Context) -> bool:
        if context.schema.rows is None:
            return False
        width = math.prod(context.shape) // context.shape[context.schema.rows]
        gaps = width * (1 - context.sample_ratio)
        return 1 < width <= ROWS.most_columns and gaps <= ROWS.most_gaps

    @classmethod
    def choose(cls, context: Context, attempt: Attempt) -> Self | None:
        """One rough mixture shows whether the rows have anything to add."""
        assert context.schema.rows is not None
        if context.is_series:  # the cycles may have left nothing to gain
            look = cls(1, context.schema.rows, is_rough=True).fit(context)
            if attempt(look, BLOCKS.trial_entries).gain < STACK.least_gain:
                return None
        return cls(ROWS.mixtures, context.schema.rows)

    def margins(self, shape: Shape) -> dict[int, int]:
        return {n: length for n, length in enumerate(shape) if n != self.axis}

    def fit(self, context: Context) -> Self:
        rows, known = sampled_rows(context, ROWS.most_rows // (1 + 2 * self.is_rough))
        scale, (count, width) = self.scale or Scale.of(rows, known), rows.shape
        values = scale.inward(rows)
        affordable = ROWS.most_work / np.mean(((~known).sum(axis=1) % width) ** 3.0 + 1)
        wanted_count = min(count / (ROWS.rows_per_column * width), affordable)
        components = min(max(int(wanted_count), 2), ROWS.most_components, count)

        def fit(number: int) -> tuple[Mixture, Array]:
            if self.mixtures:  # the held-out entries have come back, and change little
                mixture = self.mixtures[number].improved(values, known, ROWS.ridge)
            else:
                rng = np.random.default_rng([context.options.seed, number])
                mixture = Mixture.start(values, components, ROWS.ridge, rng)
                for _ in range(ROWS.steps):
                    mixture = mixture.improved(values, known, ROWS.ridge)
            return mixture, mixture.fill(values, known)

        fitted = context.pool.each(fit, range(len(self.mixtures) or self.rounds))
        mixtures, fills = zip(*fitted.values(), strict=True)
        filled = np.mean(fills, axis=0)
        mixed = replace(self, scale=scale, mixtures=[*mixtures], sample=filled, sample_known=known)
        return mixed._with_regressions(filled, known, context)

    def _with_regressions(self, filled: Array, known: Array, context: Context) -> Self:
        (count, width), relevance = filled.shape, _relevance(self.mixtures)
        # Where a regression has its full count of rows, those that came back would add none.
        are_full = count > 1.5 * kernels.KERNELS.most_rows
        kept = {
            n: each for n, each in enumerate(self.regressions) if are_full or not len(each.rows)
        }
        wanted = [] if self.is_rough else [n for n in range(width) if n not in kept]
        new = context.pool.each(lambda n: Regression.fit(filled, known, n, relevance[n]), wanted)
        regressions = [each for _, each in sorted((kept | new).items())]
        sample = self.regressed_on if any(len(each.rows) for each in kept.values()) else filled
        return replace(self, regressions=regressions, regressed_on=sample)

    def predict(self, piece: Piece) -> Array:
        assert self.scale and self.sample is not None and self.sample_known is not None
        rows, all_known = (as_rows(each, self.axis) for each in (piece.values, piece.known))
        gappy = np.flatnonzero(~all_known.all(axis=1))
        values, known = self.scale.inward(rows[gappy]), all_known[gappy]
        mixed = np.mean([each.fill(values, known) for each in self.mixtures[: self.rounds]], axis=0)
        regressed = mixed.copy()
        assert self.regressed_on is not None
        for column, regression in enumerate(self.regressions):
            gaps = ~known[:, column] & bool(len(regression.rows))
            regressed[gaps, column] = regression.predict(self.regressed_on, mixed[gaps])
        neighbours = kernels.neighbours_mean(self.sample, self.sample_known, mixed, known)
        candidates = []
        for fill in (mixed, regressed, neighbours):
            candidates.append(rows.copy())
            candidates[-1][gappy] = self.scale.outward(fill)
        return as_blocks(candidates, piece.values, self.axis)


def _relevance(mixtures: list[Mixture]) -> Array:
    """Columns × columns: the RMS slope of each on each other one, within the components."""
    precisions = np.linalg.inv(np.concatenate([each.covariances for each in mixtures]))
    slopes = precisions / np.einsum("kii->ki", precisions)[:, :, None]
    shares = np.concatenate([each.shares for each in mixtures])
    return np.sqrt(np.average(slopes**2, axis=0, weights=shares)) * (1 - np.eye(slopes.shape[1]))
