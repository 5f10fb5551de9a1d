import hashlib
import json
import os
import pty
import subprocess
import termios
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.formats.savers import load, save_hdf5, save_mat5
from tests.helpers import SAMPLES, SHORT_RUN, TMAC, names, read_json, relerr
from tmac_cli import __version__
from tmac_cli.commands.complete.command import command

ITERATION_KEYS = {
    *("iteration", "fit", "relative_fit", "relative_change", "ranks", "alpha"),
    *("holdout_error", "true_error", "seconds"),
}


@pytest.mark.parametrize(
    "name", ["small.npy", "small.npz", "small_v5.mat", "small_v73.mat", "small.h5"]
)
def test_each_sample_completes_with_no_option(tmac, name):
    result = tmac("complete", SAMPLES / name, "-o", "out.npy")
    assert relerr(np.load("out.npy"), np.load(SAMPLES / "small_truth.npy")) < 1e-4
    assert names() == ["out.log.json", "out.npy"]
    assert result.stdout == ""
    assert "Estimated relative error" in result.stderr


@pytest.mark.parametrize("output", ["out.npz", "out.mat", "out.h5", "out.nc"])
def test_the_output_takes_the_inputs_name_unless_told(tmac, gappy, clean, output):
    save_mat5("in.mat", B=gappy)
    for words, name in (["in.npy"], "tensor"), (["in.mat"], "B"), (["in.mat", "--out-var=Z"], "Z"):
        tmac("complete", *words, "-o", output, *SHORT_RUN)
        assert_array_equal(load(output, name), clean)


def test_the_log_keeps_its_contract(tmac, truth, mask):
    save_mat5("in.mat", B=(truth * 15 + 120).astype(np.uint8), Omega=mask)
    tmac("complete", "in.mat", "-o", "out.mat")
    log = read_json("out.log.json")
    assert (log["format_version"], log["tmac_version"], log["warnings"]) == (1, __version__, [])
    assert log["input"].pop("roles") == {"time": [], "unit": [], "space": [], "variable": []}
    assert log["input"] == {
        **{"path": "in.mat", "variable": "B", "shape": [9, 10, 11], "dtype": "uint8"},
        **{"observed": mask.sum(), "sample_ratio": mask.mean()},
    }
    assert log["output"]["sha256"] == hashlib.sha256(Path("out.mat").read_bytes()).hexdigest()
    assert {parameter.name for parameter in command.params} - log["options"].keys() == {"path"}
    assert log["options"]["rank_scheme"] == ["auto"] * 3
    assert (log["options"]["mask_var"], log["options"]["precision"]) == ("Omega", "single")
    rows, result = log["iterations"], log["result"]
    assert all(row.keys() >= ITERATION_KEYS for row in rows)
    assert [row["seconds"] for row in rows] == sorted(row["seconds"] for row in rows)
    assert (result["stop_reason"], result["converged"]) == ("holdout", True)
    assert (result["iterations"], result["ranks"]) == (len(rows), rows[-1]["ranks"])
    assert result["seconds"] == rows[-1]["seconds"]
    assert 0 < result["holdout_error"] < 0.05


def test_numbers_that_json_lacks_are_written_as_text(tmac, gappy):
    tmac.fills("in.npy", "--missing-value", "inf", "--missing-value", "nan", "--clip", 0, "inf")
    assert read_json("out.log.json")["options"]["missing_value"] == ["inf", "nan"]


def test_the_log_on_standard_output(tmac, gappy):
    result = tmac("complete", "in.npy", "-o", "out.npy", "--log", "-", "-v", *SHORT_RUN)
    assert len(json.loads(result.stdout)["iterations"]) == 4
    assert result.stderr.count("iteration ") == 4 + 1  # and "the iteration limit"
    assert names() == ["in.npy", "out.npy"]


def test_quiet_says_nothing(tmac, gappy):
    assert tmac("complete", "in.npy", "-o", "out.npy", "-q").output == ""


def test_strict_exits_3_at_a_limit_and_still_writes(tmac, gappy):
    tmac("complete", "in.npy", "-o", "out.npy", "--strict")
    tmac("complete", "in.npy", "-o", "short.npy", "--strict", *SHORT_RUN, status=3)
    assert read_json("short.log.json")["result"]["stop_reason"] == "max_iter"
    assert np.isfinite(np.load("short.npy")).all()


@pytest.mark.parametrize(("name", "order"), [("f.npz", "C"), ("f.h5", "C"), ("f.mat", "F")])
def test_factors_fold_back_in_the_formats_own_order(tmac, gappy, name, order):
    model = tmac.fills("in.npy", "--denoise", "--factors", name, "--alpha", "1,2,3")
    total = 0
    for mode, weight in enumerate(load(name, "alpha").ravel()):
        product = load(name, f"X{mode}") @ load(name, f"Y{mode}")
        moved = product.reshape(np.moveaxis(model, mode, 0).shape, order=order)
        total += weight * np.moveaxis(moved, 0, mode)
    assert_allclose(total, model, atol=1e-5)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["-o", "out.doc"], "names no format"),
        (["--rank", "1,2"], "2 values, but there are 3 modes"),
        (["--rank", 2, "--smooth", 1], "cannot use --smooth"),
        (["--mat-version", 5], "is for .mat outputs"),
        (["--out-var", "B"], "without a name"),
        (["--factors", "f.npy"], "several arrays"),
        (["--invert-mask"], "needs a mask"),
        (["--square"], "order 4"),
        (["-q", "-v"], "contradict"),
        (["--checkpoint-every", 1], "needs --checkpoint"),
        (["--method", "falrtc", "--checkpoint", "c"], "cannot use --checkpoint"),
        (["--threads", 0], "from 1 up"),
    ],
)
def test_bad_usage_exits_2(tmac, clean, words, cause):
    assert cause in tmac.refuses("complete", "in.npy", "-o", "out.npy", *words, status=2)


def test_names_from_a_file_cannot_steer_the_terminal(tmac, gappy):
    name = "\x1b[2Jscan\n"
    save_hdf5("in.h5", **{name: gappy, "rate": 1.0})
    said = tmac("complete", "in.h5", "-o", "out.h5").output + tmac("inspect", "in.h5").output
    assert "\x1b" not in said
    assert r"\x1b[2Jscan\n" in said
    assert read_json("out.log.json")["input"]["variable"] == name


def test_a_terminal_gets_a_progress_bar(gappy):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    with subprocess.Popen([*TMAC, "complete", "in.npy", "-o", "out.npy"], stderr=theirs) as process:
        os.close(theirs)
        shown = b""
        with suppress(OSError):  # how Linux reports the end
            while part := os.read(ours, 4096):
                shown += part
    os.close(ours)
    assert process.returncode == 0
    assert b"\riteration " in shown
