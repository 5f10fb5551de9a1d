"""Like rows: records lie in clusters and on curves, so each is filled from those that resemble it.

There are three candidates: the mean of several Gaussian mixtures, a kernel-weighted mean of the
nearest rows, and kernel ridge regression of each column on the others. All learn from a bounded
sample of rows, so the time is linear in the rows. Each row is filled without regard to the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from tmac_cli.core.sources import Array, Shape
from tmac_cli.engines.blas import scipy_on_one_thread
from tmac_cli.solver.base.blocks import BLOCKS
from tmac_cli.solver.estimators.estimator import LEAST_GAIN, Data, Estimator, Judge, Piece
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

    stored_as = "medians widths means spreads"

    medians: Array
    widths: Array
    means: Array
    spreads: Array

    @classmethod
    def of(cls, values: Array, known: Array) -> Self:
        """Fit it to each column's observations."""
        observed = np.where(known | ~known.any(axis=0), values, np.nan)
        low, medians, high = np.nanquantile(observed, [0.05, 0.5, 0.95], axis=0)
        spreads = (high - low) / 3.3
        widths = ROWS.tail * np.where(spreads > NO_SPREAD, spreads, moments(values, known)[1])
        return cls(medians, widths, *moments(np.arcsinh((values - medians) / widths), known))

    def inward(self, values: Array) -> Array:
        """Return u for some values x."""
        drawn_in = np.arcsinh((values - self.medians) / self.widths)
        return ((drawn_in - self.means) / self.spreads).astype(values.dtype)

    def outward(self, values: Array) -> Array:
        """Return x for some values u."""
        return np.sinh(values * self.spreads + self.means) * self.widths + self.medians


@dataclass(frozen=True)
class LikeRows(Estimator):
    name = "like rows"
    least_blocks = 2
    stored_as = "rounds axis is_rough scale mixtures sample sample_known regressions regressed_on"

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
    """The rows that they were fitted on, if those are not `sample`."""

    @classmethod
    def applies(cls, data: Data) -> bool:
        """Accept a table with few enough columns, and few enough gaps in a row."""
        if data.schema.rows is None:
            return False
        width = data.size // data.shape[data.schema.rows]
        gaps = width * (1 - data.sample_ratio)
        return 1 < width <= ROWS.most_columns and gaps <= ROWS.most_gaps

    @classmethod
    def choose(cls, data: Data, judge: Judge) -> Self | None:
        """Use it, unless one rough mixture shows that the rows have nothing to add."""
        assert data.schema.rows is not None
        # The cycles may have left nothing to gain, and on a large table a full trial takes long.
        if data.schema.is_series or data.size > BLOCKS.large_entries:
            look = cls(1, data.schema.rows, is_rough=True)
            if judge.gain(look) < LEAST_GAIN:
                return None
        return cls(ROWS.mixtures, data.schema.rows)

    def margins(self, shape: Shape) -> dict[int, int]:
        """Keep each row whole."""
        return {n: length for n, length in enumerate(shape) if n != self.axis}

    def fit(self, data: Data) -> Self:
        """Fit Gaussian mixtures to a sample of rows by EM, and then kernel ridge regressions."""
        rows, known = sampled_rows(data, ROWS.most_rows // (1 + 2 * self.is_rough), self.axis)
        scale, (count, width) = Scale.of(rows, known), rows.shape
        values = scale.inward(rows)
        affordable = ROWS.most_work / np.mean(((~known).sum(axis=1) % width) ** 3.0 + 1)
        wanted_count = min(count / (ROWS.rows_per_column * width), affordable)
        components = min(max(int(wanted_count), 2), ROWS.most_components, count)

        def fit(number: int) -> tuple[Mixture, Array]:
            rng = np.random.default_rng([data.options.seed, number])
            mixture = Mixture.start(values, components, ROWS.ridge, rng)
            for _ in range(ROWS.steps):
                mixture = mixture.improved(values, known, ROWS.ridge)
            return mixture, mixture.fill(values, known)

        pool = data.engine.pool
        mixtures, fills = zip(*pool.each(fit, range(self.rounds)).values(), strict=True)
        filled, relevance = np.mean(fills, axis=0), _relevance(mixtures)
        columns = range(0 if self.is_rough else width)
        with scipy_on_one_thread():
            regressions = pool.each(
                lambda n: Regression.fit(filled, known, n, relevance[n]), columns
            )
        return replace(
            self,
            scale=scale,
            mixtures=list(mixtures),
            sample=filled,
            sample_known=known,
            regressions=list(regressions.values()),
        )

    def predict(self, piece: Piece) -> Array:
        """Fill each row by the mixtures' conditional mean, the regressions and nearest rows."""
        assert self.scale and self.sample is not None and self.sample_known is not None
        rows, all_known = (as_rows(each, self.axis) for each in (piece.values, piece.known))
        gappy = np.flatnonzero(as_rows(piece.wanted, self.axis).any(axis=1))
        values, known = self.scale.inward(rows[gappy]), all_known[gappy]
        mixed = np.mean([each.fill(values, known) for each in self.mixtures], axis=0)
        regressed = mixed.copy()
        rows_seen = self.sample if self.regressed_on is None else self.regressed_on
        for column, regression in enumerate([] if 1 in piece.unused else self.regressions):
            gaps = ~known[:, column] & bool(len(regression.rows))
            regressed[gaps, column] = regression.predict(rows_seen, mixed[gaps])
        neighbours = mixed
        if 2 not in piece.unused:
            neighbours = kernels.neighbours_mean(self.sample, self.sample_known, mixed, known)
        candidates = []
        for fill in (mixed, regressed, neighbours):
            candidates.append(rows.copy())
            candidates[-1][gappy] = self.scale.outward(fill)
        return as_blocks(candidates, piece.values, self.axis)


def _relevance(mixtures: Sequence[Mixture]) -> Array:
    """Columns × columns: the RMS slope of each on each other one, within the components."""
    precisions = np.linalg.inv(np.concatenate([each.covariances for each in mixtures]))
    slopes = precisions / np.einsum("kii->ki", precisions)[:, :, None]
    shares = np.concatenate([each.shares for each in mixtures])
    return np.sqrt(np.average(slopes**2, axis=0, weights=shares)) * (1 - np.eye(slopes.shape[1]))
