"""One completion from start to finish: plan, survey, load, iterate, and offer the result."""

import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from threadpoolctl import threadpool_limits

from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.sizes import format_size
from tmac_cli.core.sources import Source, Staged
from tmac_cli.engines.base import ITERATE, Engine
from tmac_cli.engines.disk import DiskEngine, scratch_errors
from tmac_cli.engines.machine import usable_cpus
from tmac_cli.engines.memory import MemoryEngine
from tmac_cli.engines.pool import Pool
from tmac_cli.errors import InputError
from tmac_cli.job import planning, resume
from tmac_cli.job.resume import Checkpoint
from tmac_cli.job.stages import needs_of, stages_for
from tmac_cli.result import Iteration, Report, StopReason
from tmac_cli.solver import settings
from tmac_cli.solver.loop import Progress, iterate
from tmac_cli.solver.model import constant_model
from tmac_cli.solver.output import Completed
from tmac_cli.solver.prepare import checks
from tmac_cli.solver.prepare.scaling import Scaling
from tmac_cli.solver.prepare.survey import Survey, take_survey
from tmac_cli.solver.run import Run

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
        self.needs = needs_of(options)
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
        uncentred = None if self.needs.centred else self.survey
        if (needed := settings.working_dtype(options, self.problem, uncentred)) != dtype:
            dtype, plan = needed, self._plan(needed, cluster)
        engine = self._make_engine(plan, dtype, cluster)
        self._stack.callback(engine.close)
        scaling = Scaling.choose(self.survey, self.needs.centred)
        self.run = Run(
            engine, self.problem, self.survey, scaling, options, self.modes, self.warnings
        )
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
        if self.survey.std == 0 or not (self.survey.gaps or options.denoise or options.factors):
            reason = StopReason.FIT
            if options.factors:
                run.factors = constant_model(run.engine, self.modes).factors(
                    run.engine, run.scaling
                )
        else:
            reason = self._iterate(callback, checkpoint)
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
    ) -> StopReason:
        run, options, started = self.run, self.options, time.perf_counter()
        if options.holdout or (options.holdout is None and self.needs.holdout):
            run.hold_out()
        self._resolved["holdout"] = (options.holdout or run.probes.fraction) if run.probes else 0.0
        stages = [kind(run) for kind in stages_for(options)]
        identity, planes = (
            resume.Identity.of(self.survey, options),
            {ITERATE, *self.needs.saved_planes},
        )
        if checkpoint and (saved := resume.load(checkpoint, identity)):
            resume.restore(stages, saved, planes, checkpoint.name)
            self.progress = saved.progress
            self._announce(
                f"Resuming from {checkpoint.name} after iteration {len(self.progress.history)}."
            )

        def offer(last: bool) -> None:
            if checkpoint:
                checkpoint.offer(
                    partial(resume.snapshot, identity, stages, self.progress, planes), last
                )

        def after_each(row: Iteration) -> None:
            if callback:
                callback(row)
            offer(last=False)

        reason = iterate(stages, self.progress, started, after_each)
        offer(last=True)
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
        for stage in stages:
            stage.finish()
            self._resolved |= stage.logged_options()
            self.progress.holdout_error = stage.final_estimate(self.progress.holdout_error)
        return reason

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
            from tmac_cli.engines.sharded import ClusterEngine

            return ClusterEngine(cluster, plan.layout, dtype, self._pool, plan.slab_entries)
        arguments = (plan.layout, dtype, self._pool, plan.slab_entries, plan.panel_entries)
        if plan.engine == "memory":
            return MemoryEngine(*arguments)
        self._announce(
            f"Working from disk, through scratch files in {self._scratch}: in memory the job "
            f"needs {format_size(plan.memory_needed)}, and the limit is {format_size(plan.limit)}."
        )
        return DiskEngine(self._scratch, *arguments)
