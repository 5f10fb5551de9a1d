"""The connection to a Dask cluster, and what is said when it fails."""

import json
import logging
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from tmac_cli.core import posix
from tmac_cli.engines.base import T
from tmac_cli.engines.machine import memory_ceiling, resident_memory, shared_room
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
# A worker that holds slabs cannot spill them, so one that is paused this long will stay so.
_PAUSE_SECONDS = 10


class Cluster:
    """A client, and the workers that were there when it connected.

    Every use of Dask goes through here: a failure can surface on sending as well as on waiting.
    """

    def __init__(self, client: Any, is_local: bool = False) -> None:
        self.client = client
        with _reporting_failure():
            info = client.scheduler_info(n_workers=-1)["workers"]
            if is_local:
                client.run(_ignore_stop_signals)
            rooms = client.run(_room_on_worker, workers=list(info))
        self.threads = {address: info[address]["nthreads"] for address in sorted(info)}
        self.folders = {address: each["local_directory"] for address, each in info.items()}
        """A worker that is restarted may get its old address, but never its old folder."""
        self.room: int = min(*rooms.values(), *[shared_room() // len(info)] * is_local, 2**62)
        """The bytes that every worker can still take without being paused."""
        self._paused_since: dict[str, float] = {}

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
                    self._check_workers()

    def _check_workers(self) -> None:
        """Dask would wait without end for a worker that is gone, restarted or paused."""
        info, now = self.client.scheduler_info(n_workers=-1)["workers"], time.monotonic()
        for address, folder in self.folders.items():
            if address not in info or info[address]["local_directory"] != folder:
                raise _lost(f"the worker at {address} has gone, or was restarted")
            if info[address]["status"] != "paused":
                self._paused_since.pop(address, None)
            elif now - self._paused_since.setdefault(address, now) > _PAUSE_SECONDS:
                raise ResourceError(
                    f"Dask has paused the worker at {address}, which is short of memory. Nothing "
                    "was written. Add workers, or raise their --memory-limit."
                )


def check_same_worker(folder: str) -> None:
    """On a worker. Dask would rebuild a lost actor there, and it would hold zeros."""
    if distributed.get_worker().local_directory != folder:
        raise _lost("a worker was restarted")


def _room_on_worker(dask_worker: Any) -> int:
    manager, ceiling = dask_worker.memory_manager, memory_ceiling()
    if manager.memory_limit:
        ceiling = min(ceiling, int(manager.memory_limit * (manager.memory_pause_fraction or 1)))
    return ceiling - resident_memory()


def _ignore_stop_signals() -> None:
    """Ctrl-C reaches the local workers too, and they must live until the checkpoint is saved."""
    for number in posix.stop_signals():
        signal.signal(number, signal.SIG_IGN)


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
    """Join the scheduler at an address or in a file; for `local`, start `threads` workers."""
    if address.endswith(".json") or (address != "local" and Path(address).is_file()):
        address = _address_in(Path(address))
    with ExitStack() as stack:
        # Dask logs tracebacks for the failures that are reported here in one message.
        logging.disable(logging.CRITICAL)
        stack.callback(logging.disable, logging.NOTSET)
        settings = {"distributed.comm.timeouts.connect": _CONNECT_SECONDS}
        stack.enter_context(dask.config.set(settings))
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
        yield Cluster(client, address == "local")


def _address_in(path: Path) -> str:
    """A batch script may start the scheduler, which writes this file, just before tmac."""
    deadline = time.monotonic() + _WORKER_WAIT_SECONDS
    while True:
        with suppress(OSError, ValueError, LookupError, TypeError):
            return str(json.loads(path.read_bytes())["address"])
        if time.monotonic() > deadline:
            raise ResourceError(
                f"{path} does not exist, or gives no scheduler's address. Start one with: "
                f"dask scheduler --scheduler-file {path}"
            )
        time.sleep(_POLL_SECONDS)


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
