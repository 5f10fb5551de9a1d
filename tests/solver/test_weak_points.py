"""Where the paper is silent or fragile. docs/method.md lists what is done in each case."""

import numpy as np
import pytest

from tests.helpers import low_rank, noisy, relerr, sample
from tmac_cli import InputError, complete
from tmac_cli.experiments.synthetic import random_tensor
from tmac_cli.solver.paper.ranks import directions_before_gap, rank_at_gap


def test_tiny_values_do_not_stop_the_run_at_once(truth, mask):
    usual, tiny = (complete(truth * scale, mask, rank=2) for scale in (1, 1e-12))
    assert tiny.iterations == usual.iterations > 10
    assert tiny.history[0].fit == pytest.approx(np.array(usual.history[0].fit) * 1e-12, rel=1e-4)


def test_there_is_no_stall_while_ranks_still_grow():
    data, mask = noisy(low_rank((20, 20, 20), 8), 0.1), sample((20, 20, 20), 0.8)
    result = complete(data, mask, rank_scheme="increase", r_max=8, tol=9e-3)
    assert result.ranks == [8, 8, 8]


@pytest.mark.parametrize("alpha_mode", ["fixed", "dynamic"])
@pytest.mark.parametrize("options", [{"rank": 3}, {"delta_r": 1, "r_max": 3}])
def test_a_mode_at_full_rank_takes_no_weight(options, alpha_mode):
    truth = low_rank((30, 30, 3), 3)
    result = complete(truth, sample(truth.shape, 0.6), alpha_mode=alpha_mode, **options)
    assert (result.alpha[2], result.history[-1].fit[2]) == (0, None)
    assert relerr(result.tensor, truth) < 1e-2


def test_full_rank_in_every_mode_is_refused(truth, mask):
    with pytest.raises(InputError, match="Lower --rank"):
        complete(truth, mask, rank=99)


def test_a_rising_rank_leaves_one_mode_short_of_full():
    data = np.random.default_rng(0).standard_normal((4, 4, 4))
    result = complete(data, sample(data.shape, 0.8), delta_r=2, tol=0, max_iter=200)
    assert sorted(result.ranks) == [3, 4, 4]


def test_the_gap_is_read_from_the_singular_values_of_the_product():
    rng = np.random.default_rng(0)
    mixing = np.linalg.qr(rng.standard_normal((5, 5)))[0]
    gram = mixing @ np.diag([9, 7, 4, 1e-3, 8e-4]) @ mixing.T
    kept = directions_before_gap(gram, r_min=1, variance=20)
    np.testing.assert_allclose(np.abs(kept.T @ mixing[:, :3]), np.eye(3), atol=1e-9)


@pytest.mark.parametrize(
    ("eigenvalues", "r_min", "variance", "expected"),
    [
        ([9, 8, 7, 0.1, 0.09], 1, 24, 3),
        ([9, 8, 7, 6, 5], 1, 35, None),
        ([9, 8], 1, 17, None),
        ([5.1, 5.1, 1, 1], 1, 12, 2),  # the paper's gap is 2 · 5.1 / 1, just over 10
        ([4.9, 4.9, 1, 1], 1, 12, None),
        ([9, 1e-6], 1, 9, 1),
        ([9], 1, 9, None),
        ([1e6, 8, 7, 6, 5], 1, 26, None),  # a large mean
        ([1e6, 8, 7, 0.1, 0.09], 1, 15, 3),
        ([9, 8, 0.1, 0.09, 0.08], 3, 17, None),
    ],
)
def test_the_gap_test_is_guarded(eigenvalues, r_min, variance, expected):
    assert rank_at_gap(np.array(eigenvalues, float), r_min, variance) == expected


def test_a_large_mean_does_not_look_like_rank_one():
    truth = low_rank((25, 25, 25), 3) + 30
    result = complete(truth, sample(truth.shape, 0.6), rank_scheme="decrease", rank=7)
    assert min(result.ranks) >= 4


def test_decrease_says_when_it_found_no_gap():
    data = np.random.default_rng(0).standard_normal((12, 12, 12))
    result = complete(data, sample(data.shape, 0.8), rank_scheme="decrease", rank=5, max_iter=30)
    assert result.ranks == [5, 5, 5]
    assert any("no gap" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("shape", "ratio", "cause"),
    [((12, 12, 12), 0.1, "low sample"), ((12, 12, 1), 0.6, "empty fibres"), ((12,) * 3, 0.6, "")],
)
def test_dynamic_weights_warn_where_they_hurt(shape, ratio, cause):
    mask = np.broadcast_to(sample(shape, ratio), (12, 12, 12))
    result = complete(low_rank(mask.shape, 2), mask, rank=2, alpha_mode="dynamic", max_iter=3)
    warnings = [warning for warning in result.warnings if "Dynamic" in warning]
    assert len(warnings) == bool(cause)
    assert all(cause in warning for warning in warnings)


@pytest.mark.parametrize("weakest", [0.05, 0.15])
def test_decrease_takes_back_a_cut_that_hid_a_weak_component(weakest):
    rng = np.random.default_rng(0)
    factors = [np.linalg.qr(rng.standard_normal((n, 3)))[0] for n in (24, 20, 16)]
    truth = np.einsum("r,ir,jr,kr->ijk", [1, 0.9, weakest], *factors)
    result = complete(truth, sample(truth.shape, 0.5), rank_scheme="decrease", rank=4)
    assert [2, 2, 2] in [row.ranks for row in result.history]
    assert result.ranks == [3, 3, 3]
    assert relerr(result.tensor, truth) < 1e-2


@pytest.mark.parametrize(
    ("kind", "shape", "rank", "start", "ratio"),
    [("uniform", (30, 12, 25), 4, 7, 0.5), ("power-law", (60, 50), 10, 11, 0.8)],
)
@pytest.mark.parametrize("seed", range(2))
def test_decrease_ends_right_or_with_a_warning(kind, shape, rank, start, ratio, seed):
    truth = random_tensor(kind, shape, [rank] * len(shape), np.random.default_rng(seed))
    seen = sample(shape, ratio)
    result = complete(truth, seen, rank_scheme="decrease", rank=start)
    assert result.warnings or relerr(result.tensor, truth, ~seen) < 1e-2


def test_decrease_doubts_its_ranks_unless_the_fit_is_exact_or_measured():
    truth, seen = low_rank((20, 20, 20), 3), sample((20, 20, 20), 0.6)
    options = {"rank_scheme": "decrease", "rank": 4}
    assert not complete(truth, seen, **options).warnings
    assert "--holdout 0.1" in complete(noisy(truth, 0.02), seen, **options).warnings[0]
    assert not complete(noisy(truth, 0.02), seen, holdout=0.1, **options).warnings
