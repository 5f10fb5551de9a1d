"""Trials, folds and the verdict, with estimators whose errors are known beforehand."""

import math
from contextlib import contextmanager
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import loaded_run, noisy, sample
from tmac_cli.solver.base.blocks import BLOCKS, whole_box
from tmac_cli.solver.ensemble import folds, trials
from tmac_cli.solver.ensemble.applying import Blend, Member
from tmac_cli.solver.ensemble.stack import STACK
from tmac_cli.solver.ensemble.subspaces import Subspace, Subspaces
from tmac_cli.solver.ensemble.trials import Trial, Trials
from tmac_cli.solver.ensemble.verdict import Verdict
from tmac_cli.solver.estimators.estimator import Estimator
from tmac_cli.solver.monitor import Monitor

SHAPE = (100, 120)


@dataclass(frozen=True)
class Fixed(Estimator):
    """It gives the same fill whatever it is shown."""

    name = "fixed"
    fill: np.ndarray = None

    @classmethod
    def applies(cls, data):
        return True

    @classmethod
    def choose(cls, data, judge):
        return cls(10, np.zeros(data.shape))

    def margins(self, shape):
        return {}

    def predict(self, piece):
        return self.fill[piece.box][None]


@dataclass(frozen=True)
class Other(Fixed):
    name = "other"

    def for_new_data(self, data):
        return None


@contextmanager
def bench():
    """Trials in which the global fit errs by noise of size 1; and the values that it missed."""
    values = noisy(np.zeros(SHAPE), 1)
    with loaded_run(np.where(sample(SHAPE, 0.8), values, np.nan), holdout=0.4) as run:
        run.hold_out()
        run.standing.errors = noise(1, 1)[run.weighed.index]
        yield Trials([run], run.column_spreads), run.first_scaling.standard(values)


def noise(size, seed):
    return size * np.random.default_rng(seed).standard_normal(SHAPE)


def tried(made, estimator):
    made.made.append(Trial(estimator, made.errors_of(estimator, [whole_box(SHAPE)])))
    return made.made[-1]


@pytest.mark.parametrize("size", [0.5, 1, 3])
def test_an_independent_fill_gains_its_share_of_the_precision(size):
    with bench() as (made, truth):
        assert made.error == pytest.approx(1, abs=0.05)
        found = made.gain(Fixed(1, truth + noise(size, 2)))
    assert found == pytest.approx(1 / (1 + size**2), abs=0.025)


@pytest.mark.parametrize(("factor", "gain"), [(2, 0), (0.5, 0.75), (-3, 1)])
def test_a_gain_comes_from_a_blend_and_never_from_going_beyond_a_fill(factor, gain):
    with bench() as (made, truth):
        assert made.gain(Fixed(1, truth + noise(factor, 1))) == pytest.approx(gain, abs=1e-4)


def test_only_the_entries_within_the_boxes_are_predicted():
    with bench() as (made, truth):
        errors = made.errors_of(Fixed(1, truth + 2), [(slice(10, 30), slice(0, 120))])[:, 0]
    rows = made.held.index[0]
    assert_allclose(errors, np.where((rows >= 10) & (rows < 30), 2, np.nan), atol=1e-5)


def test_a_large_tensor_is_sampled_in_several_blocks(setting):
    setting(BLOCKS, trial_entries=2500)
    with bench() as (made, _):
        covered = np.zeros(SHAPE, int)
        for box in made._sample:
            covered[box] += 1
    assert len(made._sample) >= 4 and covered.max() == 1
    assert covered.sum() == pytest.approx(2500, rel=0.25)


@pytest.mark.parametrize(("size", "is_rival"), [(1.2, True), (1.7, False)])
def test_a_rival_takes_a_third_of_the_weight(size, is_rival):
    with bench() as (made, truth):
        estimator = tried(made, Fixed(1, truth + noise(size, 2))).estimator
        assert made.rival(Fixed) is (estimator if is_rival else None)
        assert made.rival(Other) is None


@pytest.mark.parametrize(
    ("limits", "names"),
    [
        ({}, ["fixed", "other"]),
        ({"least_entries": 1000}, ["fixed", "other"]),
        ({"least_entries": 1000, "trial_entries": 11_000}, ["fixed"]),
    ],
    ids=["small", "middling", "large"],
)
def test_a_gain_of_three_percent_is_worth_its_time_on_all_but_large_data(setting, limits, names):
    setting(BLOCKS, **limits)
    with bench() as (made, truth):
        tried(made, Fixed(1, truth + noise(1, 2)))
        tried(made, Other(1, truth + noise(4, 3)))
        assert [each.estimator.name for each in made.useful()] == names


def test_under_a_time_limit_rounds_are_cut_to_what_is_left_once_debts_are_paid(monkeypatch):
    monkeypatch.setattr(trials, "time", SimpleNamespace(perf_counter=lambda: 100.0))
    with bench() as (made, _):
        run, size = made.folds[0], math.prod(SHAPE)
        made._pace, made._owed, run.deadline = 0.5 / size, 4.0, 114.0
        assert made._has_time(run)
        assert made._in_time(Fixed(7), run).rounds == 7 and not run.standing.was_hurried
        assert made._in_time(Fixed(20), run).rounds == 8 and run.standing.was_hurried
        run.deadline = 107.0
        assert not made._has_time(run)


def test_a_trial_that_will_be_applied_owes_the_time_that_it_took(monkeypatch):
    ticks = iter(range(0, 1000, 3))
    monkeypatch.setattr(trials, "time", SimpleNamespace(perf_counter=lambda: next(ticks)))
    with bench() as (made, _):
        monitor = Monitor(made.folds[0])
        monkeypatch.setattr(monitor, "end", lambda error: None)
        made.make(Fixed, monitor)
    assert made._owed == pytest.approx(3)


def test_the_verdict_shares_the_weight_by_precision(setting):
    setting(STACK, wild_miss=1e9)
    with bench() as (made, truth):
        tried(made, Fixed(1, truth + noise(0.5, 2)))
        tried(made, Other(1, truth + noise(1, 3)))
        verdict, half = Verdict.of(made), {"fixed": 1.0, "other": 0.5}
        (saved,) = verdict.for_new_data(made.data[0])
    assert verdict.weight_left == pytest.approx(1 / 6, abs=0.02)
    assert verdict.shares(half) == pytest.approx({"fixed": 4 / 6, "other": 1 / 12}, abs=0.02)
    assert verdict.leader_when_blind == "fixed" and verdict.best_plain is None
    assert_allclose(saved.weights, 0.8, atol=0.02)
    assert verdict.errors(half) is verdict.start
    assert verdict.errors({"fixed": 1, "other": 1}).var() == pytest.approx(1 / 6, rel=0.07)


@pytest.mark.parametrize(("size", "name"), [(0.1, "fixed"), (0.4, None)])
def test_the_first_trial_is_named_if_the_stack_gains_under_a_twentieth_on_it(size, name):
    with bench() as (made, truth):
        tried(made, Fixed(1, truth + noise(size, 2)))
        assert Verdict.of(made).best_plain == name


@pytest.mark.parametrize(
    ("shape", "rows", "cells", "holdout", "count"),
    [
        ((10, 20), None, 20, None, 10),
        ((10, 20), None, 150, None, 3),
        ((10, 20), None, 20, 0.1, 1),
        ((50, 100), None, 20, None, 5),
        ((1000, 5), 0, 20, None, 2),
        ((100, 300), None, 20, None, 1),
        ((100, 300), None, 5, None, 4),
        ((300, 500), None, 5, None, 2),
    ],
)
def test_the_count_of_folds(shape, rows, cells, holdout, count):
    size = SimpleNamespace(size=math.prod(shape), observed=math.prod(shape))
    run = SimpleNamespace(
        problem=SimpleNamespace(schema=SimpleNamespace(rows=rows), data=size, shape=shape),
        held_out=SimpleNamespace(cells=cells),
        options=SimpleNamespace(holdout=holdout),
        survey=size,
        deadline=math.inf,
    )
    assert folds.count_folds(run) == count


def test_a_blend_takes_each_columns_weights_and_the_blind_ones_in_empty_slices_and_on_land():
    rng, box = np.random.default_rng(0), (slice(2, 7), slice(1, 4))
    weights, candidates, start = rng.random((2, 4, 2)), rng.random((2, 5, 3)), rng.random((5, 3))
    weights[0, :, 1] = 0
    is_land, expected = sample((5, 3), 0.3), np.zeros((5, 3))
    for row, column in np.ndindex(5, 3):
        own = weights[int(row + 2 == 3 or is_land[row, column]), column + 1]
        expected[row, column] = own @ (candidates[:, row, column] - start[row, column])
    blend = Blend(Member(Fixed(1), weights), None, (9, 4), 0, [np.array([3]), np.array([0])])
    assert_allclose(blend.change(candidates, start, box, is_land), expected)


def soft_filter(matrix, ridge):
    values, vectors = np.linalg.eigh(matrix @ matrix.T / max(matrix.shape))
    return (vectors * (1 + values.clip(0) / ridge) ** -1.2) @ vectors.T


@pytest.mark.parametrize("shape", [(5, 30), (30, 5)])
def test_a_subspace_is_the_soft_filter_of_its_matrix(shape):
    matrix = noisy(np.zeros(shape), 1)
    found = Subspace.of(matrix, 0.4).unexplained(np.eye(shape[0]), 0)
    assert_allclose(found, soft_filter(matrix, 0.4), atol=1e-9)


def test_a_new_slice_minimises_the_sum_of_the_old_filters():
    old, new = noisy(np.zeros((4, 40, 3)), 1), noisy(np.zeros((4, 2, 3)), 1, 2)
    seen, ridge = sample(new.shape, 0.6), 0.3 * 0.5
    energy = soft_filter(old.transpose(0, 2, 1).reshape(12, 40), ridge)
    energy += np.kron(soft_filter(old.reshape(4, -1), ridge), np.eye(3))
    energy += np.kron(np.eye(4), soft_filter(old.reshape(-1, 3).T, ridge))
    start = replace(Subspaces.of(old, 1, False, 0.5), accuracy=1e-9)
    found = start.fill(np.where(seen, new, np.nan), None, 0)
    assert_array_equal(found[seen], new[seen])
    for number in range(2):
        pull = energy @ found[:, number].ravel()
        assert_allclose(pull[~seen[:, number].ravel()], 0, atol=1e-7)
