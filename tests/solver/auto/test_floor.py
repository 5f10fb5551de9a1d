"""No answer is much worse than a plain fill, and small data gets an estimate too."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.helpers import low_rank, noisy, relerr, sample, smooth_field, weights_of
from tmac_cli import complete
from tmac_cli.core.lines import Neighbours
from tmac_cli.core.schema import Groups
from tmac_cli.solver.estimators.plain import PlainFills


@pytest.mark.parametrize("count", [8, 30, 200])
def test_random_walks_do_about_as_well_as_a_line(count):
    ratios, steps = [], np.arange(count)
    for seed in range(8 if count < 10 else 3):
        truth, seen = noisy(np.zeros(count), 1, seed).cumsum(), steps % 4 != 2
        result, line = complete(truth, seen), np.interp(steps, steps[seen], truth[seen])
        ratios.append(relerr(result.tensor, truth, ~seen) / relerr(line, truth, ~seen))
        assert result.holdout_rmse > 0
        assert any("estimate is rough" in note for note in result.notes) == (count < 50)
    assert np.exp(np.log(ratios).mean()) < (1.4 if count < 10 else 1.2)


@pytest.mark.parametrize(
    ("seed", "noise", "options"),
    [(11, 0, {"factors": True}), (11, 0.03, {}), (10, 0.03, {"factors": True})],
)
def test_few_observations_are_not_fitted_at_ranks_that_would_fit_any_values(seed, noise, options):
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=(10, 2)) @ rng.normal(size=(2, 10))
    truth += noise * rng.normal(size=truth.shape) if noise else 0
    result = complete(truth, seen := rng.random(truth.shape) >= 0.3, patches="off", **options)
    assert result.converged and result.iterations < 300
    assert relerr(result.tensor, truth, ~seen) < max(4 * noise, 1e-3)


def test_a_result_that_is_a_plain_fill_says_so_and_names_each_weight():
    truth = noisy(np.zeros((5, 150)), 1).cumsum(axis=1)
    result = complete(truth, sample(truth.shape, 0.8))
    assert any("no better than a plain fill, the line along axis 1" in n for n in result.notes)
    assert weights_of(result).keys() >= {"soft ranks", "line along axis 1", "mean along axis 0"}
    assert sum(weights_of(result).values()) == pytest.approx(1)


def test_a_few_wild_observations_do_not_pull_the_stack_to_the_mean():
    truth, seen = 100 + 20 * low_rank((9, 10, 11), 2), sample((9, 10, 11), 0.6)
    wrapped = truth.astype(int) % 256
    assert (np.abs(wrapped - truth) > 200)[seen].sum() == 3
    weights = weights_of(complete(wrapped, seen))
    assert weights["soft ranks"] + weights["patches"] > 0.9


def test_lines_stay_within_their_groups_and_follow_uneven_times():
    times, codes = np.array([0, 4, 1, 0, 1, 3.0]), np.array([0, 0, 0, 1, 1, 1])
    values, known = np.c_[[2, 10, 0, 0, 7, 9.0]], np.c_[[1, 1, 0, 0, 1, 1]] > 0
    lines = Neighbours.within(Groups([codes], times), 0, known).line(values)
    assert_allclose(lines[~known], [4, 7])


def test_leaving_out_the_lines_without_weight_changes_no_fill(monkeypatch):
    monkeypatch.setattr("tmac_cli.solver.procedure.ESTIMATORS", [PlainFills])
    walks = np.random.default_rng(0).standard_normal((12, 40, 14)).cumsum(axis=1)
    values, seen = walks + 9 * smooth_field(walks.shape), sample(walks.shape, 0.7)
    quick = complete(values, seen, patches="off")
    weights = [each.weight for each in quick.stages if each.name.startswith("line")]
    assert min(weights) == 0 < max(weights)
    monkeypatch.setattr("tmac_cli.solver.ensemble.applying.replace", lambda piece, **_: piece)
    assert np.array_equal(complete(values, seen, patches="off").tensor, quick.tensor)


@pytest.mark.parametrize("seed", range(3))
def test_a_long_table_of_a_short_record_keeps_a_global_fit_that_far_outdoes_the_line(tmac, seed):
    truth = low_rank((20, 12, 10), 2, seed) * np.logspace(-2, 0, 10)
    truth = noisy(truth / truth.std(), 0.05)
    gappy = np.where(smooth_field(truth.shape, 2, seed) < 0.8, truth, np.nan)
    days, sites, depths = np.indices(truth.shape).reshape(3, -1)
    table = {"day": np.datetime64("2024-01-01") + days, "site": sites, "depth": depths}
    pd.DataFrame(table | {"v": gappy.ravel()}).to_csv("in.csv", index=False)
    tmac("complete", "in.csv", "--keys", "day,site,depth", "-o", "out.npy")
    as_table, as_array = np.load("out.npy"), complete(gappy).tensor
    assert relerr(as_table, truth) < 1.3 * relerr(as_array, truth)


@pytest.mark.parametrize("seed", [6, 17, 39])
def test_a_small_crop_whose_mean_moves_errs_by_about_its_estimate(seed):
    shape = (5, 4, 10)
    truth = noisy(1500 + 300 * smooth_field(shape, (2, 2, 3), seed), 5, seed)
    seen = sample(shape, 0.7, seed)
    result = complete(truth, seen)
    assert np.sqrt(np.mean((result.tensor - truth)[~seen] ** 2)) < 2 * result.holdout_rmse


@pytest.mark.parametrize("seed", [1, 3, 13])
def test_a_close_fit_to_a_few_noisy_entries_is_not_taken_as_exact(seed):
    truth = noisy(160 + 25 * smooth_field((12, 10), 2, seed), 8, seed)
    seen = sample(truth.shape, 0.4, seed)
    result = complete(truth, seen)
    assert "mean along axis 0" in weights_of(result)
    assert relerr(result.tensor, truth, ~seen) < relerr(truth[seen].mean(), truth, ~seen)


@pytest.mark.parametrize("seed", range(4))
def test_a_dozen_dated_rows_are_filled_about_as_well_as_by_a_line(seed):
    rng = np.random.default_rng(seed)
    truth = pd.DataFrame(
        np.c_[0:12] * [2, -1] + rng.normal(0, 0.4, (12, 2)), pd.date_range("2024", periods=12)
    )
    gappy = truth.add_prefix("c").where(sample((12, 2), 0.8, seed) | (np.c_[0:12] % 11 == 0))
    ours, line = (
        np.abs(each.to_numpy() - truth.to_numpy()).sum()
        for each in (complete(gappy).labelled, gappy.interpolate())
    )
    assert ours < 1.5 * line
