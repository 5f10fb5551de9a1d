import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from tests.helpers import noisy, smooth_field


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


def test_kinds_change_what_a_miss_is(tmac):
    Path("truth.csv").write_text("wind,sort,id,air\n359,1,7,2.5\n10,2,8,3.5\n")
    Path("result.csv").write_text("wind,sort,id,air\n2,7,99,2.5\n10,2,8,5.5\n")
    kinds = ("--kind", "wind=angle", "--kind", "sort=category", "--kind", "id=label")
    scores = tmac.json("score", "result.csv", "--truth", "truth.csv", *kinds)["all"]
    assert (scores["count"], scores["rmse"]) == (6, pytest.approx(math.sqrt((9 + 1 + 4) / 6)))


@pytest.mark.parametrize(("shape", "channels"), [((30, 24, 4), None), ((30, 24, 4, 3), 2)])
def test_scores_by_slice_are_those_of_scikit_image(tmac, shape, channels):
    truth = 5 + smooth_field(shape, 1)
    result, peak = noisy(truth, 0.3), truth.max()
    np.save("truth.npy", truth)
    np.save("result.npy", result)
    scores = tmac.json("score", "result.npy", "--truth", "truth.npy", "--per", 2)["all"]
    pairs = [(truth[:, :, n], result[:, :, n]) for n in range(4)]
    window = {"gaussian_weights": True, "use_sample_covariance": False, "channel_axis": channels}
    psnr = [peak_signal_noise_ratio(*pair, data_range=peak) for pair in pairs]
    ssim = [structural_similarity(*pair, data_range=peak, **window) for pair in pairs]
    cosines = (truth * result).sum(2) / np.sqrt((truth**2).sum(2) * (result**2).sum(2))
    expected = [np.mean(each) for each in (psnr, ssim, np.degrees(np.arccos(cosines)))]
    assert [scores[f"mean_{name}"] for name in ("psnr", "ssim", "angle")] == pytest.approx(expected)


def test_several_results_get_a_row_each(tmac, words):
    np.save("=same.npy", np.load("truth.npy"))
    run = tmac(*words, "=same.npy", "--csv", "table.csv", "--max-relerr", 0.1, status=3)
    assert "not met in result.npy" in run.stderr
    assert "=same.npy: all" in run.stdout
    table = pd.read_csv("table.csv")
    assert (table.result.tolist(), table.rmse.tolist()) == (["result.npy", "./=same.npy"], [1, 0])
    assert "--csv" in tmac.refuses(*words, "--csv", "truth.npy")
