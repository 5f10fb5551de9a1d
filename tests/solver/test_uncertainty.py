"""Standard errors, and the estimate in the data's units."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import low_rank, noisy, read_json, sample, smooth_field, waves
from tmac_cli import OptionError, complete
from tmac_cli.solver.base.blocks import BLOCKS
from tmac_cli.solver.estimators.patch_settings import PATCHES

SHAPE = (30, 30, 30)
SEEN = sample(SHAPE, 0.5)
LEVELS = np.where(np.arange(30) < 15, 0.05, 0.3)
DATA = noisy(low_rank(SHAPE, 2), LEVELS)


@pytest.mark.parametrize("options", [{}, {"rank": 2}, {"method": "falrtc"}])
def test_they_cover_the_errors_and_tell_sure_from_unsure(options):
    result = complete(DATA, SEEN, uncertainty=True, **options)
    sigma, errors = result.uncertainty, np.abs(result.tensor - DATA)
    assert not sigma[SEEN].any()
    assert 0.92 < np.mean((errors <= 2 * sigma)[~SEEN]) < 0.98
    assert sigma[..., 15:].mean() > 2 * sigma[..., :15].mean()


def test_they_are_in_the_users_units():
    plain, scaled = (complete(factor * DATA, SEEN, uncertainty=True) for factor in (1, 1024))
    assert_allclose(scaled.uncertainty, 1024 * plain.uncertainty, rtol=1e-3)


def test_they_grow_when_a_limit_cuts_off_a_stage_that_they_counted_on(setting):
    setting(PATCHES, rounds=8)
    setting(BLOCKS, entries=3000, least_entries=1, trial_entries=4000)
    truth, seen = waves((90, 83)), sample((90, 83), 0.4)
    whole = complete(truth, seen, patches="7,7")
    cut = complete(truth, seen, patches="7,7", uncertainty=True, max_iter=whole.iterations - 1)
    assert cut.holdout_rmse > 1.3 * whole.holdout_rmse
    assert np.mean((np.abs(cut.tensor - truth) <= 2 * cut.uncertainty)[~seen]) > 0.88


def test_the_error_in_units_and_the_skill_do_not_depend_on_an_offset():
    cold, warm = (complete(10 * DATA + offset, SEEN) for offset in (0, 273))
    rmse = np.sqrt(np.mean((warm.tensor - 273 - 10 * DATA)[~SEEN] ** 2))
    assert warm.holdout_error < cold.holdout_error / 10
    assert warm.holdout_rmse == pytest.approx(cold.holdout_rmse, rel=0.01)
    assert warm.holdout_rmse == pytest.approx(rmse, rel=0.15)
    assert 1 - warm.skill == pytest.approx((rmse / (10 * DATA).std()) ** 2, rel=0.35)


def test_the_estimate_is_of_the_fill_region_alone():
    quiet, loud = (
        complete(DATA, SEEN, fill_region=(LEVELS[None, None] < 0.1) == side)
        for side in (True, False)
    )
    assert quiet.holdout_rmse < loud.holdout_rmse / 2


def test_the_unsure_are_left_empty_and_counted(tmac):
    np.save("in.npy", np.where(SEEN, DATA, np.nan))
    np.save("truth.npy", DATA)
    words = ("complete", "in.npy", "--uncertainty", "sigma.npy", "-o")
    tmac(*words, "out.npy")
    sigma, errors = np.load("sigma.npy"), np.abs(np.load("out.npy") - DATA)
    scores = tmac.json("score", "out.npy", "--truth", "truth.npy", "--uncertainty", "sigma.npy")
    assert scores["all"]["coverage"] == np.mean((errors <= 2 * sigma)[~SEEN])

    said = tmac(*words, "some.npy", "--max-uncertainty", 0.15).stderr
    assert_array_equal(np.isnan(np.load("some.npy")), sigma > 0.15)
    assert_array_equal(np.isnan(np.load("sigma.npy")), sigma > 0.15)
    assert f"Left {(sigma > 0.15).sum():,} gaps empty" in said
    assert read_json("some.log.json")["result"]["left_empty"] == (sigma > 0.15).sum()


def test_they_need_held_out_entries():
    with pytest.raises(OptionError, match="--holdout 0"):
        complete(DATA, SEEN, uncertainty=True, holdout=0)


@pytest.mark.parametrize("pattern", ["clouds", "runs", "band"])
def test_the_estimate_holds_on_gaps_of_real_shapes(pattern):
    shape = (12, 60, 60)
    data, (_, row, column) = noisy(smooth_field(shape, (0.5, 2, 2)), 0.02), np.indices(shape)
    seen = {
        "clouds": smooth_field(shape, (0, 2, 2), seed=3) < 0.7,
        "runs": sample((12, 60, 6), 0.75).repeat(10, axis=2),
        "band": (row - column) % 20 > 3,
    }[pattern]
    result = complete(data, seen, patches="off")
    rmse = np.sqrt(np.mean((result.tensor - data)[~seen] ** 2))
    assert 0.6 < result.holdout_rmse / rmse < 1.5
    assert result.warnings == []


def test_land_gets_one_warning_and_missing_pixels_get_none():
    field = noisy(smooth_field((12, 40, 40)), 0.02)
    seen = sample(field.shape, 0.9)
    seen[:, 5:25, 5:25] = False
    (warning,) = complete(field, seen, patches="off").warnings
    assert "--fill-region" in warning
    picture = noisy(smooth_field((50, 50, 3), (2, 2, 1)), 0.02)
    assert complete(picture, sample((50, 50, 1), 0.5), patches="off").warnings == []
