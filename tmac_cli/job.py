"""One completion from start to finish: plan, survey, load, iterate, and offer the result."""

import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from threadpoolctl import threadpool_limits

from tmac_cli import planning
from tmac_cli.engines.base import Engine
from tmac_cli.engines.disk import DiskEngine, scratch_errors
from tmac_cli.engines.machine import usable_cpus
from tmac_cli.engines.memory import MemoryEngine
from tmac_cli.engines.pool import Pool
from tmac_cli.errors import InputError
from tmac_cli.options import Options
from tmac_cli.problem import Problem
from tmac_cli.result import Iteration, Report, StopReason
from tmac_cli.rivals import RIVALS
from tmac_cli.sizes import format_size
from tmac_cli.solver import checks, settings
from tmac_cli.solver.auto.scheme import AutoScheme
from tmac_cli.solver.loop import Progress, iterate
from tmac_cli.solver.model import Model, constant_model
from tmac_cli.solver.output import Completed
from tmac_cli.solver.paper import PaperScheme
from tmac_cli.solver.resume import Checkpoint, restore, snapshot
from tmac_cli.solver.run import Run, Scheme
from tmac_cli.solver.survey import Survey, take_survey
from tmac_cli.sources import Array, Source, Staged

if TYPE_CHECKING:
    from tmac_cli.engines.cluster import Cluster


class Job:
    """Call `prepare` and then `solve`, inside a `with` block: `tensor` streams from the engine."""

    survey: Survey
    run: Run
    tensor: Source

    def __init__(
        self, problem: Problem, options: Options, announce: Callable[[str], None] = lambda _: None
    ) -> None:
        self.problem, self.options, self._announce = problem, options, announce
        self.modes = settings.resolve_modes(options, problem.shape)
        self.progress = Progress()
        self.warnings: list[str] = []
        self.factors: dict[int, tuple[Array, Array]] | None = None
        self.output_dtype = settings.output_dtype(options, problem)
        self._threads = options.threads or usable_cpus()
        self._scratch = Path(options.scratch or tempfile.gettempdir())
        self._resolved: dict[str, Any] = settings.as_logged(options, self.modes)
        self._true_error: float | None = None
        if problem.truth and problem.truth.dtype.kind == "c" and problem.data.dtype.kind != "c":
            raise InputError("The truth is complex and the data is real. Check --truth.")

    def __enter__(self) -> Self:
        self._stack = ExitStack()
        # Slabs already keep every core busy, and BLAS's own threads would fight them.
        self._stack.enter_context(threadpool_limits(1, user_api="blas"))
        self._pool = Pool(self._threads)
        return self

    def __exit__(self, *error: Any) -> None:
        self._pool.close()
        self._stack.close()

    def prepare(self, checksum: bool = False) -> None:
        """Choose the engine, check the data and load it. Every refusal comes from here."""
        options, cluster = self.options, self._connect()
        dtype = settings.working_dtype(options, self.problem, None)
        plan = self._plan(dtype, cluster)
        add_up = cluster.sum if cluster else self._pool.sum
        self.survey = take_survey(self.problem, plan.layout.cut, add_up, checksum)
        checks.refuse_unusable(self.problem, self.survey)
        self.warnings += checks.input_warnings(self.problem, self.survey, options)
        if (needed := settings.working_dtype(options, self.problem, self.survey)) != dtype:
            dtype, plan = needed, self._plan(needed, cluster)
        engine = self._make_engine(plan, dtype, cluster)
        self._stack.callback(engine.close)
        self.run = Run(engine, self.problem, self.survey, options, self.modes, self.warnings)
        self._resolved |= {
            "precision": "single" if np.finfo(dtype).bits == 32 else "double",
            "dtype": self.output_dtype.name,
            "threads": self._threads,
            "memory_limit": plan.limit,
            "engine": plan.engine,
            "holdout": 0.0,
        }

    def solve(
        self,
        callback: Callable[[Iteration], object] | None = None,
        checkpoint: Checkpoint | None = None,
    ) -> Report:
        run, options = self.run, self.options
        model: Model | None
        if self.survey.std == 0 or not (self.survey.gaps or options.denoise or options.factors):
            reason, model = StopReason.FIT, constant_model(run.engine, self.modes)
        else:
            reason, model = self._iterate(callback, checkpoint)
        if model and options.factors:
            self.factors = model.factors(run.engine, run.scaling)
        # The paper's schemes stepped back to reach their model, which is also their last Z.
        if model and self.progress.history and (options.denoise or not options.is_auto):
            model.replace_iterate(run.engine)
        self._true_error = run.true_error()
        self.tensor = Completed(run.engine, run.scaling, self.problem, options, self.output_dtype)
        return self.report(reason)

    def report(self, reason: StopReason) -> Report:
        """The run so far."""
        history = self.progress.history
        blank: list[Any] = [None] * len(self.modes)
        return Report(
            stop_reason=reason,
            ranks=history[-1].ranks if history else blank,
            alpha=history[-1].alpha if history else [mode.alpha for mode in self.modes],
            holdout_error=self.progress.holdout_error,
            true_error=self._true_error,
            seconds=history[-1].seconds if history else 0.0,
            history=history,
            warnings=self.warnings,
            options=self._resolved,
        )

    def _iterate(
        self, callback: Callable[[Iteration], object] | None, checkpoint: Checkpoint | None
    ) -> tuple[StopReason, Model | None]:
        run, started = self.run, time.perf_counter()
        run.hold_out()
        self._resolved["holdout"] = (
            (self.options.holdout or run.probes.fraction) if run.probes else 0.0
        )
        scheme = _scheme_class(self.options)(run)
        if checkpoint and (saved := checkpoint.load()):
            self.progress = restore(scheme, saved, checkpoint.name)
            self._announce(
                f"Resuming from {checkpoint.name} after iteration {len(self.progress.history)}."
            )
        else:
            scheme.start()
        self._resolved |= scheme.logged_options()

        def after_each(row: Iteration) -> None:
            if callback:
                callback(row)
            if checkpoint:
                checkpoint.offer(lambda: snapshot(scheme, self.progress), last=False)

        reason = iterate(scheme, self.progress, started, after_each)
        if checkpoint:
            checkpoint.offer(lambda: snapshot(scheme, self.progress), last=True)
        if not self.progress.beats_mean:
            cause = (
                "The data has too little structure, or too few observations"
                if reason.converged
                else "A limit ended the run early"
            )
            self.warnings.append(
                "The result is no better than filling in the mean, judged on held-out entries. "
                f"{cause}: do not rely on it."
            )
        model = scheme.finish()
        self.progress.holdout_error = scheme.final_estimate(self.progress.holdout_error)
        return reason, model

    def _connect(self) -> "Cluster | None":
        if not self.options.scheduler:
            return None
        from tmac_cli.engines.cluster import connect

        return self._stack.enter_context(connect(self.options.scheduler, self._threads))

    def _plan(self, dtype: np.dtype[Any], cluster: "Cluster | None") -> planning.Plan:
        """Also copies the sources that are stored the wrong way for the plan's slabs."""
        threads = max(cluster.threads.values()) if cluster else self._threads
        costs = planning.Costs(self.problem, self.options, self.modes, dtype, threads)
        if cluster:
            return planning.plan_cluster(costs, len(cluster.threads), cluster.memory_limits)
        plan = planning.plan_local(costs, self._scratch)

        def readable(source: Source) -> Source:
            is_slow = planning.needs_copy(source, plan.layout)
            if plan.staging_entries and (is_slow or source.unstreamable):
                with scratch_errors(self._scratch):
                    return Staged(source, plan.layout.cut, self._scratch, plan.staging_entries)
            return planning.in_memory_copy(source) if is_slow else source

        self.problem = self.problem.with_sources(readable)
        return plan

    def _make_engine(
        self, plan: planning.Plan, dtype: np.dtype[Any], cluster: "Cluster | None"
    ) -> Engine:
        if cluster:
            from tmac_cli.engines.cluster import ClusterEngine

            return ClusterEngine(cluster, plan.layout, dtype, self._pool, plan.slab_entries)
        arguments = (plan.layout, dtype, self._pool, plan.slab_entries, plan.panel_entries)
        if plan.engine == "memory":
            return MemoryEngine(*arguments)
        self._announce(
            f"Working from disk, through scratch files in {self._scratch}: in memory the job "
            f"needs {format_size(plan.memory_needed)}, and the limit is {format_size(plan.limit)}."
        )
        return DiskEngine(self._scratch, *arguments)


def _scheme_class(options: Options) -> type[Scheme]:
    if options.method != "tmac":
        return RIVALS[options.method]
    return AutoScheme if options.is_auto else PaperScheme
