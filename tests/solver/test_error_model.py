"""The model of the errors' sizes, on surroundings and errors that are made to order."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tmac_cli.solver.ensemble import error_model
from tmac_cli.solver.ensemble.error_model import ErrorModel, Surroundings

RNG = np.random.default_rng


def test_the_distance_to_data_is_the_harmonic_mean_of_both_sides():
    found = error_model._distance_to_data(np.array([[1, 0, 0, 0, 1, 0]]) > 0, 1)
    assert_allclose(found, [[0.5, 1.5, 2, 1.5, 0.5, 2 / (1 + 1 / 200)]], rtol=1e-6)


def test_depth_goes_by_the_nearest_ordered_axis():
    observed = np.ones((9, 9), bool)
    observed[1:8, 3:6] = False
    depths = [Surroundings(axes, None, 1, 0).depth(observed)[4, 4] for axes in ([0], [0, 1], [])]
    assert depths == [4, 2, 200]


@pytest.mark.parametrize("long_axis", [None, 0])
def test_the_inputs_describe_size_variation_and_what_is_observed_nearby(long_axis):
    fill, observed = np.outer(np.arange(60.0), [2, -3, 1]), np.ones((60, 3), bool)
    observed[28:33, 1] = observed[30, 0] = False
    surroundings = Surroundings([0], long_axis, 0.5, 4.0)
    values, slopes = zip(*surroundings.inputs(fill, observed), strict=True)
    along = 20 / 25 + 0.03 if long_axis is None else 3 + 1
    shares = [0.03, 4 / 9 + 0.03, 20 / 25 + 0.03, along, 1 / 3 + 0.03]
    assert_allclose([each[30, 1] for each in values], [94.5, 6.05, 6.05, *shares], rtol=1e-5)
    assert_allclose(np.ptp(values[1][3:-3], axis=0), 0, atol=1e-5)
    assert slopes[:3] == (0.5 * (long_axis is None), 0.2, 0.2) and max(slopes[3:6]) < 0
    assert surroundings.margins == {0: 12 if long_axis is None else 200}


def test_the_regression_finds_the_logarithm_of_the_mean_size():
    inputs, prior = RNG(0).normal([3, -1], [1, 2], (20_000, 2)), np.array([0.2, 0.1])
    sizes, weights = RNG(1).exponential(np.exp(inputs @ [0.7, -0.3] + 1.5)), np.ones(20_000)
    assert_allclose(
        error_model._regress(inputs, sizes, weights, prior, 3), [0.7, -0.3, 1.5], atol=0.04
    )
    assert_allclose(error_model._regress(inputs, sizes, weights, prior, 1e9)[:2], prior, atol=1e-3)


def test_a_slices_factor_is_shrunk_and_no_entry_vouches_for_itself():
    ratios, at = np.array([4.0, 4, 4, 4, 4, 50]), np.array([0, 0, 0, 0, 0, 2])
    effects, left = error_model._slice_effects(ratios, np.full((1, 6), 2.0), (at,), (3,), [0])
    assert_allclose(np.exp(effects[0]), [55 / 25, 1, 35 / 17])
    assert_allclose(left, [4 * 23 / 47] * 5 + [50])


def fitted(sizes, long_axis, cells=None):
    index = np.indices(sizes.shape).reshape(2, -1)
    errors, ones = sizes.ravel() * RNG(0).standard_normal(sizes.size), np.ones(sizes.size)
    held = SimpleNamespace(
        index=tuple(index), cells=cells or sizes.size, counts=ones, spans=np.ones(index.shape)
    )
    arguments = (np.zeros((sizes.size, 1)), np.zeros(1), errors, ones, held, sizes.shape)
    return ErrorModel.fit(Surroundings([], long_axis, 1e-3, 0), *arguments)


def test_each_column_of_a_table_gets_its_own_deviation():
    model = fitted(np.tile([0.01, 1, 30], (3000, 1)), 0)
    assert_allclose(np.exp(model.column_effects), [0.01, 1, 30], rtol=0.07)
    assert_allclose(model.scaled(3).column_effects - model.column_effects, np.log(3))


def test_each_slice_of_a_tensor_gets_a_factor_and_few_gaps_widen_them_all():
    sizes = np.outer([1, 1, 1, 2.0], np.full(2000, 5))
    model = fitted(sizes, None)
    assert_allclose(np.exp(model.column_effects + model.slice_effects[0]), sizes[:, 0], rtol=0.07)
    many, few = (fitted(sizes[:3], None, cells).column_effects for cells in (10**8, 16))
    assert np.exp(few - many) == pytest.approx(1 + 0.5 / 4, abs=0.01)


def test_a_prediction_is_the_product_of_its_factors_and_grows_beyond_the_reach():
    size = SimpleNamespace(
        long_axis=0,
        inputs=lambda fill, _: [(fill, 0)],
        depth=lambda _: np.array([[1.0, 8], [8, 800]]),
    )
    by_column, by_row = np.log([9, 0.01, 0.02]), {0: np.log([9, 9, 1, 3.0])}
    fill, box = np.array([[0.1, 4], [9, 100]]), (slice(2, 4), slice(1, 3))
    ends = (np.log([1.0]), np.log([16.0]))
    model = ErrorModel(size, *ends, np.array([0.5]), by_row, by_column, reach=2)
    assert_allclose(model.predict(fill, None, box, (4, 3)), [[0.01, 0.08], [0.18, 1]])


def test_a_column_with_few_held_out_cells_is_widened_by_its_own_count(monkeypatch):
    monkeypatch.setattr(error_model, "_DOUBT", 0)
    sure = fitted(np.ones((25, 8)), 0).column_effects
    monkeypatch.setattr(error_model, "_DOUBT", 0.5)
    assert_allclose(np.exp(fitted(np.ones((25, 8)), 0).column_effects - sure), 1.1)
