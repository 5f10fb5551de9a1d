"""When each estimator applies, and what it chooses from the gains that it is told."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.helpers import noisy, sample
from tmac_cli.core.options import Options
from tmac_cli.solver.base.blocks import whole_box
from tmac_cli.solver.estimators.bayesian_cp import BayesianCP
from tmac_cli.solver.estimators.estimator import Data, Piece
from tmac_cli.solver.estimators.patch_settings import PATCHES
from tmac_cli.solver.estimators.patch_shapes import families
from tmac_cli.solver.estimators.patches import Patches
from tmac_cli.solver.estimators.plain import PlainFills, reach_in
from tmac_cli.solver.estimators.rows import cycles, like_rows, seasons, stationary
from tmac_cli.solver.estimators.rows.like_rows import LikeRows
from tmac_cli.solver.estimators.smooth_fill import SmoothFill
from tmac_cli.solver.estimators.waves import Waves


def data_of(shape, ratio=0.5, rows=None, ordered=(), time=None, **others):
    schema = SimpleNamespace(
        rows=rows,
        ordered=ordered,
        maybe_ordered=ordered,
        unordered=(),
        is_series=time is not None,
        is_order_judged=False,
    )
    usual = {"coordinates": None, "is_complex": False, "roughness": {}, "uneven": {}, "ranks": {}}
    usual |= {"whole_along": (), "has_wide_gaps": False, "reach": 4, "options": Options()}
    own = {"shape": shape, "size": math.prod(shape), "sample_ratio": ratio, "schema": schema}
    return SimpleNamespace(**usual | own | others, ordered=list(ordered))


def judge_of(gain, error=0.04, cells=1e6):
    return SimpleNamespace(gain=gain, error=error, cells=cells, rival=lambda _: None)


def rough(neighbours, two_apart=None):
    return SimpleNamespace(neighbours=neighbours, two_apart=two_apart, anywhere=1.0)


@pytest.mark.parametrize(
    ("kind", "data", "applies"),
    [
        (BayesianCP, data_of((10, 10, 12)), True),
        (BayesianCP, data_of((10, 10, 11)), False),
        (BayesianCP, data_of((100, 100, 61)), False),
        (BayesianCP, data_of((20, 20, 20), is_complex=True), False),
        (BayesianCP, data_of((20, 20, 20), ordered=(1,)), False),
        (BayesianCP, data_of((200, 4, 5), rows=0), False),
        (BayesianCP, data_of((200, 1, 200)), False),
        (BayesianCP, data_of((200, 200), 0.02, ordered=(1,)), True),
        (BayesianCP, data_of((40_000, 1), 0.02), False),
        (LikeRows, data_of((99, 2), rows=0), True),
        (LikeRows, data_of((99, 1), rows=0), False),
        (LikeRows, data_of((6, 99, 8), rows=1), True),
        (LikeRows, data_of((999, 50), rows=0), False),
        (LikeRows, data_of((999, 128), 0.9, rows=0), True),
        (LikeRows, data_of((999, 129), 0.9, rows=0), False),
        (cycles.Cycles, data_of((3, 16), rows=1, time=1), True),
        (cycles.Cycles, data_of((15, 30), rows=0, time=0), False),
        (seasons.Seasons, data_of((4, 30), rows=1, time=1), True),
        (seasons.Seasons, data_of((29, 4), rows=0, time=0), False),
        (seasons.Seasons, data_of((99, 5), rows=0, time=0), False),
        (seasons.Seasons, data_of((99, 2), rows=0), False),
        (Waves, data_of((64, 20, 20)), False),
        (Waves, data_of((64, 20, 20), whole_along=(0,)), True),
        (Waves, data_of((64, 3), whole_along=(0,)), False),
        (Waves, data_of((20, 20), is_complex=True), True),
        (Waves, data_of((200, 3), rows=0, is_complex=True), False),
    ],
)
def test_what_each_estimator_applies_to(kind, data, applies):
    assert kind.applies(data) == applies


@pytest.mark.parametrize(
    ("ratio", "error", "sweeps"), [(0.1, 0.09, None), (0.1, 0.11, 125), (0.02, 0, 200), (1, 1, 40)]
)
def test_bayesian_cp_is_for_sparse_or_noisy_data_and_its_work_is_bounded(ratio, error, sweeps):
    chosen = BayesianCP.choose(data_of((200, 200, 200), ratio), judge_of(None, error))
    assert (chosen and chosen.rounds) == sweeps


@pytest.mark.parametrize(
    ("count", "time", "gain", "is_kept"),
    [(99, None, 0, True), (99, 0, 0.01, False), (99, 0, 0.03, True), (10**6, None, 0.01, False)],
)
def test_like_rows_takes_a_look_first_at_a_series_or_a_large_table(count, time, gain, is_kept):
    data = data_of((count, 3), rows=0, time=time)
    assert bool(LikeRows.choose(data, judge_of(lambda look: gain * look.is_rough))) == is_kept


def test_the_plain_fills_of_a_mosaic_and_of_a_table():
    roughness = {0: rough(0.8, 0.3), 1: rough(0.8, 0.5)}
    picture = PlainFills.choose(data_of((9, 8, 1), ordered=(0, 1), roughness=roughness), None)
    assert picture.names(0) == [
        *("line along axis 0", "line along axis 1", "line along axis 0 in steps of 2"),
        *("mean along axis 0", "mean along axis 1", "mean of all", "nearest value"),
    ]
    table = PlainFills.choose(data_of((90, 8), rows=0, ordered=(0, 1)), None)
    assert (table.means, table.nearest, table.reach) == ([[0], [1]], [], {0: 4, 1: 8})
    assert not PlainFills.choose(data_of((300, 300), ordered=(0, 1)), None).nearest
    assert reach_in(data_of((900, 200), rows=0, time=0), 4) == {0: cycles.CYCLES.margin}
    assert reach_in(data_of((900, 200), rows=0), 4) == {0: 0}


def test_each_plain_fill_is_what_its_name_says():
    values = np.array([[0.0, 10, 9, 30, 4, 9], [9, 9, 9, 9, 9, 3], [1, 2, 3, 4, 5, 9]])
    known = (values != 9) & (np.arange(3) != 1)[:, None]
    plain = PlainFills(1, [(1, 1), (1, 2)], {}, [[1], [0, 1]], [1], {}, None)
    fills = plain.predict(Piece(values, known, whole_box(values.shape), None))
    assert_allclose(fills[:4, 0, 2], [20, 2, 11, 59 / 9])
    assert_allclose(fills[[0, 1, 4], 0, 5], [4, 30, 4])
    assert_allclose(fills[2, 1], 8)  # a row with no observation has the mean of its fill so far


@pytest.mark.parametrize(
    ("gains", "tension", "weight"),
    [
        ({}, 0.3, 0.25),
        ({(0.03, 0.25): 0.53}, 0.3, 0.25),
        ({(0.03, 0.25): 0.55, (3, 0.25): 0.7}, 0.03, 0.25),
        ({(3, 0.25): 0.6, (3, 0.0625): 0.62, (3, 1): 0.7}, 3, 1),
        ({(0.3, 0.0625): 0.6}, 0.3, 0.0625),
        ({(0.3, 0.25): 0.03, (3, 0.25): 0.7}, 0.3, 0.25),
    ],
)
def test_the_spline_changes_its_tension_and_weights_for_a_clear_gain_only(gains, tension, weight):
    def gain(each):
        return gains.get((round(each.spline.tension, 6), round(each.spline.weights[1], 6)), 0.5)

    data = data_of((30, 30), ordered=(0, 1), roughness={0: rough(0.1), 1: rough(0.4)})
    chosen = SmoothFill.choose(data, judge_of(gain))
    found = [chosen.spline.tension, *chosen.spline.weights.values(), chosen.accuracy]
    assert_allclose(found, [tension, 1, weight, 0.03 * 0.2])


def test_a_splines_gain_sets_its_accuracy_and_whether_large_data_gets_it():
    small, large = (data_of((n, n), ordered=(0,)) for n in (30, 2000))
    assert SmoothFill.choose(small, judge_of(lambda _: 0.91)).accuracy == pytest.approx(0.0006)
    assert SmoothFill.choose(large, judge_of(lambda _: 0.14)) is None
    assert SmoothFill.choose(large, judge_of(lambda _: 0.16))


def test_the_families_of_patches_are_cubes_a_whole_axis_and_a_shape_between():
    cubes, (whole,), (deep,) = families((100, 100, 40, 3), [0, 1, 2], {0: 50, 1: 50, 2: 5}, 0.5)
    assert_allclose([math.prod(each) for each in cubes], [80, 48, 128], rtol=0.2)
    assert all(np.ptp(each[:3]) <= 2 and each[3] == 3 for each in cubes)
    assert (whole[2:], deep[2:]) == ((40, 3), (12, 3))
    sparse = families((200, 200), [0, 1], {}, 0.01)[0][0]
    assert math.prod(sparse) == pytest.approx(160, rel=0.1)
    assert families((3, 4), [0, 1], {}, 0.5) == []


def patches_for(shape, gains, ratio=0.5, **others):
    data = data_of(shape, ratio, ordered=(0, 1, 2), ranks={0: 50, 1: 50, 2: 5}, **others)
    told = iter(gains)
    return Patches.choose(data, judge_of(lambda *_: next(told)))


@pytest.mark.parametrize(
    ("shape", "ratio", "rounds", "tilings", "kept"),
    [
        ((100, 100, 40), 0.5, 24, 3, 3),
        ((250, 250, 40), 0.5, 14, 3, 2),
        ((500, 500, 40), 0.1, 10, 3, 2),
        ((500, 500, 40), 0.5, 7, 2, 1),
    ],
)
def test_a_larger_tensor_gets_fewer_rounds_of_fewer_shapes(
    setting, shape, ratio, rounds, tilings, kept
):
    setting(PATCHES, rounds=24)
    chosen = patches_for(shape, [0.4, 0.3, 0.14], ratio)
    assert (chosen.rounds, chosen.tilings, len(chosen.shapes)) == (rounds, tilings, 6 * kept)
    assert (chosen.first_ridge, chosen.last_ridge) == pytest.approx((0.06, 0.00016))


def test_patches_that_gain_nothing_at_first_are_tried_in_wide_gaps_alone():
    assert patches_for((50, 50, 40), [0.01] * 3) is None
    assert patches_for((50, 50, 40), [0.01] * 3, has_wide_gaps=True)
    noise = patches_for((50, 50, 40), [0.25] * 3, options=Options(denoise=True)).noise
    assert noise == pytest.approx(0.03)


def test_what_new_data_is_large_enough_and_how_far_each_estimator_must_see():
    patches, waves = Patches(1, [(5, 10), (10, 2)], 1, 1, 1), Waves(1, (1, 6, 4), 0)
    assert patches.margins((99, 99)) == {0: 8, 1: 8}
    assert patches.suits((20, 21)) and not patches.suits((20, 20))
    assert waves.margins((64, 24, 17)) == {0: 64, 1: 24, 2: 4}
    assert waves.suits((1, 11, 7)) and not waves.suits((64, 10, 7))


def test_the_scale_of_like_rows_draws_in_the_tails_and_is_undone():
    values = np.c_[noisy(np.zeros(4000), 1) * 5 + 2, np.arange(4000) == 9]
    known = sample(values.shape, 0.9) | (values == 1)
    scale = like_rows.Scale.of(np.where(known, values, 99), known)
    assert_allclose([scale.medians[0], scale.widths[0]], [2, 15], atol=0.5)
    inward = np.where(known, scale.inward(values), np.nan)
    assert_allclose(
        [np.nanmean(inward, axis=0), np.nanstd(inward, axis=0)], [[0, 0], [1, 1]], atol=1e-9
    )
    assert_allclose(scale.outward(scale.inward(values)), values, atol=1e-9)
    assert scale.inward(np.array([502.0, 0]))[0] < 20


def test_relevance_is_the_rms_slope_within_the_components():
    covariances = np.array([[[1, 0.5], [0.5, 4]], [[2, -2], [-2, 4]]])
    mixture = SimpleNamespace(covariances=covariances, shares=np.array([0.75, 0.25]))
    expected = np.sqrt([[0, 0.75 / 64 + 0.25 / 4], [0.75 / 4 + 0.25, 0]])
    assert_allclose(like_rows._relevance([mixture]), expected)


def test_a_periodogram_is_smoothed_over_a_window_that_widens():
    powers = np.random.default_rng(0).random((2, 30))
    found = stationary._smoothed(powers, 0.25, 2)
    for at, window in {
        0: slice(0, 3),
        5: slice(3, 8),
        17: slice(13, 22),
        28: slice(21, 30),
    }.items():
        assert_allclose(found[:, at], powers[:, window].mean(axis=1))


def test_a_spectrum_has_each_columns_variance_their_correlation_and_a_sharp_cycle():
    first, second = np.random.default_rng(0).standard_normal((2, 4096))
    spectrum = stationary.Spectrum.estimate([np.array([3 * first, 0.6 * first + 0.8 * second])])
    assert_allclose(spectrum.power.mean(axis=1), [9, 1], rtol=0.1)
    assert_allclose(spectrum.coherence.mean(axis=0), [[1, 0.6], [0.6, 1]], atol=0.08)
    shorter = spectrum.resampled(100)
    assert shorter.power.shape == (2, 51) and len(shorter.coherence) == 12
    assert_allclose(shorter.power.mean(axis=1), spectrum.power.mean(axis=1), rtol=0.03)
    wave = np.sin(np.arange(4096) * math.tau / 8)
    power = stationary.Spectrum.estimate([(first + wave)[None]]).power[0]
    assert power[512] == pytest.approx(1024, rel=0.15) and power[520] < 0.02 * power[512]


def test_a_series_is_closed_by_a_line_to_a_length_of_small_factors():
    values, known = np.c_[np.arange(100.0)], np.c_[np.arange(100) != 5]
    series, is_gap = cycles._padded(values, known, 0.03)
    assert_allclose(series[0, 99:], np.linspace(99, 0, 22)[:-1])
    assert np.flatnonzero(is_gap).tolist() == [5, *range(100, 120)]
    assert [len(each) for each in cycles.column_groups(129)] == [43] * 3


@pytest.mark.parametrize("amplitudes", [(3, 0.5), (0.8, 3), (0, 0)])
def test_a_season_is_found_on_a_random_walk_even_by_its_harmonic(amplitudes):
    phases, walk = math.tau * np.arange(600) / 23.7, noisy(np.zeros(600), 0.1).cumsum()
    season = amplitudes[0] * np.sin(phases) + amplitudes[1] * np.cos(2 * phases)
    known = sample(600, 0.8)
    found = seasons.season_of(np.where(known, walk + season, 99), known)
    assert np.std(found - season) <= 0.1 * np.std(season)


@pytest.mark.parametrize(
    ("is_wide", "ratio", "reach"), [(False, 0.06, 4), (False, 0.04, 16), (True, 0.9, 16)]
)
def test_wide_gaps_and_sparse_data_need_wide_margins(is_wide, ratio, reach):
    assert Data.reach.fget(SimpleNamespace(has_wide_gaps=is_wide, sample_ratio=ratio)) == reach
