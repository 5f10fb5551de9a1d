"""The spline in tension, against its equations solved directly."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import noisy, relerr, sample, smooth_field, weights_of
from tmac_cli import complete
from tmac_cli.solver.base.blocks import BLOCKS
from tmac_cli.solver.estimators.spline import Spline


def laplacian(length):
    steps = np.diff(np.eye(length), axis=0)
    return steps.T @ steps


@given(
    shape=st.tuples(st.integers(3, 17), st.integers(3, 12)),
    tension=st.sampled_from([0.03, 3]),
    weight=st.sampled_from([0.1, 1]),
    factor=st.sampled_from([1, 1 + 2j]),
)
def test_it_minimises_bending_plus_stretching(shape, tension, weight, factor):
    values, known = factor * noisy(np.zeros(shape), 1), sample(shape, 0.2)
    known[0, 0] = True
    delta = np.kron(laplacian(shape[0]), np.eye(shape[1]))
    delta += weight * np.kron(np.eye(shape[0]), laplacian(shape[1]))
    energy, fixed, expected = delta @ delta + tension * delta, known.ravel(), values.flatten()
    pull = energy[~fixed][:, fixed] @ expected[fixed]
    expected[~fixed] = np.linalg.solve(energy[~fixed][:, ~fixed], -pull)
    filled = Spline({0: 1, 1: weight}, tension, {}).fill(values, known, 1e-9)
    assert_allclose(filled.ravel(), expected, atol=1e-6)


def test_on_uneven_steps_a_line_stays_a_line():
    places = np.cumsum(np.resize([1.0, 1, 6], 30))
    line, known = np.outer(places, [1, 2]), np.ones((30, 2), bool)
    known[8:20] = False
    assert_allclose(
        Spline({0: 1}, 0.3, {0: places}).fill(line * known, known, 1e-9), line, atol=1e-5
    )


def test_on_uneven_steps_each_entrys_bend_is_spread_over_its_width():
    places, known = np.cumsum(np.resize([1.0, 0.5, 4], 14)), sample(14, 0.5)
    values, steps = noisy(np.zeros(14), 1), np.diff(np.eye(14), axis=0)
    delta = steps.T @ (steps / np.diff(places)[:, None])
    energy = delta @ (delta / np.gradient(places)[:, None]) + 0.3 * delta
    filled = Spline({0: 1}, 0.3, {0: places}).fill(values, known, 1e-10)
    assert_allclose((energy @ filled)[~known], 0, atol=1e-7)


def test_a_fibre_with_nothing_known_keeps_its_first_guess():
    values, known = noisy(np.ones((900, 3)), 1).astype(np.float32), sample((900, 3), 0.5)
    known[:, 1] = False
    assert_array_equal(Spline({0: 1}, 0.3, {}).fill(values, known, 1e-4)[:, 1], values[:, 1])


@pytest.mark.parametrize(
    ("mixing", "most"), [(np.eye(4), 1.1), (np.tril(np.ones((4, 4)))[2:], 0.8)]
)
def test_slow_series_hold_their_own_against_interpolation(mixing, most):
    times = np.arange(3000)
    truth = noisy(np.sin(times[:, None] / [130, 210, 300, 170][: len(mixing)]) @ mixing, 0.02)
    seen = sample((60, 4), 0.55).repeat(50, axis=0)
    lines = [np.interp(times, times[own], x[own]) for x, own in zip(truth.T, seen.T, strict=True)]
    result = complete(truth, seen)
    assert relerr(result.tensor, truth, ~seen) < most * relerr(np.transpose(lines), truth, ~seen)


def test_blocks_leave_no_seam_in_a_wide_gap(setting):
    truth = noisy(smooth_field((100, 110), 5) + smooth_field((100, 110), 1.5, seed=2) / 3, 0.01)
    seen = smooth_field(truth.shape, 5, seed=3) < 0.6
    whole = complete(truth, seen, patches="off")
    setting(BLOCKS, entries=3000)
    cut = complete(truth, seen, patches="off")
    assert min(weights_of(each)["smooth fill"] for each in (whole, cut)) > 0.3
    for axis in (0, 1):
        steps = [np.abs(np.diff(each.tensor, 2, axis)).max() for each in (cut, whole)]
        assert steps[0] == pytest.approx(steps[1], rel=0.3)
    assert relerr(cut.tensor, truth, ~seen) < 1.2 * relerr(whole.tensor, truth, ~seen)
