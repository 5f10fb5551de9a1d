"""Limits on memory, scratch space and clusters."""

import re
import resource
import shutil
import signal
import socket
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from tests.helpers import names, read_json, run_process, sample, start_process, wait_for_iteration
from tmac_cli.core import posix
from tmac_cli.core.sizes import parse_size
from tmac_cli.engines import cluster, machine
from tmac_cli.pipeline import planning

COMPLETE = ("complete", "in.npy", "-o", "out.npy", "--threads", 2)


@pytest.fixture
def large():
    shape = (200, 150, 150)
    tensor = np.random.default_rng(0).standard_normal(shape, np.float32)
    np.save("in.npy", np.where(sample(shape, 0.3), tensor, np.nan))


@pytest.fixture
def least_limit(large):
    refused = run_process(*COMPLETE, "--memory-limit", "1M")
    assert refused.returncode == 1
    return re.search(r"Even from disk the job needs (\S+) of memory", refused.stderr)[1]


@pytest.mark.slow
def test_the_figure_in_a_refusal_is_enough_to_work_from_disk(least_limit):
    result = run_process(*COMPLETE, "--memory-limit", least_limit, "--max-iter", 1)
    assert "Working from disk" in result.stderr
    assert read_json("out.log.json")["options"]["memory_limit"] == parse_size(least_limit)
    assert names() == ["in.npy", "out.log.json", "out.npy"]


def test_scratch_files_do_not_outlive_a_killed_run(least_limit):
    Path("scratch").mkdir()
    process = start_process(*COMPLETE, "--memory-limit", least_limit, "--scratch", "scratch", "-v")
    wait_for_iteration(process, 1)
    process.send_signal(signal.SIGKILL)
    process.communicate()
    assert (names(), names("scratch")) == (["in.npy", "scratch"], [])


def test_scratch_space_that_runs_out_is_one_message(least_limit):
    def fill_up():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, 2**20))

    result = run_process(*COMPLETE, "--memory-limit", least_limit, preexec_fn=fill_up)
    assert result.returncode == 1
    assert result.stderr.splitlines()[-1].startswith("Error: Cannot use scratch files")
    assert names() == ["in.npy"]


def test_too_little_scratch_space_is_refused_with_the_figure(tmac, gappy, monkeypatch):
    monkeypatch.setattr(planning, "memory_needed", lambda costs: 2**60)
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: SimpleNamespace(free=2048))
    assert re.search(r"needs 16K of scratch space, and \. has 2K", tmac.refuses(*COMPLETE))


def test_a_format_that_cannot_be_streamed_is_refused(tmac, gappy, monkeypatch):
    np.savez("in.npz", B=gappy)
    words = ("complete", "in.npz", "-o", "out.npy")
    assert "cannot be streamed" in tmac.refuses(*words, "--memory-limit", "1M")
    monkeypatch.setattr(planning, "memory_needed", lambda costs: 2**60)
    assert "Save it as .npy, .h5, .nc or .mat 7.3" in tmac.refuses(*words)


def test_an_unreachable_scheduler_is_one_message(tmac, gappy, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unheard.getsockname()[1]}"
        said = tmac.refuses(*COMPLETE, "--scheduler", address)
    assert said.startswith(f"Error: Cannot reach a Dask scheduler at {address}")
    assert said.count("\n") == 1


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/queue/job",
            {
                "queue/job/memory.max": "max",
                "queue/job/memory.current": "1",
                "queue/memory.max": "9000",
                "queue/memory.current": "5000",
                "queue/memory.stat": "anon 3\ninactive_file 1000",
                "queue/cpu.max": "50000 100000",
            },
        ),
        (
            "0::/job",
            {
                "job/memory.max": "max",
                "job/memory.high": "9000",
                "job/memory.current": "8000",
                "job/memory.stat": "active_file 3000\ninactive_file 1000",
                "job/cpu.max": "100000 100000",
            },
        ),
        (
            "4:memory:/job\n3:cpu,cpuacct:/job",
            {
                "memory/job/memory.limit_in_bytes": "9000",
                "memory/job/memory.usage_in_bytes": "4000",
                "cpu,cpuacct/job/cpu.cfs_quota_us": "100000",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
            },
        ),
    ],
)
def test_control_groups_bound_the_defaults(monkeypatch, membership, files):
    for name, text in {**files, "own": membership}.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    monkeypatch.setattr(machine, "_CGROUP_ROOT", Path())
    monkeypatch.setattr(machine, "_OWN_CGROUPS", Path("own"))
    monkeypatch.setattr(machine, "resident_memory", lambda: 700)
    assert (machine.memory_ceiling(), machine.usable_cpus()) == (5700, 1)


def test_a_limit_on_the_data_segment_bounds_the_default(monkeypatch):
    used = posix.own_memory().data
    monkeypatch.setattr(posix, "process_limit", {"RLIMIT_DATA": used + 2**26}.get)
    assert machine.memory_ceiling() - machine.resident_memory() == pytest.approx(2**26, rel=0.1)
