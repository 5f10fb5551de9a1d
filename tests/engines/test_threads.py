"""A library that is loaded during a run keeps to the run's threads too."""

import subprocess
import sys

SCRIPT = """
import numpy as np, threadpoolctl, tmac_cli
from tmac_cli.solver.estimators.kriging.covariance import Covariance

def spy(*_):
    blas = [each for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"]
    raise SystemExit(f"threads: {max(each['num_threads'] for each in blas)}")

Covariance._surprise = spy
values = np.random.default_rng(0).normal(size=(8, 9)).cumsum(0).cumsum(1)
tmac_cli.complete(values, np.eye(8, 9) == 0, threads=1, holdout=0.2)
"""


def test_scipys_blas_keeps_to_one_thread():
    # Test workers keep to one CPU, with which any BLAS would start one thread.
    free = "import os; hasattr(os, 'sched_setaffinity') and os.sched_setaffinity(0, range(999))"
    run = subprocess.run([sys.executable, "-c", free + SCRIPT], capture_output=True, text=True)
    assert run.stderr.strip() == "threads: 1"
