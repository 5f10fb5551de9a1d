"""Pieces of the real gaps, to be moved onto observed entries.

A piece is the gap around one missing entry, along the axes on which its run is too long for chance.
So runs, blobs, bands, fibres and slices need no code of their own, and come mixed as they are.
"""

import math
from dataclasses import dataclass
from itertools import compress

import numpy as np

from tmac_cli.core.sources import Array, Box, Shape, box_shape
from tmac_cli.engines.base import OMEGA, Boxes, Engine
from tmac_cli.solver.prepare.survey import Survey
from tmac_cli.solver.validation.distances import GapRuns
from tmac_cli.solver.validation.settings import HOLDOUT

_CHANCE, _RUNS_BY_CHANCE = 1e-5, 1.0
_TEMPLATES = 200
_MOST_LAND = 0.25
_MOST_PIECES = 8000
_LARGEST_TEMPLATE = 2**20
# Even a single slice or fibre may take no more than this share of the observations.
_MOST_SHARE = 0.26
_FEWEST_TO_SPARE_ONE = 20
# The share of a first or last slice that must be missing, for its gaps to lie beyond the data.
_EMPTY_EDGE = 0.8


@dataclass(frozen=True)
class GapShape:
    shape: Shape
    seed: tuple[int, ...]
    """Where in it the missing entry lies around which it was cut."""
    gaps: Array | None
    """None if it is all gap."""
    one_sided: tuple[int, ...] = ()
    """The axes along which the real gap has observations on one side only."""
    home: tuple[int, ...] | None = None
    """For a gap beyond the edge of the data: the corner at which it lies just inside that edge."""

    @property
    def size(self) -> int:
        """Count the entries that the piece hides."""
        return math.prod(self.shape) if self.gaps is None else int(np.count_nonzero(self.gaps))


@dataclass(frozen=True)
class PlacedShapes:
    gap_shapes: list[GapShape]
    kinds: Array
    """Each piece's gap shape."""
    corners: Array
    """PlacedShapes × axes."""

    def mark(self, marks: Array, cut: int, start: int) -> None:
        """Set the pieces' entries in a block along `cut` that has the user's axes."""
        heights = np.array([gap_shape.shape[cut] for gap_shape in self.gap_shapes], int)[self.kinds]
        tops, height = self.corners[:, cut] - start, marks.shape[cut]
        for piece in np.flatnonzero((tops < height) & (tops + heights > 0)).tolist():
            gap_shape, top = self.gap_shapes[self.kinds[piece]], int(tops[piece])
            box = list(map(slice, self.corners[piece], self.corners[piece] + gap_shape.shape))
            box[cut] = slice(max(top, 0), box[cut].stop - start)
            own = slice(max(-top, 0), height - top)
            marks[tuple(box)] |= gap_shape.gaps is None or gap_shape.gaps[*[slice(None)] * cut, own]


def beyond_chance(runs: GapRuns, survey: Survey) -> Array:
    """Return which runs are too long to be scattered gaps that happen to meet: axes × entries."""
    rates = np.minimum(survey.edge_rate, survey.gaps / (survey.gaps + survey.observed))
    # Among few gaps, a shorter run is already one that chance would seldom make.
    chance = max(_CHANCE, _RUNS_BY_CHANCE / (survey.gaps + 20))
    with np.errstate(divide="ignore", invalid="ignore"):
        return (runs.lengths - 1) * np.log(rates)[:, None] < math.log(chance)


def cut_shapes(
    engine: Engine, survey: Survey, runs: GapRuns, budget: float, rng: np.random.Generator
) -> list[GapShape]:
    """Cut out the gaps around some entries of `runs`. All may take `budget` observations."""
    is_long = beyond_chance(runs, survey)
    seeds = rng.permutation(np.flatnonzero(is_long.any(axis=0)))
    if (axis := survey.mixed_fibre_axis) is not None:
        # Land makes huge pieces, which would leave no room to learn about the clouds.
        is_land = runs.is_whole[axis, seeds]
        seeds = seeds[~is_land | (np.cumsum(is_land) <= _MOST_LAND * _TEMPLATES)]
    seeds = seeds[:_TEMPLATES]
    windows = [_window(survey, runs, n, is_long[:, n], budget, rng) for n in seeds]
    # Only an empty slice makes a larger window, and that need not be read.
    is_read = [math.prod(box_shape(box)) <= _LARGEST_TEMPLATE for box in windows]
    masks = iter(engine.map_pieces(_read_gaps, list(compress(windows, is_read))))
    is_one_sided = is_long & ((runs.starts == 0) != (runs.stops == np.c_[list(survey.shape)]))
    is_beyond = is_one_sided & _at_empty_edge(runs, survey)
    return [
        GapShape(
            box_shape(box),
            tuple(at - side.start for at, side in zip(runs.at[:, n], box, strict=True)),
            next(masks) if read else None,
            tuple(np.flatnonzero(is_one_sided[:, n]).tolist()),
            _inside_edge(box, runs, n, is_beyond[:, n]),
        )
        for n, box, read in zip(seeds, windows, is_read, strict=True)
    ]


def place(
    gap_shapes: list[GapShape],
    survey: Survey,
    entries: float,
    rng: np.random.Generator,
    long_axis: int | None,
) -> PlacedShapes:
    """Move pieces of gaps, of about `entries` entries in all, each onto an observed entry.

    Each gap shape stands for the same share of the gaps, and so earns the same credit. The large
    ones save theirs up, so their share is not left to chance.

    `long_axis` is that of a table's rows. The pieces that go to its two ends span its width once
    at most. More would cover whole rows there, which are never held out.
    """
    sizes = np.array([gap_shape.size for gap_shape in gap_shapes])
    entries = min(entries, _MOST_PIECES / np.mean(1 / sizes))
    kinds, credit = list[int](), 0.0
    for kind in np.argsort(-sizes, kind="stable").tolist():
        credit += entries / len(gap_shapes)
        # One is placed early, so that a rare large shape is tried at all.
        count = math.floor(credit / sizes[kind] + HOLDOUT.piece_advance) if credit > 0 else 0
        # The largest is the hardest, and nothing smaller tells of its error: it is always tried.
        is_affordable = sizes[kind] * _FEWEST_TO_SPARE_ONE <= survey.size
        count = max(count, int(not kinds and is_affordable))
        kinds += [kind] * count
        credit -= min(count * sizes[kind], credit + HOLDOUT.piece_advance * sizes[kind])
    chosen, pieces = rng.integers(len(survey.sample.values), size=len(kinds)), np.array(kinds, int)
    targets = np.array(survey.sample.index).T[chosen]
    corners = targets - np.array([each.seed for each in gap_shapes])[pieces]
    shapes = np.array([each.shape for each in gap_shapes])[pieces]
    for piece, kind in enumerate(kinds if long_axis is None else ()):
        corners[piece] = gap_shapes[kind].home or corners[piece]
    if long_axis is not None:  # a gap at the end of a series is harder, so its piece goes to one
        is_at_end = np.array([long_axis in each.one_sided for each in gap_shapes])[pieces]
        length = survey.shape[long_axis]
        widths = shapes.prod(axis=1) / shapes[:, long_axis] / (survey.size // length)
        is_at_end &= np.cumsum(is_at_end * widths * (widths < 1)) <= 1
        corners[is_at_end, long_axis] = length * (targets[is_at_end, long_axis] > length / 2)
    return PlacedShapes(gap_shapes, pieces, corners.clip(0, survey.shape - shapes))


def _at_empty_edge(runs: GapRuns, survey: Survey) -> Array:
    """Axes × entries: whether the run ends in a first or last slice that is mostly missing."""
    lengths = np.c_[list(survey.shape)]
    least = _EMPTY_EDGE * runs.at.shape[1] * survey.size / lengths / survey.gaps
    first, last = ((runs.at == end).sum(axis=1, keepdims=True) > least for end in (0, lengths - 1))
    return np.where(runs.starts == 0, first, last)


def _inside_edge(box: Box, runs: GapRuns, entry: int, is_beyond: Array) -> tuple[int, ...] | None:
    """Below a sea floor, say, only the deepest levels that exist are like the gaps."""
    for axis in np.flatnonzero(is_beyond)[:1]:
        corner, start = [side.start for side in box], runs.starts[axis, entry]
        corner[axis] = start - box_shape(box)[axis] if start else runs.stops[axis, entry]
        return tuple(corner)
    return None


def _window(
    survey: Survey,
    runs: GapRuns,
    entry: int,
    is_long: Array,
    budget: float,
    rng: np.random.Generator,
) -> Box:
    """The box around an entry from which its piece is cut."""
    shape, at = np.array(survey.shape), runs.at[:, entry]
    starts = np.where(is_long, runs.starts[:, entry], at)
    stops = np.where(is_long, runs.stops[:, entry], at + 1)
    most = budget * HOLDOUT.largest_piece
    slice_axes = [n for n, empty in enumerate(survey.empty_slices) if at[n] in empty]
    if slice_axes and 1 / survey.occupied_shape[axis := rng.choice(slice_axes)] <= _MOST_SHARE:
        empty, others = survey.empty_slices[axis], np.arange(len(shape)) != axis
        run = empty[empty - np.arange(len(empty)) == at[axis] - empty.searchsorted(at[axis])]
        if is_long[axis]:
            starts[axis], stops[axis] = run[0], run[-1] + 1
        starts[others], stops[others] = 0, shape[others]
        most = survey.observed * _MOST_SHARE / 2
        longest = max(1, most * survey.occupied_shape[axis] / survey.observed)
        while stops[axis] - starts[axis] > longest:
            _halve(starts, stops, at, axis)
        return tuple(map(slice, starts.tolist(), stops.tolist()))

    # Where empty fibres cross, the piece is one of them.
    varying = np.flatnonzero((stops - starts == shape) & (np.array(survey.edge_rate) > 0))
    for axis in rng.permutation(varying)[1:]:
        starts[axis], stops[axis] = at[axis], at[axis] + 1
    while (volume := math.prod((lengths := stops - starts).tolist())) > 1:
        partial, taken = np.where(lengths < shape, lengths, 1), volume * survey.sample_ratio
        # Whole fibres are the hardest part of a gap to mimic, so they are cut last.
        if partial.max() > 1 and (taken > most or volume > _LARGEST_TEMPLATE):
            _halve(starts, stops, at, int(partial.argmax()))
        elif taken > _MOST_SHARE * survey.observed or volume > _LARGEST_TEMPLATE:
            _halve(starts, stops, at, int(lengths.argmax()))
        else:
            break
    return tuple(map(slice, starts.tolist(), stops.tolist()))


def _halve(starts: Array, stops: Array, at: Array, axis: int) -> None:
    length = (stops[axis] - starts[axis] + 1) // 2
    starts[axis] = np.clip(at[axis] - length // 2, starts[axis], stops[axis] - length)
    stops[axis] = starts[axis] + length


def _read_gaps(boxes: Boxes, box: Box) -> Array | None:
    observed = boxes.read_box(OMEGA, box)
    return ~observed if observed.any() else None
