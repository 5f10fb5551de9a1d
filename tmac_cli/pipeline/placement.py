"""Putting a job where its plan says: the cluster, copies of awkward inputs, and the engine."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from tempfile import gettempdir
from typing import TYPE_CHECKING, Any

import numpy as np

from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.sizes import format_size
from tmac_cli.core.sources import BLOCK_ENTRIES, InMemory, Source, Staged
from tmac_cli.engines.base import Engine
from tmac_cli.engines.disk import DiskEngine, scratch_errors
from tmac_cli.engines.machine import usable_cpus
from tmac_cli.engines.memory import MemoryEngine
from tmac_cli.engines.pool import Pool
from tmac_cli.pipeline import planning
from tmac_cli.pipeline.planning import Plan
from tmac_cli.solver.fitting.settings import ModeSettings

if TYPE_CHECKING:
    from tmac_cli.engines.cluster import Cluster


class Placement:
    """What it opens is closed with `stack`."""

    def __init__(self, options: Options, modes: list[ModeSettings], stack: ExitStack) -> None:
        self._options, self._modes, self._stack = options, modes, stack
        self.threads = options.threads or usable_cpus()
        self._scratch = Path(options.scratch or gettempdir())
        self._pool = Pool(self.threads)
        self._cluster: Cluster | None = None
        if options.scheduler:
            from tmac_cli.engines.cluster import connect

            self._cluster = stack.enter_context(connect(options.scheduler, self.threads))

    @property
    def add_up(self) -> Callable[..., Any]:
        """Return what adds up a function of pieces, wherever the input is read."""
        return self._cluster.sum if self._cluster else self._pool.sum

    def stop_threads(self) -> None:
        """End the threads, before the files that they read are closed."""
        self._pool.close()

    def plan(self, problem: Problem, dtype: np.dtype[Any]) -> tuple[Plan, Problem]:
        """Also copies the sources that are stored the wrong way for the plan's slabs."""
        cluster = self._cluster
        threads = max(cluster.threads.values()) if cluster else self.threads
        costs = planning.Costs(problem, self._options, self._modes, dtype, threads)
        if cluster:
            return planning.plan_cluster(costs, len(cluster.threads), cluster.room), problem
        plan = planning.plan_local(costs, self._scratch)

        def readable(source: Source) -> Source:
            is_slow = planning.needs_copy(source, plan.layout)
            if plan.staging_entries and (is_slow or source.unstreamable):
                return self.staged(source, plan.layout.cut, plan.staging_entries)
            return InMemory(source.load()) if is_slow else source

        return plan, problem.with_sources(readable)

    def staged(self, source: Source, axis: int, entries: int = BLOCK_ENTRIES) -> Source:
        """Return a scratch copy of a source that is cheap to read along an axis."""
        with scratch_errors(self._scratch):
            return Staged(source, axis, self._scratch, entries)

    def engine(self, plan: Plan, dtype: np.dtype[Any], announce: Callable[[str], None]) -> Engine:
        """Make the engine that the plan names."""
        engine: Engine
        arguments = (plan.layout, dtype, self._pool, plan.slab_entries)
        if self._cluster:
            from tmac_cli.engines.sharded import ClusterEngine

            engine = ClusterEngine(self._cluster, *arguments)
        elif plan.engine == "memory":
            engine = MemoryEngine(*arguments, plan.strip_entries)
        else:
            announce(
                f"Working from disk, through scratch files in {self._scratch}: in memory the job "
                f"needs {format_size(plan.memory_needed)}, and the limit is "
                f"{format_size(plan.limit)}."
            )
            engine = DiskEngine(self._scratch, *arguments, plan.strip_entries)
        engine.blocks_at_once = plan.blocks_at_once
        self._stack.callback(engine.close)
        return engine
