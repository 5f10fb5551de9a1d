"""Draws keep the spread and the relations that one best fill loses."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from tests.helpers import low_rank, names, noisy, records, sample, smooth_field, weather, with_gaps
from tmac_cli import complete
from tmac_cli.core.chained import posterior_predictions, truncated_normal
from tmac_cli.sklearn import TMacImputer


def test_draws_keep_a_slope_that_the_best_fill_steepens():
    x = noisy(np.zeros(2000), 1)
    truth = pd.DataFrame({"x": x, "y": noisy(0.5 * x, 1, seed=1)})
    gappy = truth.assign(x=truth.x.where(sample(2000, 0.5)), y=truth.y.where(sample(2000, 0.9, 2)))
    result = complete(gappy, draws=6)
    true, best, *drawn = (
        np.polyfit(t.x, t.y, 1)[0] for t in (truth, result.labelled, *result.draws)
    )
    assert best > 1.3 * true
    assert np.mean(drawn) == pytest.approx(true, rel=0.1)
    assert np.mean([each.x.std() for each in result.draws]) == pytest.approx(1, abs=0.06)


def series():
    truth = lfilter([1], [1, -0.8], noisy(np.zeros((1500, 2)), 1), axis=0)
    return truth, sample((300, 2), 0.8).repeat(5, axis=0)


def tensor():
    return noisy(low_rank((14, 15, 16), 2), 0.3), sample((14, 15, 16), 0.6)


@pytest.mark.parametrize("make", [series, tensor])
def test_draws_stray_from_the_best_fill_as_far_as_the_truth_does(make):
    truth, seen = make()
    result = complete(truth, seen, draws=4)
    true, *drawn = (np.std((each - result.tensor)[~seen]) for each in (truth, *result.draws))
    assert np.mean(drawn) == pytest.approx(true, rel=0.2)
    assert_array_equal(result.draws[0][seen], truth[seen])
    assert (result.draws[0] != result.draws[1])[~seen].all()


def test_the_same_seed_gives_the_same_files_and_a_model_draws_too(tmac):
    with_gaps(records(60)).to_csv("in.csv", index=False)
    tmac("complete", "in.csv", "-o", "a.csv", "--draws", 2, "--save-model", "model.h5")
    tmac("complete", "in.csv", "-o", "b.csv", "--draws", 2)
    tmac("complete", "in.csv", "-o", "c.csv", "--draws", 2, "--model", "model.h5")
    a1, a2, b1, c1, c2 = (pd.read_csv(f"{n}.csv") for n in ("a_1", "a_2", "b_1", "c_1", "c_2"))
    assert a1.equals(b1)
    assert not (a1.equals(a2) or c1.equals(c2) or c1.isna().any(axis=None))


def test_no_file_is_written_if_one_draw_cannot_be(tmac, gappy, tmp_path):
    (tmp_path / "out_2.npy").mkdir()
    assert "out_2.npy" in tmac.refuses("complete", "in.npy", "-o", "out.npy", "--draws", 3)
    assert names() == ["in.npy", "out_2.npy"]


def test_the_imputer_draws_anew_each_time():
    table = with_gaps(records(60))
    imputer = TMacImputer(sample_posterior=True).fit(table)
    first, second = imputer.transform(table), imputer.transform(table)
    assert (first != second)[table.isna()].mean() > 0.5
    assert_array_equal(first[table.notna()], second[table.notna()])


def test_a_truncated_normal_has_its_known_mean_far_in_a_tail():
    low, high, rng = np.full(9000, 13.0), np.full(9000, np.inf), np.random.default_rng(0)
    drawn = truncated_normal(np.ones(9000), 2.0, low, high, rng)
    assert drawn.min() >= 13
    assert drawn.mean() == pytest.approx(1 + 2 * 6.1585, abs=0.02)


def test_a_cell_with_a_limit_is_filled_and_drawn_within_it(tmac):
    logs = noisy(noisy(np.zeros((200, 1)), 1) * [1, 1], 0.25, seed=1)
    truth = pd.DataFrame(np.exp(logs).round(3), columns=["lead", "zinc"])
    is_low, is_high = truth.lead < 0.5, truth.lead > 5
    cells = truth.lead.astype(str).mask(is_low, "<0.5").mask(is_high, "> 5")
    truth.assign(lead=cells).to_csv("in.csv", index=False)
    tmac("complete", "in.csv", "-o", "out.csv", "--draws", 1)
    best, drawn = pd.read_csv("out.csv").lead, pd.read_csv("out_1.csv").lead
    for each in (best, drawn):
        assert each[is_low].between(0, 0.5).all()
        assert (each[is_high] >= 5).all()
    assert (best - truth.lead)[is_low].std() < 0.7 * truth.lead[is_low].std()
    assert not best.equals(drawn)


def test_drawn_coefficients_have_the_covariance_of_least_squares():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(40, 2)) @ [[1, 0.9], [0, 0.4]]
    targets, known = inputs @ [[1], [2]] + rng.normal(size=(40, 1)), np.ones(40, bool)
    found = [posterior_predictions(inputs, targets, known, rng) for _ in range(2000)]
    strays = np.array([(drawn - fitted)[:, 0] / noise for fitted, drawn, noise in found])
    design = np.c_[np.ones(40), inputs]
    assert_allclose(np.cov(strays.T), design @ np.linalg.pinv(design), atol=0.03)


def of_each_form(form, seed):
    """The truth, and the columns that place its rows."""
    rng = np.random.default_rng(seed)
    if form == "panel":
        keys = {"firm": np.repeat([*"ABCDEFGH"], 25), "year": np.tile(np.arange(1990, 2015), 8)}
        walks = 0.2 * rng.normal(size=(8, 25, 2)).cumsum(axis=1) + rng.normal(size=(8, 1, 2))
        return walks.reshape(-1, 2), keys
    if form == "series":
        return weather(200, seed).to_numpy(), {"day": pd.date_range("2024", periods=200)}
    return {
        "records": (records(300, seed).to_numpy(), {}),
        "square": (noisy(low_rank((40, 36), 2, seed), 0.1), {}),
        "vector": (noisy(np.sin(np.arange(300) / 4), 0.1, seed), None),
        "tensor": (noisy(low_rank((10, 11, 12), 2, seed), 0.2), None),
    }[form]


@pytest.mark.parametrize("form", ["series", "records", "square", "panel", "vector", "tensor"])
@settings(max_examples=1)
@given(seed=st.integers(0, 99))
def test_draws_follow_the_units_ignore_an_outlier_and_miss_as_they_should(form, seed, monkeypatch):
    monkeypatch.setattr("tmac_cli.solver.ensemble.folds.BUDGET", 15_000)
    truth, keys = of_each_form(form, seed)
    seen, spreads = sample(truth.shape, 0.8, seed + 1), truth.std(axis=0)
    middle = np.flatnonzero(seen)[seen.sum() // 2]
    for scale, offset, spike in ((1, 0, 0), (1e-12, 1e-6, 1e4)):
        data = np.where(seen, truth, np.nan)
        data.flat[middle] += spike * spreads.max()
        data, high = scale * data + offset, scale * (truth.max() + 1e-3) + offset
        given = data if keys is None else pd.DataFrame(data).add_prefix("c").assign(**keys)
        result = complete(given, draws=3, bounds=(None, high), patches="off")
        found = [result.tensor, *result.draws] if keys is None else [result.labelled, *result.draws]
        found = [each if keys is None else each.filter(like="c").to_numpy() for each in found]
        fill, *draws = (np.std((((f - offset) / scale - truth) / spreads)[~seen]) for f in found)
        assert 1.1 < np.mean(draws) / fill < 2
        assert max(each[~seen].max() for each in found) <= high


@pytest.mark.parametrize("is_table", [False, True])
def test_draws_of_rain_hold_as_much_as_fell_on_as_few_days(is_table):
    damp = noisy(smooth_field((600, 6), (1, 2)), 0.5)
    truth, seen = (6 * np.maximum(damp - 0.4, 0) ** 1.5).round(1), sample((600, 6), 0.7)
    gappy = np.where(seen, truth, np.nan)
    given = pd.DataFrame(gappy, pd.date_range("2020", periods=600)).add_prefix("s")
    draws = complete(given if is_table else gappy, draws=3, patches="off").draws
    drawn = np.array([np.asarray(each)[~seen] for each in draws])
    assert drawn.mean() == pytest.approx(truth[~seen].mean(), rel=0.15)
    assert np.mean(drawn == 0) == pytest.approx(np.mean(truth[~seen] == 0), abs=0.06)


def with_limits(tmac, table, is_limited, cell, *words):
    name = table.columns[0]
    table.assign(**{name: table[name].astype(object).mask(is_limited, cell)}).to_csv("in.csv")
    tmac("complete", "in.csv", "-o", "out.csv", "--max-iter", 3, *words)
    return pd.read_csv("out.csv")[name][is_limited]


@settings(max_examples=3)
@given(
    seed=st.integers(0, 99), scale=st.sampled_from([1e-12, 1, 1e9]), offset=st.integers(-9, 9999)
)
def test_limit_fills_follow_the_units_and_ignore_an_outlier(tmac, seed, scale, offset):
    plain = pd.DataFrame(noisy(low_rank((120, 1), 1, seed) * [1, 1, -1], 0.3)).add_prefix("c")
    moved = scale * (plain + offset)
    moved.loc[7, "c1"] = scale * 1e6
    is_low = plain.c0 < -0.5
    expected = with_limits(tmac, plain, is_low, "<-0.5")
    found = with_limits(tmac, moved, is_low, f"<{scale * (offset - 0.5)!r}", "--round", "off")
    assert np.abs(found / scale - offset - expected).mean() < 0.08


def test_limit_fills_keep_the_columns_sign_bounds_and_digits_under_a_model_too(tmac):
    shared = noisy(low_rank((120, 1), 1) * [1, 1], 0.3)
    lead = pd.DataFrame(np.exp(1.5 * shared).round(3), columns=["lead", "zinc"])
    lead.loc[lead.lead.idxmin(), "lead"] = 0
    is_low = lead.lead.between(0, 0.5, "neither")
    for words in (["--save-model", "m.h5", "--max-iter", 999], ["--kind", "lead=number"]):
        fills = with_limits(tmac, lead, is_low, "<0.5", *words)
        assert fills.between(0.001, 0.5).all() and fills.equals(fills.round(3))
    tmac("complete", "in.csv", "-o", "out.csv", "--model", "m.h5")
    assert pd.read_csv("out.csv").lead[is_low].between(0, 0.5).all()
    shares = pd.DataFrame(100 / (1 + np.exp(-3 - 2 * shared)), columns=["a_pct", "b"]).round(1)
    assert with_limits(tmac, shares, shares.a_pct > 98, ">98").between(98, 100).all()


def test_draws_that_an_earlier_run_left_are_named(tmac):
    with_gaps(records(40)).to_csv("in.csv", index=False)
    assert "Delete" not in tmac("complete", "in.csv", "-o", "out.csv", "--draws", 4).stderr
    said = tmac("complete", "in.csv", "-o", "out.csv", "--draws", 2).stderr
    assert "left more draws: out_3.csv, out_4.csv." in said
