"""How much evidence a rule, a designed column or a choice of scale needs."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tmac_cli.inference import identities, markers, rules
from tmac_cli.pipeline import scales
from tmac_cli.transforms import censoring

RNG = np.random.default_rng


def rules_of(*columns, is_series=False):
    values = np.column_stack(columns).astype(float)
    units = np.zeros(len(values), int) if is_series else None
    return rules.rules_of(values, values, np.ones(len(columns), bool), units, not is_series)


@pytest.mark.parametrize(
    ("rises", "falls", "direction"),
    [(10, [], 1), (9, [], 0), (18, [9], 1), (17, [9], 0), (11, [0.5], 1), (11, [0.6], 0)],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_direction_needs_ten_steps_and_eight_more_for_a_real_fall(rises, falls, direction, sign):
    steps = np.r_[0, np.ones(5), np.negative(falls), np.ones(rises - 5)]
    found = rules_of(sign * steps.cumsum(), is_series=True)
    assert found.directions.tolist() == [sign * direction]
    assert found.reaches[0] == len(steps) / (2 if falls else 1)


@pytest.mark.parametrize(
    ("levels", "lengths", "dwell"),
    [([1, 5, 2, 7], 10, 13), ([1, 5, 2, 7, 3, 8], 6, 0), ([0, 4, 0, 3, 0], [60, 2, 60, 2, 60], 0)],
    ids=["set point", "too short", "rain"],
)
def test_a_column_moves_in_steps_if_it_dwells_on_several_levels(levels, lengths, dwell):
    assert rules_of(np.repeat(levels, lengths), is_series=True).dwells.tolist() == [dwell]


def test_a_chain_of_orders_is_given_from_the_bottom_without_those_that_follow():
    low, (first, second) = 9 * RNG(0).normal(size=300), RNG(1).exponential(5, (2, 300))
    found = rules_of(low + first + second, low, 999 + RNG(2).random(300), low + first)
    assert found.orders == [(1, 3), (3, 0)]
    assert found.is_amount.tolist() == [False, False, True, False]


@pytest.mark.parametrize(("broken", "is_found"), [(2, True), (3, False)])
def test_one_row_in_two_hundred_may_break_an_order(broken, is_found):
    low, rise = RNG(0).normal(size=500), RNG(1).exponential(size=500)
    rise[:broken] = -0.1
    assert bool(rules_of(low, low + rise).orders) == is_found


@pytest.mark.parametrize("digits", [None, 2])
@pytest.mark.parametrize(
    ("formula", "coefficients", "constant", "is_logarithmic"),
    [
        (lambda a, b: 100 - a - b, [1, 1, 1], 100, False),
        (lambda a, b: a / 3 + 2 * b, [-1 / 3, -2, 1], 0, False),
        (lambda a, b: 1.8 * a + 32, [-1.8, 0, 1], 32, False),
        (lambda a, b: 50 * a / b, [-1, 1, 1], np.log(50), True),
    ],
)
def test_an_identity_has_its_simplest_numbers(
    formula, coefficients, constant, is_logarithmic, digits
):
    a, b = RNG(0).uniform(5, 40, (2, 80))
    columns = np.array([a, b, formula(a, b)])
    (found,) = rules_of(*(columns.round(digits) if digits else columns)).identities
    scale = found.coefficients[2]
    assert_allclose(
        np.r_[found.coefficients, found.constant] / scale, [*coefficients, constant], atol=2e-3
    )
    assert (found.is_logarithmic, found.is_exact) == (is_logarithmic, not digits)


@pytest.mark.parametrize(
    ("count", "broken", "is_found"),
    [(100, 3, True), (100, 6, False), (19, 0, True), (17, 0, False)],
)
def test_an_identity_needs_rows_to_spare_and_few_that_break_it(count, broken, is_found):
    a, b = RNG(0).normal(size=(2, count))
    assert bool(rules_of(a, b, a + b + (np.arange(count) < broken)).identities) == is_found


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("combine", [np.add, np.multiply])
def test_a_loose_fit_is_no_identity_beside_a_true_one(combine, seed):
    rng = np.random.default_rng(seed)
    a, b, cause = rng.uniform(5, 9, (3, 60))
    loose = 50 * cause + rng.normal(0, 2, 60) if combine is np.add else cause**6
    loose *= np.exp(rng.normal(0, 0.04 * (combine is np.multiply), 60))
    values = np.c_[a, b, combine(a, b), cause, loose].astype(np.float32).astype(float)
    (found,) = identities.identities_in(values, values, np.zeros(5), 15)
    assert np.abs(found.coefficients).tolist() == [1, 1, 1, 0, 0]


def test_a_square_over_a_narrow_range_is_not_taken_for_a_line():
    age = np.random.default_rng(0).integers(24, 34, 100).astype(float)
    values = np.c_[age, age**2]
    (found,) = identities.identities_in(values, values, np.ones(2), 15)
    assert found.is_logarithmic
    assert found.coefficients.tolist() == [-2, 1]


def test_forward_selection_passes_over_a_column_that_repeats_the_first():
    a, b, c = RNG(0).normal(size=(3, 200))
    values = np.c_[c, 99 * (a + 0.3 * c), b + 7, a, 3 * a + b]
    assert [*identities._in_order_of_use(values)][:2] == [3, 2]


@pytest.mark.parametrize(
    ("levels", "counts", "is_designed"),
    [
        ([0, 1, 10], 4, True),
        ([0, 1, 10], [3, 6, 3], True),
        ([0, 1, 10], [3, 7, 3], False),
        ([0, 1, 10], 3, False),
        ([1, 10], 9, False),
        ([0, 1, 11], 4, False),
        ([-1, 1, 10], 4, False),
        (range(30), 4, True),
        (range(31), 4, False),
    ],
)
def test_a_designed_column_has_a_few_balanced_levels(levels, counts, is_designed):
    assert markers.is_designed(np.repeat(levels, counts) * 1.0) == is_designed


@pytest.mark.parametrize(
    ("spread", "centre", "are_alike"),
    [(20, 0, True), (99, 0, False), (1, 25, True), (1, 35, False)],
)
def test_columns_may_share_a_scale_if_spreads_and_centres_are_near(spread, centre, are_alike):
    filled = SimpleNamespace(is_filled=True, width=1)
    encoding = SimpleNamespace(quantities=[filled] * 4, is_number=np.ones(4, bool))
    values = RNG(0).normal([0, 0, centre, centre], [1, 1, spread, spread], (999, 4))
    assert scales._are_alike(values, encoding) == are_alike


def test_the_ratio_of_errors_is_of_their_mean_powers_by_column():
    def held(columns, misses):
        return SimpleNamespace(along=lambda _: np.array(columns), fills=np.add(misses, 3), truth=3)

    table = SimpleNamespace(columns=SimpleNamespace(axis=1), values=np.zeros((9, 3)))
    ratios, counts = scales._error_ratios(
        held([0, 0, 2], [1, -3, 2]), held([0, 2], [2, 4]), table, 2
    )
    assert_allclose([ratios, counts], [[5 / 4, 1, 1 / 4], [2, 0, 1]])


@pytest.mark.parametrize("is_skewed", [False, True])
def test_a_censored_column_is_scaled_by_its_probability_plot(is_skewed):
    normal = RNG(0).normal(6, 1.2, 4000)
    values, limit = (np.exp(each) if is_skewed else each for each in (normal, 5.7))
    scale = censoring._Scale.of(np.maximum(values, limit), values > limit)
    assert scale.kind.is_logarithmic == is_skewed
    assert_allclose([scale.centre, scale.spread], [6, 1.2], atol=0.06)
    assert_allclose(scale.outward(scale.inward(values)), values)


def test_a_censored_column_with_few_values_is_scaled_by_its_moments():
    values = np.exp([0.0, 0, 0, 4])
    scale = censoring._Scale.of(values, values > 1)
    assert_allclose([scale.centre, scale.spread], [1, 3**0.5])
    assert_allclose(scale.inward(np.array([-1, np.nan])), [-np.inf, np.nan])


@pytest.mark.parametrize("seed", range(5))
def test_no_column_is_taken_twice_once_the_target_is_explained(seed):
    columns = RNG(seed).normal(size=(20, 5))
    order = list(identities._in_order_of_use(np.c_[columns, columns[:, 3]]))
    assert order[0] == 3
    assert sorted(order) == [0, 1, 2, 3, 4]
