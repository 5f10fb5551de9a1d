import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.helpers import low_rank, noisy, relerr, sample, smooth_field
from tmac_cli import complete
from tmac_cli.solver import procedure
from tmac_cli.solver.auto.soft.smoothing import add_penalty, add_penalty_matrix, penalty_at


@given(st.integers(2, 12))
def test_every_form_of_the_penalty_is_the_squared_second_difference(size):
    second = np.diff(np.eye(size), 2, axis=0)
    expected = second.T @ second / 16
    view = np.random.default_rng(0).standard_normal((2, size, 3))
    matrix, out = np.zeros((size, size)), np.zeros(view.shape)
    add_penalty_matrix(matrix, 3)
    add_penalty(view, 3, out)
    everywhere = np.unravel_index(np.arange(view.size), view.shape)
    assert_allclose(matrix, 3 * expected)
    assert_allclose(out, 3 * expected @ view, atol=1e-12)
    assert_allclose(penalty_at(view, everywhere), (expected @ view).ravel(), atol=1e-12)


def test_smoothness_is_used_where_it_helps(monkeypatch):
    monkeypatch.setattr(procedure, "ESTIMATORS", [])
    data, mask = smooth_field((70, 70)), sample((70, 70), 0.15)
    chosen, off = (complete(data, mask, smooth=smooth) for smooth in ("auto", 0))
    assert all(chosen.history[-1].smooth)
    assert not any(off.history[-1].smooth)
    assert relerr(chosen.tensor, data) < 0.5 * relerr(off.tensor, data)


def test_an_unordered_mode_is_not_smoothed():
    data = smooth_field((30, 30, 30))[np.random.default_rng(0).permutation(30)]
    rows = complete(data, sample(data.shape, 0.2)).history
    assert rows[0].smooth[1] > 0
    assert all(row.smooth[0] == 0 for row in rows)


def test_given_weights_are_kept(truth, mask):
    rows = complete(noisy(truth, 0.1), mask, smooth=[0, 0.3, 2]).history
    assert all(row.smooth == [0, 0.3, 2] for row in rows)


@pytest.mark.parametrize("axis", [0, pytest.param(1, marks=pytest.mark.slow), 2])
def test_a_missing_frame_is_interpolated(axis):
    data, mask = smooth_field((24, 25, 26)), sample((24, 25, 26), 0.7)
    frame = (slice(None),) * axis + (11,)
    mask[frame] = False
    result = complete(data, mask)
    assert relerr(result.tensor, data, frame) < 0.1
    assert any(f"Axis {axis} has no observation at index 11" in w for w in result.warnings)
    assert any("estimated from the others" in warning for warning in result.warnings)


def test_an_empty_slice_of_an_unordered_mode_does_as_well_as_the_mean_of_the_others():
    data, mask = low_rank((20, 20, 20), 3), sample((20, 20, 20), 0.6)
    mask[:, 4] = False
    result = complete(data, mask).tensor
    mean = np.delete(data, 4, axis=1).mean(axis=1)
    assert relerr(result[:, 4], data[:, 4]) < 1.05 * relerr(mean, data[:, 4])


def test_the_estimate_covers_missing_frames_when_they_are_the_only_gaps():
    data = noisy(smooth_field((30, 30, 30), 2), 0.05)
    mask = np.ones(data.shape, bool)
    mask[:, :, [5, 12, 20]] = False
    result = complete(data, mask)
    assert 0.7 < result.holdout_error / relerr(result.tensor, data, ~mask) < 1.4
