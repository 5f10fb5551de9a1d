import shutil
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import (
    STORED,
    fold,
    low_rank,
    names,
    noisy,
    read_json,
    relerr,
    sample,
    start_process,
    wait_for_iteration,
)
from tmac_cli.formats.hdf5.states import read_checkpoint, write_checkpoint
from tmac_cli.solver.estimators.patch_settings import PATCHES, PatchSettings

RESUMABLE = ("complete", "in.npy", "-o", "out.npy", "--checkpoint", "state.h5")


def without_times(name):
    log = read_json(name)
    rows = (*log["iterations"], *log["result"].pop("stages"), log["result"])
    return [row | {"seconds": None} for row in rows], log["warnings"]


@pytest.mark.parametrize(
    ("shape", "noise", "options"),
    [
        ((14, 15, 16), 0.1, ""),
        ((14, 15, 16), 0, "--denoise"),
        ((300, 6, 7), 0.1j, ""),
        ((14, 15, 16), 0.1, "--holdout 0"),
        ((14, 15, 16), 0.1, "--delta-r 1 --r-max 4 --holdout 0.1 --alpha-mode dynamic"),
        ((14, 15, 16), 0.1, "--rank-scheme decrease --rank 5 --noise-norm 2 --denoise"),
    ],
)
def test_a_run_in_many_pieces_ends_where_an_unbroken_one_does(tmac, shape, noise, options):
    np.save("in.npy", np.where(sample(shape, 0.6), noisy(low_rank(shape, 3), noise), np.nan))
    tmac("complete", "in.npy", "-o", "whole.npy", *options.split())
    count = read_json("whole.log.json")["result"]["iterations"]
    for limit in sorted({*range(1, count, max(1, count // 4)), count - 7, count - 1, count + 1}):
        said = tmac(*RESUMABLE, *options.split(), "--max-iter", limit).stderr
        assert ("Resuming" in said) == (limit > 1)
    assert_array_equal(np.load("out.npy"), np.load("whole.npy"))
    assert without_times("out.log.json") == without_times("whole.log.json")

    tmac(*RESUMABLE, *options.split())
    assert_array_equal(np.load("out.npy"), np.load("whole.npy"))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_the_same_command_resumes_after_a_signal(tmac, gappy, number):
    options = ("--tol", 0, "--max-iter", 400, "-v")
    process = start_process(*RESUMABLE, *options, pipesize=4096)  # it waits for its reader
    wait_for_iteration(process, 20)
    process.send_signal(number)
    process.communicate(timeout=60)
    assert "out.npy" not in names()

    said = tmac(*RESUMABLE, *options).stderr
    resumed_after = int(said.split("after iteration ")[1].split(".")[0])
    assert resumed_after >= 20 if number == signal.SIGTERM else resumed_after == 1
    tmac("complete", "in.npy", "-o", "whole.npy", *options)
    assert_array_equal(np.load("out.npy"), np.load("whole.npy"))


def test_seconds_go_on_from_those_in_the_checkpoint(tmac, gappy):
    tmac(*RESUMABLE, "--max-iter", 3)
    number, state = read_checkpoint(Path("state.h5"))
    state["progress"]["history"][-1]["seconds"] = 1e6
    write_checkpoint(Path("state.h5"), number, state)
    tmac(*RESUMABLE, "--max-iter", 4)
    assert read_json("out.log.json")["iterations"][-1]["seconds"] > 1e6


def test_other_data_or_options_are_refused(tmac, gappy, mask):
    tmac(*RESUMABLE, "--max-iter", 3)
    assert "--seed was 0, and is now 1" in tmac.refuses(*RESUMABLE, "--seed", 1)
    assert "other options" in tmac.refuses(*RESUMABLE, "--rank", 2)
    first, second = np.flatnonzero(mask)[:2]
    gappy.flat[[first, second]] = gappy.flat[[second, first]]
    np.save("in.npy", gappy)
    assert "other data" in tmac.refuses(*RESUMABLE)


def test_another_file_or_a_later_version_is_refused_and_kept(tmac, gappy):
    tmac(*RESUMABLE, "--max-iter", 3)
    with h5py.File("state.h5", "r+") as file:
        file.attrs["tmac_checkpoint_format_version"] += 1
    assert "Upgrade tmac" in tmac.refuses(*RESUMABLE)
    Path("state.h5").write_text("my notes")
    assert "not a tmac checkpoint" in tmac.refuses(*RESUMABLE)


@pytest.mark.parametrize(("name", "options"), [("auto", ""), ("increase", "--delta-r 1 --r-max 2")])
def test_checkpoints_of_format_version_1_still_resume(tmac, name, options):
    shutil.copy(STORED / "in.npy", "in.npy")
    shutil.copy(STORED / f"{name}.v1.h5", "state.h5")
    assert "after iteration 10." in tmac(*RESUMABLE, *options.split()).stderr
    assert_allclose(np.load("out.npy"), np.load(STORED / "truth.npy"), atol=1e-2)


DECREASE = "--rank-scheme decrease --rank 4 --holdout 0.1 --denoise"
SIGMA = "--uncertainty sigma.npy"
OLDER = [
    *[(f"{name}.v1", "noisy", "", name) for name in ("search", "closing", "finished", "disk")],
    ("hard.v1", "in", "", "hard"),
    ("decrease.v1", "noisy", DECREASE, "decrease"),
    *[
        (f"{name}.v2", "wild", SIGMA, "wild")
        for name in ("search", "outliers", "patches", "closing")
    ],
    ("decrease.v2", "noisy", DECREASE, "noisy"),
    *[(f"{name}.v5", "wild", "", "wild") for name in ("search", "outliers", "finished")],
    ("decrease.v5", "noisy", DECREASE, "noisy"),
]


@pytest.mark.parametrize(("name", "data", "options", "end"), OLDER)
def test_an_older_checkpoint_keeps_its_history_and_ends_as_well(
    tmac, setting, name, data, options, end
):
    setting(PATCHES, rounds=PatchSettings.rounds)
    shutil.copy(STORED / f"{data}.npy", "in.npy")
    shutil.copy(STORED / f"{name}.h5", "state.h5")
    history = read_checkpoint(Path("state.h5"))[1]["progress"]["history"]
    assert "Resuming" in tmac(*RESUMABLE, *options.split()).stderr
    log, gaps = read_json("out.log.json"), np.isnan(np.load("in.npy"))
    assert [row["fit"] for row in log["iterations"][: len(history)]] == [r["fit"] for r in history]
    ends = np.load(STORED / f"ends.{name[-2:].replace('v5', '87c0f29')}.npz")
    expected, result = ends[end], np.load("out.npy")
    error = log["result"]["holdout_error"]
    assert relerr(result, expected, gaps) < max(0.7 * error, 1e-3)
    if data == "wild":
        assert error < 1.25 * read_json(STORED / "stages.v1.log.json")["result"]["holdout_error"]
    tmac(*RESUMABLE, *options.split())
    assert_array_equal(np.load("out.npy"), result)


@pytest.mark.parametrize(("name", "data", "options", "end"), OLDER[:5] + OLDER[6:10])
def test_an_older_checkpoint_opens_with_its_fill_whole(tmac, name, data, options, end):
    shutil.copy(STORED / f"{data}.npy", "in.npy")
    shutil.copy(STORED / f"{name}.h5", "state.h5")
    state = read_checkpoint(Path("state.h5"))[1]
    is_in_spare = "spare" in state["planes"]
    stored = state["planes"]["spare" if is_in_spare else "iterate"].load()
    limit = len(state["progress"]["history"])
    tmac(*RESUMABLE, *options.split(), "--max-iter", limit, "--clip", "-inf", "inf")
    gaps = np.isnan(np.load("in.npy"))
    assert np.corrcoef(np.load("out.npy")[gaps], stored[gaps])[0, 1] > 1 - 1e-9


@pytest.mark.parametrize(("name", "version"), [("background", 5), ("colours", 6)])
def test_an_older_checkpoint_with_wrong_outliers_or_units_is_fitted_again(tmac, name, version):
    shutil.copy(STORED / f"{name}.npy", "in.npy")
    shutil.copy(STORED / f"{name}.v{version}.h5", "state.h5")
    tmac("complete", "in.npy", "-o", "whole.npy", "--max-iter", 20)
    assert "after iteration 12" in tmac(*RESUMABLE, "--max-iter", 32).stderr
    assert_array_equal(np.load("out.npy"), np.load("whole.npy"))
    if name == "background":
        assert np.median(np.load("out.npy")[np.isnan(np.load("in.npy"))]) < 20


@pytest.mark.parametrize("checksum", [None, "1"])
def test_an_older_checkpoint_with_an_unseen_label_is_fitted_again_in_any_encoding(tmac, checksum):
    number, state = read_checkpoint(STORED / "labels.v6.h5")
    state["identity"]["data"][3] = checksum or state["identity"]["data"][3]
    write_checkpoint(Path("state.h5"), number, state)
    tmac("complete", STORED / "labels.csv", "-o", "whole.csv")
    tmac("complete", STORED / "labels.csv", "-o", "out.csv", "--checkpoint", "state.h5")
    assert Path("out.csv").read_text() == Path("whole.csv").read_text()


def test_a_new_checkpoint_of_data_that_only_seems_mixed_goes_on(tmac):
    shutil.copy(STORED / "colours.npy", "in.npy")
    tmac("complete", "in.npy", "-o", "whole.npy", "--max-iter", 20)
    for limit in (12, 20):
        tmac(*RESUMABLE, "--max-iter", limit)
    assert_array_equal(np.load("out.npy"), np.load("whole.npy"))


def test_a_checkpoint_that_lacks_a_stage_stays_valid(tmac):
    shutil.copy(STORED / "wild.npy", "in.npy")
    tmac("complete", "in.npy", "-o", "whole.npy")
    tmac(*RESUMABLE, "--max-iter", 10)
    number, state = read_checkpoint(Path("state.h5"))
    del state["stages"]["outliers"]
    write_checkpoint(Path("newer.h5"), number, state)
    tmac(*RESUMABLE[:-1], "newer.h5")
    assert_array_equal(np.load("out.npy"), np.load("whole.npy"))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda state: state.pop("least_error"), "lacks the field least_error"),
        (lambda state: state.update(lowest=1.0), "unknown field lowest"),
        (lambda state: state["schedule"].update(ridge="small"), "schedule.ridge is a str"),
        (lambda state: state["schedule"].update(phase="rest"), "schedule.phase is 'rest'"),
    ],
)
def test_a_state_that_does_not_match_its_type_is_refused(tmac, change, cause):
    shutil.copy(STORED / "noisy.npy", "in.npy")
    tmac(*RESUMABLE, "--max-iter", 21)
    number, state = read_checkpoint(Path("state.h5"))
    change(state["stages"]["soft ranks"])
    write_checkpoint(Path("state.h5"), number, state)
    assert cause in tmac.refuses(*RESUMABLE)


def test_a_version_1_result_and_its_factors_still_open(tmac):
    result = STORED / "result.v1.h5"
    factors, model = np.load(STORED / "factors.v1.npz"), 0
    for mode, weight in enumerate(factors["alpha"]):
        model += weight * fold(factors[f"X{mode}"] @ factors[f"Y{mode}"], mode, (12, 13, 14))
    np.save("model.npy", model)
    assert tmac.json("score", result, "--truth", "model.npy")["all"]["relerr"] < 1e-5


@pytest.mark.parametrize("data", ["records.csv", "series.csv", "tensor.npy"])
@pytest.mark.parametrize("version", [3, 4, 5, 6, 7])
def test_checkpoints_from_format_version_3_on_end_where_they_did(tmac, data, version):
    name = Path(data).stem
    shutil.copy(STORED / f"{name}.v{version}.h5", "state.h5")
    words = ("complete", STORED / data, "-o", "out.npy", "--checkpoint", "state.h5")
    assert "Resuming" in tmac(*words, *SIGMA.split()).stderr
    expected = np.load(STORED / f"ends.v{version}.npz")[name]
    assert relerr(np.load("out.npy"), expected, ~np.isnan(expected)) < 0.03
