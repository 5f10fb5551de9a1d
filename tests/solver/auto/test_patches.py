"""The patch stage, and what all the later stages promise."""

import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import fold, low_rank, noisy, read_json, relerr, sample, smooth_field, waves
from tmac_cli import complete
from tmac_cli.solver.auto.soft.stepper import Stepper
from tmac_cli.solver.base.blocks import BLOCKS, cut_blocks
from tmac_cli.solver.estimators import groups, patch_filter
from tmac_cli.solver.estimators.patch_settings import PATCHES

PICTURE = waves((70, 72))
SEEN = sample(PICTURE.shape, 0.4)


@pytest.fixture(autouse=True)
def fewer_rounds(setting):
    setting(PATCHES, rounds=8)


@given(size=st.integers(1, 23), factor=st.sampled_from([1, 1j]))
def test_a_groups_filter_is_its_formula(size, factor):
    rng = np.random.default_rng(0)
    patches = rng.standard_normal((2, 30, size)) + factor * rng.standard_normal((2, 30, size))
    covariances = patches.conj().swapaxes(1, 2) @ patches / 30
    expected = np.linalg.inv(np.eye(size) + covariances / 0.3)
    assert_allclose(groups.group_filters(patches, 0.3), expected, atol=1e-10)


@pytest.mark.parametrize("patch", [(3, 2, 4), (2, 3, 1), (3, 1, 2), (1, 7, 4)])
def test_one_group_filters_each_patch_and_averages_where_they_overlap(setting, patch):
    setting(PATCHES, group_size=100)
    values = np.random.default_rng(0).standard_normal((8, 7, 4))
    corners = groups.tile_corners(values.shape, patch, 2, np.random.default_rng(1))
    boxes = [tuple(map(slice, corner, corner + patch)) for corner in corners]
    rows = np.array([values[box].ravel() for box in boxes])
    rows -= rows.mean(axis=0)
    noise = rows @ np.linalg.inv(np.eye(rows.shape[1]) + rows.T @ rows / len(rows) / 0.5)
    total, cover = np.zeros((2, *values.shape))
    for box, row in zip(boxes, noise, strict=True):
        total[box] += row.reshape(patch)
        cover[box] += 1
    found = patch_filter.denoised(
        values, patch_filter.Round(patch, 0.5, 2), np.random.default_rng(1)
    )
    assert_allclose(found, values - total / cover, atol=1e-10)


def test_patches_are_compared_along_their_principal_directions():
    patches = np.random.default_rng(0).standard_normal((500, 90)) * 0.8 ** np.arange(90)
    directions, spread = groups.principal_directions(patches)
    leading = np.linalg.svd(patches - patches.mean(axis=0))[2][: PATCHES.features]
    cosines = np.abs(np.sum(directions[:, ::-1].T * leading, axis=1))
    assert_allclose(cosines, [PATCHES.brightness_weight, *[1] * (PATCHES.features - 1)], atol=0.01)
    assert spread == pytest.approx(np.sqrt(patches.var(axis=0).sum()))


def test_a_large_tensor_takes_fewer_steps_of_the_global_fit_for_about_the_same_error(setting):
    usual = complete(PICTURE, SEEN)
    setting(BLOCKS, large_entries=PICTURE.size - 1)
    hasty = complete(PICTURE, SEEN)
    assert hasty.iterations < usual.iterations
    assert relerr(hasty.tensor, PICTURE) < 1.1 * relerr(usual.tensor, PICTURE)


def test_like_patches_share_a_group():
    rng = np.random.default_rng(0)
    kinds = rng.permutation(np.arange(200) % 4)
    features = np.array([[0, 0], [0, 3], [9, 0], [9, 3]])[kinds] + 0.1 * rng.random((200, 2))
    members = groups.split_into_groups(features, 50, rng)
    assert sorted(np.ptp(kinds[members], axis=1)) == [0] * 4
    assert sorted(members.ravel()) == list(range(200))


@given(
    shape=st.lists(st.integers(1, 20), min_size=2, max_size=4).map(tuple),
    entries=st.integers(1, 900),
)
def test_blocks_cover_each_entry_once(shape, entries):
    cover, values = np.zeros(shape, int), np.arange(np.prod(shape)).reshape(shape)
    for block in cut_blocks(shape, {0: 2}, entries):
        cover[block.inner] += 1
        assert block.size <= entries
        assert_array_equal(values[block.outer][block.own], values[block.inner])
    assert (cover == 1).all()


@pytest.mark.parametrize("truth", [PICTURE, waves((40, 42, 6)) * np.exp(0.2j * np.arange(6))])
def test_patches_cut_the_error_and_the_estimate_follows(truth):
    seen = sample(truth.shape, 0.4 if truth.ndim == 2 else 0.15)
    result, off = (complete(truth, seen, patches=way) for way in (None, "off"))
    error = relerr(result.tensor, truth, ~seen)
    # In complex data the waves have already found most of it.
    assert error < (0.8 if truth.ndim == 2 else 1) * relerr(off.tensor, truth, ~seen)
    assert 2 / 3 < result.holdout_error / error < 1.5
    assert_array_equal(result.tensor[seen], truth[seen])
    assert {stage.name for stage in result.stages} >= {"soft ranks", "smooth fill", "patches"}
    assert sum(stage.weight for stage in result.stages) == pytest.approx(1)
    assert "patches" not in {row.stage for row in off.history}


def test_error_bars_do_not_shrink_because_patches_made_the_fill_smoother(setting):
    setting(PATCHES, rounds=24)
    truth, seen = waves((40, 42, 6)), sample((40, 42, 6), 0.15)
    result = complete(truth, seen, uncertainty=True)
    is_covered = np.abs(result.tensor - truth) <= 2 * result.uncertainty
    assert 0.935 < is_covered[~seen].mean() < 0.985


def test_exact_data_and_smooth_0_never_enter_the_later_stages():
    exact = np.einsum("i,j,k->ijk", *[np.sin(np.arange(20) / 5) + 2] * 3)
    for result in (complete(exact, sample(exact.shape, 0.4)), complete(PICTURE, SEEN, smooth=0)):
        assert not {row.stage for row in result.history} & {"smooth fill", "patches"}


def test_stages_that_do_not_help_leave_the_global_fit_as_it_is():
    data, seen = noisy(low_rank((24, 24, 24), 3), 0.1), sample((24, 24, 24), 0.5)
    tried, off = (complete(data, seen, smooth=1e-6, patches=way) for way in ((4, 4, 4), "off"))
    assert {stage.name: stage.weight for stage in tried.stages}["patches"] == 0
    assert_array_equal(tried.tensor, off.tensor)


def test_factors_leave_the_stages_out_and_say_so():
    result = complete(PICTURE, SEEN, factors=True, denoise=True)
    model = sum(
        result.alpha[n] * fold(x @ y, n, SEEN.shape) for n, (x, y) in result.factors.items()
    )
    assert_allclose(model, result.tensor, atol=1e-4)
    assert "they have no factors" in result.notes[0]


def test_denoising_with_patches_comes_closer_to_the_clean_picture():
    clean, seen = waves(PICTURE.shape, 0), sample(PICTURE.shape, 0.8)
    data = noisy(clean, 0.2)
    result = complete(data, seen, denoise=True)
    assert result.stages[-1].weight > 0
    assert relerr(result.tensor, clean, seen) < 0.9 * relerr(data, clean, seen)


def test_a_limit_in_any_stage_gives_a_sound_result_and_a_checkpoint_goes_on(tmac):
    truth = PICTURE / 3 + smooth_field(SEEN.shape, 5)
    wild = np.where(sample(SEEN.shape, 0.02, seed=4), 4, truth)
    np.save("in.npy", np.where(seen := sample(SEEN.shape, 0.6), wild, np.nan))
    words = ("complete", "in.npy", "--uncertainty", "sigma.npy", "-o")
    assert "Weights in the fill" in tmac(*words, "whole.npy").stderr
    sigma, rows = np.load("sigma.npy"), read_json("whole.log.json")["iterations"]
    changes = [n for n in range(1, len(rows)) if rows[n]["stage"] != rows[n - 1]["stage"]]
    assert {row["stage"] for row in rows} >= {"soft ranks", "outliers", "smooth fill", "patches"}
    for limit in sorted({*changes, *(n + 1 for n in changes), changes[0] + 10, len(rows)}):
        tmac(*words, "out.npy", "--checkpoint", "state.h5", "--max-iter", limit)
        error = relerr(np.load("out.npy"), truth, ~seen)
        assert error < 0.8
        assert 0.4 < read_json("out.log.json")["result"]["holdout_error"] / error < 2.5
    assert_allclose(np.load("out.npy"), np.load("whole.npy"), atol=1e-5)
    assert_allclose(np.load("sigma.npy"), sigma, atol=1e-5)


def test_a_time_limit_is_shared_so_that_the_last_stage_still_runs(monkeypatch, setting):
    """The clock counts work: 1 s for a step of the global fit, and 2 s for a round of patches."""
    setting(PATCHES, rounds=16)
    clock, step, refine = [0.0], Stepper.step, patch_filter.refine

    def timed_step(*arguments, **options):
        clock[0] += 1
        return step(*arguments, **options)

    def timed_refine(values, known, rounds, rng):
        clock[0] += 2 * len(rounds) * values.size / PICTURE.size
        refine(values, known, rounds, rng)

    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    monkeypatch.setattr(Stepper, "step", timed_step)
    monkeypatch.setattr(patch_filter, "refine", timed_refine)
    whole, off = (complete(PICTURE, SEEN, threads=1, patches=way) for way in (None, "off"))
    limit = 0.6 * whole.seconds
    hurried = complete(PICTURE, SEEN, threads=1, max_time=limit)
    assert hurried.stop_reason == "max_time"
    assert hurried.seconds < 1.1 * limit
    assert relerr(hurried.tensor, PICTURE) < 0.8 * relerr(off.tensor, PICTURE)
