"""Which entries are held out: how many, in what shapes, and what is left of them in the engine."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from tests.helpers import run_with_gaps, sample
from tmac_cli.core.problem import Encoded, Problem
from tmac_cli.core.schema import Schema
from tmac_cli.core.sources import InMemory
from tmac_cli.engines.base import FLAGS, ITERATE, OMEGA
from tmac_cli.solver.base.planes import HELD, plane_source
from tmac_cli.solver.validation import draw, islands, shapes
from tmac_cli.solver.validation.distances import GapRuns
from tmac_cli.solver.validation.patterns import RowPatterns
from tmac_cli.solver.validation.shapes import GapShape, PlacedShapes


def held_out(seen, fold=0, **options):
    with run_with_gaps(seen, **options) as run:
        run.hold_out(fold)
        return plane_source(run.engine, FLAGS).load() == HELD, run.validation


def rng():
    return np.random.default_rng(0)


def outages(length=12, count=60, shape=(3000, 4)):
    seen = np.ones(shape, bool)
    for number in range(count):
        seen[20 + number * (shape[0] // count) :][:length, number % shape[1]] = False
    return seen


def test_held_out_entries_leave_the_engine_and_keep_their_values():
    with run_with_gaps(seen := sample((20, 21, 22), 0.6)) as run:
        before = plane_source(run.engine, ITERATE).load()
        run.hold_out()
        values, known, flags = (plane_source(run.engine, n).load() for n in (ITERATE, OMEGA, FLAGS))
    held, validation = flags == HELD, run.validation
    assert_array_equal(known, seen & ~held)
    assert_array_equal(values, before * known)
    assert_array_equal(validation.index, np.nonzero(held))
    assert_array_equal(validation.values, before[held])
    assert (validation.cells, validation.fraction) == (held.sum(), held.sum() / seen.sum())
    assert (validation.spans == 1).all() and (validation.weights == 1).all()
    assert not (validation.is_blind.any() or validation.is_weighted)


@pytest.mark.parametrize(
    ("shape", "count"),
    [((50, 50), 200), ((85, 85), 400), ((200, 200), 1600), ((900, 900), 20_000), ((2000, 8), 1200)],
    ids=["a tenth", "400", "a twentieth", "20,000", "150 a column"],
)
def test_the_default_count(shape, count):
    assert held_out(sample(shape, 0.8))[0].sum() == pytest.approx(count, abs=2.5 * count**0.5)


def test_a_large_share_is_scored_on_a_sample(monkeypatch):
    monkeypatch.setattr(draw, "_MOST_SCORED", 500)
    held, validation = held_out(sample((100, 100), 0.8), holdout=0.5)
    assert validation.fraction == pytest.approx(0.5, abs=0.02)
    assert len(validation.values) == pytest.approx(500, rel=0.12)
    assert held[validation.index].all()


def test_folds_of_scattered_entries_do_not_overlap():
    seen = np.indices((40, 40)).sum(axis=0) % 5 > 0
    times_held = sum(held_out(seen, fold)[0] for fold in range(4))
    assert times_held.max() == 1
    assert times_held.mean() == pytest.approx(4 * 0.1 * 0.8, rel=0.15)


def test_each_of_a_few_observations_is_held_out_once():
    seen = sample((9, 9), 0.85)
    assert_array_equal(sum(held_out(seen, fold)[0] for fold in range(10)), seen)


def test_outages_are_held_out_as_long_as_they_are_and_count_once_each():
    held, validation = held_out(outages())
    in_runs = validation.spans[0] >= 12
    assert np.average(in_runs, weights=validation.weights) > 0.9
    assert np.median(validation.spans[0][in_runs]) == 12
    assert (validation.spans[1] == 1).all()
    assert 0.05 < (~in_runs).mean() < 0.25  # some are always scattered
    assert held.mean() == pytest.approx(0.1 * outages().mean(), rel=0.3)
    effective = len(in_runs) ** 2 / (validation.weights**2 @ validation.spans[0])
    assert validation.cells == pytest.approx(effective)
    assert validation.uncovered is None


def test_a_fifth_is_held_out_where_few_gaps_would_fit():
    seen = outages(length=90, count=8, shape=(1000, 4))
    assert 0.14 < held_out(seen)[1].fraction < 0.26
    assert held_out(seen, holdout=0.1)[1].fraction < 0.14


def test_an_outage_at_the_end_is_held_out_at_an_end():
    seen = np.ones((600, 8), bool)
    seen[-20:, :2] = False
    _, validation = held_out(seen)
    rows = validation.index[0][validation.spans[0] >= 20]
    assert 2 <= np.isin(rows, (0, 599)).sum() <= 8


def test_lost_frames_are_held_out_as_frames_and_are_blind():
    seen = np.ones((60, 12, 14), bool)
    seen[[10, 11, 30, 31, 45, 46]] = False
    held, validation = held_out(seen)
    frames = np.flatnonzero(held.all(axis=(1, 2)))
    assert len(frames) >= 2
    assert_array_equal(validation.empty_slices[0], np.union1d(frames, [10, 11, 30, 31, 45, 46]))
    assert_array_equal(validation.is_blind, np.isin(validation.index[0], frames))
    assert np.average(validation.is_blind, weights=validation.weights) > 0.95


def test_land_among_scattered_gaps_is_blind_and_lost_traces_are_whole():
    seen = np.broadcast_to(sample((30, 30, 1), 0.8), (30, 30, 20))
    assert held_out(seen)[1].whole_along == (2,)
    held, validation = held_out(seen := seen & sample(seen.shape, 0.7, 3))
    assert_array_equal(validation.is_blind, ~(seen & ~held).any(axis=2)[validation.index[:2]])
    assert validation.is_blind.any()


def test_folds_are_joined_entry_by_entry():
    first, second = (held_out(outages(), fold)[1] for fold in (0, 1))
    both = first.joined([second])
    assert both.cells == first.cells + second.cells
    assert_array_equal(both.index, np.hstack([first.index, second.index]))
    assert_array_equal(both.spans, np.hstack([first.spans, second.spans]))
    assert not np.array_equal(first.index, second.index)


@pytest.mark.parametrize("axis", [0, 1])
def test_the_numbers_of_one_value_are_held_out_together(axis):
    """Columns 1 to 3 stand for one category, and column 4 only informs."""
    seen = np.moveaxis(sample((500, 1), 0.9).repeat(6, axis=1), 1, axis)
    encoded = Encoded(axis, np.array([0, 1, 1, 1, -1, 5]), np.zeros(6, bool))
    with run_with_gaps(seen) as run:
        problem = Problem(run.problem.data, encoded=encoded)
        draw.hold_out(run.engine, problem, run.survey, 0.2, 0)
        held = np.moveaxis(plane_source(run.engine, FLAGS).load() == HELD, axis, 0)
    assert held[1].any() and (held[1:4] == held[1]).all()
    assert (held[0] != held[1]).any() and not held[4].any()


@pytest.mark.parametrize(("share", "rows"), [(0.05, 0.1), (0.4, 0.25)])
def test_records_take_on_the_gaps_of_other_records(share, rows):
    values = np.ones((4000, 4))
    values[::10, :2] = values[5::10, 2:] = np.nan
    problem = Problem(InMemory(values), region=InMemory(np.tile(np.arange(4) < 2, (4000, 1))))
    patterns = RowPatterns.of(problem, 0, share, rng())
    assert np.unique(patterns.held, axis=0).tolist() == [[0, 0, 0, 0], [1, 1, 0, 0]]
    assert patterns.held[:, 0].mean() == pytest.approx(rows, rel=0.15)
    patterns.mark(marks := np.zeros((300, 4), bool), 0, 700)
    assert_array_equal(marks, patterns.held[700:1000])


@pytest.mark.parametrize("cut", [0, 1])
def test_pieces_are_marked_alike_in_any_blocks(cut):
    ragged, expected = sample((5, 4), 0.6), np.zeros((14, 14), bool)
    kinds = [GapShape((5, 4), (0, 0), ragged), GapShape((2, 3), (0, 0), None)]
    placed = PlacedShapes(kinds, np.array([0, 1, 0]), np.array([[1, 2], [11, 5], [7, 9]]))
    expected[1:6, 2:6], expected[11:13, 5:8], expected[7:12, 9:13] = ragged, True, ragged
    blocks = np.array_split(found := np.zeros_like(expected), [3, 4, 10], cut)
    for start, block in zip((0, 3, 4, 10), blocks, strict=True):
        placed.mark(block, cut, start)
    assert_array_equal(found, expected)
    assert [each.size for each in kinds] == [ragged.sum(), 6]


def pieces_around(seen, place, budget):
    with run_with_gaps(seen) as run:
        runs = GapRuns.measure(run.engine, tuple(np.c_[[*place]]))
        return shapes.cut_shapes(run.engine, run.survey, runs, budget, rng())


@pytest.mark.parametrize(
    ("budget", "shape", "seed"),
    [(1000, (9, 14), (2, 12)), (300, (9, 7), (2, 5)), (100, (5, 4), (2, 2))],
)
def test_a_piece_is_the_gap_or_its_halves_about_the_entry(budget, shape, seed):
    seen = np.ones((50, 60), bool)
    seen[10:19, 20:34] = False
    assert pieces_around(seen, (12, 32), budget) == [GapShape(shape, seed, None)]


def test_a_piece_keeps_a_ragged_outline_and_knows_its_open_side():
    seen = np.ones((50, 60), bool)
    seen[:8, 20:30] = False
    seen[7, 29] = True
    (piece,) = pieces_around(seen, (3, 25), 1000)
    assert piece.one_sided == (0,)
    assert_array_equal(piece.gaps, ~seen[:8, 20:30])


@pytest.mark.parametrize(("lost", "length"), [(12, 3), (6, 3), (4, 4)])
def test_a_run_of_lost_frames_is_halved_to_an_eighth_of_the_observations(lost, length):
    seen = np.ones((44, 10, 12), bool)
    seen[20 : 20 + lost] = seen[2] = False
    (piece,) = pieces_around(seen, (21, 4, 5), 50)
    assert (piece.shape, piece.seed[1:]) == ((length, 10, 12), (4, 5))


def test_whole_fibres_are_cut_last():
    seen = np.ones((30, 30, 20), bool)
    seen[5:13, 5:13] = False
    assert pieces_around(seen, (8, 8, 3), 400)[0].shape == (2, 2, 20)


def test_each_shape_gets_the_same_share_and_lands_on_an_observation():
    seen = sample((200, 300), 0.5)
    kinds = [GapShape((n, n), (n // 2, 0), None) for n in (2, 10, 5)]
    with run_with_gaps(seen) as run:
        placed = shapes.place(kinds, run.survey, 3000, rng(), None)
        rare = shapes.place(
            [*kinds, GapShape((50, 50), (0, 0), None)], run.survey, 600, rng(), None
        )
        huge = shapes.place(
            [*kinds, GapShape((60, 60), (0, 0), None)], run.survey, 600, rng(), None
        )
    assert np.bincount(placed.kinds).tolist() == [250, 10, 40]
    rows, columns = (placed.corners + np.array([each.seed for each in kinds])[placed.kinds]).T
    assert seen[rows, columns].mean() > 0.97  # but for those moved in from an edge
    assert rare.kinds.tolist().count(3) == 1
    assert 3 not in huge.kinds


def specks(side, step):
    tile = np.pad(np.ones((side, side), bool), (0, step - side))
    return np.tile(tile, (10, 10))


def islands_in(seen, budget):
    with run_with_gaps(seen) as run:
        return islands.find_islands(run.engine, run.survey, budget, rng())


@pytest.mark.parametrize("window", [2**17, 2000])
def test_islands_are_held_out_whole_up_to_the_budget(monkeypatch, window):
    monkeypatch.setattr(islands, "_WINDOW_ENTRIES", window)
    seen, held = specks(4, 9), np.zeros((90, 90), bool)
    islands_in(seen, 16 * 30).mark(held, 0, 0)
    labels = ndimage.label(seen)[0]
    assert sorted(np.bincount(labels[held], minlength=101)) == [0] * 71 + [16] * 30


def test_what_is_too_small_too_large_too_dense_or_cut_off_is_no_island(monkeypatch):
    assert islands_in(specks(4, 9), 64)
    assert not islands_in(specks(3, 9), 1000)
    assert not islands_in(specks(4, 9), 63)
    assert not islands_in(specks(6, 9), 1000)
    assert not islands_in(np.tile(specks(4, 9)[:18, :18, None, None], (5, 5)), 10**4)
    monkeypatch.setattr(islands, "_WINDOW_ENTRIES", 40)
    assert not islands_in(specks(8, 20), 1000)


def test_a_table_wants_cells_for_each_column():
    def wanted(shape, rows):
        data, schema = SimpleNamespace(size=np.prod(shape)), SimpleNamespace(rows=rows)
        return draw.wanted_cells(SimpleNamespace(data=data, shape=shape, schema=schema))

    assert_allclose(
        [wanted((99, 2), 0), wanted((3, 99, 2), 1), wanted((9, 9), None)], [400, 900, 400]
    )


def test_one_of_two_slices_is_too_much_to_hold_out_whole():
    seen = np.ones((3, 40, 50), bool)
    seen[1] = False
    (piece,) = pieces_around(seen, (1, 4, 5), 10**4)
    assert 0.1 < piece.size / seen.sum() <= 0.26


def test_an_island_that_leaves_its_window_on_either_side_is_not_taken():
    seen = np.pad(np.ones((8, 8), bool), 6)
    boxes = SimpleNamespace(read_box=lambda _, box: seen[box])

    def island(start, stop):
        window = ((slice(start, stop), slice(0, 20)), np.array([9, 9]))
        return islands._island(boxes, window, seen.shape, 999)

    assert island(5, 15)[0] == (6, 6)
    assert island(7, 15) is island(5, 13) is None


def test_where_lost_fibres_cross_the_piece_is_one_of_them():
    seen = np.ones((40, 50), bool)
    seen[7] = seen[:, 9] = False
    seen = np.stack([seen, *[np.ones_like(seen)] * 19], axis=-1)
    assert pieces_around(seen, (7, 9, 0), 10**4)[0].shape in [(40, 1, 1), (1, 50, 1)]


def test_a_few_islands_beside_a_mainland_are_not_held_out():
    seen = np.pad(specks(4, 9), [(0, 0), (0, 400)])
    seen[:, 100:150] = True
    assert not islands_in(seen, 16 * 30)


def test_scattered_gaps_of_a_tensor_are_sampled_for_the_stack():
    seen = sample((30, 30), 0.7)
    gaps = held_out(seen)[1].gaps
    assert len(gaps[0]) > 100 and not seen[gaps].any()


def test_records_that_lie_along_the_second_axis_take_on_whole_patterns():
    seen = np.ones((6, 3000), bool)
    seen[:4, ::10] = False
    encoded = Encoded(0, np.arange(6), np.zeros(6, bool))
    with run_with_gaps(seen) as run:
        problem = Problem(run.problem.data, encoded=encoded, schema=Schema(1, unordered=(1,)))
        draw.hold_out(run.engine, problem, run.survey, 0.1, 0)
        held = plane_source(run.engine, FLAGS).load() == HELD
    assert held[:4].all(axis=0).mean() == pytest.approx(0.9 * 0.15, rel=0.2)


@pytest.mark.parametrize(("rows", "home"), [(slice(44, 50), (38, 0)), (slice(0, 6), (6, 0))])
def test_a_gap_beyond_the_data_is_held_out_just_inside_their_edge(rows, home):
    seen = np.ones((50, 60), bool)
    seen[rows, :55] = False
    with run_with_gaps(seen) as run:
        gaps = draw.sample_gaps(run.engine, run.problem, run.survey, 0)
        pieces = shapes.cut_shapes(run.engine, run.survey, gaps, 10**4, rng())
        assert {(each.shape, each.home) for each in pieces} == {((6, 55), home)}
        assert shapes.place(pieces, run.survey, 400, rng(), None).corners.tolist() == [[*home]]


@pytest.mark.parametrize(("lost", "is_beyond"), [(51, True), (45, False)])
def test_an_edge_is_empty_if_four_fifths_of_its_slice_are(lost, is_beyond):
    seen = np.ones((50, 60), bool)
    seen[44:, :lost] = seen[10:20, 20:40] = False
    with run_with_gaps(seen) as run:
        gaps = draw.sample_gaps(run.engine, run.problem, run.survey, 0)
        found = shapes._at_empty_edge(gaps, run.survey)
    assert (found[0, gaps.at[0] >= 44] == is_beyond).all() and not found[1].any()


def test_the_pieces_at_the_ends_of_a_table_span_its_width_once():
    outage = GapShape((10, 2), (0, 0), None, one_sided=(0,))
    with run_with_gaps(sample((9000, 8), 0.9)) as run:
        tops = shapes.place([outage], run.survey, 200, rng(), 0).corners[:, 0]
    assert np.isin(tops, (0, 8990)).tolist() == [True] * 4 + [False] * 6
