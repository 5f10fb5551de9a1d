"""One look at every observed entry: is it far from what the others predict?

On Ω, (Σ Z ×ₙ Wₙ) / Σ diag Wₙ is an entry's leave-one-out residual. Good residuals are taken to
follow Student's t with 4 degrees of freedom, at a scale that is a product over the entry's slices.
Outliers are taken to fall anywhere in the data's range. An entry is flagged if that is the likelier
story, so the threshold adapts to how many outliers there are.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tmac_cli.core.sources import Array, Index, Shape, block_index
from tmac_cli.engines.base import FLAGS, ITERATE, OMEGA, Slab
from tmac_cli.engines.layout import Layout
from tmac_cli.solver.auto.outliers.settings import OUTLIERS
from tmac_cli.solver.auto.soft.filters import Filter
from tmac_cli.solver.base.planes import HELD, MOMENTUM, OUTLIER, blocks
from tmac_cli.solver.base.positions import Positions
from tmac_cli.solver.base.products import squared_norm
from tmac_cli.solver.fitting.run import Run
from tmac_cli.solver.prepare.preparation import Prepared
from tmac_cli.solver.prepare.scaling import Scaling

# Of that t distribution: the median size, the density at 0, and u⁵ times the density far out.
_T_MEDIAN, _T_PEAK, _T_TAIL = 0.741, 0.375, 12
_MIXTURE_STEPS = 10
# A slice's own residuals count as much as the overall scale once it has this many.
_SLICE_PRIOR = 10


@dataclass(frozen=True)
class Thresholds:
    factors: list[Array]
    """By axis. An entry's scale is the product of those of its slices."""
    held_factor: float
    """How much larger a good residual is for an entry that was never fitted."""
    share: float = 0.0
    """Of outliers among the entries, as the mixture has it."""
    reach: float = 0.0
    """The threshold is this times the scale to the power 4/5."""

    def scales(self, index: Index) -> Any:
        """Return each entry's usual misfit, as a product of one factor for each axis."""
        return math.prod(factor[at] for factor, at in zip(self.factors, index, strict=True))

    def exceeded(self, sizes: Array, scales: Array) -> Array:
        """Return which misfits are too large for their scales."""
        found = sizes > OUTLIERS.least_outlier
        found[found] = sizes[found] > self.reach * scales[found] ** 0.8
        return found


@dataclass(frozen=True)
class Findings:
    count: int
    flagged_energy: float
    energy: float
    """Of the residuals on Ω."""
    pairs: int
    """Of flagged entries of like size that share a small cell of a slice."""


def measure(run: Run, filters: dict[int, Filter]) -> Thresholds:
    """Leave each residual in `MOMENTUM` on Ω, where the momentum is 0, for `flag` to use."""
    engine, layout, sample = run.engine, run.engine.layout, run.survey.sample
    if layout.cut in filters:
        engine.map_strips(_filter_strip, filters[layout.cut], 1, into=MOMENTUM)
    engine.map_slabs(_add_residuals, filters)
    if layout.cut in filters:
        engine.map_strips(_filter_strip, filters[layout.cut], -1, into=MOMENTUM)
    positions, values = Positions.of(sample.index, layout), run.scaling.standard(sample.values)
    is_fitted = positions.read(engine, OMEGA)
    of_others = values - positions.read(engine, ITERATE)
    residuals = np.where(is_fitted, positions.read(engine, MOMENTUM), of_others)
    kept = positions.read(engine, FLAGS) & HELD == 0
    sizes, index = np.abs(residuals[kept]) + 1e-12, sample.subset(kept).index
    held_factor = OUTLIERS.most_floated_factor
    if run.validation:
        held_factor = max(1.0, float(np.median(np.abs(run.held_out_errors())) / np.median(sizes)))
    rough = Thresholds(_slice_factors(sizes, index, layout), held_factor)
    width = max(float(np.ptp(values.real)), 1.0)
    share = max(_outlier_share(sizes, rough.scales(index), width), 1 / run.survey.observed)
    reach = (_T_TAIL * width * (1 - share) / share) ** 0.2
    if encoded := run.problem.encoded:
        rough.factors[encoded.axis][encoded.is_trusted] = np.inf
    return replace(rough, share=share, reach=reach)


def count(slab: Slab, thresholds: Thresholds, cell: Shape) -> Findings:
    """Count what `flag` would take out of Ω, and change nothing."""
    layout, found = slab.layout, [0, 0.0, 0.0, 0]
    for start, stop, rows in blocks(slab):
        sizes = layout.outward(np.abs(slab.plane(MOMENTUM)[rows]) * slab.plane(OMEGA)[rows])
        scales = thresholds.scales(block_index(layout.shape, layout.cut, start, stop))
        index = np.nonzero(thresholds.exceeded(sizes, scales))
        flagged = sizes[index]
        cells = np.ravel_multi_index(tuple(np.array(index) // np.c_[[*cell]]), sizes.shape)
        # One outlier pulls the fit, and so makes lesser suspects of its neighbours.
        cells, largest = np.unique(cells, return_inverse=True)[1], np.zeros(len(cells))
        np.maximum.at(largest, cells, flagged)
        counts = np.bincount(cells[flagged > largest[cells] / 3])
        found[3] += int(counts @ (counts - 1))
        found[0] += len(flagged)
        found[1] += squared_norm(flagged)
        found[2] += squared_norm(layout.inward(sizes))
    return Findings(int(found[0]), found[1], found[2], int(found[3]))


def flag(slab: Slab, thresholds: Thresholds, problem: Prepared, scaling: Scaling) -> int:
    """Let outliers float like gaps, and take back those that no longer look so. Counts them."""
    layout, total = slab.layout, 0
    for start, stop, rows in blocks(slab):
        planes = (slab.edit(name)[rows] for name in (ITERATE, MOMENTUM, OMEGA, FLAGS))
        iterate, residuals, omega, flags = map(layout.outward, planes)
        values, observed = problem.read(layout.cut, start, stop)
        values, is_held = scaling.standard(values), flags & HELD > 0
        sizes = np.abs(np.where(omega, residuals, np.where(observed, values - iterate, 0)))
        scales = thresholds.scales(block_index(layout.shape, layout.cut, start, stop))
        floated = min(thresholds.held_factor, OUTLIERS.most_floated_factor)
        scales = scales * np.where(omega, 1, np.where(is_held, thresholds.held_factor, floated))
        flagged = thresholds.exceeded(sizes, scales)
        # A new outlier starts from its prediction, so that it stops pulling at once.
        np.subtract(iterate, residuals, out=iterate, where=flagged & omega)
        fitted = observed & ~is_held & ~flagged
        np.copyto(iterate, values, where=fitted & ~omega, casting="same_kind")
        np.copyto(residuals, 0, where=fitted | omega)
        omega[...], flags[...] = fitted, HELD * is_held + OUTLIER * flagged
        total += int(np.count_nonzero(flagged))
    return total


def _filter_strip(strip: Array, _: int, mode_filter: Filter, sign: int) -> tuple[Array, None]:
    return sign * mode_filter.apply(strip[None])[0], None


def _add_residuals(slab: Slab, filters: dict[int, Filter]) -> None:
    layout, diagonals = slab.layout, {n: each.diagonal()[:, None] for n, each in filters.items()}
    for rows in slab.tile_rows():
        tile, residuals = slab.plane(ITERATE)[rows], slab.edit(MOMENTUM)[rows]
        total, diagonal = residuals.copy(), np.zeros(tile.shape, tile.real.dtype)
        for mode, mode_filter in filters.items():
            if (unfolding := layout.unfoldings[mode]).is_cut:
                diagonal += diagonals[mode][slab.start :][rows]
            else:
                total += mode_filter.apply(unfolding.view(tile)).reshape(tile.shape)
                unfolding.view(diagonal)[...] += diagonals[mode]
        total /= np.maximum(diagonal, 1e-12)
        total *= slab.plane(OMEGA)[rows]
        residuals += total


def _slice_factors(sizes: Array, index: Index, layout: Layout) -> list[Array]:
    """Errors grow with the signal, so each slice gets a factor, from clipped logarithms."""
    logs = np.log(sizes)
    logs -= (typical := np.median(logs))
    factors = []
    for at, length in zip(index, layout.shape, strict=True):
        clipped = np.clip(logs, -1.5, 1.5)
        effects = np.bincount(at, clipped - clipped.mean(), length)
        # The clipped logarithms move only about two thirds as far as the logarithms do.
        effects = 1.5 * effects / (np.bincount(at, minlength=length) + _SLICE_PRIOR)
        logs -= effects[at]
        factors.append(np.exp(effects))
    factors[0] *= math.exp(typical + np.median(logs)) / _T_MEDIAN
    return [factor.astype(np.float32) for factor in factors]


def _outlier_share(sizes: Array, scales: Array, width: float) -> float:
    """The mixture's most likely share of outliers, by expectation and maximisation."""
    good, share = _T_PEAK * (1 + (sizes / scales) ** 2 / 4) ** -2.5 / scales * width, 0.01
    for _ in range(_MIXTURE_STEPS):
        share = float(np.mean(share / (share + (1 - share) * good)))
    return share
