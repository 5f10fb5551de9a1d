"""The time of one iteration, against textbook NumPy and against the floor."""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.measure import header, row
from tmac_cli import complete
from tmac_cli.core.sizes import format_shape
from tmac_cli.core.sources import Array

VIDEO, MRI = (130, 160, 200), (181, 217, 181)
# Shape, rank, precision, threads, memory order.
CASES = [
    *(
        (VIDEO, rank, precision, threads, "C")
        for threads in (2, 1)
        for precision in ("single", "double")
        for rank in (50, 10)
    ),
    (VIDEO, 50, "single", 2, "F"),
    (MRI, 50, "single", 2, "C"),
    ((45,) * 4, 10, "single", 2, "C"),
    ((21,) * 5, 10, "single", 2, "C"),
    ((20_000, 20, 10), 5, "single", 2, "C"),
]
_ROUNDS, _ITERATIONS, _TEXTBOOK_ITERATIONS = 3, 12, 3


def run(_: Path) -> Iterator[str]:
    yield header("tensor", "rank", "precision", "threads", "ms", "× textbook", "× floor")
    for shape, rank, precision, threads, order in CASES:
        rng = np.random.default_rng(0)
        tensor = np.asarray(rng.standard_normal(shape), order=order)
        mask = np.asarray(rng.random(shape) < 0.3, order=order)
        flops, rounds = 6 * tensor.size * rank * len(shape), []
        for _round in range(_ROUNDS):
            result = complete(
                tensor,
                mask,
                rank=rank,
                tol=0,
                max_iter=_ITERATIONS,
                precision=precision,
                threads=threads,
            )
            ours = float(np.median(np.diff([step.seconds for step in result.history])))
            with threadpool_limits(threads):
                textbook, floor = textbook_seconds(tensor, mask, rank), flops / peak_rate(precision)
            rounds.append((1000 * ours, textbook / ours, ours / floor))
        name = format_shape(shape) + (", Fortran order" if order == "F" else "")
        yield row(name, rank, precision, threads, *np.median(rounds, axis=0).round(1).tolist())


def textbook_seconds(tensor: Array, mask: Array, rank: int) -> float:
    """One iteration of the paper's formulas as printed, with copies, in double precision."""
    rng, data = np.random.default_rng(0), tensor[mask]
    iterate = tensor * mask
    ys = {n: rng.standard_normal((rank, tensor.size // i)) for n, i in enumerate(tensor.shape)}
    times = [time.perf_counter()]
    for _ in range(_TEXTBOOK_ITERATIONS):
        total = np.zeros_like(iterate)
        for mode in ys:
            fronted = np.moveaxis(iterate, mode, 0)
            z = fronted.reshape(len(fronted), -1)
            x = z @ ys[mode].T
            ys[mode] = np.linalg.pinv(x.T @ x) @ x.T @ z
            folded = np.moveaxis((x @ ys[mode]).reshape(fronted.shape), 0, mode)
            np.linalg.norm(folded[mask] - data)
            total += folded / len(ys)
        total[mask] = data
        iterate = total
        times.append(time.perf_counter())
    return float(np.median(np.diff(times)))


def peak_rate(precision: str, size: int = 1500) -> float:
    """Flops a second in the fastest of three large matrix products."""
    left, right, out = np.ones((3, size, size), precision)
    times = []
    for _ in range(3):
        started = time.perf_counter()
        np.matmul(left, right, out=out)
        times.append(time.perf_counter() - started)
    return 2 * size**3 / min(times)
