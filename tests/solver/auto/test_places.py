"""The parts of kriging that decide what is near what: aspects, samples, blocks and main effects."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import data_of, noisy, piece
from tmac_cli.core.axes import Axes, Axis
from tmac_cli.core.places import on_sphere
from tmac_cli.solver.base.blocks import whole_box
from tmac_cli.solver.estimators.kriging import covariance, estimator, geometry, network, samples
from tmac_cli.solver.estimators.kriging.covariance import LIKELIHOOD, Aspect, Covariance
from tmac_cli.solver.estimators.kriging.nearby import krige_points

PLACES = np.random.default_rng(0).uniform(0, 9, (7, 2))


def test_an_aspect_locates_by_coordinates_by_index_or_on_the_sphere():
    index, lat, lon = (np.array([0, 2]), np.array([1, 0])), np.c_[[10, 20, 35.0]], np.c_[[5, 80.0]]
    assert_array_equal(Aspect([0, 1], {1: lon}).locate(index), [[0, 80], [2, 5]])
    round_one = Aspect([0, 1], {0: lat, 1: lon}, is_on_sphere=True)
    assert_allclose(round_one.locate(index), on_sphere(np.array([10, 35.0]), np.array([80, 5.0])))


def test_slices_without_a_place_or_an_order_share_only_the_constant():
    points = np.array([[0.0], [1], [np.nan]])
    model = Covariance._of([Aspect([0], {})], np.zeros(9))
    placed = model.kernel(1, 0, Aspect([0], {}).distances(points, points))
    assert_allclose(3 * placed, [[3, 1 + 1 / np.e, 1], [1 + 1 / np.e, 3, 1], [1, 1, 3]])
    grouped = model.kernel(0, 0, Aspect([0], {}, is_ordered=False).distances(points, points))
    assert_allclose(3 * grouped, 1 + 2 * np.eye(3))


def test_the_parameters_are_logarithms_of_variances_odds_and_ranges():
    model = Covariance._of([Aspect([0], {})], np.log([0.1, 2, 3, 2, 5, 7, 0.5, 0.5, 9]))
    assert_allclose([model.nugget, *model.sills, *model.ranges[:, 0]], [0.1, 2, 3, 7, 9], 1e-6)
    assert_allclose(model.shares[:, 0], [[2 / 8, 1 / 8, 5 / 8], [1 / 4, 2 / 4, 1 / 4]])


def test_the_typical_step_skips_slices_at_one_place():
    at = np.array([0, 0, 3, 5, 20])
    assert covariance._typical_step([np.abs(at[:, None] - at)]) == 3
    assert covariance._typical_step([np.zeros((2, 2))]) == 1


@pytest.mark.parametrize("unit", [1e-3, 50])
def test_a_fit_follows_the_units_of_its_values_and_of_its_places(unit):
    places = np.random.default_rng(0).uniform(0, 9, (50, 1))
    values = np.sin(places[:, 0]) + noisy(np.zeros(50), 0.1)
    plain, scaled = (
        Covariance.fit(
            [Aspect([0], {0: u * places})], [samples.entries_of(u * values, (slice(0, 50),))]
        )
        for u in (1, unit)
    )
    assert 0.003 < plain.nugget + plain.sills @ plain.shares[:, 0, 2] < 0.03
    assert_allclose(scaled.ranges / unit, plain.ranges, rtol=0.3)
    assert_allclose(scaled.sills.sum() / unit**2, plain.sills.sum(), rtol=0.3)


def samples_from(monkeypatch, shape, parts=1):
    monkeypatch.setattr(Covariance, "fit", lambda aspects, chosen: chosen)
    boxes = [(slice(n * shape[0], (n + 1) * shape[0]), slice(0, shape[1])) for n in range(parts)]
    own = [samples.entries_of(np.full(shape, 1.0 * n), box) for n, box in enumerate(boxes)]
    return samples.fit_to([Aspect([0], {}), Aspect([1], {})], own, 0)


def test_few_observations_are_each_used_once(monkeypatch, setting):
    setting(LIKELIHOOD, samples=12, size=40)
    chosen = samples_from(monkeypatch, (16, 10))
    assert [len(each.values) for each in chosen] in ([53, 53, 54], [54, 53, 53], [53, 54, 53])
    assert_array_equal(
        np.hstack([each.index for each in chosen]), np.indices((16, 10)).reshape(2, -1)
    )


def test_neighbourhoods_come_from_each_part_in_turn_and_hold_near_and_far_entries(
    monkeypatch, setting
):
    setting(LIKELIHOOD, samples=6, size=100)
    chosen = samples_from(monkeypatch, (200, 200), parts=2)
    assert [each.values.tolist() for each in chosen] == [[0] * 100, [1] * 100] * 3
    assert [set(each.index[0] // 200) for each in chosen] == [{0}, {1}] * 3
    for axis in (0, 1):
        assert all(8 <= len(set(each.index[axis])) <= 12 for each in chosen)
        assert 12 < np.mean([np.ptp(each.index[axis]) for each in chosen]) < 60


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0), (2, 1, 0)])
def test_a_short_record_in_a_warm_season_does_not_raise_its_stations_mean(order):
    levels = np.array([3.0, -1, 0.5, 2, 9])
    values = levels[:, None, None] + 10 * np.sin(np.arange(60) / 9)[:, None] + [0, 1]
    known = np.ones(values.shape, bool)
    known[1, 15:] = known[4] = False
    data = data_of((values * known).transpose(order), known.transpose(order))
    means = network.station_means(data, order.index(0))
    assert means.shape[order.index(0)] == means.size == 5
    assert_allclose(means.ravel() - means.flat[0], [0, -4, -2.5, -1, np.nan], atol=1e-3)


def test_a_time_with_no_observation_takes_its_level_from_the_global_fit():
    values = np.array([[2.0, 99, 10], [5, 6, 10], [1, 99, 99]])
    known = np.array([[1, 0, 1], [0, 0, 0], [1, 0, 0]]) > 0
    means = np.array([[0.0, 1, 2]])
    assert_allclose(network.main_effects(piece(values, known), means), means + np.c_[[5, 6, 1]])


def test_stations_and_longitudes_stay_whole_and_other_axes_are_cut_short(setting):
    setting(estimator.KRIGING, longest_side=40, margin=3)
    shape = (100, 70, 2)
    aspects = [Aspect([0], {}), Aspect([1], {1: PLACES}), Aspect([2], {}, is_ordered=False)]
    margins = estimator._margins(aspects, shape)
    assert margins == {0: 3, 1: 70}
    assert estimator._margins([Aspect([1, 0], {}, is_on_sphere=True)], shape) == {1: 3, 0: 100}
    assert estimator._margins([Aspect([1], {1: PLACES[:, :1]})], shape) == {1: 3}
    blocks = estimator._blocks(shape, margins, None, is_grid=True)
    assert [each.inner[1:] for each in blocks] == [whole_box(shape)[1:]] * 3
    assert blocks[1].outer[0] == slice(blocks[0].inner[0].stop - 3, blocks[2].inner[0].start + 3)
    assert len(estimator._blocks(shape, margins, None, is_grid=False)) == 1
    assert len(estimator._blocks(shape, margins, (slice(5, 50), *whole_box(shape)[1:]), True)) == 2


def test_each_map_with_a_gap_and_an_observation_is_kriged_at_its_placed_points():
    places = np.r_[PLACES, [[np.nan, 1]]]
    known = np.array([[1, 0, 1, 0], [1, 1, 1, 1], [0, 0, 0, 1], [1, 1, 1, 0], [0, 1, 1, 1]]).T > 0
    own = piece(np.arange(20.0).reshape(4, 5), known, (slice(4, 8), slice(0, 5)))
    surface = Aspect([0], {0: places})
    first, second = estimator._maps(surface, own)
    assert_array_equal(first[0], [[0, 1, 2], [0, 0, 0]])
    assert_array_equal(second[1], PLACES[4:])
    assert_array_equal(second[2:], [[0, 1, 1], [1, 0, 0]])
    fullest = estimator._fullest(surface, own, None)
    assert [each.values.tolist() for each in fullest] == [[-5, 5], [-2.5, 2.5]]
    assert_array_equal(fullest[1].index, [[5, 6], [4, 4]])


def test_few_points_are_kriged_from_all_of_them_about_their_mean():
    model = Covariance._of([Aspect([0], {0: PLACES})], np.r_[-3, -20, 0.5, 0, 0, 0, -20, -20, 1])
    values, sill = noisy(np.full(5, 40.0), 1), np.exp(0.5)
    k = sill * (1 + np.exp(-np.linalg.norm(PLACES[:, None] - PLACES, axis=-1) / np.e))
    weights = np.linalg.solve(k[:5, :5] + np.exp(-3) * np.eye(5), values - values.mean())
    found = krige_points(model, PLACES[:5], values, PLACES[5:], np.array([False, True]))
    assert_allclose(found, values.mean() + k[6:, :5] @ weights, rtol=1e-7)


@pytest.mark.parametrize(
    ("names", "units", "axes", "has_points"),
    [
        (("lon", "lat"), ("degrees_east", "degrees_north"), [1, 0], True),
        (("y", "x"), ("m", "m"), [0, 1], True),
        (("y", "x"), ("m", "s"), [0, 1], False),
    ],
)
def test_a_map_is_on_the_sphere_or_in_one_unit_or_goes_by_index(names, units, axes, has_points):
    places = [np.array([0.0, 60, 170]), np.array([40, 50, 85])]
    own = {n: Axis(name=names[n], unit=units[n], coordinates=places[n]) for n in (0, 1)}
    schema, options = SimpleNamespace(space=(0, 1)), SimpleNamespace(coords=None)
    data = SimpleNamespace(axes=Axes(own), shape=(3, 3), schema=schema, options=options)
    surface = geometry.of_surface(data)
    assert (surface.axes, surface.is_on_sphere) == (axes, "lat" in names)
    assert_array_equal([*surface.points.values()], [each[:, None] for each in places] * has_points)
