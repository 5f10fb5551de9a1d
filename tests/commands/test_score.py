import math

import numpy as np
import pytest


@pytest.fixture
def words():
    np.save("truth.npy", [[1.0, 2, np.nan], [0, 4, -8]])
    np.save("result.npy", [[1.0, 3, 99], [2, 4, -8]])
    np.save("mask.npy", [[1, 0, 0], [0, 1, 1]])
    return "score", "result.npy", "--truth", "truth.npy"


def test_the_scores_are_their_definitions(tmac, words):
    scores = tmac.json(*words, "--mask", "mask.npy")
    expected = {
        "all": {"relerr": math.sqrt(5 / 85), "rmse": 1, "mape": 0.5 / 4, "count": 5},
        "missing": {"relerr": math.sqrt(5 / 4), "rmse": math.sqrt(2.5), "mape": 0.5, "count": 2},
    }
    for part, figures in expected.items():
        psnr = 20 * math.log10(8 / figures["rmse"])
        assert scores[part] == pytest.approx(figures | {"psnr": psnr, "unfilled": 0})
    assert list(tmac.json(*words)) == ["all"]


def test_a_missing_value_marks_unknown_truth(tmac, words):
    assert tmac.json(*words, "--missing-value", 0)["all"]["rmse"] == 0.5


def test_the_threshold_sets_the_exit_status(tmac, words):
    tmac(*words, "--max-relerr", 0.25)
    tmac(*words, "--max-relerr", 0.24, status=3)
    tmac(*words, "--max-relerr", 0.25, "--mask", "mask.npy", status=3)


def test_a_result_with_gaps_never_meets_a_threshold(tmac, words):
    np.save("result.npy", [[1.0, np.nan, 0], [0, 4, -8]])
    assert "not filled" in tmac(*words, "--max-relerr", 1, status=3).stderr


def test_a_perfect_result_has_no_psnr(tmac, words):
    scores = tmac.json("score", "truth.npy", "--truth", "truth.npy")["all"]
    assert (scores["relerr"], scores["psnr"]) == (0, None)


def test_unsigned_and_huge_values_do_not_overflow(tmac, words):
    for dtype, scale in (("u1", 1), ("f8", 1e300)):
        np.save("truth.npy", (np.full((2, 2), 200) * scale).astype(dtype))
        np.save("result.npy", (np.full((2, 2), 100) * scale).astype(dtype))
        assert tmac.json(*words)["all"]["relerr"] == pytest.approx(0.5)


def test_scores_add_up_over_blocks(tmac, words):
    rng = np.random.default_rng(0)
    growing = np.linspace(3, 1, 700)[:, None]  # so that no block stands for the others
    truth = growing * (1 + rng.random((700, 500)))
    errors, mask = rng.standard_normal(truth.shape) / growing, rng.random(truth.shape) < 0.5
    for name, values in (("truth", truth), ("result", truth + errors), ("mask", mask)):
        np.save(name, values)
    scores = tmac.json(*words, "--mask", "mask.npy")
    for part, where in (("all", Ellipsis), ("missing", ~mask)):
        rmse = np.sqrt(np.mean(errors[where] ** 2))
        assert scores[part] == pytest.approx(
            {
                "relerr": np.linalg.norm(errors[where]) / np.linalg.norm(truth[where]),
                "rmse": rmse,
                "mape": np.mean(abs(errors / truth)[where]),
                "psnr": 20 * np.log10(truth.max() / rmse),
                "count": truth[where].size,
                "unfilled": 0,
            }
        )
