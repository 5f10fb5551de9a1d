"""How the gaps are measured, and how held-out entries are weighted to stand for them."""

from itertools import takewhile

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import run_with_gaps, sample
from tmac_cli.engines import base
from tmac_cli.solver.validation import weights
from tmac_cli.solver.validation.distances import GapRuns
from tmac_cli.solver.validation.draw import sample_gaps
from tmac_cli.solver.validation.shapes import beyond_chance

NONE = [np.empty(0, int)] * 2


def runs_of(shape, at, before=0, after=0):
    """Entries with so many gaps on each side, along each axis."""
    at = np.array(at)
    before, after = (np.reshape(each, (-1, 1)) for each in (before, after))
    return GapRuns(
        shape, at, np.maximum(at - before, 0), np.minimum(at + after + 1, np.c_[[*shape]])
    )


def joined(*parts):
    arrays = (np.hstack([getattr(p, name) for p in parts]) for name in ("at", "starts", "stops"))
    return GapRuns(parts[0].shape, *arrays)


@pytest.mark.parametrize("shape", [(7, 9, 8), (12, 1, 5), (4, 30)])
@pytest.mark.parametrize("has_small_tiles", [False, True])
def test_a_run_reaches_to_the_next_observation_each_way(monkeypatch, shape, has_small_tiles):
    seen = sample(shape, 0.3)
    gaps = np.random.default_rng(0).permutation(np.argwhere(~seen))
    if has_small_tiles:
        monkeypatch.setattr(base, "TILE_BYTES", 100)
    with run_with_gaps(seen) as run:
        runs = GapRuns.measure(run.engine, tuple(gaps.T))
    for number, place in enumerate(gaps):
        for axis, at in enumerate(place):
            fibre = seen[*place[:axis], :, *place[axis + 1 :]]
            sides = (fibre[at::-1], fibre[at:])
            back, on = (len(list(takewhile(np.logical_not, each))) for each in sides)
            assert (runs.starts[axis, number], runs.stops[axis, number]) == (at - back + 1, at + on)
            assert runs.is_whole[axis, number] == (not fibre.any())
            nearness = fibre[:at].any() / back + fibre[at:].any() / on
            assert 2 / runs.distances[axis, number] == pytest.approx(nearness)


def test_the_gaps_are_sampled_evenly_and_only_within_the_region():
    seen, region = sample((60, 50, 40), 0.5), np.broadcast_to(np.arange(40) < 30, (60, 50, 40))
    with run_with_gaps(seen, region=region) as run:
        at = sample_gaps(run.engine, run.problem, run.survey, 0).at
    assert not seen[*at].any()
    assert_allclose(np.bincount(at[2]), 8192 / 30, rtol=0.25)
    assert_allclose(np.bincount(at[0]), 8192 / 60, rtol=0.35)


@pytest.mark.parametrize(("shape", "longest"), [((40, 50), 10), ((700, 700), 17)])
def test_a_run_is_beyond_chance_once_no_such_run_is_to_be_expected(shape, longest):
    """Half is missing. 1,000 gaps hold about one run of 2^10; in many, 1 in 10^5 counts."""
    with run_with_gaps(sample(shape, 0.5)) as run:
        for length, expected in ((longest - 1, False), (longest + 2, True)):
            found = beyond_chance(runs_of(shape, [[1], [1]], 0, [length - 1, 0]), run.survey)
            assert found.tolist() == [[expected], [False]]


def test_held_out_entries_are_weighted_to_the_depth_of_the_gaps():
    shallow, deep = (runs_of((100, 100), [[50], [50]], reach, reach) for reach in (0, 7))
    held, gaps = joined(*[shallow] * 8, *[deep] * 2), joined(*[shallow] * 3, *[deep] * 7)
    assert_allclose(weights.weigh(held, gaps, NONE, NONE), [3 / 8] * 8 + [7 / 2] * 2, rtol=1e-3)


def test_a_depth_that_was_not_held_out_counts_with_the_nearest():
    near, two, eight, far = (runs_of((100, 100), [[50], [50]], n, n) for n in (0, 1, 7, 15))
    found = weights.weigh(joined(near, far), joined(two, eight, eight, eight), NONE, NONE)
    assert_allclose(found, [0.5, 1.5], rtol=1e-3)


def test_held_out_entries_are_weighted_to_the_place_of_the_gaps():
    held, gaps = (runs_of((60, 9), [at, [4] * len(at)]) for at in ([1, 9, 10, 55], [5, 15, 19, 59]))
    assert_allclose(weights.weigh(held, gaps, NONE, NONE), [0.5, 0.5, 2, 1], rtol=1e-3)


def test_a_place_with_no_gaps_keeps_a_little_weight():
    held, gaps = runs_of((60, 9), [[1, 55], [4, 4]]), runs_of((60, 9), [[5], [4]])
    assert 0 < weights.weigh(held, gaps, NONE, NONE)[1] < 0.005


def test_entries_in_empty_slices_are_told_by_any_axis():
    runs, empty = runs_of((9, 9), [[0, 3, 4, 3], [1, 1, 2, 2]]), [np.array([3]), np.array([2])]
    assert_array_equal(weights.in_empty_slices(runs, empty), [False, True, True, True])


def test_gaps_that_are_harder_than_anything_held_out_are_named_with_their_share():
    shape, slices = (100, 100), [np.array([7]), np.empty(0, int)]
    lone, three, eight = (runs_of(shape, [[50], [50]], n, n) for n in (0, 2, 7))
    fibre, in_slice = (runs_of(shape, [[at], [50]], [0, 99], [0, 99]) for at in (50, 7))

    def uncovered(held, hard, count, own=NONE, empty=NONE):
        return weights.uncovered(held, joined(hard, *[lone] * (count - 1)), own, empty)

    assert uncovered(lone, in_slice, 20, empty=slices) == ("empty slices", 0.05)
    assert uncovered(in_slice, in_slice, 2, slices, slices) is None
    assert uncovered(lone, fibre, 5) == ("fibres that are never observed", 0.2)
    assert uncovered(lone, fibre, 10) is uncovered(joined(lone, fibre), fibre, 2) is None
    kind, share = uncovered(lone, eight, 4)
    assert (kind[:19], share) == ("places much further", 0.25)
    assert uncovered(lone, three, 2) is uncovered(lone, eight, 10) is None
    assert weights.widening(lone, joined(eight, lone)) == pytest.approx(((8 + 1) / 2) ** 0.5)
    assert weights.widening(eight, joined(three, lone)) == 1
