"""The engine whose slabs live on Dask workers.

Each worker holds a run of rows in an actor: an object that Dask neither copies, spills nor
rebuilds. A lost worker therefore ends the run with an error, never with stale data, and no task
depends on an earlier one, so the scheduler's graph does not grow.
"""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from tmac_cli.engines.base import ITERATE, Engine, T
from tmac_cli.engines.layout import Layout
from tmac_cli.engines.local import partition
from tmac_cli.engines.memory import MemoryEngine
from tmac_cli.engines.pool import Pool, add_all, split
from tmac_cli.errors import ResourceError, TmacError, missing_extra
from tmac_cli.sources import Array

try:
    import dask
    import distributed
except ImportError as error:
    raise missing_extra("--scheduler", "Dask", "dask") from error

_CONNECT_SECONDS = 5
_WORKER_WAIT_SECONDS = 20
_POLL_SECONDS = 0.5
# Large enough that moving a panel, not asking for it, is what takes the time.
_PANEL_ENTRIES = 2**22


class Cluster:
    """A client, and the workers that were there when it connected.

    Every use of Dask goes through here: a failure can surface on sending as well as on waiting.
    """

    def __init__(self, client: Any) -> None:
        self.client = client
        with _reporting_failure():
            info = client.scheduler_info(n_workers=-1)["workers"]
        self.threads = {address: info[address]["nthreads"] for address in sorted(info)}
        self.memory_limits = [
            worker["memory_limit"] for worker in info.values() if worker["memory_limit"]
        ]

    def submit(self, worker: str, function: Callable[..., Any], *args: Any, **options: Any) -> Any:
        # One opaque argument, or Dask would search the others for keys and rebuild dataclasses.
        call = _Call(function, args)
        with _reporting_failure():
            return self.client.submit(call, workers=[worker], pure=False, **options)

    def ask(self, shard: Any, method: Callable[..., Any], *args: Any) -> Any:
        """The future of a method of the shard's engine."""
        with _reporting_failure():
            return shard.run(_Call(method, args))

    def sum(self, function: Callable[[Any], T], pieces: Sequence[Any]) -> T:
        """As `Pool.sum`, with a run of the pieces on each worker."""
        shares = zip(self.threads, split(0, len(pieces), len(self.threads)), strict=False)
        futures = [
            self.submit(
                worker, _sum_on_threads, function, pieces[slice(*share)], self.threads[worker]
            )
            for worker, share in shares
        ]
        return add_all(self.results(futures))

    def results(self, futures: list[Any]) -> Iterator[Any]:
        """Each result in turn, watching for workers that have gone."""
        futures.reverse()
        while futures:
            yield self._wait(futures.pop())

    def _wait(self, future: Any) -> Any:
        with _reporting_failure():
            while True:
                try:
                    return future.result(timeout=_POLL_SECONDS)
                except TimeoutError:
                    if gone := self.threads.keys() - self.client.nthreads().keys():
                        raise _lost(f"the worker at {min(gone)} has gone") from None


@contextmanager
def _reporting_failure() -> Iterator[None]:
    try:
        yield
    except TmacError:
        raise
    except (Exception, CancelledError) as error:
        raise _lost(f"{type(error).__name__}: {error}") from error


def _lost(cause: str) -> ResourceError:
    return ResourceError(
        f"The Dask cluster failed ({cause}). Nothing was written. Check that its workers run "
        "the same version of tmac, then run again; with --checkpoint the run resumes."
    )


@contextmanager
def connect(address: str, threads: int) -> Iterator[Cluster]:
    """Join the scheduler at `address`; for `local`, start `threads` workers on loopback."""
    with ExitStack() as stack:
        # Dask logs tracebacks for the failures that are reported here in one message.
        logging.disable(logging.CRITICAL)
        stack.callback(logging.disable, logging.NOTSET)
        stack.enter_context(
            dask.config.set({"distributed.comm.timeouts.connect": _CONNECT_SECONDS})
        )
        try:
            target = stack.enter_context(_local(threads)) if address == "local" else address
            client = distributed.Client(target, timeout=_CONNECT_SECONDS)
        except Exception as error:
            raise ResourceError(
                f"Cannot reach a Dask scheduler at {address} ({error}). Check the address that "
                "`dask scheduler` printed, or use --scheduler local."
            ) from error
        stack.callback(client.close)
        _await_workers(client, address)
        yield Cluster(client)


def _await_workers(client: Any, address: str) -> None:
    deadline = time.monotonic() + _WORKER_WAIT_SECONDS
    with _reporting_failure():
        while not client.nthreads():
            if time.monotonic() > deadline:
                raise ResourceError(
                    f"The scheduler at {address} has no workers. "
                    f"Start some with `dask worker {address}`."
                )
            time.sleep(_POLL_SECONDS)


def _local(workers: int) -> Any:
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        memory_limit=0,
        silence_logs=logging.CRITICAL,
    )


class ClusterEngine(Engine):
    def __init__(
        self, cluster: Cluster, layout: Layout, dtype: np.dtype[Any], pool: Pool, slab_entries: int
    ) -> None:
        self.layout, self.dtype, self.pool, self._cluster = layout, dtype, pool, cluster
        self._rows = split(0, layout.rows, len(cluster.threads))
        self._workers = list(cluster.threads)[: len(self._rows)]
        self._handles = [
            cluster.submit(
                worker,
                _Shard,
                layout,
                dtype,
                cluster.threads[worker],
                slab_entries,
                rows,
                actor=True,
            )
            for worker, rows in zip(self._workers, self._rows, strict=True)
        ]
        self._shards = list(cluster.results(list(self._handles)))

    def map_slabs(self, kernel: Callable[..., T], *args: Any) -> T:
        return self._sum_over_shards(MemoryEngine.map_slabs, kernel, *args)

    def project(self, matrix: Array) -> Array:
        return self._sum_over_shards(MemoryEngine.project, matrix)

    def map_panels(
        self, kernel: Callable[..., tuple[Array | None, T]], *args: Any, into: str | None = None
    ) -> T:
        layout, threads = self.layout, self._cluster.threads
        slots = [worker for worker in self._workers for _ in range(threads[worker])]
        count = len(slots)
        panels = partition(0, layout.columns, layout.rows, _PANEL_ENTRIES, count)
        shards = list(zip(self._shards, self._rows, strict=True))
        futures = [
            self._cluster.submit(
                worker, _run_panels, shards, panels[slice(*share)], kernel, args, into
            )
            for worker, share in zip(slots, split(0, len(panels), count), strict=False)
        ]
        return add_all(self._cluster.results(futures))

    def read(self, name: str, start: int, stop: int) -> Array:
        futures = [
            self._cluster.ask(shard, MemoryEngine.read, name, max(start, first), min(stop, last))
            for shard, (first, last) in zip(self._shards, self._rows, strict=True)
            if first < stop and last > start
        ]
        return np.concatenate(list(self._cluster.results(futures)))

    def close(self) -> None:
        self._shards, self._handles = [], []

    def _sum_over_shards(self, method: Callable[..., T], *args: Any) -> T:
        futures = [self._cluster.ask(shard, method, *args) for shard in self._shards]
        return add_all(self._cluster.results(futures))


class _Call:
    """A function with its last arguments."""

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.function, self.args = function, args

    def __call__(self, *first: Any) -> Any:
        return self.function(*first, *self.args)


class _Shard:
    """The actor: one worker's rows."""

    def __init__(
        self,
        layout: Layout,
        dtype: np.dtype[Any],
        threads: int,
        slab_entries: int,
        rows: tuple[int, int],
    ) -> None:
        self._engine = MemoryEngine(layout, dtype, Pool(threads), slab_entries, slab_entries, rows)
        threadpool_limits(1, user_api="blas")

    def run(self, call: _Call) -> Any:
        return call(self._engine)


def _sum_on_threads(function: Callable[[Any], T], pieces: Sequence[Any], threads: int) -> T:
    pool = Pool(threads)
    try:
        return pool.sum(function, pieces)
    finally:
        pool.close()


def _run_panels(
    shards: list[tuple[Any, tuple[int, int]]],
    panels: list[tuple[int, int]],
    kernel: Callable[..., tuple[Array | None, T]],
    args: tuple[Any, ...],
    into: str | None,
) -> T:
    """On a worker: gather each panel from all the shards, and send them its increment."""

    def run(columns: tuple[int, int]) -> T:
        fetch = _Call(MemoryEngine.read_panel, (ITERATE, columns))
        pieces = [shard.run(fetch) for shard, _ in shards]
        panel = np.concatenate([piece.result() for piece in pieces])
        increment, partial = kernel(panel, columns[0], *args)
        if into and increment is not None:
            sent = [
                shard.run(
                    _Call(MemoryEngine.add_to_panel, (into, columns, increment[slice(*rows)]))
                )
                for shard, rows in shards
            ]
            for receipt in sent:
                receipt.result()
        return partial

    with np.errstate(all="ignore"):
        return add_all(map(run, panels))
