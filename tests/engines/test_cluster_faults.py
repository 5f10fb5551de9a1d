"""Workers that are short of memory, restarted, signalled, or blind to the input."""

import os
import pickle
import signal
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.helpers import start_process, wait_for_iteration
from tmac_cli import InputError, ResourceError
from tmac_cli.engines import cluster
from tmac_cli.formats.base.stamp import Stamp


class Client:
    """One worker, on which nothing ever finishes."""

    def __init__(self):
        self.worker = {"nthreads": 1, "local_directory": "first", "status": "running"}

    def scheduler_info(self, n_workers):
        return {"workers": {"tcp://worker": dict(self.worker)}}

    def run(self, function, workers=None):
        manager = SimpleNamespace(memory_limit=1000, memory_pause_fraction=0.8)
        return {"tcp://worker": function(SimpleNamespace(memory_manager=manager))}

    def result(self, timeout):
        raise TimeoutError


def test_a_workers_room_ends_where_dask_pauses_it(monkeypatch):
    monkeypatch.setattr(cluster, "resident_memory", lambda: 300)
    assert cluster.Cluster(Client()).room == 500


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"status": "paused"}, "paused the worker"), ({"local_directory": "second"}, "restarted")],
)
def test_it_does_not_wait_without_end(monkeypatch, change, cause):
    monkeypatch.setattr(cluster, "_PAUSE_SECONDS", 0)
    joined = cluster.Cluster(client := Client())
    client.worker |= change
    with pytest.raises(ResourceError, match=cause):
        list(joined.results([client]))


def test_a_worker_that_cannot_see_the_input_says_so(gappy, monkeypatch):
    stamp = pickle.loads(pickle.dumps(Stamp(Path("in.npy"))))
    Path("in.npy").unlink()
    monkeypatch.setattr(os, "getpid", lambda: -1)
    with pytest.raises(InputError, match="same path on every worker"):
        stamp.check()


def test_a_scheduler_file_that_never_appears_is_one_message(tmac, gappy, monkeypatch):
    monkeypatch.setattr(cluster, "_WORKER_WAIT_SECONDS", 0)
    words = ("complete", "in.npy", "-o", "out.npy", "--scheduler", "absent.json")
    assert "--scheduler-file absent.json" in tmac.refuses(*words)


@pytest.mark.slow
def test_control_c_with_local_workers_saves_the_checkpoint(tmac, gappy):
    words = ("complete", "in.npy", "-o", "out.npy", "--tol", 0, "--checkpoint", "state.h5")
    local = ("-v", "--threads", 1, "--scheduler", "local")
    process = start_process(*words, *local, start_new_session=True)
    wait_for_iteration(process, 4)
    os.killpg(process.pid, signal.SIGINT)
    assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == 130
    assert int(tmac(*words, "--max-iter", 1).stderr.split("iteration ")[1].split(".")[0]) >= 4
