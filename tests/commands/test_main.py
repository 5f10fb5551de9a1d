import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import TMAC, run_process
from tmac_cli import __version__
from tmac_cli.commands.main import tmac as group


def test_version():
    assert run_process("--version").stdout == f"tmac {__version__}\n"


@pytest.mark.parametrize("words", [[], *([name] for name in group.commands)])
def test_help_imports_nothing_heavy(words):
    command = [sys.executable, "-X", "importtime", *TMAC[1:], *words, "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numpy", "scipy", "h5py", "matplotlib", "dask"}


def test_help_is_in_sections(tmac):
    lines = tmac("complete", "--help").stdout.splitlines()
    titles = [line for line in lines if line.endswith(":") and not line.startswith(" ")]
    assert titles[:2] == ["Most runs need only these:", "Input:"]
    assert {"Columns:", "Solver:", "Output:", "Resources:"} < set(titles)
    assert lines[lines.index(titles[0]) + 1].startswith("  -o, --output")


def test_shell_completion_offers_options():
    asking = {"_TMAC_COMPLETE": "bash_complete", "COMP_WORDS": "tmac complete --al"}
    offered = run_process(env=os.environ | asking | {"COMP_CWORD": "2"}).stdout.split()
    assert offered == ["plain,--alpha-mode", "plain,--alpha"]


@pytest.mark.parametrize(
    ("package", "extra", "words"),
    [
        ("matplotlib", "plot", ("plot", "out.log.json", "-o", "out.png")),
        ("dask", "dask", ("complete", "in.npy", "-o", "out.npy", "--scheduler", "local")),
    ],
)
def test_a_missing_extra_says_how_to_install_it(clean, package, extra, words):
    Path(f"{package}.py").write_text("raise ImportError")  # found first by `python -m`
    result = run_process(*words)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert f"tmac-cli[{extra}]" in result.stderr


def test_an_ascii_terminal_is_no_error(gappy):
    result = run_process("inspect", "in.npy", env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert (result.returncode, result.stderr) == (0, "")
