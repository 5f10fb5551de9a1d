"""The paper's Algorithm 1, against its formulas as printed."""

from itertools import islice, pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.helpers import fold, low_rank, noisy, relerr, sample, unfold
from tmac_cli import complete
from tmac_cli.solver.paper.algorithm import algorithm_1

EXACT = {"tol": 0, "precision": "double", "factors": True}


def printed_iteration(iterate, rights, alpha, data, mask, delta=0.0):
    """The products XₙYₙ, the next Z and the fits."""
    products = {}
    for mode, right in rights.items():
        unfolded = unfold(iterate, mode)
        left = unfolded @ right.conj().T
        right = np.linalg.pinv(left.conj().T @ left) @ left.conj().T @ unfolded
        products[mode] = fold(left @ right, mode, iterate.shape)
    blend = sum(alpha[mode] * product for mode, product in products.items())
    misfit = (blend - data)[mask]
    following = blend.copy()
    following[mask] = data[mask] + min(1, delta / np.linalg.norm(misfit)) * misfit
    fits = {mode: np.linalg.norm((product - data)[mask]) for mode, product in products.items()}
    return products, following, fits


def products_of(result):
    shape = result.tensor.shape
    return {mode: fold(x @ y, mode, shape) for mode, (x, y) in result.factors.items()}


def check_next_iteration(data, mask, count, **options):
    before, after = (complete(data, mask, max_iter=count + n, **EXACT, **options) for n in (0, 1))
    alpha = before.alpha
    if options.get("alpha_mode") == "dynamic":
        inverses = np.array([1 / fit if fit else 0 for fit in before.history[-1].fit])
        alpha = inverses / inverses.sum()
    rights = {mode: y for mode, (_, y) in before.factors.items()}
    products, following, fits = printed_iteration(before.tensor, rights, alpha, data, mask)

    assert products_of(after).keys() == products.keys()
    for mode, product in products_of(after).items():
        assert_allclose(product, products[mode], atol=1e-7)
        assert after.history[-1].fit[mode] == pytest.approx(fits[mode])
    assert_allclose(after.tensor, following, atol=1e-7)
    assert_allclose(after.alpha, alpha)
    weighted = sum(alpha[mode] * fit for mode, fit in fits.items())
    assert after.history[-1].relative_fit == pytest.approx(weighted / np.linalg.norm(data[mask]))


@given(
    shape=st.lists(st.integers(4, 7), min_size=2, max_size=5).map(tuple),
    is_complex=st.booleans(),
    alpha_mode=st.sampled_from(["fixed", "dynamic"]),
    count=st.integers(1, 4),
    data=st.data(),
)
def test_each_iteration_is_the_printed_one(shape, is_complex, alpha_mode, count, data):
    def per_mode(values):
        return st.lists(values, min_size=len(shape), max_size=len(shape))

    ranks = data.draw(per_mode(st.integers(1, 3)))
    alpha = data.draw(per_mode(st.integers(0, 3)).filter(any))
    tensor = noisy(low_rank(shape, 2, is_complex=is_complex), 0.5)
    mask = sample(shape, 0.7)
    check_next_iteration(tensor, mask, count, rank=ranks, alpha=alpha, alpha_mode=alpha_mode)


@pytest.mark.parametrize("shape", [(90, 70, 100), (3000, 25, 8), (8, 40, 2000), (16, 900, 12)])
def test_many_slabs_and_tiles_give_the_printed_iteration(shape):
    tensor = noisy(low_rank(shape, 3), 0.3)
    check_next_iteration(tensor, sample(shape, 0.4), 1, rank=[5, 4, 3], threads=3)


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_fast_kernel_follows_the_plain_algorithm_for_many_iterations(is_complex):
    data, mask = noisy(low_rank((9, 8, 7), 2, is_complex=is_complex), 0.3), sample((9, 8, 7), 0.6)
    options = EXACT | {"rank": [3, 2, 4], "alpha": [1, 2, 3]}
    first, last = (complete(data, mask, max_iter=count, **options) for count in (1, 11))
    rights = {mode: y for mode, (_, y) in first.factors.items()}
    plain = algorithm_1(data, mask, first.tensor, rights, first.alpha)
    tensor, models = next(islice(plain, 9, None))
    assert_allclose(tensor, last.tensor, atol=1e-7)
    assert_allclose([*models.values()], [*products_of(last).values()], atol=1e-7)


def test_the_objective_never_rises():
    tensor, mask = noisy(low_rank((8, 9, 10), 4), 0.3), sample((8, 9, 10), 0.5)

    def objective(count):
        result = complete(tensor, mask, rank=3, alpha=[1, 2, 3], max_iter=count, **EXACT)
        pairs = products_of(result).items()
        return sum(result.alpha[n] * np.linalg.norm(p - result.tensor) ** 2 for n, p in pairs)

    values = [objective(count) for count in range(1, 25)]
    assert all(later <= earlier for earlier, later in pairwise(values))
    assert values[-1] < 0.8 * values[0]


def test_the_kkt_residuals_vanish_at_convergence():
    tensor, mask = noisy(low_rank((8, 9, 10), 2), 0.1), sample((8, 9, 10), 0.7)
    result = complete(tensor, mask, rank=2, alpha=[1, 2, 3], max_iter=300, **EXACT)
    for mode, (x, y) in result.factors.items():
        residual = x @ y - unfold(result.tensor, mode)
        assert np.linalg.norm(residual) > 1
        assert_allclose(residual @ y.T, 0, atol=1e-8)
        assert_allclose(x.T @ residual, 0, atol=1e-8)
    blend = sum(result.alpha[mode] * product for mode, product in products_of(result).items())
    assert_allclose(result.tensor, np.where(mask, tensor, blend), atol=1e-8)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"rank": [3, 4, 5]},
        {"rank_scheme": "increase", "r_max": [3, 4, 5]},
        {"rank_scheme": "decrease", "rank": 7},
        {"rank_scheme": "fixed,decrease,increase", "rank": [3, 7, 2], "r_max": [9, 9, 5]},
    ],
)
def test_every_scheme_finds_the_true_ranks(options, is_complex):
    truth = low_rank((24, 25, 26), [3, 4, 5], is_complex=is_complex)
    result = complete(truth, sample(truth.shape, 0.5), tol=1e-7, **options)
    assert (result.ranks, result.stop_reason) == ([3, 4, 5], "fit")
    assert relerr(result.tensor, truth) < 1e-6


def test_increase_stops_at_the_true_rank_without_a_bound():
    truth = low_rank((30, 30, 30), 4)
    result = complete(truth, sample(truth.shape, 0.6), rank_scheme="increase")
    assert result.ranks == [4, 4, 4]
    assert relerr(result.tensor, truth) < 1e-3


def test_a_rank_rises_by_delta_r_exactly_when_progress_is_slow():
    tensor, mask = noisy(low_rank((20, 21, 22), 6), 0.3), sample((20, 21, 22), 0.5)
    rows = complete(tensor, mask, rank=1, delta_r=[1, 2, 3], r_max=8, tol=0, max_iter=60).history
    for earlier, row, later in zip(rows, rows[1:], rows[2:], strict=False):
        for mode in range(3):
            slow = abs(1 - row.fit[mode] / earlier.fit[mode]) <= 1e-2
            assert later.ranks[mode] == min(row.ranks[mode] + slow * (mode + 1), 8)
    assert rows[-1].ranks == [8, 8, 8]


def test_denoise_writes_the_weighted_model_everywhere(truth, mask):
    result = complete(noisy(truth, 0.2), mask, rank=2, alpha=[3, 0, 1], denoise=True, factors=True)
    products = products_of(result)
    assert_allclose(result.tensor, 0.75 * products[0] + 0.25 * products[2], atol=1e-4)
    assert relerr(result.tensor, truth) < 0.2


@pytest.mark.parametrize("delta", [0.5, 3.0, 1e6])
def test_the_relaxed_constraint_follows_the_printed_projection(truth, mask, delta):
    data = noisy(truth, 0.2)
    first, fourth = (
        complete(data, mask, rank=2, noise_norm=delta, max_iter=count, **EXACT) for count in (1, 4)
    )
    # The first Z is rebuilt from the factors, because the output restores the observed entries.
    iterate = sum(products_of(first).values()) / 3
    misfit = (iterate - data)[mask]
    iterate[mask] = data[mask] + min(1, delta / np.linalg.norm(misfit)) * misfit
    rights = {mode: y for mode, (_, y) in first.factors.items()}
    for _ in range(3):
        previous = iterate
        products, iterate, _ = printed_iteration(iterate, rights, [1 / 3] * 3, data, mask, delta)
        rights = {n: np.linalg.svd(unfold(products[n], n))[2][:2] for n in rights}
        assert np.linalg.norm((previous - data)[mask]) <= delta * (1 + 1e-9)
    assert_allclose(fourth.tensor[~mask], iterate[~mask], atol=1e-7)


def test_the_stopping_rules_are_the_printed_ones(truth, mask):
    exact = complete(truth, mask, rank=2, tol=1e-3)
    assert exact.stop_reason == "fit"
    assert exact.history[-1].relative_fit <= 1e-3 < exact.history[-2].relative_fit

    data = noisy(truth, 0.3)
    stalled = complete(data, mask, rank=2, tol=1e-3)
    rms = np.sqrt(np.mean(data[mask] ** 2))
    totals = [sum(row.fit) / rms for row in stalled.history]
    changes = [abs(a - b) / (1 + a) for a, b in pairwise(totals)]
    assert stalled.stop_reason == "stalled"
    assert changes[-1] <= 1e-3 < min(changes[:-1])
    assert stalled.history[-1].relative_change == pytest.approx(changes[-1], rel=1e-4)


def test_limits_end_a_run_unconverged(truth, mask):
    counted = complete(truth, mask, rank=2, tol=0, max_iter=7)
    timed = complete(truth, mask, rank=2, max_time=0)
    assert (counted.stop_reason, counted.iterations, counted.converged) == ("max_iter", 7, False)
    assert (timed.stop_reason, timed.iterations, timed.converged) == ("max_time", 1, False)


@pytest.mark.parametrize(
    ("options", "sign"),
    [
        ({"rank": 2}, None),
        ({"rank": 9}, "free parameters"),
        ({"rank": 5, "holdout": 0.1}, "held-out error rose"),
    ],
)
def test_a_run_that_overfits_says_so(options, sign):
    data, seen = noisy(low_rank((14, 14, 14), 2), 0.4), sample((14, 14, 14), 0.3)
    said = [each for each in complete(data, seen, **options).warnings if "overfitted" in each]
    assert [sign in each for each in said] == [True] * bool(sign)


@pytest.mark.parametrize("options", [{}, {"rank": 3}, {"method": "tucker", "rank": 3}])
@pytest.mark.parametrize("axis", [0, 2])
@pytest.mark.parametrize("count", [2, 12])
def test_a_slice_with_fewer_observations_than_its_rank_is_named(options, axis, count):
    data, seen = low_rank((14, 15, 16), 3), sample((14, 15, 16), 0.6)
    own = np.moveaxis(seen, axis, 0)[9]
    own[...] = False
    own[range(count), range(count)] = True
    said = [each for each in complete(data, seen, **options).warnings if "determine" in each]
    assert [f"axis {axis} at index 9." in each for each in said] == [True] * (count == 2)
