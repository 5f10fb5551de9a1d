"""The default scheme, with no flags, on tensors whose answer is known."""

import tracemalloc

import numpy as np
import pytest

from tests.helpers import SAMPLES, low_rank, noisy, relerr, sample, smooth_field
from tmac_cli import complete


@pytest.fixture(autouse=True)
def global_fit_alone(monkeypatch):
    monkeypatch.setattr("tmac_cli.solver.procedure.ESTIMATORS", [])


@pytest.mark.parametrize(
    ("shape", "rank", "ratio", "is_complex"),
    [
        ((60, 70), 3, 0.5, False),
        ((30, 30, 30), [3, 4, 5], 0.15, False),
        ((20, 20, 20), 3, 0.3, True),
        ((40, 40, 3), 3, 0.5, False),
        ((10,) * 4, 3, 0.3, False),
        ((6,) * 5, 2, 0.3, False),
        ((5,) * 6, 2, 0.3, False),
        ((600, 12, 10), 4, 0.4, True),
    ],
)
def test_exact_tensors_are_recovered_to_the_tolerance(shape, rank, ratio, is_complex):
    truth = low_rank(shape, rank, is_complex=is_complex)
    result = complete(truth, sample(shape, ratio))
    assert result.stop_reason == "fit"
    assert result.ranks == list(np.broadcast_to(rank, len(shape)))
    assert relerr(result.tensor, truth) < 1e-4


@pytest.mark.parametrize("shape", [(120, 140), (30, 30, 30)])
def test_a_weak_component_is_not_lost_to_the_gap_above_it(shape):
    truth = low_rank(shape, 3) + 1.5e-3 * low_rank(shape, 1, seed=1)
    result = complete(truth, sample(shape, 0.4))
    assert result.ranks == [4] * len(shape)
    assert relerr(result.tensor, truth) < 1e-4


def test_a_positive_tensor_with_one_huge_component_reaches_the_tolerance():
    rng = np.random.default_rng(0)
    factors = [rng.random((length, 8)) for length in (45, 30, 40)]
    truth = np.einsum("abc,ia,jb,kc", rng.random((8, 8, 8)), *factors, optimize=True)
    assert relerr(complete(truth, sample(truth.shape, 0.2)).tensor, truth) < 1e-4


@pytest.mark.parametrize("noise", [3e-4, 3e-3, 3e-2])
def test_noise_does_not_raise_the_ranks(noise):
    data = noisy(low_rank((30, 30, 30), 3), noise)
    assert complete(data, sample(data.shape, 0.3)).ranks == [3, 3, 3]


@pytest.mark.parametrize("alpha", [(9, 1), (1, 9)])
def test_one_dominant_mode_does_not_make_the_run_swing(alpha):
    truth = low_rank((120, 140), 6)
    result = complete(truth, sample(truth.shape, 0.5), alpha=alpha)
    assert relerr(result.tensor, truth) < 1e-4


def test_a_tight_tolerance_is_met():
    truth = low_rank((25, 25, 25), 3)
    assert relerr(complete(truth, sample(truth.shape, 0.3), tol=1e-10).tensor, truth) < 1e-10


@pytest.mark.parametrize(
    ("shape", "rank", "ratio"), [((40,) * 3, 5, 0.06), ((20,) * 4, 7, 0.05), ((20,) * 4, 4, 0.03)]
)
def test_it_recovers_from_few_samples(shape, rank, ratio):
    truth = low_rank(shape, rank)
    assert relerr(complete(truth, sample(shape, ratio)).tensor, truth) < 1e-3


def test_it_beats_the_papers_settings_on_real_data():
    truth = np.load(SAMPLES / "indian_pines.npy")[:40, :40, ::2].astype(float)
    mask = sample(truth.shape, 0.2)
    auto = complete(truth, mask)
    paper = complete(truth, mask, rank=5, delta_r=3, r_max=50, tol=1e-3)
    assert auto.stop_reason == "holdout"
    assert relerr(auto.tensor, truth) < 0.8 * relerr(paper.tensor, truth)


def test_noise_is_not_overfitted():
    truth = low_rank((30, 30, 30), 4)
    data, mask = noisy(truth, 0.3), sample(truth.shape, 0.3)
    auto, oracle = (complete(data, mask, rank=rank).tensor for rank in (None, 4))
    assert relerr(auto, truth, ~mask) < 1.2 * relerr(oracle, truth, ~mask)


def test_a_long_modes_noise_is_not_taken_for_signal():
    truth = low_rank((550, 12, 10), [2, 3, 4])
    data, mask = noisy(truth, 0.3), sample(truth.shape, 0.25)
    found, given = complete(data, mask), complete(data, mask, rank=[2, 3, 4])
    assert found.ranks[0] == 2
    assert relerr(found.tensor, truth, ~mask) < 1.2 * relerr(given.tensor, truth, ~mask)


def test_a_tall_unfolding_of_real_data_is_not_overfitted():
    spectra = np.load(SAMPLES / "indian_pines.npy")[::2, ::2].astype(float).reshape(-1, 10, 10)
    truth, mask = np.random.default_rng(0).permutation(spectra), sample(spectra.shape, 0.2)
    folded, flat = (
        complete(truth.reshape(shape), mask.reshape(shape)).tensor.reshape(truth.shape)
        for shape in (truth.shape, (-1, 100))
    )
    assert relerr(folded, truth) < 1.15 * relerr(flat, truth)


def test_a_long_modes_empty_fibres_are_filled_among_scattered_gaps():
    truth = low_rank((1500, 16, 10), 5)
    mask = sample((1, 16, 10), 0.8) & sample(truth.shape, 0.6, seed=2)
    assert relerr(complete(truth, mask).tensor, truth) < 1e-4


@pytest.mark.parametrize("shape", [(900, 40), (36, 101), (66, 330)])
@pytest.mark.parametrize("noise", [0, 0.05, 0.3])
def test_a_matrix_has_one_rank(shape, noise):
    data = noisy(low_rank(shape, 3), noise)
    rows, columns = complete(data, sample(shape, 0.5)).ranks
    assert rows == columns
    assert rows == 3 if noise < 0.3 else 3 <= rows < min(shape)


def test_kelvin_does_as_well_as_celsius():
    data, mask = noisy(smooth_field((24, 24, 24)), 0.05), sample((24, 24, 24), 0.2)
    celsius, kelvin = (complete(data + offset, mask).tensor - offset for offset in (0, 273.15e3))
    assert relerr(kelvin, data) == pytest.approx(relerr(celsius, data), rel=0.02)


def test_a_heavy_tail_is_handled():
    rng = np.random.default_rng(0)
    factors = [rng.lognormal(0, 1, (30, 3)) for _ in range(3)]
    truth, mask = np.einsum("ir,jr,kr->ijk", *factors), sample((30, 30, 30), 0.4)
    assert truth.max() > 100 * np.median(truth)
    assert relerr(complete(truth, mask).tensor, truth, ~mask) < 0.02


def test_a_long_mode_never_forms_its_square_matrix():
    truth = low_rank((20_000, 8, 5), 3)
    mask = sample(truth.shape, 0.6)
    tracemalloc.start()
    result = complete(truth, mask, max_iter=40)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000**2 // 4
    assert relerr(result.tensor, truth) < 0.1


def test_without_held_out_entries_it_still_recovers():
    truth = low_rank((25, 25, 25), 3)
    result = complete(truth, sample(truth.shape, 0.3), holdout=0)
    assert result.holdout_error is None
    assert relerr(result.tensor, truth) < 1e-3


def test_r_max_and_alpha_apply():
    data, mask = smooth_field((20, 20, 20), 1), sample((20, 20, 20), 0.5)
    result = complete(data, mask, r_max=[4, 6, 20], alpha=[1, 3, 0])
    assert result.ranks == [4, 6, None]
    assert all(row.alpha == [0.25, 0.75, 0] for row in result.history)


def test_dynamic_weights_follow_the_fits():
    data = noisy(low_rank((20, 20, 20), [2, 8, 8]), 0.05)
    *_, before, last = complete(data, sample(data.shape, 0.6), alpha_mode="dynamic").history
    inverses = 1 / np.array(before.fit)
    assert last.alpha == pytest.approx(inverses / inverses.sum())


def test_a_tolerance_of_zero_runs_to_the_limit(truth, mask):
    result = complete(truth, mask, tol=0, max_iter=300)
    assert (result.stop_reason, result.iterations) == ("max_iter", 300)
    assert relerr(result.tensor, truth) < 1e-4


def test_the_square_unfolding_finds_what_single_modes_cannot():
    truth = low_rank((72, 72), 2).reshape(8, 9, 6, 12)
    mask = sample(truth.shape, 0.5)
    plain, square = (complete(truth, mask, square=flag).tensor for flag in (False, True))
    assert relerr(square, truth) < 0.1 * relerr(plain, truth)
