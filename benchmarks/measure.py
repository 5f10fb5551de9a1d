"""Whole processes, measured from outside, and tables of the results."""

import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

# A child's peak memory starts from its parent's, so a small process stands between.
_LAUNCHER = """
import os, subprocess, sys, time, psutil
start = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0)
seconds, io = time.perf_counter() - start, psutil.Process().io_counters()
print(seconds, usage.ru_maxrss * 1024, io.read_chars + io.write_chars)
print(usage.ru_utime + usage.ru_stime)
sys.exit(status != 0)
"""


@dataclass(frozen=True)
class Cost:
    seconds: float
    peak_bytes: float
    file_bytes: float
    """Read and written, whether or not the page cache served them."""
    loopback_bytes: float
    processor_seconds: float


def run_python(*words: object) -> Cost:
    before = _loopback_bytes()
    command = [sys.executable, "-c", _LAUNCHER, sys.executable, *map(str, words)]
    seconds, peak, moved, busy = map(float, subprocess.check_output(command).split())
    return Cost(seconds, peak, moved, _loopback_bytes() - before, busy)


def run_tmac(source: Path, flags: str = "") -> tuple[Cost, dict[str, Any]]:
    """Complete `source` into a file named `out` beside it. Gives the cost and the log."""
    output = source.with_stem("out")
    output.unlink(missing_ok=True)
    cost = run_python("-m", "tmac_cli", "complete", source, "-o", output, "-q", *flags.split())
    return cost, json.loads(output.with_suffix(".log.json").read_text())


def row(*cells: object) -> str:
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    return f"| {' | '.join(texts)} |"


def header(*titles: str) -> str:
    return row(*titles) + "\n" + "|---" * len(titles) + "|"


def _loopback_bytes() -> int:
    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent
