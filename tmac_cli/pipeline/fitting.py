"""Fitting one problem of plain numbers: plan, survey, prepare, and run the stages on an engine."""

import math
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from threadpoolctl import threadpool_limits

from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import Array
from tmac_cli.engines.base import ITERATE
from tmac_cli.pipeline import findings, resume
from tmac_cli.pipeline.migrations import VERSION
from tmac_cli.pipeline.placement import Placement
from tmac_cli.pipeline.resume import Checkpoint
from tmac_cli.pipeline.solved import solution_of, straight_lines
from tmac_cli.pipeline.stages import global_fit, needs_of, stage_reports, stages_for
from tmac_cli.result import Iteration, Report, StopReason
from tmac_cli.solver.fitting import settings
from tmac_cli.solver.fitting.model import Factors, constant_model
from tmac_cli.solver.fitting.run import Run
from tmac_cli.solver.fitting.stage import Stage
from tmac_cli.solver.loop import Progress, end_trial, first_round, iterate
from tmac_cli.solver.prepare.preparation import prepare
from tmac_cli.solver.prepare.scaling import Scaling
from tmac_cli.solver.prepare.survey import Survey
from tmac_cli.solver.prepare.surveying import take_survey
from tmac_cli.transforms.solution import HeldOut, Solution


class Fit:
    """Call `take_survey`, `prepare` and `solve` in a `with` block, since the solution streams."""

    run: Run

    def __init__(
        self,
        problem: Problem,
        options: Options,
        diagnostics: Diagnostics,
        checkpoint: Checkpoint | None = None,
        announce: Callable[[str], None] = lambda _: None,
    ) -> None:
        self.problem, self.options, self.diagnostics = problem, options, diagnostics
        self.needs = needs_of(options, problem)
        self.modes = settings.resolve_modes(options, problem.shape, bool(problem.coordinates))
        self.progress, self.stages = Progress(), list[Stage[Any]]()
        self.factors: Factors | None = None
        self._checkpoint, self._announce = checkpoint, announce
        self._resolved: dict[str, Any] = settings.as_logged(options, self.modes)
        self._lines: Array | None = None

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            # Slabs already keep every core busy, and BLAS's own threads would fight them.
            stack.enter_context(threadpool_limits(1, user_api="blas"))
            self._placement = Placement(self.options, self.modes, stack)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._placement.stop_threads()
        self._stack.close()

    def take_survey(self) -> Survey:
        """Choose the engine, and take a first look at the data."""
        dtype = settings.working_dtype(self.options, self.problem, None)
        self._plan, self.problem = self._placement.plan(self.problem, dtype)
        arguments = (self._plan.layout.cut, self._placement.add_up, bool(self._checkpoint))
        self.survey = take_survey(self.problem, *arguments)
        return self.survey

    def prepare(self) -> None:
        """Bring the values to common units, and load them."""
        placement, plan = self._placement, self._plan
        self._identity = resume.Identity.of(self.survey, self.options)
        checkpoint = self._checkpoint
        self._saved = checkpoint and resume.load(checkpoint, self._identity, self._announce)
        self._first_version = self._saved.first_version if self._saved else VERSION
        cleans = self.needs.cleans and self._first_version > 1
        options = settings.with_cleaning(self.options, cleans)
        ready = prepare(self.problem, self.survey, plan.layout.cut, placement.add_up, options)
        uncentred = None if self.needs.centred else ready.survey
        dtype = settings.working_dtype(options, self.problem, uncentred)
        if dtype != settings.working_dtype(self.options, self.problem, None):
            plan, problem = placement.plan(ready.problem, dtype)
            ready = replace(ready, problem=problem)  # type: ignore[arg-type]
        scaling = Scaling.choose(ready.survey, ready.problem.units, self.needs.centred)
        engine = placement.engine(plan, dtype, self._announce)
        self.run, self._plan = Run(engine, ready, scaling, options, self.modes), plan
        self.run.diagnostics, axis = self.diagnostics, scaling.units.axis
        findings.about_preparation(ready, self.options, options, self.diagnostics)
        self._resolved |= {
            "precision": "single" if np.finfo(dtype).bits == 32 else "double",
            "threads": placement.threads,
            "memory_limit": plan.limit,
            "engine": plan.engine,
            "holdout": 0.0,
            "outliers": options.outliers,
            "standardize": "none" if axis is None else self.problem.axes.number(axis),
        }

    def solve(self, callback: Callable[[Iteration], object] | None) -> tuple[Solution, StopReason]:
        run, options, reason = self.run, self.run.options, StopReason.FIT
        wants_model = any(
            (options.denoise, options.factors, options.outlier_mask, options.save_model)
        )
        if run.survey.std and (self.survey.gaps or wants_model or options.outliers == "replace"):
            reason = self._iterate(callback)
        elif options.factors:
            self.factors = constant_model(run.engine, self.modes).factors(run.engine, run.scaling)
        findings.about_result(run, self.needs.cleans, self.diagnostics)
        history, family = self.progress.history, options.family
        if history and family == "paper":
            findings.about_overfitting(run, history, self.diagnostics)
        has_hard_ranks = run.fill.is_exact or family in ("paper", "cp", "tucker")
        if history and has_hard_ranks and not run.problem.coordinates:
            findings.about_thin_slices(run, history[-1].ranks, self.diagnostics)
        return solution_of(run, self._lines), reason

    def try_first_stage(self) -> list[HeldOut]:
        """In place of `solve`: how the global fit alone does, to compare two ways of scaling."""
        if self.run.survey.std:
            self._make_stages()
            if self.run.validation:
                first_round(global_fit(self.stages), self.options.max_iter)
        return solution_of(self.run, None).held_out

    def readable(self, given: Problem, axis: int | None) -> Problem:
        """The user's problem, with sources that are cheap to read along the solution's axis."""
        if axis is None:
            return given
        staged = partial(self._placement.staged, axis=axis)
        return given.with_sources(lambda each: each if each.axis in (None, axis) else staged(each))

    def report(self, reason: StopReason) -> Report:
        """The run so far, with the estimate that the stages have for their own values."""
        history, estimate = self.progress.history, self.run.fill.estimate
        blank: list[Any] = [None] * len(self.modes)
        return Report(
            stop_reason=reason,
            ranks=history[-1].ranks if history else blank,
            alpha=history[-1].alpha if history else [mode.alpha for mode in self.modes],
            holdout_error=estimate.relative if estimate else None,
            holdout_rmse=estimate.rmse if estimate else None,
            skill=estimate.skill if estimate else None,
            true_error=None,
            seconds=history[-1].seconds if history else 0.0,
            history=history,
            stages=stage_reports(history, self.run.fill.outcomes),
            warnings=[],
            options=self._resolved,
        )

    def _iterate(self, callback: Callable[[Iteration], object] | None) -> StopReason:
        run, checkpoint, started = self.run, self._checkpoint, time.perf_counter()
        self._make_stages()
        stages = self.stages
        if checkpoint and self._saved:
            resume.restore(stages, self._saved, checkpoint.name)
            self.progress, self._saved = self._saved.progress, None
            count = len(self.progress.history)
            self._announce(f"Resuming from {checkpoint.name} after iteration {count}.")
        elif run.options.max_time is not None and not checkpoint:
            # With a checkpoint, the limit only pauses the run, which must end as an unbroken one.
            run.deadline = started + run.options.max_time

        def offer(last: bool) -> None:
            if checkpoint:
                parts = (self._identity, stages, self.progress, self._first_version)
                checkpoint.offer(partial(resume.snapshot, *parts), last)

        def after_each(row: Iteration) -> None:
            if callback:
                callback(row)
            offer(last=False)

        reason = iterate(stages, self.progress, started, after_each)
        offer(last=True)
        if run.validation:  # a limit came in the first round
            end_trial(stages)
        for stage in stages:
            run.fill = stage.after_limit()
        endings = [stage.finish() for stage in stages]
        run.fill = replace(run.fill, plane=ITERATE)
        for ending in endings:
            self.factors = ending.factors or self.factors
            self._resolved = self._resolved | ending.options
        if left_out := [s.name for s, e in zip(stages, endings, strict=True) if e.lacked_memory]:
            text = findings.about_memory(left_out, self._plan.limit_for_blocks)
            self.diagnostics.warn("memory", text)
        return reason

    def _make_stages(self) -> None:
        """Hold entries out, and let each stage look at the run before anything moves."""
        run, options, stages = self.run, self.options, self.stages
        if options.holdout or (options.holdout is None and self.needs.holdout):
            if self._first_version < 5:  # the run must hold out the entries that it began with
                run.most_at_ends = math.inf
            run.hold_out()
            if run.validation:
                self._resolved["holdout"] = options.holdout or run.validation.fraction
            else:
                text = (
                    "There are too few observations to hold any out, so there is no error estimate."
                )
                self.diagnostics.warn("no-estimate", text)
        if self.needs.order:
            run.fill = run.with_order_measured()
        for kind in stages_for(options, self.problem):
            stages.append(kind(run, stages))
            stages[-1].prepare()
        if run.validation and run.is_series and run.problem.units.axis is not None:
            self._lines = straight_lines(run.engine, run.validation.index, run)
