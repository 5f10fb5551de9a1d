"""Draws keep the spread and the relations that one best fill loses."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from tests.helpers import low_rank, names, noisy, records, sample, with_gaps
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
