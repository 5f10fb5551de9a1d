"""Outliers, mixed units and impossible values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import (
    column_errors,
    fold,
    low_rank,
    noisy,
    picture_with_a_flat_colour,
    read_json,
    records,
    relerr,
    sample,
    smooth_field,
    weather,
    with_gaps,
)
from tmac_cli import InputError, complete

SHAPE = (24, 25, 26)
SEEN = sample(SHAPE, 0.5)
CLEAN = noisy(low_rank(SHAPE, 3), 0.05)
UNITS = 10.0 ** np.resize([0, 3, -3, 2], 26)


def spoiled(data, share, size=4):
    is_wild = sample(SHAPE, share, seed=7) & SEEN
    signs = np.random.default_rng(8).choice([-1, 1], SHAPE) * np.random.default_rng(9).uniform(
        0.5, 1, SHAPE
    )
    return data + is_wild * size * signs, is_wild


@pytest.mark.parametrize("is_complex", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("share", "size"), [(0.0005, 1e4), (0.01, 4), (0.1, 4)])
def test_outliers_are_found_left_out_and_written_back(share, size, is_complex):
    clean = noisy(low_rank(SHAPE, 3, is_complex=is_complex), 0.05)
    data, is_wild = spoiled(clean, share, size)
    result = complete(data, SEEN, outlier_mask=True)
    error = relerr(result.tensor, clean, ~SEEN)
    assert error < 0.07
    assert 0.75 < result.holdout_error / error < 1.33
    assert (result.outlier_mask != is_wild).sum() <= 0.05 * is_wild.sum()
    assert result.outliers == result.outlier_mask.sum()
    assert_array_equal(result.tensor[SEEN], data[SEEN])


def test_a_few_wild_values_do_not_hide_in_the_ranks_of_exact_data():
    exact = low_rank((40, 40, 40), 4)
    data = np.where(sample(exact.shape, 0.001, seed=5), 5, exact)
    assert relerr(complete(data, seen := sample(exact.shape, 0.3)).tensor, exact, ~seen) < 1e-3


def test_the_worst_are_named_and_replace_fills_them():
    data = np.where(SEEN, CLEAN, np.nan)
    data[1, 2, 3], data[4, 5, 6] = 500, -9000
    result = complete(data, outliers="replace")
    assert result.worst_outliers == [(4, 5, 6), (1, 2, 3)]
    assert "They are -9000 at [4, 5, 6], 500 at [1, 2, 3]" in result.warnings[0]
    assert_allclose(result.tensor[[1, 4], [2, 5], [3, 6]], CLEAN[[1, 4], [2, 5], [3, 6]], atol=0.3)
    assert complete(data, outliers="keep", max_iter=3).outliers == 0


def test_a_stray_marker_is_named_with_its_flag():
    data = np.where(SEEN, CLEAN, np.nan).astype(np.float32)
    data[:, 0, :3] = 9.96921e36
    result = complete(data)
    assert "72 are 9.96921e+36: if that marks gaps, add --missing-value" in result.warnings[0]
    assert relerr(result.tensor, CLEAN, np.isnan(data)) < 0.07


@pytest.mark.parametrize("background", [0, 5000])
def test_most_of_the_observations_are_never_left_out_as_outliers(background):
    truth = np.full((18, 40), float(background))
    truth[:, -4:] = 400 + 10 * smooth_field((18, 4), 2)
    result = complete(truth, seen := sample(truth.shape, 0.7))
    assert result.outliers < 0.05 * seen.sum()
    assert np.median(np.abs(result.tensor - truth)[~seen]) < 10
    assert any(f"add --missing-value {background}. They are most" in w for w in result.warnings)


@pytest.mark.parametrize("kind", ["edges", "heavy tail", "event"])
def test_real_sharp_features_are_no_outliers(kind):
    field = smooth_field(SHAPE, 2)
    data = {"edges": 1.0 * (field > 1), "heavy tail": np.exp(2 * field), "event": CLEAN.copy()}[
        kind
    ]
    if kind == "event":
        data[8:14, 8:14, 8:14] += 60 + noisy(np.zeros((6, 6, 6)), 0.05)
    results = [complete(data, SEEN, outliers=way, patches="off") for way in (None, "keep")]
    assert results[0].outliers == 0
    assert_allclose(*(relerr(each.tensor, data, ~SEEN) for each in results), rtol=0.02)


def test_mixed_units_are_evened_out_and_reported_by_slice():
    data = (CLEAN + 7) * UNITS
    result = complete(data, SEEN)
    assert result.options["standardize"] == 2
    assert "--standardize none" in result.notes[0]
    assert relerr(result.tensor / UNITS - 7, CLEAN, ~SEEN) < 0.08
    assert 0.04 < np.median(result.slice_rmse / UNITS) < 0.08
    assert complete(CLEAN, SEEN, max_iter=1).options["standardize"] == "none"


def test_a_slice_seen_only_in_a_flat_part_is_not_in_small_units():
    picture, seen = picture_with_a_flat_colour()
    result = complete(picture, seen)
    assert result.options["standardize"] == 1  # the colours differ in scale, and the rows do not
    assert relerr(result.tensor, picture, ~seen) < 0.01


def test_a_real_jump_in_scale_is_found_behind_one_that_gaps_explain():
    picture, seen = picture_with_a_flat_colour()
    picture[-1] *= 40
    result = complete(picture, seen, max_iter=1)
    assert result.options["standardize"] == 0
    assert "indices 18, 19" in result.notes[0]


@pytest.mark.parametrize("options", [{}, {"rank": 4}])
def test_factors_and_fits_stay_in_the_users_units(options):
    data = (CLEAN + 7) * UNITS
    result = complete(data, SEEN, standardize=2, factors=True, denoise=True, **options)
    products = {n: fold(x @ y, n, SHAPE) for n, (x, y) in result.factors.items()}
    model = sum(result.alpha[n] * product for n, product in products.items())
    assert_allclose(model / UNITS, result.tensor / UNITS, atol=1e-4)
    if options:
        assert_allclose(
            result.history[-1].fit[0], np.linalg.norm((products[0] - data)[SEEN]), rtol=0.01
        )


@pytest.mark.parametrize("options", [{"rank": 3}, {"method": "matcomp"}])
def test_other_schemes_only_warn_and_name_the_flag(options):
    data = spoiled(CLEAN, 0.0005, 1e4)[0]
    for values, flag in ((data, "--outliers exclude"), ((CLEAN + 7) * UNITS, "--standardize 2")):
        plain = complete(values, SEEN, max_iter=3, **options)
        told = complete(values, SEEN, max_iter=3, outliers="keep", standardize="none", **options)
        assert_array_equal(plain.tensor, told.tensor)
        assert [any(flag in w for w in each.warnings) for each in (plain, told)] == [True, False]
    assert relerr(complete(data, SEEN, rank=3, outliers="exclude").tensor, CLEAN, ~SEEN) < 0.07


def test_fills_are_not_negative_where_no_observation_is():
    counts = np.maximum(noisy(smooth_field(SHAPE, 2), 0.2), 0)
    options = {"patches": "off", "missing_value": np.nan}
    assert complete(counts, SEEN, **options).tensor.min() == 0
    assert complete(counts, SEEN, clip=(-np.inf, np.inf), **options).tensor.min() < 0


def test_exact_data_may_be_negative_where_nothing_observed_is():
    truth = low_rank(SHAPE, 2)
    truth -= np.quantile(truth, 0.003)
    assert relerr(complete(truth, SEEN & (truth > 0)).tensor, truth, truth < 0) < 0.01


def test_the_logarithm_serves_skewed_data_and_inspect_suggests_it(tmac):
    truth = np.exp(1.2 * noisy(smooth_field(SHAPE, 2), 0.01))
    np.save("in.npy", np.where(SEEN, truth, np.nan))
    np.save("truth.npy", truth)
    assert "--transform log" in tmac("inspect", "in.npy").stdout
    tmac("complete", "in.npy", "-o", "out.npy", "--transform", "log", "--truth", "truth.npy")
    error = relerr(np.load("out.npy"), truth, ~SEEN)
    assert error < relerr(complete(truth, SEEN).tensor, truth, ~SEEN) / 2
    assert read_json("out.log.json")["result"]["true_error"] == pytest.approx(error, rel=1e-3)
    with pytest.raises(InputError, match="needs positive values"):
        complete(CLEAN, SEEN, transform="log")


def test_inspect_reports_extremes_and_scales(tmac):
    np.save("in.npy", np.where(SEEN, CLEAN, np.nan))
    clean = tmac.json("inspect", "in.npy")["values"]
    assert (clean["extreme"], clean["mixed_scales"], clean["suits_log"]) == (0, None, False)
    data = np.where(SEEN, (CLEAN + 7) * UNITS, np.nan)
    data[3, 4, 2] = 5  # ordinary for other slices
    np.save("in.npy", data)
    shown = tmac("inspect", "in.npy").stdout
    assert "5 at [3, 4, 2]" in shown
    assert "very different along axis 2" in shown


def test_fills_that_run_far_beyond_the_data_bring_a_warning():
    truth = np.outer(*[np.r_[np.linspace(1, 2, 19), 300]] * 2)
    seen = np.ones(truth.shape, bool)
    seen[-1, -1] = False
    result = complete(truth, seen, rank=1, tol=0, max_iter=400, precision="double", outliers="keep")
    assert abs(result.tensor[-1, -1]) > 10 * truth[seen].max()
    assert any("further from the mean than any observation" in w for w in result.warnings)


@pytest.mark.parametrize("is_wild", [False, True])
def test_suspects_along_an_edge_are_structure_and_scattered_ones_are_outliers(is_wild):
    shape = (30, 40, 40)
    radii = np.linalg.norm(np.indices(shape).T - np.array(shape) / 2, axis=-1).T
    wild = sample(shape, 0.01, seed=4)
    data = (
        noisy(smooth_field(shape), 0.02) + 4 * wild
        if is_wild
        else (radii < 13) + 0.1 * smooth_field(shape)
    )
    seen = sample(shape, 0.3)
    result = complete(data, seen, patches="off")
    assert any(row.stage == "outliers" for row in result.history) == is_wild
    assert result.outliers == pytest.approx((wild & seen).sum() * is_wild, rel=0.1)


@pytest.mark.parametrize(("rows", "kept"), [(12, 9), (20, 16), (200, 14), (200, 3)])
@pytest.mark.parametrize("level", [1e3, 1e9])
def test_a_column_with_few_observations_is_no_outlier_for_its_units(rows, kept, level):
    table = records(rows)[["rate", "lag"]].assign(noise=noisy(np.zeros(rows), 1))
    table["large"] = level * (1 + table.rate / 100)
    gappy = with_gaps(table, 0.05).assign(
        large=table.large.where(np.arange(rows) % (rows // kept) == 0)
    )
    gappy.loc[gappy.large.notna().cumsum() > kept, "large"] = np.nan
    result = complete(gappy)
    assert result.outliers == 0
    assert np.abs(result.labelled.large / level - 1).max() < 0.05


def test_a_typing_error_is_still_found_in_a_short_column():
    table = with_gaps(records(16), 0.05)
    table.loc[3, "rate"] = 950.0
    assert complete(table).worst_outliers == [(3, 2)]


def test_the_rarer_of_a_columns_two_values_is_no_outlier():
    truth = weather(400).assign(dose=7.0 * (np.arange(400) >= 370))
    result = complete(gappy := with_gaps(truth, 0.3))
    assert result.outliers == 0
    assert column_errors(result.labelled, truth, gappy).dose < 0.7


@pytest.mark.parametrize(("rare", "count"), [(5e9, 0), (9.97e36, 12)])
def test_among_columns_only_a_fill_value_is_taken_for_one(rare, count):
    table = records(60).assign(grant=np.tile([0, 0, 2e9, 2e9, rare], 12))
    assert complete(with_gaps(table).assign(grant=table.grant)).outliers == count


def test_sharp_reflections_in_a_quiet_section_are_no_outliers():
    time, offset = np.indices((64, 24))
    lag = (time - 15 - 1.2 * offset) / 2.5
    truth, seen = (1 - 2 * lag**2) * np.exp(-(lag**2)), (offset % 2 == 0) | (offset == 23)
    result = complete(truth, seen)
    assert not result.outliers
    assert relerr(result.tensor, truth, ~seen) < 0.75
