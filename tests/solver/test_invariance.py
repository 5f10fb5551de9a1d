"""What must make no difference to the result."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import low_rank, noisy, relerr, sample
from tmac_cli import complete

SCHEMES = [{}, {"delta_r": 1, "r_max": 3}]
every_scheme = pytest.mark.parametrize("options", SCHEMES)
every_method = pytest.mark.parametrize(
    "options", [*SCHEMES, {"method": "matcomp"}, {"method": "falrtc"}]
)


@every_method
@pytest.mark.parametrize("junk", [np.nan, np.inf, 1e30, 0.0])
def test_what_lies_under_the_mask(truth, mask, options, junk):
    expected = complete(truth, mask, max_iter=20, **options).tensor
    covered = np.where(mask, truth, junk)
    assert_array_equal(complete(covered, mask, max_iter=20, **options).tensor, expected)


@every_method
@pytest.mark.parametrize("scale", [1e-300, 1e-30, 7.3, 1e30, 1e300])
def test_the_scale_of_the_data(truth, mask, options, scale):
    expected = complete(truth, mask, max_iter=20, **options).tensor
    scaled = complete(truth * scale, mask, max_iter=20, **options).tensor
    assert_allclose(scaled / scale, expected, atol=2e-3)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_extreme_values_in_single_precision(truth, mask, scale):
    result = complete((truth * scale).astype(np.float32), mask).tensor
    assert result.dtype == np.float32
    assert relerr(result.astype(float) / scale, truth) < 1e-3


@every_method
def test_memory_order(truth, mask, options):
    expected = complete(truth, mask, max_iter=20, **options).tensor
    strided = np.repeat(truth, 2, axis=1)[:, ::2]
    for arranged in (np.asfortranarray(truth), strided):
        result = complete(arranged, np.asfortranarray(mask), max_iter=20, **options)
        assert_array_equal(result.tensor, expected)


@every_scheme
def test_the_number_of_threads(options):
    data = noisy(low_rank((64, 50, 60), 4), 0.1)
    mask = sample(data.shape, 0.3)
    one, three = (
        complete(data, mask, threads=threads, precision="double", max_iter=15, **options)
        for threads in (1, 3)
    )
    assert_allclose(three.tensor, one.tensor, atol=1e-9)


@every_scheme
def test_the_truth(truth, mask, options):
    data = noisy(truth, 0.1)
    blind, told = (complete(data, mask, truth=known, **options) for known in (None, truth))
    assert_array_equal(told.tensor, blind.tensor)
    assert told.true_error == pytest.approx(relerr(told.tensor, truth, ~mask), rel=1e-4)
    assert told.history[0].true_error > told.history[-1].true_error


@every_scheme
def test_only_the_seed_changes_a_repeated_run(truth, mask, options):
    first, again, other = (
        complete(truth, mask, seed=seed, max_iter=9, **options).tensor for seed in (4, 4, 5)
    )
    assert_array_equal(first, again)
    assert not np.array_equal(first, other)


@every_scheme
def test_axes_of_length_one(truth, mask, options):
    shape = (1, 9, 1, 10, 11, 1)
    options = options | {"max_iter": 10}
    result = complete(truth.reshape(shape), mask.reshape(shape), **options)
    assert result.tensor.shape == shape
    assert_allclose(result.tensor.squeeze(), complete(truth, mask, **options).tensor, atol=1e-5)


@every_method
@pytest.mark.parametrize("value", [0.0, -3.25, 1e30])
def test_constant_data_is_filled_with_the_constant(mask, options, value):
    result = complete(np.where(mask, value, np.nan), **options)
    assert_array_equal(result.tensor, value)
    assert result.converged


@given(
    shape=st.lists(st.integers(1, 6), min_size=2, max_size=6).filter(lambda s: sorted(s)[-2] > 1),
    ratio=st.floats(0.05, 1),
    options=st.sampled_from(
        [
            *({}, {"denoise": True}, {"holdout": 0}, {"smooth": 1}, {"factors": True}),
            *({"delta_r": 1}, {"delta_r": 1, "holdout": 0.3}, {"rank_scheme": "decrease"}),
            *({"method": name} for name in ("matcomp", "falrtc", "squaredeal", "square-lmafit")),
        ]
    ),
)
def test_any_small_problem_gets_a_finite_answer(shape, ratio, options):
    data = np.random.default_rng(0).standard_normal(shape)
    mask = sample(shape, ratio)
    mask.flat[0] = True
    result = complete(data, mask, max_iter=60, **options)
    assert np.isfinite(result.tensor).all()
    if "denoise" not in options:
        assert_array_equal(result.tensor[mask], data[mask])
