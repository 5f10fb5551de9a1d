"""How time, memory and traffic grow with the tensor, on each engine."""

import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.data import write_gappy, write_video
from benchmarks.measure import header, row, run_python, run_tmac
from tmac_cli.core.sizes import format_shape
from tmac_cli.core.sources import Shape

SCHEMES = {"auto": "--tol 0", "rank 20": "--tol 0 --rank 20"}
_MIB = 2**20


@contextmanager
def _generated(folder: Path, shape: Shape) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(dir=folder) as own:
        write_gappy(Path(own, "in.npy"), shape)
        yield Path(own, "in.npy")


def growth(folder: Path) -> Iterator[str]:
    with _generated(folder, (8, 9, 10)) as source:
        tiny = min((run_tmac(source, "--max-iter 1")[0] for _ in range(3)), key=lambda c: c.seconds)
    bare = min(run_python("-c", "import numpy").seconds for _ in range(3))
    yield (
        f"A tiny file takes {tiny.seconds:.2f} s, {tiny.seconds / bare:.1f} times importing NumPy, "
        f"and {tiny.peak_bytes / _MIB:.0f} MiB.\n"
    )
    yield header("tensor", "scheme", "seconds", "MiB beyond a tiny run", "× the tensor in double")
    for shape in ((130, 160, 200), (280, 345, 430)):
        with _generated(folder, shape) as source:
            for name, flags in SCHEMES.items():
                cost, _ = run_tmac(source, f"{flags} --max-iter 20")
                extra = cost.peak_bytes - tiny.peak_bytes
                share = extra / (8 * math.prod(shape))
                yield row(format_shape(shape), name, cost.seconds, round(extra / _MIB), share)


def stages(folder: Path) -> Iterator[str]:
    """Whole runs with every stage at work, at one size and at ten times that."""
    with _generated(folder, (8, 9, 10)) as source:
        tiny = run_tmac(source, "--max-iter 1")[0]
        yield header(
            "tensor", "seconds", "µs an entry", "by stage", "MiB", "× the tensor in double"
        )
        for shape in ((60, 120, 140), (130, 260, 300)):
            write_video(source, shape)
            cost, log = run_tmac(source, f"--uncertainty {source.with_name('sigma.npy')}")
            parts = ", ".join(f"{s['name']} {s['seconds']:.1f}" for s in log["result"]["stages"])
            size, extra = math.prod(shape), cost.peak_bytes - tiny.peak_bytes
            figures = (cost.seconds, 1e6 * cost.seconds / size, parts, round(extra / _MIB))
            yield row(format_shape(shape), *figures, extra / (8 * size))


def engines(folder: Path) -> Iterator[str]:
    """Traffic is the difference between a longer run and a shorter one."""
    shape, short, long = (500, 375, 400), 2, 8
    yield header(
        *("scheme", "engine", f"seconds for {long} iterations", "× memory", "peak MiB"),
        *("file bytes / entry / iteration", "network bytes / entry / iteration"),
    )
    places = {"memory": "", "disk": "--memory-limit 400M", "dask": "--scheduler local"}
    with _generated(folder, shape) as source:
        for name, flags in SCHEMES.items():
            seconds = {}
            for engine, place in places.items():
                cost, log = run_tmac(source, f"{flags} {place} --max-iter {long}")
                seconds[engine], traffic = cost.seconds, [0.0, 0.0]
                if engine != "memory":
                    first, _ = run_tmac(source, f"{flags} {place} --max-iter {short}")
                    extra = (
                        cost.file_bytes - first.file_bytes,
                        cost.loopback_bytes - first.loopback_bytes,
                    )
                    traffic = [
                        round(max(b, 0) / (long - short) / math.prod(shape), 1) for b in extra
                    ]
                peak = "" if engine == "dask" else round(cost.peak_bytes / _MIB)
                ratio = cost.seconds / seconds["memory"]
                yield row(name, log["options"]["engine"], cost.seconds, ratio, peak, *traffic)


def large(folder: Path) -> Iterator[str]:
    """4 GiB. It needs about 15 GiB of disk, and 6 GiB of memory for the comparison."""
    yield header("engine", "seconds for 4 iterations", "peak MiB")
    with _generated(folder, (2048, 512, 512)) as source:
        for place in ("", "--memory-limit 1G"):
            cost, log = run_tmac(source, f"{SCHEMES['rank 20']} --max-iter 4 {place}")
            yield row(log["options"]["engine"], cost.seconds, round(cost.peak_bytes / _MIB))
