"""A real scheduler and two worker processes, on loopback."""

import subprocess
import sys
from contextlib import contextmanager

from tests.helpers import read_json, wait_until


@contextmanager
def running_cluster(folder):
    """Yields the address and the processes, the scheduler first."""
    from distributed import Client

    def start(*words):
        private = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        command = [sys.executable, "-m", "dask", *words, *private]
        processes.append(subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL))

    processes, contact = [], folder / "scheduler.json"
    try:
        start("scheduler", "--port", "0", "--scheduler-file", str(contact))
        wait_until(lambda: contact.exists() and contact.read_text().endswith("}"))
        address = read_json(contact)["address"]
        for _ in range(2):
            start("worker", address, "--nthreads", "1", "--no-nanny", "--local-directory", ".")
        with Client(address) as client:
            client.wait_for_workers(2, timeout=60)
        yield address, processes
    finally:
        for process in processes:
            process.kill()
            process.wait()
