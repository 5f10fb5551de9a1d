"""Choosing the entries to hold out, and taking them out of Ω."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from tmac_cli.core.options import DEFAULT_HOLDOUT
from tmac_cli.core.problem import Encoded, Problem
from tmac_cli.core.sources import Array, block_ranges, on_axis
from tmac_cli.engines.base import FLAGS, ITERATE, OMEGA, Engine, Slab
from tmac_cli.solver.base.planes import HELD, blocks
from tmac_cli.solver.base.positions import Positions, index_of
from tmac_cli.solver.base.products import gather
from tmac_cli.solver.base.sampling import Sampler
from tmac_cli.solver.prepare.order import SHORTEST_ORDERED
from tmac_cli.solver.prepare.survey import Sample, Survey
from tmac_cli.solver.prepare.surveying import occupied_slices
from tmac_cli.solver.validation import shapes, weights
from tmac_cli.solver.validation.distances import GapRuns
from tmac_cli.solver.validation.islands import find_islands
from tmac_cli.solver.validation.patterns import RowPatterns
from tmac_cli.solver.validation.settings import HOLDOUT
from tmac_cli.solver.validation.shapes import PlacedShapes
from tmac_cli.solver.validation.validation import Validation

# The default share doubles, at most, to reach the first count of cells, and shrinks to keep
# within the second: the estimate's noise falls with the square root of the count.
_WANTED_CELLS, _WANTED_IN_A_COLUMN = 400, 150
_ENOUGH_CELLS = 20_000
_FEWEST_CELLS = 50
_FEWEST_ENTRIES = 8
# Fewer observations than the first are dealt into parts, one for each fold.
_FEW_OBSERVATIONS, _MOST_FOLDS = 100, 10
_MOST_SCORED = 50_000
_SAMPLED_GAPS = 8192
_DRAWS = 8
# With fewer of the gaps in runs that are beyond chance, they are all taken as scattered.
_LEAST_STRUCTURE = 0.003


@dataclass(frozen=True)
class _Draw:
    sampler: Sampler
    shapes: PlacedShapes | RowPatterns | None = None
    encoded: Encoded | None = None

    def marks(self, slab: Slab) -> Array:
        """Which entries of Ω it takes."""
        layout, encoded, first = slab.layout, self.encoded, slab.start
        if encoded and encoded.axis == layout.cut:  # a slice's leader may lie in the slab before
            first = int(min(first, *encoded.leaders[first : slab.stop] % layout.rows))
        marks = np.empty((slab.stop - first, layout.columns), bool)
        for start, stop in block_ranges(layout.shape, layout.cut, first, slab.stop):
            drawn = self.sampler.draw(layout.order, layout.cut, start, stop)
            marks[start - first : stop - first] = drawn.reshape(stop - start, -1)
        if self.shapes:
            self.shapes.mark(layout.outward(marks), layout.cut, first)
        if encoded:
            view, origin = layout.outward(marks), first * (encoded.axis == layout.cut)
            leaders = encoded.leaders[origin:][: view.shape[encoded.axis]]
            is_held = on_axis(leaders >= 0, encoded.axis, view.ndim)
            view[...] = view.take(leaders - origin, encoded.axis, mode="clip") & is_held
        return marks[slab.start - first :] & slab.plane(OMEGA)


def hold_out(
    engine: Engine,
    problem: Problem,
    survey: Survey,
    fraction: float | None,
    seed: int,
    fold: int = 0,
) -> Validation | None:
    """Take entries out of Ω and of Z. None if there are too few to spare.

    Each `fold` takes other entries.
    """
    gaps = sample_gaps(engine, problem, survey, seed)
    structured = shapes.beyond_chance(gaps, survey).any(axis=0).mean() if gaps else 0
    wanted, rows = wanted_cells(problem), problem.schema.rows
    are_records = bool(problem.encoded and rows in problem.schema.unordered)
    is_structured = bool(gaps and structured >= _LEAST_STRUCTURE and not problem.coordinates)
    share = fraction or _default_fraction(survey.observed, wanted)
    rng = np.random.default_rng([seed, _DRAWS + 2, *[fold] * bool(fold)])
    scattered = partial(_scattered, survey, seed=seed, fold=fold)
    draw, is_few = None, survey.observed < _FEW_OBSERVATIONS and not fraction
    if is_structured and are_records and not is_few:
        # Records have no neighbours, so a run of gaps down a column means nothing.
        draw = _Draw(scattered(share / 2), RowPatterns.of(problem, rows or 0, share, rng))
    elif gaps and is_structured and not are_records and len(survey.sample.values):
        draw = _draw_shapes(
            engine, survey, gaps, structured, fraction, wanted, scattered, rng, rows
        )
    elif share * survey.observed >= _FEWEST_ENTRIES and not is_few:
        draw = _Draw(scattered(share))
    draw = draw and replace(draw, encoded=problem.encoded)
    validation = _take(engine, survey, draw, seed) if draw else None
    if not validation and is_few:
        draw = _Draw(scattered(0), _one_part(survey, seed, fold), problem.encoded)
        validation = _take(engine, survey, draw, seed)
    if not (draw and validation and gaps) or are_records or problem.coordinates:
        return validation
    index = tuple(gaps.at)
    validation = replace(validation, gaps=index, gap_positions=Positions.of(index, engine.layout))
    if not (draw.shapes or problem.region or any(map(len, validation.empty_slices))):
        return validation
    held = GapRuns.measure(engine, validation.index)
    both = (held, gaps, validation.empty_slices, survey.empty_slices)
    found, in_slices = weights.weigh(*both), weights.in_empty_slices(held, validation.empty_slices)
    whole = held.is_whole @ (found * ~in_slices) > 0.5 * (found @ ~in_slices)
    spans = np.where(shapes.beyond_chance(held, survey), held.lengths, 1)
    sizes = np.minimum(spans.prod(axis=0, dtype=float), HOLDOUT.largest_piece * len(found))
    axis = survey.mixed_fibre_axis
    return replace(
        validation,
        spans=spans,
        cells=max(1.0, len(found) ** 2 / float(found**2 @ sizes)),
        is_weighted=True,
        weights=found,
        in_empty_slices=in_slices,
        in_empty_fibres=validation.in_empty_fibres if axis is None else held.is_whole[axis],
        whole_along=tuple(np.flatnonzero(whole).tolist()),
        uncovered=weights.uncovered(*both),
        widening=weights.widening(held, gaps),
    )


def wanted_cells(problem: Problem) -> int:
    """Return how many independent gaps to hold out. Each column of a table needs its own."""
    rows = problem.schema.rows
    columns = 1 if rows is None else problem.data.size // problem.shape[rows]
    return max(_WANTED_CELLS, _WANTED_IN_A_COLUMN * columns)


def most_folds(survey: Survey) -> int:
    """Return the most folds that the observations allow."""
    return min(survey.observed, _MOST_FOLDS)


def _scattered(survey: Survey, fraction: float, seed: int, fold: int) -> Sampler:
    return replace(Sampler.make(survey.shape, fraction, seed, 0), skipped=fold * fraction % 1)


def _one_part(survey: Survey, seed: int, fold: int) -> RowPatterns:
    """Very few observations are dealt into parts, so that each is held out exactly once."""
    dealt = np.random.default_rng(seed).permutation(len(survey.sample.values))
    held = np.zeros(survey.shape, bool)
    held[survey.sample.subset(dealt[fold :: most_folds(survey)]).index] = len(dealt) > 2
    return RowPatterns(held)


def _default_fraction(cells: float, wanted: int) -> float:
    """`cells` is how many pieces all the observed entries would make."""
    return min(max(DEFAULT_HOLDOUT, wanted / cells), 2 * DEFAULT_HOLDOUT, _ENOUGH_CELLS / cells)


def _draw_shapes(
    engine: Engine,
    survey: Survey,
    gaps: GapRuns,
    structured: float,
    fraction: float | None,
    wanted_cells: int,
    scattered: Callable[[float], Sampler],
    rng: np.random.Generator,
    rows: int | None,
) -> _Draw | None:
    most = fraction or 2 * DEFAULT_HOLDOUT
    gap_shapes = shapes.cut_shapes(engine, survey, gaps, most * survey.observed, rng)
    sizes = np.array([gap_shape.size for gap_shape in gap_shapes])
    cells = survey.observed * (structured * np.mean(1 / sizes) + 1 - structured)
    is_default = fraction is None
    # The large pieces are the few, so it is they that decide the share.
    for_pieces = _default_fraction(survey.observed / np.median(sizes), wanted_cells)
    for_all = _default_fraction(cells, wanted_cells)
    fraction = fraction or max(for_all, for_pieces * (structured > 0.1))
    are_wide = np.mean(sizes) * survey.sample_ratio * _FEWEST_CELLS > fraction * survey.observed
    if is_default and structured > 0.5 and are_wide:
        fraction = HOLDOUT.wide_gap_holdout
    if fraction * survey.observed < _FEWEST_ENTRIES:
        return None
    # Hard gaps get more than their share, since they hold more than their share of the error.
    share = min(math.sqrt(structured), 1 - HOLDOUT.least_scattered)
    wanted = share * fraction * survey.observed
    nothing, entries = scattered(0), wanted / survey.sample_ratio
    long = np.array(survey.shape) >= SHORTEST_ORDERED
    is_in_fibres = gaps.is_whole[long].any(axis=0).mean() > 0.5
    found = None if is_in_fibres else find_islands(engine, survey, fraction * survey.observed, rng)
    if found:
        return _Draw(nothing, found)
    for _ in range(_DRAWS // 2):
        placed = shapes.place(gap_shapes, survey, entries, rng, rows)
        count = engine.map_slabs(_count, _Draw(nothing, placed))
        if not count or 0.75 < count / wanted < 1.35:
            break
        entries *= min(2, wanted / count)
    return _Draw(scattered(min((1 - share) * fraction, _ENOUGH_CELLS / survey.observed)), placed)


def _take(engine: Engine, survey: Survey, draw: _Draw, seed: int) -> Validation | None:
    layout, shape = engine.layout, survey.shape
    count, occupied = engine.map_slabs(_try_draw, draw)
    occupied[layout.cut] = np.concatenate(occupied[layout.cut])
    empty = list(survey.empty_slices)
    for axis in range(len(shape)):
        # A slice may be emptied only where real ones are empty too, or where it is one entry.
        may_be_empty = len(survey.slices_to_fill[axis]) or shape[axis] == survey.size
        if may_be_empty and occupied[axis].sum() > 1:
            empty[axis], occupied[axis][:] = np.flatnonzero(~occupied[axis]), True
    sample = Sampler.make(shape, _MOST_SCORED / max(count, 1), seed, _DRAWS)
    if encoded := draw.encoded:  # the parts of one value are scored together
        sample.hashes[encoded.axis] = sample.hashes[encoded.axis][encoded.leaders]
    count, parts = engine.map_slabs(_withhold, draw, occupied, sample)
    found = Sample.gather(parts, shape)
    if not (size := len(found.values)):
        return None
    return Validation(
        index=found.index,
        values=found.values,
        positions=Positions.of(found.index, layout),
        weights=np.ones(size),
        in_empty_slices=np.zeros(size, bool),
        cells=size,
        fraction=count / survey.observed,
        whole_along=(),
        empty_slices=empty,
        spans=np.ones((len(shape), size), int),
        in_empty_fibres=np.zeros(size, bool),
    )


def sample_gaps(engine: Engine, problem: Problem, survey: Survey, seed: int) -> GapRuns | None:
    """Return some of the gaps that will be filled, drawn evenly."""
    sampler = Sampler.make(survey.shape, _SAMPLED_GAPS / max(survey.gaps, 1), seed, _DRAWS + 1)
    found = Sample.gather(engine.map_slabs(_find_gaps, problem, sampler), survey.shape)
    return GapRuns.measure(engine, found.index) if len(found.values) else None


def _find_gaps(slab: Slab, problem: Problem, sampler: Sampler) -> list[Sample]:
    layout, found = slab.layout, []
    for start, stop, rows in blocks(slab):
        drawn = sampler.draw(layout.order, layout.cut, start, stop)
        drawn &= ~slab.plane(OMEGA)[rows].reshape(drawn.shape)
        if problem.region:
            drawn &= layout.inward(problem.region.read(layout.cut, start, stop))
        positions = np.flatnonzero(drawn) + start * layout.columns
        found.append(Sample(index_of(positions, layout), positions))
    return found


def _count(slab: Slab, draw: _Draw) -> int:
    return int(np.count_nonzero(draw.marks(slab)))


def _try_draw(slab: Slab, draw: _Draw) -> tuple[int, dict[int, Any]]:
    """How many entries a draw would take, and which slices would keep an observation."""
    marks, layout = draw.marks(slab), slab.layout
    count = int(np.count_nonzero(marks))
    marks ^= slab.plane(OMEGA)
    return count, occupied_slices(layout.outward(marks), layout.cut)


def _withhold(
    slab: Slab, draw: _Draw, allowed: dict[int, Array], sample: Sampler
) -> tuple[int, list[Sample]]:
    layout, marks, count, found = slab.layout, draw.marks(slab), 0, []
    for start, stop, rows in blocks(slab):
        held = np.flatnonzero(marks[rows])
        index = index_of(held + start * layout.columns, layout)
        # A slice that would be left empty keeps all of its entries.
        held = held[np.logical_and.reduce([allowed[axis][at] for axis, at in enumerate(index)])]
        scored = held
        if sample.fraction < 1:
            scored = held[sample.draw(layout.order, layout.cut, start, stop).ravel()[held]]
        values = gather(slab.plane(ITERATE)[rows], scored)
        found.append(Sample(index_of(scored + start * layout.columns, layout), values))
        for plane, value in ((ITERATE, 0), (OMEGA, False), (FLAGS, HELD)):
            slab.edit(plane)[rows].reshape(-1)[held] = value
        count += len(held)
    return count, found
