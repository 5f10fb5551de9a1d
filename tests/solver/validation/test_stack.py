"""The weights of a stack and its error estimate, against answers that can be worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls

from tmac_cli.solver.prepare.scaling import Scaling
from tmac_cli.solver.prepare.units import Units
from tmac_cli.solver.validation.estimate import Estimate, estimate, means_of, plausible_range
from tmac_cli.solver.validation.stack import Predictions, Stack, best_gain, least_on_simplex, stack

COUNT = 4000


def independent(*sizes, count=COUNT):
    """Entries × fills, with exactly these RMS errors and no correlation."""
    random = np.random.default_rng(0).standard_normal((count, len(sizes)))
    return np.linalg.qr(random)[0] * count**0.5 * sizes


def predictions(errors, **changes):
    ones, zeros = np.ones(len(errors)), np.zeros(len(errors), int)
    plain = Predictions(errors, ones, ones, zeros > 0, zeros, np.ones(1), len(errors))
    return replace(plain, **changes)


@pytest.mark.parametrize("seed", range(20))
def test_the_simplex_solver_agrees_with_non_negative_least_squares(seed):
    rng = np.random.default_rng(seed)
    errors = rng.standard_normal((9, 6)) + 2 * rng.standard_normal((9, 1)) * rng.random(6)
    expected = nnls(np.r_[errors, np.full((1, 6), 1e4)], np.r_[np.zeros(9), 1e4])[0]
    assert_allclose(least_on_simplex((errors.T @ errors)[None])[0], expected, atol=1e-5)


@pytest.mark.parametrize("phase", [1, 1j])
def test_independent_fills_weigh_inversely_to_their_squared_errors(phase):
    found = stack(predictions(errors := phase * independent(2, 1)))
    assert_allclose(found.shares, [[[0.2, 0.8]]] * 2, atol=1e-3)
    assert_allclose(found.errors, errors @ [0.2, 0.8], atol=0.1)
    assert_allclose(found.squares, np.abs(found.errors) ** 2)
    assert (found.gain, found.new_share) == pytest.approx((0.8, 0.8), abs=2e-3)


@pytest.mark.parametrize(("cells", "ridge"), [(1, 0.1), (25, 0.08), (100, 0.04)])
@pytest.mark.parametrize("is_stack", [False, True])
def test_the_ridge_falls_with_the_independent_gaps(cells, ridge, is_stack):
    errors = independent(2, 1, count=100)
    found = stack(predictions(errors, cells=cells, is_first_a_stack=is_stack))
    inverses = 1 / np.array([4 + ridge / (4 if is_stack else 1), 1 + ridge])
    assert_allclose(found.shares[0, 0], inverses / inverses.sum(), rtol=1e-5)


def test_the_error_is_not_flattered_by_the_entries_that_fitted_the_weights():
    errors = np.random.default_rng(0).standard_normal((40, 25))
    found = stack(predictions(errors))
    assert np.mean(found.errors**2) > 1.5 * np.mean((errors @ found.shares[0, 0]) ** 2)


def test_blind_gaps_have_weights_of_their_own():
    errors = np.r_[independent(1, 3), independent(3, 1)]
    found = stack(predictions(errors, is_blind=np.arange(2 * COUNT) >= COUNT))
    assert_allclose(found.shares[:, 0], [[0.9, 0.1], [0.1, 0.9]], atol=1e-3)
    assert found.new_share == pytest.approx(0.9, abs=1e-3)


def test_entries_count_by_the_root_of_their_weights():
    errors, weights = np.r_[independent(1, 3), independent(3, 1)], np.repeat([9.0, 1], COUNT)
    assert_allclose(stack(predictions(errors, weights=weights)).shares[0, 0], [0.7, 0.3], atol=1e-3)


def test_a_column_follows_the_others_as_far_as_it_lacks_entries_whatever_its_units():
    errors = np.r_[independent(1, 2), 50 * independent(2, 1, count=40)]
    columns, spreads = np.repeat([0, 1, 2], [COUNT, 40, 0]), np.array([1.0, 50, 1])
    shares = stack(predictions(errors, columns=columns, spreads=spreads)).shares[0]
    assert_allclose(shares[:, 0], [0.8, 0.49, 0.79], atol=0.01)


def test_an_entry_that_every_fill_misses_by_far_does_not_decide():
    errors = np.r_[independent(2, 1), [[1e3, 1.2e3]]]
    assert_allclose(stack(predictions(errors)).shares[0, 0], [0.2, 0.8], atol=0.03)


@pytest.mark.parametrize("counts", [1, 0.01, 0.001])
def test_the_default_is_left_by_the_evidence_for_doing_so(counts):
    given = predictions(errors := independent(2, 1), counts=np.full(COUNT, counts))
    free, held = stack(given), stack(replace(given, default=1))
    gains = errors[:, 1] ** 2 - free.errors**2
    squared_t = np.cbrt(counts) * gains.sum() ** 2 / (gains @ gains)
    evidence = squared_t * (1 + 40 / (counts * COUNT + 40))
    assert held.shares[0, 0, 0] == pytest.approx(free.shares[0, 0, 0] * evidence / (1 + evidence))
    assert (stack(replace(given, default=1, is_short=True)).new_share > held.new_share) == (
        counts < 1
    )
    assert_allclose(held.errors, errors @ held.shares[0, 0], atol=0.1)


@pytest.mark.parametrize(("drift", "share"), [(1.5, 0.5), (2, 1 / 8), (3, 1 / 18)])
def test_a_fill_that_strays_from_the_local_one_in_the_real_gaps_is_charged_for_it(drift, share):
    """They differ by a mean square of 2 at held-out entries, so 2 · drift² − 2 goes unseen."""
    errors = independent(1, 1)
    given = predictions(errors, in_gaps=drift * errors, is_local=np.array([False, True]))
    found = stack(given)
    assert found.shares[0, 0, 0] == pytest.approx(share, abs=2e-3)
    assert np.mean(found.errors**2) == pytest.approx(1 - share, abs=5e-3)
    assert found.gain == pytest.approx(1 - share / (1 - share) * (1 - share), abs=5e-3)
    assert stack(replace(given, is_local=np.zeros(2, bool))).gain == pytest.approx(0.5, abs=2e-3)


def test_the_best_gain_is_in_a_notable_kind_of_gap_or_in_the_average_column():
    def gain(old, new, **changes):
        before, after = (Stack(None, None, np.repeat(each, [5, 95]), 0) for each in (old, new))
        return best_gain(before, after, predictions(np.zeros((100, 1)), **changes))

    first = np.arange(100) < 5
    assert gain([1, 1], [0.2, 1]) == pytest.approx(0.04)
    assert gain([1, 1], [0.2, 1], is_blind=first) == pytest.approx(0.8)
    assert gain([1, 1], [0.2, 1], is_blind=first, weights=1 - 0.9 * first) == pytest.approx(0)
    assert gain([1, 1], [0.2, 1], columns=1 * first) == pytest.approx(4 / (5 + 50 / 20) / 2)


def test_the_estimate_is_in_the_users_units():
    values, errors, weights = np.array([[1.0, -1, 2, 0], [0.1, 0.2, 0.3, 0.4], [1, 2, 1, 4]])
    held = type("Held", (), {"index": (), "values": values, "in_empty_slices": weights > 3})
    scaling, truth = Scaling(Units(), 10.0, 3.0), 10 + 3 * values

    def rms(each, chosen=slice(None)):
        return np.average(each[chosen] ** 2, weights=weights[chosen]) ** 0.5

    found, rmse = estimate(held, weights, errors, scaling, 11.0, None), rms(3 * errors)
    expected = (
        rmse / rms(truth),
        rmse,
        1 - (rmse / rms(truth - 11)) ** 2,
        rms(3 * errors, slice(3)),
    )
    assert tuple(vars(found).values()) == pytest.approx(expected)
    by_fills = estimate(held, weights, errors, scaling, 11.0, np.array([3.0, -3, 3]))
    assert by_fills.relative == pytest.approx(rmse / np.hypot(3, rmse))
    for is_blind in (weights > 9, weights > 0):
        held.in_empty_slices = is_blind
        assert estimate(held, weights, errors, scaling, 11.0, None).outside_slices is None


def test_the_mean_to_beat_is_of_the_values_and_not_of_their_logarithms():
    truth, index, weights = np.array([1.0, 3, 50]), (np.array([0, 1, 1]),), np.array([1, 5, 0])
    logs, slices = Units(True), Units(False, 0, np.array([10.0, 20]), np.array([1.0, 2]))
    assert_allclose(means_of(truth, index, weights, Scaling(logs, 0, 1), 0.5), 2)
    assert_allclose(means_of(truth, index, weights, Scaling(slices, 0, 1), 0.5), [10.5, 21, 21])


def test_a_half_applied_stage_has_the_mean_of_the_squares():
    first, second = Estimate(0.4, 4.0, 0.2, 1.0), Estimate(0.2, 2.0, 0.8, 9.0)
    found = first.toward(second, 0.25)
    assert tuple(vars(found).values()) == pytest.approx((0.13**0.5, 13**0.5, 0.35, 1.0))
    assert first.toward(second, 1) == second
    assert Estimate(0.4).toward(second, 0.5) == Estimate(0.4)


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


def test_a_far_worse_default_keeps_little_however_few_the_gaps():
    errors = independent(1, 30)
    given = predictions(errors, counts=np.full(COUNT, 1e-4), default=1, is_short=True)
    assert stack(given).shares[0, 0, 1] == pytest.approx(1 / 901 + 2 / 900, rel=0.02)
