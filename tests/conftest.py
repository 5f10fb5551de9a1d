import compileall
import gc
import json
import os
import pickle
import signal

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from tests.helpers import ROOT, SHORT_RUN, STARTED, contents, low_rank, sample
from tmac_cli.commands.main import tmac as command
from tmac_cli.core import posix
from tmac_cli.solver.ensemble import folds
from tmac_cli.solver.estimators.kriging.covariance import LIKELIHOOD
from tmac_cli.solver.estimators.patch_settings import PATCHES

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=10,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def no_process_is_left_running():
    yield
    while STARTED:
        process = STARTED.pop()
        process.kill()
        process.wait()


class Tmac:
    """Runs the command in this process."""

    def run(self, *words):
        result = CliRunner().invoke(command, list(map(str, words)), catch_exceptions=False)
        assert "Internal error" not in result.stderr
        return result

    def __call__(self, *words, status=0):
        result = self.run(*words)
        assert result.exit_code == status, result.output
        return result

    def json(self, *words):
        return json.loads(self(*words, "--json").stdout)

    def refuses(self, *words, status=1):
        """The one message of a run that must fail and leave every file as it was."""
        before = contents()
        result = self(*words, status=status)
        assert contents() == before
        assert result.stdout == ""
        assert result.stderr.count("Error:") == 1
        return result.stderr

    def fills(self, *words):
        """The tensor that a short run writes."""
        self("complete", *words, "-o", "out.npy", *SHORT_RUN)
        return np.load("out.npy")


@pytest.fixture
def tmac():
    return Tmac()


@pytest.fixture
def truth():
    return low_rank((9, 10, 11), 2)


@pytest.fixture
def mask(truth):
    return sample(truth.shape, 0.6)


@pytest.fixture
def gappy(truth, mask):
    """Also saved as in.npy."""
    gappy = np.where(mask, truth, np.nan)
    np.save("in.npy", gappy)
    return gappy


@pytest.fixture
def clean(tmac, gappy):
    """What `tmac.fills` gives for a clean .npy."""
    return tmac.fills("in.npy")


@pytest.fixture
def setting(monkeypatch):
    """Changes fields of one of the solver's frozen settings, for this test."""

    def change(settings, **values):
        for name, value in values.items():
            assert name in vars(settings)
            monkeypatch.setitem(vars(settings), name, value)

    return change


def pytest_configure():
    """Tests run side by side, so each worker and the commands that it starts keep to one CPU."""
    # Started in the background, this process ignores SIGINT, and so would those that it starts.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    compileall.compile_dir(ROOT / "tmac_cli", quiet=1)  # or each command may compile it again
    if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
        cpus = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, [cpus[int(worker.removeprefix("gw")) % len(cpus)]])
        threadpool_limits(1)


@pytest.fixture(autouse=True)
def quick(request, setting, monkeypatch):
    """Patches and kriging take most of a small run's time, and forking most of a read's."""
    setting(PATCHES, rounds=8)
    setting(LIKELIHOOD, samples=3, size=60, steps=10)
    # Further folds cost as much again, so only the tests that judge or resume them have any.
    if not {"solver", "test_checkpoint.py", "test_doors.py"} & {
        *request.path.relative_to(ROOT).parts
    }:
        monkeypatch.setattr(folds, "BUDGET", 0)
    if request.path.name not in ("test_damage.py", "test_environment.py", "test_docs.py"):
        monkeypatch.setattr(posix, "in_child", lambda parse, _: pickle.loads(pickle.dumps(parse())))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    slow = {f"tests/{line}" for line in (ROOT / "tests" / "slow.txt").read_text().splitlines()}
    for item in items:
        if {item.nodeid, item.nodeid.partition("[")[0]} & slow:
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    gc.freeze()  # or each collection walks all that the test modules imported
    gc.set_threshold(20_000)
