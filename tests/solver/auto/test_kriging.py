"""Kriging against the textbook's dense formulas, and in whole runs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from scipy.stats import multivariate_normal

from tests.helpers import network, relerr, sample, smooth_field, weights_of
from tmac_cli import complete
from tmac_cli.core.places import on_sphere
from tmac_cli.solver.base.blocks import BLOCKS, whole_box
from tmac_cli.solver.estimators.kriging import geometry, grid
from tmac_cli.solver.estimators.kriging.covariance import LIKELIHOOD, Aspect, Covariance
from tmac_cli.solver.estimators.kriging.estimator import KRIGING
from tmac_cli.solver.estimators.kriging.nearby import krige_points
from tmac_cli.solver.prepare.survey import Sample

PLACES = np.random.default_rng(0).uniform(0, 9, (14, 2))
ASPECTS = [Aspect([0], {}), Aspect([1], {1: PLACES})]
PARAMETERS = np.r_[-4, 0, -1, np.tile([-1, -3, 0.7], 2), np.tile([0, -2, 1.5], 2)]
MODEL = Covariance._of(ASPECTS, PARAMETERS)


def dense(model, index):
    """The formula at the top of covariance.py, without the nugget."""
    found = 0
    for term, sill in enumerate(model.sills):
        product = sill
        for number, aspect in enumerate(model.aspects):
            points = aspect.locate(index)
            h = np.linalg.norm(points[:, None] - points, axis=-1) / model.ranges[term, number]
            matern = np.exp(-h) * (1 if term else 1 + h + h**2 / 3)
            constant, near, same = model.shares[term, number]
            product = product * (constant + near * matern + same * (h == 0))
        found = found + product
    return found


def drawn(model, shape):
    """A field of the model with gaps, and the conditional mean in them."""
    k = dense(model, tuple(np.indices(shape).reshape(len(shape), -1)))
    noisy = k + model.nugget * np.eye(len(k))
    values = np.linalg.cholesky(noisy) @ np.random.default_rng(1).standard_normal(len(k))
    seen = sample(len(k), 0.7)
    mean = k[~seen][:, seen] @ np.linalg.solve(noisy[seen][:, seen], values[seen])
    return values.reshape(shape), seen.reshape(shape), mean


@pytest.mark.parametrize(
    "index", [np.nonzero(sample((6, 14), 0.5)), np.c_[[4, 0, 2, 5], [9, 3, 7, 1]].T]
)
def test_the_likelihood_and_its_slope_are_those_of_the_formula(index):
    values = np.random.default_rng(0).standard_normal(len(index[0]))

    def surprise(parameters):
        model = Covariance._of(ASPECTS, parameters)
        k = dense(model, index) + model.nugget * np.eye(len(values))
        return -multivariate_normal(cov=k).logpdf(values) - len(values) * np.log(2 * np.pi) / 2

    value, slope = MODEL._surprise(values, [each.slices(index) for each in ASPECTS])
    assert value == pytest.approx(surprise(PARAMETERS))
    assert_allclose(slope, approx_fprime(PARAMETERS, surprise, 1e-6), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(("most", "tolerance"), [(10_000, 1e-9), (0, 0.02)])
def test_a_grid_gets_the_conditional_mean(most, tolerance, monkeypatch):
    monkeypatch.setattr(grid, "_MOST_TO_FACTOR", most)
    values, seen, mean = drawn(MODEL, (25, 14))
    found = grid.krige_grid(MODEL, values, seen, whole_box(values.shape))
    assert relerr(found[~seen], mean) < tolerance


def test_iterations_agree_with_the_direct_solution_on_smooth_data_without_noise(monkeypatch):
    values, seen = smooth_field((24, 24), 4), sample((24, 24), 0.7)
    parameters = np.r_[-14, 1, -12, np.tile([-4, -12, 1.5], 4)]
    model = Covariance._of([Aspect([0], {}), Aspect([1], {})], parameters)
    direct = grid.krige_grid(model, values, seen, whole_box(values.shape))
    monkeypatch.setattr(grid, "_MOST_TO_FACTOR", 0)
    found = grid.krige_grid(model, values, seen, whole_box(values.shape))
    assert np.abs(found - direct)[~seen].max() < 0.02


def test_neighbours_give_nearly_the_mean_that_all_points_give():
    points = np.random.default_rng(0).uniform(0, 20, (500, 2))
    model = Covariance._of([Aspect([0], {0: points})], np.r_[-4, 0, -2, -1, -9, 0.3, 0, -9, 1])
    values, seen, mean = drawn(model, (500,))
    found = krige_points(model, points[seen], values[seen], points[~seen], np.ones(len(mean), bool))
    assert relerr(found, mean) < 0.05


def test_the_fit_finds_which_axis_is_ordered(setting):
    setting(LIKELIHOOD, steps=40)
    values = smooth_field((24, 8), (3, 0))
    index = np.nonzero(np.ones(values.shape))
    model = Covariance.fit([Aspect([0], {}), Aspect([1], {})], [Sample(index, values[index])])
    along, across = (model.kernel(0, n, 1 - np.eye(2))[0, 1] for n in (0, 1))
    assert along > 0.9 > 0.3 > across


def test_chords_know_neither_the_date_line_nor_the_pole():
    points = on_sphere(np.array([0, 0, 90, 90.0]), np.array([179.5, -179.5, 0, 123]))
    assert_allclose(np.linalg.norm(points[::2] - points[1::2], axis=1), [111.2, 0], atol=0.1)


def unseen_stations():
    truth, places = network()
    gappy = truth.where(sample(truth.shape, 0.9))
    gappy.iloc[:, :3] = np.nan
    return truth, places, gappy


@pytest.mark.parametrize("path", ["whole", "in blocks", "by neighbours", "transposed"])
def test_stations_that_were_never_observed_are_kriged(path, setting, monkeypatch):
    truth, places, gappy = unseen_stations()
    if path == "in blocks":
        setting(KRIGING, longest_side=12, margin=3)
        setting(BLOCKS, entries=1000)
    if path == "by neighbours":
        monkeypatch.setattr(geometry, "_MOST_STATIONS", 5)
    turn = np.transpose if path == "transposed" else np.asarray
    result = complete(turn(gappy.to_numpy()), coords=places.reset_index(drop=True), patches="off")
    misses = (turn(result.tensor) - truth).iloc[:, :3]
    error = np.sqrt((misses**2).mean(axis=None))
    assert error < 0.35 * truth.sub(truth.mean(axis=1), axis=0).std().mean()
    assert weights_of(result)["kriging"] > 0.3
    assert 1 / 3 < result.station_rmse[0] / error < 8


def test_a_saved_model_kriges_new_days(tmac):
    truth, places, gappy = unseen_stations()
    gappy[:30].to_csv("old.csv")
    gappy[30:].to_csv("new.csv")
    places.to_csv("places.csv")
    words = ("--coords", "places.csv", "--patches", "off")
    tmac("complete", "old.csv", *words, "-o", "out.csv", "--save-model", "model.h5")
    tmac("complete", "new.csv", "--model", "model.h5", "-o", "out.csv")
    assert relerr(pd.read_csv("out.csv").iloc[:, 1:4].to_numpy(), truth.to_numpy()[30:, :3]) < 0.05


def test_a_sweep_of_few_runs_is_kriged():
    a, b, c, d = np.indices((6,) * 4) / 5
    truth = np.sin(2 * a + b) * np.exp(-c * d) + b * d
    result = complete(truth, sample(truth.shape, 0.08), patches="off")
    assert relerr(result.tensor, truth) < 0.03


def test_records_with_places_are_samples_of_a_surface():
    north, east = np.random.default_rng(0).integers(60, size=(2, 200))
    zinc = 50 + 10 * smooth_field((60, 60), 6)[north, east]
    table = pd.DataFrame({"lat": 45 + north / 60, "lon": 7 + east / 60, "zinc": zinc})
    filled = complete(table.assign(zinc=table.zinc.where(sample(200, 0.8)))).labelled
    assert np.abs(filled.zinc - zinc).mean() < 0.2


def test_gaps_far_beyond_the_data_widen_the_range_and_the_error_bars():
    truth = np.random.default_rng(0).standard_normal((120, 40)).cumsum(axis=0)
    seen = sample(truth.shape, 0.9) & (np.arange(120) < 24)[:, None]
    result = complete(truth, seen, uncertainty=True, patches="off")
    assert "extrapolation" in result.codes.values()
    assert result.holdout_rmse_range[1] > np.sqrt(np.mean((result.tensor - truth)[~seen] ** 2)) / 2
    assert result.uncertainty[-1].mean() > 1.3 * result.uncertainty[25].mean()
