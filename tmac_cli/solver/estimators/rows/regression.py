"""Each column's regression on the others: the conditional mean of one Gaussian, fitted by EM."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from tmac_cli.core.sources import Array, Shape
from tmac_cli.solver.estimators.estimator import Attempt, Context, Estimator, Piece
from tmac_cli.solver.estimators.rows.like_rows import LikeRows
from tmac_cli.solver.estimators.rows.mixtures import Mixture
from tmac_cli.solver.estimators.rows.table import as_blocks, as_rows, moments, sampled_rows

_STEPS, _MOST_ROWS = 8, 2000
# A weak ridge follows columns that are nearly copies of others. A strong one suits few rows.
_WEAK_RIDGE, _STRONG_RIDGE = 1e-3, 0.05


@dataclass(frozen=True)
class LinearRegression(Estimator):
    name = "regression"
    axis: int
    means: Array | None = None
    spreads: Array | None = None
    gaussians: list[Mixture] = field(default_factory=list)
    """Of the standardized columns: one for each ridge."""

    @classmethod
    def applies(cls, context: Context) -> bool:
        return LikeRows.applies(context) and not context.is_series

    @classmethod
    def choose(cls, context: Context, attempt: Attempt) -> Self:
        return cls(1, context.schema.rows or 0)

    def margins(self, shape: Shape) -> dict[int, int]:
        return {n: length for n, length in enumerate(shape) if n != self.axis}

    def fit(self, context: Context) -> Self:
        rows, known = sampled_rows(context, _MOST_ROWS)
        means, spreads = moments(rows, known)
        values, gaussians = (rows - means) / spreads, list[Mixture]()
        for ridge in (_STRONG_RIDGE + rows.shape[1] / len(rows), _WEAK_RIDGE):
            rng = np.random.default_rng(0)
            gaussian = gaussians[-1] if gaussians else Mixture.start(values, 1, ridge, rng)
            for _ in range(_STEPS // 2):
                gaussian = gaussian.improved(values, known, ridge)
            gaussians.append(gaussian)
        return replace(self, means=means, spreads=spreads, gaussians=gaussians)

    def predict(self, piece: Piece) -> Array:
        rows, known = (as_rows(each, self.axis) for each in (piece.values, piece.known))
        values = (rows - self.means) / self.spreads
        fills = [each.fill(values, known) * self.spreads + self.means for each in self.gaussians]
        return as_blocks(fills, piece.values, self.axis)
