"""No fault loses a user's data."""

import hashlib
import os
import resource
import signal
import stat
import subprocess
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.helpers import (
    SHORT_RUN,
    TMAC,
    contents,
    names,
    read_json,
    run_process,
    start_process,
    wait_for_iteration,
)
from tmac_cli.commands.complete.pipeline import Pipeline
from tmac_cli.solver.paper import scheme as paper

ENDLESS = ("--tol", 0, "--max-iter", 10**8, "-v")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_keeps_the_earlier_result_and_the_iterations_so_far(clean, number):
    before = contents()
    process = start_process("complete", "in.npy", "-o", "out.npy", *ENDLESS)
    wait_for_iteration(process, 3)
    process.send_signal(number)
    said = process.communicate(timeout=60)[1]
    assert process.returncode == 128 + number
    assert "Traceback" not in said
    assert "out.log.interrupted.json" in said
    log = read_json("out.log.interrupted.json")
    assert (log["result"]["stop_reason"], log["result"]["converged"]) == ("interrupted", False)
    assert len(log["iterations"]) >= 3
    Path("out.log.interrupted.json").unlink()
    assert contents() == before


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_signal_while_writing_leaves_the_earlier_result(tmac, clean, number):
    before = contents()
    signalling = (
        "import os; from tmac_cli.commands.main import main; "
        f"os.fsync = lambda file: os.fstat(file).st_size and os.kill(os.getpid(), {number}); main()"
    )
    words = ["complete", "in.npy", "-o", "out.npy"]
    status = subprocess.run([TMAC[0], "-c", signalling, *words], check=False).returncode
    assert status in (128 + number, -number)
    assert contents().items() >= before.items()
    assert bool(list(Path().glob(".*"))) == (number == signal.SIGKILL)
    tmac(*words)
    assert not list(Path().glob(".*"))


@pytest.mark.parametrize(
    "output",
    ["out.npy", "out.npz", "out.mat", "out.h5", "out.nc", "out.csv", "out.tif", "out.nii.gz"],
)
def test_a_full_disk_changes_nothing(tmac, gappy, output):
    tmac(*(words := ("complete", "in.npy", "-o", output, *SHORT_RUN)))
    before = contents()

    def fill_up():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))

    result = run_process(*words, "--seed", 1, preexec_fn=fill_up)
    assert result.returncode == 1
    assert result.stderr.startswith(f"Error: Cannot write {output}")
    assert result.stderr.count("\n") == 1
    assert contents() == before


def test_a_failed_rename_puts_the_earlier_log_back(tmac, clean, monkeypatch):
    replace = Path.replace

    def failing(source, target):
        if Path(target).name == "out.npy":
            raise PermissionError(13, "Permission denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", failing)
    words = ("complete", "in.npy", "-o", "out.npy", "--factors", "new.npz")
    assert "Cannot write" in tmac.refuses(*words)


def test_the_tensor_is_the_last_file_to_appear(tmac, gappy, monkeypatch):
    replace, appeared = Path.replace, []

    def recording(source, target):
        appeared.append(Path(target).name)
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", recording)
    tmac("complete", "in.npy", "-o", "out.npy", "--factors", "f.npz", *SHORT_RUN)
    assert (sorted(appeared[:-1]), appeared[-1]) == (["f.npz", "out.log.json"], "out.npy")


def test_a_numerical_breakdown_changes_nothing(tmac, clean, monkeypatch):
    monkeypatch.setattr(paper, "orthonormal", lambda matrix: matrix * np.inf)
    assert "broke down" in tmac.refuses("complete", "in.npy", "-o", "out.npy", "--rank", 2)


@pytest.mark.parametrize("option", ["-o", "--log", "--factors", "--checkpoint"])
@pytest.mark.parametrize("spelling", ["in.npz", "sub/../in.npz", "soft.npz", "hard.npz", "m.npz"])
def test_no_output_may_be_an_input(tmac, gappy, mask, option, spelling):
    np.savez("in.npz", B=gappy)
    np.savez("m.npz", mask=mask)
    Path("sub").mkdir()
    Path("soft.npz").symlink_to("in.npz")
    Path("hard.npz").hardlink_to("in.npz")
    words = ("complete", "in.npz", "--mask", "m.npz", "-o", "out.npz", option, spelling)
    assert "inputs are never replaced" in tmac.refuses(*words)


@pytest.mark.parametrize("option", ["--log", "--factors", "--checkpoint"])
def test_no_two_outputs_may_be_one_file(tmac, gappy, option):
    Path("here").symlink_to(".")
    words = ("complete", "in.npy", "-o", "out.npz", option, "here/out.npz")
    assert "the same file" in tmac.refuses(*words)


@pytest.mark.parametrize("option", ["-o", "--log", "--factors", "--checkpoint", "--scratch"])
def test_a_missing_folder_is_refused_before_solving(tmac, gappy, option, monkeypatch):
    monkeypatch.delattr(Pipeline, "run")
    words = ("complete", "in.npy", "-o", "out.npz", option, "absent/file.npz")
    assert "Create it first" in tmac.refuses(*words)


def test_a_folder_that_is_not_writable_is_refused_before_solving(tmac, gappy, monkeypatch):
    monkeypatch.delattr(Pipeline, "run")
    Path("locked").mkdir(0o555)
    # Permissions do not bind root, but nobody can make a file in /proc.
    folder = "/proc" if os.geteuid() == 0 else "locked"
    assert "Cannot write" in tmac.refuses("complete", "in.npy", "-o", f"{folder}/out.npy")


def test_new_files_get_the_usual_permissions_and_old_ones_keep_theirs(gappy):
    Path("out.npy").touch(0o600)
    assert run_process("complete", "in.npy", "-o", "out.npy", umask=0o027).returncode == 0
    modes = [stat.S_IMODE(Path(name).stat().st_mode) for name in ("out.log.json", "out.npy")]
    assert modes == [0o640, 0o600]


def test_a_linked_output_stays_a_link(tmac, gappy, clean):
    Path("link.npy").symlink_to("target.npy")
    tmac("complete", "in.npy", "-o", "link.npy", *SHORT_RUN)
    assert Path("link.npy").is_symlink()
    assert_array_equal(np.load("target.npy"), clean)


def test_runs_side_by_side_keep_to_their_own_files(gappy):
    runs = [start_process("complete", "in.npy", "-o", f"{n}.npy", "--seed", n) for n in range(3)]
    for seed, process in enumerate(runs):
        process.communicate(timeout=60)
        log = read_json(f"{seed}.log.json")
        assert log["options"]["seed"] == seed
        digest = hashlib.sha256(Path(f"{seed}.npy").read_bytes()).hexdigest()
        assert log["output"]["sha256"] == digest
    assert len(names()) == 7


@pytest.mark.parametrize(
    "words", [("inspect", "in.npy"), ("complete", "in.npy", "-o", "out.npy", "--log", "-")]
)
def test_a_closed_pipe_is_no_traceback(gappy, words):
    process = start_process(*words, stdout=subprocess.PIPE)
    process.stdout.close()
    said = process.stderr.read()
    process.wait(timeout=60)
    assert (said, process.returncode) == ("", 1)
