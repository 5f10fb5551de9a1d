"""The engine whose slabs live on Dask workers.

Each worker holds a run of rows in an actor: an object that Dask neither copies, spills nor
rebuilds. A lost worker therefore ends the run with an error, never with stale data, and no task
depends on an earlier one, so the scheduler's graph does not grow.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from tmac_cli.core.sources import Array, Box, along
from tmac_cli.engines.base import ITERATE, Engine, T
from tmac_cli.engines.cluster import Call, Cluster, check_same_worker
from tmac_cli.engines.layout import Layout
from tmac_cli.engines.local import partition
from tmac_cli.engines.memory import MemoryEngine
from tmac_cli.engines.pool import Pool, add_all, fresh_workspaces, split

# Large enough that moving a strip, not asking for it, is what takes the time.
_STRIP_ENTRIES = 2**22


class ClusterEngine(Engine):
    def __init__(
        self, cluster: Cluster, layout: Layout, dtype: np.dtype[Any], pool: Pool, slab_entries: int
    ) -> None:
        self.layout, self.dtype, self.pool, self._cluster = layout, dtype, pool, cluster
        shares = split(0, layout.rows, len(cluster.threads))
        workers = list(cluster.threads.items())[: len(shares)]
        self._slots = [worker for worker, threads in workers for _ in range(threads)]
        self._handles = []
        for (worker, threads), rows in zip(workers, shares, strict=True):
            arguments = (cluster.folders[worker], layout, dtype, threads, slab_entries, rows)
            self._handles.append(cluster.submit(worker, _Shard, *arguments, actor=True))
        self._shards = list(zip(cluster.results(list(self._handles)), shares, strict=True))

    def map_slabs(self, kernel: Callable[..., T], *args: Any) -> T:
        return self._sum_over_shards(MemoryEngine.map_slabs, kernel, *args)

    def project(self, matrix: Array) -> Array:
        return self._sum_over_shards(MemoryEngine.project, matrix)

    def map_strips(
        self,
        kernel: Callable[..., tuple[Array | None, T]],
        *args: Any,
        into: str | None = None,
        plane: str = ITERATE,
    ) -> T:
        layout = self.layout
        strips = partition(0, layout.columns, layout.rows, _STRIP_ENTRIES, len(self._slots))
        return add_all(self._share_out(_Peers.run_strips, strips, kernel, args, plane, into))

    def map_pieces(self, kernel: Callable[..., T], pieces: Sequence[Any], *args: Any) -> list[T]:
        return add_all(self._share_out(_Peers.run_pieces, pieces, kernel, args)) or []

    def read(self, name: str, start: int, stop: int) -> Array:
        futures = [
            self._cluster.ask(shard, MemoryEngine.read, name, max(start, first), min(stop, last))
            for shard, (first, last) in self._shards
            if first < stop and last > start
        ]
        return np.concatenate(list(self._cluster.results(futures)))

    def close(self) -> None:
        self._shards, self._handles = [], []

    def _share_out(
        self, method: Callable[..., Any], pieces: Sequence[Any], *args: Any
    ) -> Iterator[Any]:
        """A run of the pieces for each thread of each worker."""
        peers = _Peers(self.layout, self._shards)
        shares = zip(self._slots, split(0, len(pieces), len(self._slots)), strict=False)
        futures = [
            self._cluster.submit(worker, method, peers, pieces[slice(*share)], *args)
            for worker, share in shares
        ]
        return self._cluster.results(futures)

    def _sum_over_shards(self, method: Callable[..., T], *args: Any) -> T:
        futures = [self._cluster.ask(shard, method, *args) for shard, _ in self._shards]
        return add_all(self._cluster.results(futures))


class _Shard:
    """The actor: one worker's rows."""

    def __init__(
        self,
        folder: str,
        layout: Layout,
        dtype: np.dtype[Any],
        threads: int,
        slab_entries: int,
        rows: tuple[int, int],
    ) -> None:
        check_same_worker(folder)
        self._engine = MemoryEngine(layout, dtype, Pool(threads), slab_entries, slab_entries, rows)
        threadpool_limits(1, user_api="blas")

    def run(self, call: Call) -> Any:
        return call(self._engine)


@dataclass(frozen=True)
class _Peers:
    """On a worker: all the shards, each with its rows, for work that spans them."""

    layout: Layout
    shards: list[tuple[Any, tuple[int, int]]]

    def run_strips(
        self,
        strips: list[tuple[int, int]],
        kernel: Callable[..., tuple[Array | None, T]],
        args: tuple[Any, ...],
        plane: str,
        into: str | None,
    ) -> T:
        def run(columns: tuple[int, int]) -> T:
            fetch = [(shard, (plane, columns)) for shard, _ in self.shards]
            strip = np.concatenate(_call_all(MemoryEngine.read_strip, fetch))
            increment, partial = kernel(strip, columns[0], *args)
            if into and increment is not None:
                parts = [(s, (into, columns, increment[slice(*rows)])) for s, rows in self.shards]
                _call_all(MemoryEngine.add_to_strip, parts)
            return partial

        with np.errstate(all="ignore"):
            return add_all(map(run, strips))

    def run_pieces(
        self, pieces: Sequence[Any], kernel: Callable[..., T], args: tuple[Any, ...]
    ) -> list[T]:
        with np.errstate(all="ignore"), fresh_workspaces():
            return [kernel(self, piece, *args) for piece in pieces]

    def read_box(self, name: str, box: Box) -> Array:
        calls = [(shard, (name, part)) for shard, part, _ in self._parts(box)]
        return np.concatenate(_call_all(MemoryEngine.read_box, calls), self.layout.cut)

    def write_box(self, name: str, box: Box, values: Array) -> None:
        calls = [(shard, (name, part, values[own])) for shard, part, own in self._parts(box)]
        _call_all(MemoryEngine.write_box, calls)

    def _parts(self, box: Box) -> Iterator[tuple[Any, Box, Box]]:
        """Each shard that the box meets, with its part: as a box, and as an index into the box."""
        cut = self.layout.cut
        start, stop = box[cut].start, box[cut].stop
        for shard, (top, bottom) in self.shards:
            if (first := max(top, start)) < (last := min(bottom, stop)):
                part = self.layout.with_rows(box, slice(first, last))
                yield shard, part, along(cut, first - start, last - start)


def _call_all(method: Callable[..., T], calls: list[tuple[Any, tuple[Any, ...]]]) -> list[T]:
    """Send every call before waiting for any."""
    sent = [shard.run(Call(method, args)) for shard, args in calls]
    return [receipt.result() for receipt in sent]
