"""The estimator for rows that belong together, against loops and least squares."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.helpers import sample
from tmac_cli.core.lines import Neighbours
from tmac_cli.core.schema import Groups
from tmac_cli.solver.base.blocks import whole_box
from tmac_cli.solver.estimators.estimator import Piece
from tmac_cli.solver.estimators.rows import groups

RNG = np.random.default_rng
UNITS, TIMES = np.repeat(np.arange(12), 15), np.tile(np.arange(15.0), 12)
PANEL = Groups([UNITS], TIMES)


def test_a_ridge_shrinks_as_further_rows_with_no_effect_would():
    inputs, targets = RNG(0).normal(size=(9, 4)) * [1, 5, 0.1, 2], RNG(1).normal(size=9)
    more = np.diag(np.sqrt(3 * 2 * np.mean(inputs**2, axis=0)))
    expected = np.linalg.lstsq(np.r_[inputs, more], np.r_[targets, np.zeros(4)])[0]
    assert_allclose(groups._ridge_fit(inputs, targets, 3), expected, rtol=1e-8)


def test_group_effects_are_the_textbooks_for_a_balanced_design():
    table = RNG(0).normal(size=(6, 4)) + 2 * RNG(1).normal(size=(6, 1))
    means, within = table.mean(axis=1), table.var(axis=1, ddof=1).mean()
    between = np.mean(means**2) - within / 4
    found = groups._shrunk_means(table.ravel(), np.repeat(np.arange(6), 4), 7)
    assert_allclose(found, [*means * between / (between + within / 4), 0])
    assert not groups._shrunk_means(means, np.arange(6), 6).any()
    assert not groups._shrunk_means(np.array([5.0, -4, 4, -5]), np.array([0, 0, 1, 1]), 2).any()


def test_a_group_with_no_observation_keeps_its_fill():
    values, known = np.array([1.0, 4, 9, 7, 8, 5, 2]), np.array([1, 1, 0, 0, 0, 1, 0]) > 0
    found = groups._group_means(values, known, np.array([0, 0, 0, 1, 1, 2, 2]))
    assert_allclose(found, [2.5, 2.5, 2.5, 7, 8, 5, 5])


def test_a_rows_own_trend_is_of_the_other_rows_of_its_unit():
    values, known = RNG(0).normal(size=180), sample(180, 0.7)
    known[:45] = np.isin(np.arange(45), [3, 16, 20])
    levels, trends = groups._own_trend(values, known, UNITS, 1990 + TIMES, np.full(180, 7.0))
    for row in range(180):
        others = known & (UNITS[row] == UNITS) & (np.arange(180) != row)
        level = values[others].mean() if others.any() else 7
        line = np.polyfit(TIMES[others], values[others], 1) if others.sum() > 2 else [level]
        assert_allclose([levels[row], trends[row]], [level, np.polyval(line, TIMES[row])])


def test_the_common_course_is_the_mean_step_of_the_other_units():
    table, order = RNG(0).normal(size=(12, 15)), RNG(1).permutation(180)
    known = sample(table.shape, 0.8)
    steps = np.diff(np.where(known, table, np.nan))
    rows = (each.ravel()[order] for each in (table, known, UNITS, TIMES))
    course = groups._common_course(*rows)[np.argsort(order)].reshape(table.shape)
    for unit in range(12):
        assert_allclose(np.diff(course[unit]), np.nanmean(np.delete(steps, unit, 0), axis=0))


def test_a_lone_row_is_judged_by_the_mean_and_the_others_by_their_neighbours():
    values, known = np.c_[[0.0, 3, 2, 11]], np.ones((4, 1), bool)
    near = Neighbours.within(Groups([np.array([0, 0, 0, 1])], np.arange(4.0)), 0, known)
    assert_allclose(groups._line_errors(near, values, known), [9 + 4 + 1 + 49])


def candidates(truth, own=PANEL, zero=-1e3, is_panel=True):
    """Each candidate's RMSE in the gaps of the first column."""
    known = np.ones(truth.shape, bool)
    known[:, 0] = sample(180, 0.85)
    start = np.where(known, truth, truth.mean(axis=0))
    estimator = groups.WithinGroups(1, np.full(truth.shape[1], zero), True, is_panel)
    fills = estimator.predict(Piece(start, known, whole_box(truth.shape), None, own))
    return np.sqrt(np.mean((fills - truth)[:, ~known] ** 2, axis=1))


def test_the_mixed_model_finds_slopes_and_two_crossed_groupings():
    other, years = RNG(0).normal(5, 1, 180), TIMES.astype(int)
    target = 9 + 2 * other + 20 * RNG(1).normal(size=12)[UNITS] + RNG(2).normal(size=15)[years]
    errors = candidates(np.c_[target, other], Groups([years, UNITS], TIMES), is_panel=False)
    assert errors[0] < 0.1
    assert errors[1] < 4  # the stronger grouping was chosen


@pytest.mark.parametrize("cause", ["another column", "the other units"])
def test_a_line_is_corrected_by_departures_from_lines(cause):
    drift = RNG(0).normal(size=12)[UNITS] * 0.02 * TIMES + 5 * UNITS
    shocks = RNG(1).normal(size=180 if cause == "another column" else 15)
    other = np.resize(shocks, 180) if cause == "another column" else RNG(2).normal(size=180)
    errors = candidates(np.c_[drift + np.resize(shocks, 180), other])
    assert errors[3] < 0.15 * errors[2]


def test_logarithms_put_each_unit_on_its_own_scale():
    other = np.exp(0.3 * RNG(0).normal(size=180))
    errors = candidates(np.c_[1.5**UNITS * other, other] - 4, zero=-4)
    assert errors[4] < 0.25 * errors[3]
