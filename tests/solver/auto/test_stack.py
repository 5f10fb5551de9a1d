"""The weights of a stack and its error estimate, against answers that can be worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls

from tests.helpers import loaded_run, noisy
from tmac_cli.solver.ensemble.stack import STACK, Stacker, _sums, least_on_simplex
from tmac_cli.solver.prepare.scaling import Scaling
from tmac_cli.solver.prepare.units import Units
from tmac_cli.solver.validation.estimate import means_of, plausible_range

COUNT = 4000


def independent(*sizes, count=COUNT):
    """Entries × fills, with exactly these RMS errors and no correlation."""
    random = np.random.default_rng(0).standard_normal((count, len(sizes)))
    return np.linalg.qr(random)[0] * count**0.5 * sizes


def stack(errors, **changes):
    """So many independent entries that nothing is shrunk, unless the changes say otherwise."""
    ones, zeros = np.ones(len(errors)), np.zeros(len(errors), int)
    return replace(Stacker(ones, ones, zeros > 0, zeros, ones, 1, 1e9), **changes).stack(errors)


@pytest.mark.parametrize("seed", range(20))
def test_the_simplex_solver_agrees_with_non_negative_least_squares(seed):
    rng = np.random.default_rng(seed)
    errors = rng.standard_normal((9, 6)) + 2 * rng.standard_normal((9, 1)) * rng.random(6)
    expected = nnls(np.r_[errors, np.full((1, 6), 1e4)], np.r_[np.zeros(9), 1e4])[0]
    assert_allclose(least_on_simplex((errors.T @ errors)[None])[0], expected, atol=1e-5)


@pytest.mark.parametrize("phase", [1, 1j])
def test_independent_fills_weigh_inversely_to_their_squared_errors(phase, setting):
    setting(STACK, wild_miss=1e9)
    found = stack(errors := phase * independent(2, 1))
    assert_allclose(found.weights, [[[0.2, 0.8]]] * 2, atol=1e-3)
    assert_allclose(found.errors, errors @ [0.2, 0.8], atol=0.1)
    assert found.loss == pytest.approx(0.8, abs=2e-3)


@pytest.mark.parametrize("cells", [1, 25, 100])
def test_the_products_of_the_errors_are_shrunk_as_the_formula_says(cells, setting):
    setting(STACK, wild_miss=1e9)
    doubt = 16 / (16 + cells)
    gram = np.array([[1.21, 1.1 * doubt], [1.1 * doubt, 1]]) + np.eye(2) / cells
    expected = np.linalg.solve(gram, [1, 1])
    found = stack(independent(1.1, 1, count=100), cells=cells)
    assert_allclose(found.weights[0, 0], expected / expected.sum(), rtol=1e-4)


def test_a_poor_fill_gains_nothing_by_a_lucky_sign_in_one_gap():
    errors = np.c_[np.full(500, 1.0), np.full(500, -4.0)]
    assert stack(errors, cells=1).weights[0, 0, 0] == 1
    assert stack(errors).weights[0, 0, 0] == pytest.approx(0.8, abs=1e-3)


def test_the_error_is_not_flattered_by_the_entries_that_fitted_the_weights():
    errors = np.random.default_rng(0).standard_normal((40, 25))
    found = stack(errors)
    assert np.mean(found.errors**2) > 1.5 * np.mean((errors @ found.weights[0, 0]) ** 2)


def test_blind_gaps_have_weights_of_their_own():
    errors, is_blind = np.r_[independent(1, 3), independent(3, 1)], np.arange(2 * COUNT) >= COUNT
    assert_allclose(
        stack(errors, is_blind=is_blind).weights[:, 0], [[0.9, 0.1], [0.1, 0.9]], atol=0.02
    )


def test_entries_count_by_the_root_of_their_weights():
    errors, weights = np.r_[independent(1, 3), independent(3, 1)], np.repeat([9.0, 1], COUNT)
    assert_allclose(stack(errors, weights=weights).weights[0, 0], [0.7, 0.3], atol=0.01)


def test_a_column_follows_the_others_as_far_as_it_lacks_entries_whatever_its_units():
    errors = np.r_[independent(1, 2), 50 * independent(2, 1, count=150)]
    columns = np.repeat([0, 1], [COUNT, 150])
    found = stack(errors, columns=columns, spreads=np.array([1.0, 50])[columns], width=3)
    assert_allclose(found.weights[0, :, 0], [0.8, 0.48, 0.78], atol=0.025)


def test_an_entry_that_every_fill_misses_by_far_does_not_decide():
    errors = np.r_[independent(2, 1), [[1e3, 1.2e3]]]
    assert_allclose(stack(errors).weights[0, 0], [0.2, 0.8], atol=0.03)


def test_an_entry_counts_a_quarter_at_ten_times_the_usual_miss():
    errors, ones = np.r_[np.ones((999, 1)), [[10.0]]], np.ones(1000)
    masses = _sums(errors, ones, ones, np.arange(1000) // 999, (2,))[1]
    assert_allclose(masses, [999, 0.25], rtol=0.03)


def test_errors_beyond_the_sample_fall_as_those_of_their_kind_within_it():
    before, is_blind = np.arange(1.0, 81), np.arange(80) % 2 == 1
    after = before * np.where(is_blind, 0.9, 0.5)
    errors = np.c_[before, np.where(np.arange(80) < 40, after, np.nan)]
    assert_allclose(stack(errors, is_blind=is_blind).errors, after, rtol=1e-3)


def test_the_estimate_is_in_the_users_units():
    truth = 10 + 3 * noisy(np.zeros((20, 30)), 1)
    with loaded_run(truth) as run:
        run.hold_out()
        held = run.weighed
        errors = np.full(len(held.values), run.first_scaling.length_inward(0.5))
        assert_allclose(run.in_user_units(held, errors), truth[held.index] + 0.5, rtol=1e-5)
        size = np.sqrt(np.mean(truth[held.index] ** 2))
        assert run.relative_error(held, errors) == pytest.approx(0.5 / size, rel=1e-4)


def test_the_mean_to_beat_is_of_the_values_and_not_of_their_logarithms():
    truth, index, weights = np.array([1.0, 3, 50]), (np.array([0, 1, 1]),), np.array([1, 5, 0])
    logs, slices = Units(True), Units(False, 0, np.array([10.0, 20]), np.array([1.0, 2]))
    assert_allclose(means_of(truth, index, weights, Scaling(logs, 0, 1), 0.5), 2)
    assert_allclose(means_of(truth, index, weights, Scaling(slices, 0, 1), 0.5), [10.5, 21, 21])


def test_the_range_of_an_estimate_goes_by_the_slices_that_hold_its_error():
    misses, weights = np.r_[np.full(9, 7.0), np.zeros(991)], np.ones(1000)
    apart, together = np.arange(1000), np.arange(1000) // 3

    def factor(*index, weights=weights):
        return np.log(plausible_range(misses, weights, index)[1])

    assert factor(apart) == factor(apart, apart // 200) == pytest.approx(2 / 9**0.5)
    assert factor(apart, together) == pytest.approx(2 / 3**0.5)
    assert factor(apart, weights=1.0 * (apart < 4)) == pytest.approx(1)
    assert plausible_range(misses[:99], weights[:99], (apart[:99],)) is None
    assert plausible_range(1.0 * (apart < 20), weights, (apart,)) is None
