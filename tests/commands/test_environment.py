"""The process's surroundings: its streams, its files changing, and systems that are not POSIX."""

import os
import signal
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.formats.savers import SAVERS, read, save_hdf5, save_netcdf
from tests.helpers import SHORT_RUN, TMAC, names, run_process
from tmac_cli.commands.complete.pipeline import Pipeline
from tmac_cli.formats.base.atomic import Transaction
from tmac_cli.pipeline.job import Job

COMPLETE = ("complete", "in.npy", "-o", "out.npy", *SHORT_RUN)


@pytest.mark.parametrize("log", ["/dev/stdout", "/dev/fd/3", "job.out"])
def test_a_log_to_a_redirected_stream_is_added_to_it(gappy, log):
    Path("job.out").write_text("earlier\n")
    line = " ".join(map(str, [*TMAC, *COMPLETE, "-q", "--log", log]))
    subprocess.run(f"({line} 3>&1; echo after) >> job.out", shell=True, check=True)
    lines = Path("job.out").read_text().splitlines()
    assert (lines[:2], lines[-2:]) == (["earlier", "{"], ["}", "after"])


def test_no_other_output_may_be_a_stream(tmac, gappy):
    assert "a device" in tmac.refuses(*COMPLETE, "--checkpoint", "/dev/stderr")


@pytest.mark.parametrize("kind", ["npy", "hdf5", "mat5", "netcdf"])
def test_an_input_that_is_replaced_during_the_run_stops_it(tmac, gappy, monkeypatch, kind):
    for name, values in (("in.npy", gappy), ("new.npy", gappy + 100)):
        if kind in SAVERS:
            SAVERS[kind](name, B=values)
        else:
            (np.save if kind == "npy" else save_netcdf)(name, values)
    solve = Job.solve
    monkeypatch.setattr(Job, "solve", lambda *a: Path("new.npy").replace("in.npy") and solve(*a))
    assert "in.npy was changed or replaced" in tmac(*COMPLETE, status=1).stderr
    assert names() == ["in.npy"]


def test_scratch_space_is_tried_before_solving(tmac, gappy, monkeypatch):
    def refuse(**_):
        raise PermissionError(13, "Permission denied")

    Path("locked").mkdir()
    monkeypatch.delattr(Pipeline, "run")
    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    assert "scratch files in locked" in tmac.refuses(*COMPLETE, "--scratch", "locked")


def test_the_folder_is_flushed_after_the_last_rename(tmac, gappy, monkeypatch):
    flushed = []

    def record(descriptor):
        flushed.append((stat.S_ISDIR(os.fstat(descriptor).st_mode), Path("out.npy").exists()))

    monkeypatch.setattr(os, "fsync", record)
    tmac(*COMPLETE)
    assert flushed[-1] == (True, True)


def test_a_replaced_file_keeps_its_group(tmac, clean):
    groups = [4321] if os.geteuid() == 0 else [g for g in os.getgroups() if g != os.getegid()]
    if not groups:
        pytest.skip("this user has only one group")
    os.chown("out.npy", -1, groups[0])
    tmac(*COMPLETE)
    assert Path("out.npy").stat().st_gid == groups[0]


def test_another_runs_temporary_file_is_left_alone(gappy):
    with Transaction() as other:
        with other.open(Path("out.npy")) as file:
            file.write(b"mine")
        assert run_process(*COMPLETE).returncode == 0
        other.commit()
    assert Path("out.npy").read_bytes() == b"mine"


def test_with_streams_closed_and_children_ignored(gappy):
    def strip():
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)
        os.close(0)
        os.close(2)

    save_hdf5("in.h5", x=gappy)
    assert "tmac complete in.h5" in run_process("inspect", "in.h5", preexec_fn=strip).stdout


def test_an_argument_cannot_steer_the_terminal(tmac):
    assert r"\x1b]0;" in tmac.refuses("inspect", "a", "\x1b]0;TITLE\x07", status=2)


def test_it_runs_without_the_calls_that_only_posix_has(tmac, gappy, clean):
    script = """
import os, signal, sys
sys.modules["resource"] = sys.modules["fcntl"] = None
for name in "fork preadv pwrite fchmod fchown sched_getaffinity".split():
    delattr(os, name)
for name in "SIGHUP SIGPROF SIGKILL setitimer".split():
    delattr(signal, name)
from tmac_cli.commands.main import main
from tmac_cli.pipeline import planning
planning.memory_needed = lambda costs: 2**60
main()
"""
    save_hdf5("in.h5", x=gappy)
    words = ["complete", "in.h5", "-o", "out.nc", "--checkpoint", "state.h5", *map(str, SHORT_RUN)]
    for expected in ("Working from disk", "Resuming"):
        done = subprocess.run(
            [sys.executable, "-c", script, *words], capture_output=True, text=True, check=True
        )
        assert expected in done.stderr
        assert_allclose(read("out.nc"), clean, atol=1e-5)


def test_memory_is_measured_without_proc(tmac, gappy, clean, monkeypatch):
    monkeypatch.setattr("tmac_cli.core.posix._PROC", Path("absent"))
    assert_array_equal(tmac.fills("in.npy"), clean)
