import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.helpers import fold, low_rank, noisy, relerr, sample, unfold
from tmac_cli import ResourceError, complete
from tmac_cli.engines.layout import square_axes
from tmac_cli.solver.rivals.nuclear_norm import shrink

RIVALS = ["matcomp", "falrtc", "squaredeal", "square-lmafit"]


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("method", RIVALS)
def test_each_rival_recovers_an_easy_tensor_at_any_scale(method, is_complex):
    truth = 1e-9 * low_rank((8, 9, 10, 30), 2, is_complex=is_complex)
    result = complete(truth, sample(truth.shape, 0.6), method=method)
    assert result.converged
    assert relerr(result.tensor, truth) < 1e-2


@pytest.mark.parametrize("shape", [(7, 20), (20, 7)])
@pytest.mark.parametrize("threshold", [0.1, 4, 100])
def test_shrink_is_singular_value_thresholding(shape, threshold):
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    shrunk, rank = shrink(matrix, threshold)
    assert_allclose(shrunk, left * np.maximum(values - threshold, 0) @ right, atol=1e-10)
    assert rank == (values > threshold).sum()


def test_shrink_resolves_a_square_matrixs_small_values_in_single_precision():
    rng = np.random.default_rng(0)
    matrix = (1 + 1e-4 * rng.standard_normal((100, 100))).astype(np.float32)
    values = np.linalg.svd(matrix.astype(float), compute_uv=False)
    assert shrink(matrix, 1e-3)[1] == (values > 1e-3).sum()


def test_falrtc_reaches_the_least_sum_of_nuclear_norms():
    """Against ADMM on the same convex problem."""
    data, mask = noisy(low_rank((7, 8, 9), 3), 0.3), sample((7, 8, 9), 0.5)
    iterate, duals = data * mask, [np.zeros(data.shape)] * 3
    for _ in range(500):
        parts = []
        for mode in range(3):
            u, s, vh = np.linalg.svd(unfold(iterate + duals[mode], mode), full_matrices=False)
            parts.append(fold(u * np.maximum(s - 1, 0) @ vh, mode, data.shape))
        iterate = np.where(mask, data, (sum(parts) - sum(duals)) / 3)
        duals = [dual + iterate - part for dual, part in zip(duals, parts, strict=True)]
    assert relerr(complete(data, mask, method="falrtc").tensor, iterate, ~mask) < 0.02


def test_over_relaxation_descends_and_beats_plain_alternation():
    truth = low_rank((80, 90), 4)
    mask = sample(truth.shape, 0.35)
    relaxed = complete(truth, mask, method="matcomp", rank=4)
    plain = complete(truth, mask, rank=4, alpha=[0, 1])
    fits = [row.relative_fit for row in relaxed.history]
    assert fits == sorted(fits, reverse=True)
    assert relaxed.stop_reason == "fit"
    assert relaxed.iterations < 0.75 * plain.iterations


@pytest.mark.parametrize("options", [{}, {"rank_scheme": "decrease", "rank": 8}])
def test_matcomp_finds_the_rank_of_the_last_unfolding(options):
    truth = low_rank((30, 30, 60), [5, 5, 3])
    result = complete(truth, sample(truth.shape, 0.6), method="matcomp", **options)
    assert result.ranks == [None, None, 3]


def test_matcomp_says_when_it_found_no_gap(mask):
    noise = noisy(np.zeros(mask.shape), 1)
    result = complete(noise, mask, method="matcomp", rank_scheme="decrease", rank=4, max_iter=5)
    assert any("no gap" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("shape", "side"), [((20,) * 4, 400), ((2, 3, 50, 75), 150), ((4, 5, 6), 6), ((9, 1, 4), 4)]
)
def test_the_square_unfolding_is_the_most_nearly_square(shape, side):
    assert np.prod([shape[axis] for axis in square_axes(shape)]) == side


def test_a_job_that_does_not_fit_is_refused(truth, mask):
    with pytest.raises(ResourceError, match="works in memory only"):
        complete(truth, mask, method="falrtc", memory_limit="1M")
