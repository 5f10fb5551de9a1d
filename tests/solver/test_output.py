import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import fold, low_rank, noisy, relerr, sample, smooth_field
from tmac_cli import InputError, OptionError, complete


@pytest.mark.parametrize(
    ("stored", "written"),
    [
        *((name, name) for name in ("float32", "float64", "complex64", "complex128")),
        *((name, "float64") for name in ("float16", "int16", "uint8", "bool")),
    ],
)
def test_observed_entries_come_back_bit_for_bit(truth, mask, stored, written):
    data = (np.abs(truth) * 20).astype(stored)
    result = complete(data, mask, max_iter=5).tensor
    assert result.dtype == written
    assert_array_equal(result[mask], data[mask])


def test_integers_are_rounded_and_clipped(truth, mask):
    exact, small = (complete(truth * 90, mask, dtype=dtype).tensor for dtype in (None, "int8"))
    assert exact.max() > 128
    assert_array_equal(small, np.clip(np.rint(exact), -128, 127).astype(np.int8))


def test_large_integers_survive_in_their_own_type(mask):
    data = 2**62 + np.arange(mask.size).reshape(mask.shape) * 100_001
    assert_array_equal(complete(data, mask, dtype="int64", max_iter=3).tensor[mask], data[mask])


def test_clip_bounds_every_value_and_warns_of_observed_ones(truth, mask):
    free, clipped = (complete(truth, mask, clip=clip) for clip in (None, (-0.5, 1)))
    assert_array_equal(clipped.tensor, np.clip(free.tensor, -0.5, 1))
    assert any("--clip changes" in warning for warning in clipped.warnings)


def test_gaps_outside_the_fill_region_stay_nan(truth, mask):
    ocean = sample(truth.shape[:2], 0.8, seed=3)
    result = complete(truth, mask, fill_region=ocean).tensor
    assert_array_equal(np.isnan(result), ~mask & ~ocean[:, :, None])
    assert relerr(result, truth, ~np.isnan(result)) < 1e-3


def test_outputs_that_would_lose_data_are_refused(truth, mask):
    with pytest.raises(InputError, match="imaginary"):
        complete(truth * 1j, mask, dtype="float64")
    with pytest.raises(InputError, match="no order"):
        complete(truth * 1j, mask, clip=(0, 1))
    with pytest.raises(OptionError, match="cannot hold"):
        complete(truth, mask, fill_region=mask, dtype="int16")


@pytest.mark.parametrize("is_complex", [False, True])
def test_autos_factors_multiply_out_to_its_denoised_result(is_complex):
    truth = low_rank((20, 21, 22), 3, is_complex=is_complex) + 4
    data, mask = noisy(truth, 0.3), sample(truth.shape, 0.6)
    result = complete(data, mask, denoise=True, factors=True)
    pairs = result.factors.items()
    model = sum(result.alpha[n] * fold(x @ y, n, truth.shape) for n, (x, y) in pairs)
    assert_allclose(result.tensor, model, atol=1e-4)
    assert relerr(result.tensor, truth, mask) < 0.6 * relerr(data, truth, mask)


@pytest.mark.parametrize(
    ("offset", "options", "precision"),
    [
        (0, {}, "single"),
        (0, {"tol": 1e-7}, "double"),
        (1e6, {}, "single"),
        (1e6, {"rank": 3}, "double"),
        (0, {"precision": "double"}, "double"),
    ],
)
def test_precision_is_single_unless_double_is_needed(truth, mask, offset, options, precision):
    assert complete(truth + offset, mask, max_iter=1, **options).options["precision"] == precision


def test_the_estimate_is_of_the_fills_within_their_bounds():
    truth = np.maximum(noisy(smooth_field((40, 40)), 0.05), 0)
    seen = sample(truth.shape, 0.5)
    result = complete(truth, seen, bounds=(0, 0.2))
    true = np.sqrt(np.mean((result.tensor - truth)[~seen] ** 2))
    assert result.holdout_rmse == pytest.approx(true, rel=0.3)
    assert result.holdout_rmse > 3 * complete(truth, seen).holdout_rmse
