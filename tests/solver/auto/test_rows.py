"""The stages for tables, against dense Gaussian formulas and against plain fills."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

from tests.helpers import (
    SAMPLES,
    column_errors,
    noisy,
    read_json,
    records,
    relerr,
    sample,
    smooth_field,
    weather,
    weights_of,
    with_gaps,
)
from tmac_cli import complete
from tmac_cli.pipeline import planning
from tmac_cli.solver.base.blocks import BLOCKS
from tmac_cli.solver.estimators.rows import kernels, mixtures
from tmac_cli.solver.estimators.rows.cycles import CYCLES
from tmac_cli.solver.estimators.rows.kernels import KERNELS, Regression
from tmac_cli.solver.estimators.rows.like_rows import ROWS
from tmac_cli.solver.estimators.rows.mixtures import Mixture
from tmac_cli.solver.estimators.rows.stationary import Spectrum


def conditional(mean, covariance, values, seen):
    """The mean and the covariance of the gaps, given the rest."""
    slopes = np.linalg.solve(covariance[seen][:, seen], covariance[seen][:, ~seen]).T
    spread = covariance[~seen][:, ~seen] - slopes @ covariance[seen][:, ~seen]
    return mean[~seen] + slopes @ (values - mean)[seen], spread


def random_mixture(components, columns):
    rng = np.random.default_rng(0)
    roots = rng.standard_normal((components, columns, columns + 2))
    means = rng.standard_normal((components, columns))
    return Mixture(
        rng.dirichlet(np.ones(components)), means, roots @ roots.swapaxes(1, 2) / columns
    )


def test_a_mixture_fills_with_the_dense_conditional_mean(monkeypatch):
    monkeypatch.setattr(mixtures, "_BATCH_ENTRIES", 200)
    mixture, rows = random_mixture(3, 5), np.random.default_rng(1).standard_normal((40, 5))
    known = sample(rows.shape, 0.6) | (np.arange(5) == np.arange(40)[:, None] % 5)
    for row, seen, filled in zip(rows, known, mixture.fill(rows, known), strict=True):
        parts = list(zip(mixture.means, mixture.covariances, strict=True))
        densities = [
            multivariate_normal(m[seen], c[seen][:, seen]).pdf(row[seen]) for m, c in parts
        ]
        means = [conditional(m, c, row, seen)[0] for m, c in parts]
        chances = mixture.shares * densities
        assert_allclose(filled[~seen], chances @ means / chances.sum())


def test_a_step_of_em_adds_the_gaps_own_covariance():
    mixture, rows = random_mixture(1, 4), np.random.default_rng(1).standard_normal((200, 4))
    known = sample(rows.shape, 0.7) | (np.arange(4) == 0)
    filled, extra = rows.copy(), np.zeros((4, 4))
    for row, seen in zip(filled, known, strict=True):
        row[~seen], spread = conditional(mixture.means[0], mixture.covariances[0], row, seen)
        extra[np.ix_(~seen, ~seen)] += spread / len(rows)
    better = mixture.improved(rows, known, ridge=0.01)
    expected = np.cov(filled.T, bias=True) + extra + 0.01 * np.eye(4)
    assert_allclose(better.means[0], filled.mean(axis=0), atol=1e-4)
    assert_allclose(better.covariances[0], expected, atol=1e-4)


def test_the_kernel_methods_are_their_formulas(monkeypatch):
    monkeypatch.setattr(kernels, "_BATCH_ENTRIES", 100)
    rng = np.random.default_rng(0)
    old, new = 0.2 * rng.standard_normal((30, 3)), 0.2 * rng.standard_normal((8, 3))
    old_known, seen = sample(old.shape, 0.8), np.array([True, True, False])
    distances = cdist(new[:, :2], old[:, :2], "sqeuclidean") / 2
    weights = np.c_[
        np.exp(-KERNELS.sharpness * distances) * old_known[:, 2], [KERNELS.own_weight] * 8
    ]
    expected = np.average(np.c_[np.tile(old[:, 2], (8, 1)), new[:, 2]], 1, weights)
    assert_allclose(
        kernels.neighbours_mean(old, old_known, new, np.tile(seen, (8, 1)))[:, 2], expected
    )

    inputs, targets = old[old_known[:, 2], :2], old[old_known[:, 2], 2]
    gram, cross = (
        np.exp(-cdist(each, inputs) / (2 * KERNELS.length)) for each in (inputs, new[:, :2])
    )
    slopes = np.linalg.solve(gram + KERNELS.ridge * np.eye(len(gram)), targets - targets.mean())
    found = Regression.fit(old, old_known, 2, 1.0 * seen).predict(old, new)
    assert_allclose(found, cross @ slopes + targets.mean(), atol=1e-6)


def test_a_spectrum_fills_with_the_dense_conditional_mean():
    steps, rng = 96, np.random.default_rng(0)
    series = rng.standard_normal((3, 3)) @ smooth_field((3, steps), (0, 1))
    series += 0.2 * rng.standard_normal(series.shape) + np.roll(series, (1, 2), (0, 1))
    spectrum = Spectrum.estimate([series])
    bands = np.arange(49) // -(-49 // len(spectrum.coherence))
    roots = np.sqrt(spectrum.power.T)
    densities = roots[:, :, None] * spectrum.coherence[bands] * roots[:, None]
    lags = np.fft.irfft(np.linalg.inv(densities), steps, 0)
    precision = lags[np.arange(steps)[:, None] - np.arange(steps)].transpose(2, 0, 3, 1)
    covariance = np.linalg.inv(precision.reshape(series.size, -1))
    is_gap = ~sample(series.shape, 0.8)
    is_gap[1, 30:45] = True
    expected = conditional(np.zeros(series.size), covariance, series.ravel(), ~is_gap.ravel())[0]
    found = spectrum.conditional_mean(series * ~is_gap, is_gap, accuracy=1e-8)
    assert_allclose(found[is_gap], expected, atol=1e-5)
    assert_array_equal(found[~is_gap], series[~is_gap])


def test_records_on_a_curve_are_filled_from_like_rows_in_any_form(setting):
    truth = records(400)
    gappy = with_gaps(truth, 0.1)
    result = complete(gappy)
    assert weights_of(result)["like rows"] > 0.8
    assert not {"cycles", "smooth fill"} & weights_of(result).keys()
    errors = column_errors(result.labelled, truth, gappy)
    assert (errors / truth.std()).mean() < 0.25

    setting(BLOCKS, entries=500, least_entries=1, trial_entries=1000)
    bare = pd.DataFrame(complete(gappy.to_numpy()).tensor, columns=truth.columns)
    assert (column_errors(bare, truth, gappy) / truth.std()).mean() < 0.25


def test_rows_with_many_gaps_are_left_to_the_global_fit(setting):
    setting(ROWS, most_gaps=1)
    assert "like rows" not in weights_of(complete(with_gaps(records(), 0.3)))


@pytest.mark.parametrize("entries", [2**18, 1000], ids=["whole", "in blocks"])
def test_a_blackout_gets_its_daily_cycle_and_error_bars_that_grow_inward(setting, entries):
    setting(BLOCKS, entries=entries, least_entries=1)
    setting(CYCLES, margin=100, most_columns=2)
    truth, hour = weather(1200), np.arange(1200) % 113
    gappy = truth.where(np.c_[[(hour < 50) | (hour >= 66)] * 3].T)
    result = complete(gappy, uncertainty=True, patches="off")
    ours, line = (
        column_errors(each, truth, gappy) for each in (result.labelled, gappy.interpolate())
    )
    assert (ours[:2] < 0.3 * line[:2]).all()
    assert ours.pressure < 1.1 * line.pressure
    assert result.uncertainty[hour == 58].mean() > 1.3 * result.uncertainty[hour == 50].mean()
    assert (np.abs(result.tensor - truth.to_numpy()) <= 2 * result.uncertainty)[
        gappy.isna()
    ].mean() > 0.85


def test_a_random_walk_is_not_lost_to_a_straight_line():
    truth = pd.DataFrame(np.random.default_rng(0).normal(size=(1500, 3)).cumsum(axis=0))
    gappy = truth.where(sample((150, 3), 0.8).repeat(10, axis=0))
    line = gappy.interpolate(limit_direction="both")
    ours, plain = (column_errors(each, truth, gappy) for each in (complete(gappy).labelled, line))
    assert ours.mean() < 1.05 * plain.mean()


@pytest.mark.parametrize("seed", range(3))
def test_a_long_gap_at_the_start_of_a_short_series_is_not_filled_flat(seed):
    table = pd.read_csv(SAMPLES / "stations.csv", index_col=0, parse_dates=True)[:96]
    assert table.river[:16].isna().all()
    filled = complete(table, seed=seed).labelled
    assert (filled.river - filled.centre)[:16].std() < 1


@pytest.mark.parametrize("make", [weather, records])
def test_they_resume_and_run_from_disk_to_the_same_answer(tmac, monkeypatch, make):
    np.save("in.npy", with_gaps(make(300)))
    words = ("complete", "in.npy", "--precision", "double", "--patches", "off", "-o")
    tmac(*words, "whole.npy")
    rows = read_json("whole.log.json")["iterations"]
    first = next(row["iteration"] for row in rows if row["stage"] in ("cycles", "like rows"))
    tmac(*words, "resumed.npy", "--checkpoint", "state.h5", "--max-iter", first)
    tmac(*words, "resumed.npy", "--checkpoint", "state.h5")
    assert_array_equal(np.load("resumed.npy"), np.load("whole.npy"))
    monkeypatch.setattr(planning, "memory_needed", lambda costs: 2**60)
    tmac(*words, "disk.npy")
    assert read_json("disk.log.json")["options"]["engine"] == "disk"
    assert_allclose(np.load("disk.npy"), np.load("whole.npy"), rtol=1e-5, atol=1e-5)


def test_a_limit_at_any_iteration_leaves_an_estimate_that_is_not_too_low():
    truth = noisy(np.sin(np.arange(900) / 3), 0.1)
    seen = sample((90,), 0.8).repeat(10)
    for limit in range(1, complete(truth, seen, patches="off").iterations):
        cut = complete(truth, seen, patches="off", max_iter=limit)
        assert relerr(cut.tensor, truth, ~seen) < 1.3 * cut.holdout_error
        assert_array_equal(cut.tensor[seen], truth[seen])


def test_a_single_series_that_nothing_predicts_is_warned_of():
    noise = np.random.default_rng(0).standard_normal(600)
    warnings = complete(noise, sample(noise.shape, 0.8)).warnings
    assert "no better than filling in the mean" in warnings[-1]
