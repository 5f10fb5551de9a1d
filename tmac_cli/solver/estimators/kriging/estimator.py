"""Kriging as a candidate in the stack: for small arrays, station networks, samples and maps."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Self

import numpy as np

from tmac_cli.core.sources import Array, Box, Index, Shape
from tmac_cli.engines.pool import add_all, split
from tmac_cli.solver.base.blocks import BLOCKS, Block, cut_blocks, whole_box
from tmac_cli.solver.estimators.estimator import Data, Estimator, Judge, Piece
from tmac_cli.solver.estimators.kriging import geometry
from tmac_cli.solver.estimators.kriging.covariance import LIKELIHOOD, Aspect, Covariance
from tmac_cli.solver.estimators.kriging.grid import krige_grid
from tmac_cli.solver.estimators.kriging.nearby import krige_points
from tmac_cli.solver.estimators.kriging.network import main_effects, station_means
from tmac_cli.solver.estimators.kriging.samples import entries_of, fit_to, in_tensor
from tmac_cli.solver.estimators.smooth_fill import SmoothFill
from tmac_cli.solver.prepare.survey import Sample


@dataclass(frozen=True)
class KrigingSettings:
    most_observed: int = 40_000
    """With more observations it is tried only where places are known, or on a map."""
    longest_side: int = 384
    """Of a block, along an axis without places. Time grows in proportion."""
    margin: int = 32
    """Around a block. Less shows seams in wide gaps."""


KRIGING = KrigingSettings()
_BLOCKS_READ = 3


@dataclass(frozen=True)
class Kriging(Estimator):
    name = "kriging"
    stored_as = "rounds grids surface of_means means"

    grids: list[Covariance]
    """Each gives a candidate, from all the observations of a block."""
    surface: Covariance | None
    """It gives one more, from the neighbours within each map or set of points."""
    of_means: Covariance | None = None
    """In a network: between the stations' own means, which are taken out first."""
    means: Array | None = None
    """Those means, shaped to broadcast."""

    @classmethod
    def applies(cls, data: Data) -> bool:
        """Accept real data that is a small array, or that has places or a map."""
        if data.is_complex or data.coordinates:
            return False
        # Without places, the estimators for rows do this work on a table, and on a long series.
        schema = data.schema
        is_long = schema.is_series and data.shape[schema.rows or 0] > KRIGING.longest_side
        is_table = is_long or schema.is_order_judged or schema.rows in schema.unordered
        return bool((_is_small(data) and not is_table) or geometry.of_surface(data))

    @classmethod
    def choose(cls, data: Data, judge: Judge) -> Self | None:
        """Fit each covariance to a few neighbourhoods."""
        surface, has_points = geometry.of_surface(data), data.axes.placed is not None
        if data.stations is not None and (aspects := geometry.of_grid(data)):
            return cls._of_network(aspects, data)
        is_placed = has_points or bool(surface and surface.is_on_sphere)
        if not (_is_small(data) or has_points or _suits_map(surface, data, judge)):
            return None
        layouts = [geometry.of_grid(data)] if _is_small(data) and not is_placed else []
        if layouts and data.uneven:  # doses, say, may be even in their effect
            layouts.append(geometry.of_grid(data, by_index=True))
        grids = [_fit_grid(each, data, None) for each in layouts]
        return cls(1, grids, _fit_surface(surface, data) if surface else None)

    @classmethod
    def _of_network(cls, aspects: list[Aspect], data: Data) -> Self:
        own = [each for each in aspects if data.axes[each.axes[0]].places]
        means = station_means(data, own[0].axes[0])
        centred = entries_of(means - np.nanmean(means), whole_box(means.shape))
        chosen = cls(1, [], None, fit_to(own, [centred], data.options.seed)).fit(data)
        return replace(chosen, grids=[_fit_grid(aspects, data, chosen.means)])

    def fit(self, data: Data) -> Self:
        """Find the stations' means. Those that were never observed are kriged from the others."""
        if not self.of_means:
            return self
        means = station_means(data, self.of_means.aspects[0].axes[0])
        known, centre = ~np.isnan(means), np.nanmean(means)
        centred = np.nan_to_num(means - centre)
        kriged = krige_grid(self.of_means, centred, known, whole_box(means.shape))
        return replace(self, means=np.where(known, means, centre + kriged))

    def for_new_data(self, data: Data) -> Self | None:
        """Keep the covariances, with new slices in even steps. New places cannot be kriged."""
        axis = data.options.model_axis or data.schema.rows or 0
        if data.axes[axis].places or (self.surface and axis in self.surface.aspects[0].points):
            return None

        def freed(model: Covariance) -> Covariance:
            own = [replace(a, points={}) if a.axes == [axis] else a for a in model.aspects]
            return replace(model, aspects=own)

        return replace(self.fit(data), grids=list(map(freed, self.grids)))

    def margins(self, shape: Shape) -> dict[int, int]:
        """Return the margins that the covariances' axes need."""
        models = (each for each in (*self.grids, self.surface) if each)
        return _margins([aspect for each in models for aspect in each.aspects], shape)

    def blocks(self, shape: Shape, within: Box | None = None) -> list[Block]:
        """Cut the tensor into blocks, whose sides are kept short for a grid's sake."""
        return _blocks(shape, self.margins(shape), within, bool(self.grids))

    def predict(self, piece: Piece) -> Array:
        """Return the conditional mean K(gaps, Ω) K(Ω, Ω)⁻¹ z under each fitted covariance K."""
        fills = np.array([piece.values] * (len(self.grids) + bool(self.surface)))
        if not piece.known.any():
            return fills
        effects = 0.0 if self.means is None else main_effects(piece, self.means)
        for number, model in enumerate(self.grids):
            if number not in piece.unused:
                kriged = krige_grid(model, piece.values - effects, piece.known, piece.box)
                fills[number] = effects + kriged
        if self.surface and len(self.grids) not in piece.unused:
            for index, points, known, wanted in _maps(self.surface.aspects[0], piece):
                observed = (points[known], piece.values[index][known])
                kriged = krige_points(self.surface, *observed, points[~known], wanted[~known])
                fills[-1][tuple(at[wanted] for at in index)] = kriged
        return fills


def _is_small(data: Data) -> bool:
    return data.sample_ratio * data.size <= KRIGING.most_observed


def _suits_map(surface: Aspect | None, data: Data, judge: Judge) -> bool:
    """On a large map it must know something that the spline does not, or beat it in wide gaps."""
    if surface and surface.is_on_sphere and data.has_wide_gaps:
        return True
    return bool(surface and (surface.points or data.has_wide_gaps) and judge.rival(SmoothFill))


def _fit_grid(aspects: list[Aspect], data: Data, means: Array | None) -> Covariance:
    blocks = _blocks(data.shape, _margins(aspects, data.shape), None, is_grid=True)
    parts = data.map(partial(_departures, means), blocks[:: math.ceil(len(blocks) / _BLOCKS_READ)])
    return fit_to(aspects, parts, data.options.seed)


def _departures(means: Array | None, piece: Piece, _: Block) -> Sample:
    values = piece.values - (0 if means is None else main_effects(piece, means))
    return entries_of(np.where(piece.known, values, np.nan), piece.box)


def _fit_surface(surface: Aspect, data: Data) -> Covariance:
    blocks = _blocks(data.shape, _margins([surface], data.shape), None, is_grid=False)
    parts = data.map(partial(_fullest, surface), blocks[:: math.ceil(len(blocks) / _BLOCKS_READ)])
    return fit_to([surface], add_all(parts), data.options.seed)


def _fullest(surface: Aspect, piece: Piece, _: Block) -> list[Sample]:
    """The observations of a piece's fullest maps, each about its own mean."""
    maps = [tuple(at[known] for at in index) for index, _, known, _ in _maps(surface, piece)]
    found = []
    for index in sorted(maps, key=lambda index: -len(index[0]))[: LIKELIHOOD.samples]:
        values = piece.values[index].astype(float)
        found.append(Sample(in_tensor(index, piece.box), values - values.mean()))
    return found


def _maps(surface: Aspect, piece: Piece) -> Iterator[tuple[Index, Array, Array, Array]]:
    """Each map or set of points with something to krige: its entries, their places, and which of
    them are known and which wanted.
    """
    shape, is_wanted = piece.values.shape, piece.wanted
    flat = np.arange(piece.values.size).reshape(shape)
    flat = np.moveaxis(flat, surface.axes, range(-len(surface.axes), 0))
    for own in flat.reshape(-1, math.prod(shape[n] for n in surface.axes)):
        points = surface.locate(in_tensor(np.unravel_index(own, shape), piece.box))
        has_place = ~np.isnan(points.sum(axis=1))
        index = np.unravel_index(own[has_place], shape)
        if piece.known[index].any() and is_wanted[index].any():
            yield index, points[has_place], piece.known[index], is_wanted[index]


def _margins(aspects: list[Aspect], shape: Shape) -> dict[int, int]:
    margins = {n: KRIGING.margin for each in aspects if each.is_ordered for n in each.axes}
    for each in aspects:
        last = each.axes[-1]
        # Stations come in no order, and a longitude may go all the way round.
        if each.is_on_sphere or (last in each.points and each.points[last].shape[1] > 1):
            margins[last] = shape[last]
    return margins


def _blocks(
    shape: Shape, margins: dict[int, int], within: Box | None, is_grid: bool
) -> list[Block]:
    """A grid's time is quadratic in each side, so there the sides are kept short."""
    sides = []
    for axis, side in enumerate(within or whole_box(shape)):
        is_cut = is_grid and margins.get(axis, 0) < shape[axis]
        count = math.ceil((side.stop - side.start) / KRIGING.longest_side) if is_cut else 1
        sides.append([slice(*each) for each in split(side.start, side.stop, count)])
    return [
        each for box in product(*sides) for each in cut_blocks(shape, margins, BLOCKS.entries, box)
    ]
