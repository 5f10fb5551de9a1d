"""The connection to a Dask cluster, and what is said when it fails."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from typing import Any

from tmac_cli.engines.base import T
from tmac_cli.engines.pool import Pool, add_all, split
from tmac_cli.errors import ResourceError, TmacError, missing_extra

try:
    import dask
    import distributed
except ImportError as error:
    raise missing_extra("--scheduler", "Dask", "dask") from error

_CONNECT_SECONDS = 5
_WORKER_WAIT_SECONDS = 20
_POLL_SECONDS = 0.5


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
        call = Call(function, args)
        with _reporting_failure():
            return self.client.submit(call, workers=[worker], pure=False, **options)

    def ask(self, shard: Any, method: Callable[..., Any], *args: Any) -> Any:
        """The future of a method of the shard's engine."""
        with _reporting_failure():
            return shard.run(Call(method, args))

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


class Call:
    """A function with its last arguments."""

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.function, self.args = function, args

    def __call__(self, *first: Any) -> Any:
        return self.function(*first, *self.args)


def _sum_on_threads(function: Callable[[Any], T], pieces: Sequence[Any], threads: int) -> T:
    pool = Pool(threads)
    try:
        return pool.sum(function, pieces)
    finally:
        pool.close()
