"""Estimators whose cost follows the entries, and components that can be read."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import coo_array

from tests.helpers import SAMPLES, low_rank, noisy, relerr, sample, weights_of
from tmac_cli import OptionError, complete
from tmac_cli.solver.lists.bayesian import _drawn_rows
from tmac_cli.solver.lists.tucker import parameters


def test_a_tensor_too_large_to_hold_is_recovered_from_its_list():
    rng, shape = np.random.default_rng(0), (300, 300, 300)
    index = np.array(np.unravel_index(rng.choice(300**3, 20_100, replace=False), shape))
    values = np.prod([rng.normal(size=(300, 2))[at] for at in index], axis=0).sum(axis=1)
    known = coo_array((values[100:], tuple(index[:, 100:])), shape=shape)
    result = complete(known, at=index[:, :100].T)
    assert relerr(result.tensor, values[:100]) < 1e-3
    with pytest.raises(OptionError, match="whole grid"):
        complete(known, at=index[:, :100].T, save_model=True)


def test_a_sparse_array_gets_the_exact_solver():
    truth, seen = low_rank((40, 40, 40), 3), sample((40, 40, 40), 0.04)
    result = complete(truth, seen)
    assert (weights_of(result), result.ranks) == ({"tucker": 1}, [3, 3, 3])
    assert relerr(result.tensor, truth) < 1e-4


def test_rows_are_drawn_from_their_normal_posterior():
    precision, pull = np.array([[2, 1, 0], [1, 3, 1], [0, 1, 1.0]]), np.array([1, -2, 3.0])
    rng, covariance = np.random.default_rng(0), np.linalg.inv(precision)
    rows = _drawn_rows(np.tile(precision, (40_000, 1, 1)), np.tile(pull, (40_000, 1)), rng)
    assert_allclose(rows.mean(axis=0), covariance @ pull, atol=0.02)
    assert_allclose(np.cov(rows.T), covariance, atol=0.03)


def test_cp_finds_the_dyes_and_their_number():
    dyes = np.load(SAMPLES / "dyes.npy")
    result = complete(dyes, method="cp", nonnegative=True, factors=True, denoise=True)
    weights, *factors = (result.factors[name] for name in ("weights", "U0", "U1", "U2"))
    assert factors[1].argmax(axis=0).tolist() == [5, 10, 16]
    assert weights[0] > weights[1] > weights[2]
    assert min(each.min() for each in factors) >= 0
    assert_allclose([np.linalg.norm(each, axis=0) for each in factors], 1, rtol=1e-5)
    assert_allclose(np.einsum("r,ir,jr,kr->ijk", weights, *factors), result.tensor, atol=1e-5)


def test_tucker_has_orthonormal_factors_that_multiply_to_the_output():
    clean, seen = low_rank((14, 15, 16), 3), sample((14, 15, 16), 0.5)
    result = complete(noisy(clean, 0.05), seen, method="tucker", factors=True, denoise=True)
    core, *factors = (result.factors[name] for name in ("core", "U0", "U1", "U2"))
    assert_allclose([each.T @ each for each in factors], [np.eye(3)] * 3, atol=1e-5)
    assert_allclose(np.einsum("abc,ia,jb,kc->ijk", core, *factors), result.tensor, atol=1e-4)
    assert relerr(result.tensor, clean) < 0.03


def test_no_component_of_a_noisy_five_way_array_is_lost():
    rng = np.random.default_rng(4)
    clean = np.einsum("ar,br,cr,dr,er->abcde", *rng.normal(size=(5, 8, 3)))
    seen = rng.random(clean.shape) < 0.2
    result = complete(clean + clean.std() * rng.normal(size=clean.shape), seen)
    assert relerr(result.tensor, clean, ~seen) < 0.3  # without its weakest, 0.5


@pytest.mark.parametrize("seed", range(3))
def test_nonnegative_components_stay_alive_and_fit_as_well_as_was_stated(seed):
    rng = np.random.default_rng(seed)
    peaks = [np.exp(-(((np.arange(n)[:, None] - np.linspace(0, n, 5)) / 5) ** 2)) for n in (24, 20)]
    truth = np.einsum("ir,jr,kr->ijk", rng.random((12, 5)) * np.logspace(0, -1, 5), *peaks)
    data, seen = noisy(truth, 1e-3), sample(truth.shape, 0.8)
    options = {"method": "cp", "nonnegative": True, "rank": 5, "factors": True, "denoise": True}
    result = complete(data, seen, seed=seed, **options)
    assert result.factors["weights"].min() > 1e-3 * result.factors["weights"].max()
    assert np.sqrt(np.mean((result.tensor - data)[seen] ** 2)) < 1.2 * result.holdout_rmse


def test_components_that_the_data_has_no_use_for_are_named():
    data = np.full((8, 8, 8), -1.0)
    data[:4, :4, :4] = 5
    result = complete(data, sample(data.shape, 0.8), method="cp", nonnegative=True, rank=6)
    assert "dead-components" in result.codes.values()


@pytest.mark.parametrize("ranks", [(2, 2, 2), (1, 1, 3), (2, 2, 5), (4, 2, 1), (3, 2, 6)])
def test_the_free_parameters_are_the_rank_of_the_models_jacobian(ranks):
    rng, shape = np.random.default_rng(0), (4, 3, 7)
    parts = [rng.normal(size=size) for size in (ranks, *zip(shape, ranks, strict=True))]
    # The model is linear in each part, so a unit entry in its place gives a derivative.
    derivatives = [
        np.einsum("abc,ia,jb,kc", *parts[:n], unit.reshape(part.shape), *parts[n + 1 :]).ravel()
        for n, part in enumerate(parts)
        for unit in np.eye(part.size)
    ]
    assert parameters(shape, ranks) == np.linalg.matrix_rank(derivatives)
