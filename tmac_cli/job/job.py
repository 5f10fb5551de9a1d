"""One completion from start to finish: plan, survey, prepare, run the stages, offer the result."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from threadpoolctl import threadpool_limits

from tmac_cli.columns.leaving import with_gaps_left
from tmac_cli.core.folding import Fold
from tmac_cli.core.options import Options
from tmac_cli.core.parsing import interval
from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import Array, Source
from tmac_cli.engines.base import ITERATE
from tmac_cli.errors import InputError
from tmac_cli.job import findings, resume
from tmac_cli.job.held_out import HeldOut, slice_reports
from tmac_cli.job.migrations import VERSION
from tmac_cli.job.placement import Placement
from tmac_cli.job.resume import Checkpoint
from tmac_cli.job.stages import needs_of, stage_reports, stages_for
from tmac_cli.result import Iteration, Report, StopReason
from tmac_cli.solver.fitting import settings
from tmac_cli.solver.fitting.model import constant_model
from tmac_cli.solver.fitting.run import Run
from tmac_cli.solver.fitting.stage import Stage
from tmac_cli.solver.holdout.plain import straight_lines
from tmac_cli.solver.loop import Progress, end_trial, first_round, iterate
from tmac_cli.solver.output import Outputs
from tmac_cli.solver.prepare import checks
from tmac_cli.solver.prepare.preparation import prepare
from tmac_cli.solver.prepare.scaling import Limits, Scaling
from tmac_cli.solver.prepare.survey import Survey
from tmac_cli.solver.prepare.surveying import take_survey


class Job:
    """Call `prepare` and then `solve`, in a `with` block: outputs stream from the engine."""

    survey: Survey
    """Of the input as it was given."""
    run: Run
    levels: ClassVar[dict[int, tuple[str, ...]]] = {}
    """It solves plain numbers, which stand for no text."""
    _outputs: Outputs

    def __init__(
        self,
        problem: Problem,
        options: Options,
        checkpoint: Checkpoint | None = None,
        announce: Callable[[str], None] = lambda _: None,
        is_inner: bool = False,
    ) -> None:
        """An inner job solves encoded columns. Whoever encoded them speaks of their values."""
        self.output_dtype, self._is_inner = settings.output_dtype(options, problem), is_inner
        self.given = problem = problem if is_inner else with_gaps_left(problem, options)
        self._fold = Fold(problem.shape, *options.fold) if options.fold else None
        if self._fold:
            problem, axis = self._fold.problem(problem), options.standardize
            if isinstance(axis, int):
                options = replace(options, standardize=self._fold.inner_axis(axis))
        self.problem, self.options, self.needs = problem, options, needs_of(options, problem.shape)
        self.modes = settings.resolve_modes(options, problem.shape)
        self.progress, self.warnings, self.notes = Progress(), list[str](), list[str]()
        self.stages: list[Stage[Any]] = []
        self.factors: dict[int, tuple[Array, Array]] | None = None
        self._checkpoint, self._announce = checkpoint, announce
        self._resolved: dict[str, Any] = settings.as_logged(options, self.modes)
        self._findings: dict[str, Any] = {"true_error": None}
        self._lines: Array | None = None
        if problem.truth and problem.truth.dtype.kind == "c" and problem.data.dtype.kind != "c":
            raise InputError("The truth is complex and the data is real. Check --truth.")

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

    def prepare(self) -> None:
        """Choose the engine, check the data and load it."""
        placement, dtype = self._placement, settings.working_dtype(self.options, self.problem, None)
        plan, self.problem = placement.plan(self.problem, dtype)
        cut, add_up = plan.layout.cut, placement.add_up
        self.survey = take_survey(self.problem, cut, add_up, checksum=bool(self._checkpoint))
        if not self._is_inner:
            checks.refuse_unusable(self.problem, self.survey)
            checks.refuse_rounding(self.problem, self.survey, self.options)
        self._identity = resume.Identity.of(self.survey, self.options)
        self._saved = self._checkpoint and resume.load(self._checkpoint, self._identity)
        self._first_version = self._saved.first_version if self._saved else VERSION
        options = settings.with_cleaning(
            self.options, self.needs.cleans and self._first_version > 1
        )
        ready = prepare(self.problem, self.survey, cut, add_up, options)
        uncentred = None if self.needs.centred else ready.survey
        if (needed := settings.working_dtype(options, self.problem, uncentred)) != dtype:
            dtype, (plan, problem) = needed, placement.plan(ready.problem, needed)
            ready = replace(ready, problem=problem)  # type: ignore[arg-type]

        scaling = Scaling.choose(ready.survey, ready.problem.units, self.needs.centred)
        engine = placement.engine(plan, dtype, self._announce)
        self.run, self._plan = Run(engine, ready, scaling, options, self.modes), plan
        self._is_non_negative, axis = ready.is_non_negative, scaling.units.axis
        self.warnings, self.notes = findings.about_preparation(ready, self.options, options)
        if not self._is_inner:
            self.warnings += checks.input_warnings(self.given, self.survey, options, ready.gross)
        self._resolved |= {
            "precision": "single" if np.finfo(dtype).bits == 32 else "double",
            "dtype": self.output_dtype.name,
            "threads": placement.threads,
            "memory_limit": plan.limit,
            "engine": plan.engine,
            "holdout": 0.0,
            "outliers": options.outliers,
            "standardize": "none" if axis is None else self.problem.axes.number(axis),
        }

    def solve(self, callback: Callable[[Iteration], object] | None = None) -> Report:
        run, options = self.run, self.run.options
        wants_model = (
            options.denoise or options.factors or options.outlier_mask or options.save_model
        )
        if run.survey.std and (self.survey.gaps or wants_model or options.outliers == "replace"):
            reason = self._iterate(callback)
        else:
            reason = StopReason.FIT
            if options.factors:
                model = constant_model(run.engine, self.modes)
                self.factors = model.factors(run.engine, run.scaling)
        self._outputs = outputs = Outputs(run, self.output_dtype, self._limits())
        warnings, notes = findings.about_result(run, reason, self.needs.cleans)
        self.warnings, self.notes = self.warnings + warnings, self.notes + notes
        if self._is_inner:
            return self.report(reason)
        outliers, held_out = outputs.describe_outliers(), self.held_out()
        self.warnings += findings.about_outliers(outliers, run.problem, options)
        self.warnings += findings.about_bounds(self.given, options, self.survey)
        self._findings = {
            "true_error": run.true_error(outputs.limits),
            "outliers": outliers.count,
            "worst_outliers": [run.problem.axes.index(each.place) for each in outliers.worst],
            "left_empty": outputs.count_left_empty(),
            "columns": slice_reports(outputs, held_out, self._lines),
            "holdout_rmse_range": held_out and held_out.rmse_range(),
        }
        return self.report(reason)

    def held_out(self) -> HeldOut | None:
        return HeldOut.of(self.run)

    def try_first_stage(self) -> HeldOut | None:
        """In place of `solve`: how the global fit alone does, to compare two ways of scaling."""
        if self.run.survey.std:
            self._make_stages()
            if self.run.validation:
                first_round(self.stages[0], self.options.max_iter)
        return self.held_out()

    def output(self, name: str) -> Source:
        """`tensor`, `uncertainty`, `outlier_mask` or `filled_mask`, in the input's shape."""
        source, fold = getattr(self._outputs, name), self._fold
        if fold and source.axis == fold.axis + 1:
            source = self._placement.staged(source, fold.axis)
        return fold.joined(source) if fold else source

    def report(self, reason: StopReason) -> Report:
        """The run so far."""
        history, estimate = self.progress.history, self.run.fill.estimate
        blank: list[Any] = [None] * len(self.modes)
        return Report(
            stop_reason=reason,
            ranks=history[-1].ranks if history else blank,
            alpha=history[-1].alpha if history else [mode.alpha for mode in self.modes],
            holdout_error=estimate.relative if estimate else None,
            holdout_rmse=estimate.rmse if estimate else None,
            skill=estimate.skill if estimate else None,
            slice_rmse=estimate.by_slice if estimate else None,
            seconds=history[-1].seconds if history else 0.0,
            history=history,
            stages=stage_reports(history, self.run.fill.outcomes),
            warnings=self.warnings,
            notes=self.notes,
            options=self._resolved,
            **self._findings,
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
                checkpoint.offer(
                    partial(
                        resume.snapshot, self._identity, stages, self.progress, self._first_version
                    ),
                    last,
                )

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
            self.warnings += ending.warnings
            self.notes += [note for note in ending.notes if note not in self.notes]
            self.factors = ending.factors or self.factors
            self._resolved = self._resolved | ending.options
        if left_out := [s.name for s, e in zip(stages, endings, strict=True) if e.lacked_memory]:
            self.warnings.append(findings.about_memory(left_out, self._plan.limit_for_blocks))
        return reason

    def _make_stages(self) -> None:
        """Hold entries out, and let each stage look at the run before anything moves."""
        run, options, stages = self.run, self.options, self.stages
        if options.holdout or (options.holdout is None and self.needs.holdout):
            run.hold_out()
            if run.validation:
                self._resolved["holdout"] = options.holdout or run.validation.fraction
            else:
                self.warnings.append(
                    "There are too few observations to hold any out, so there is no error estimate."
                )
        if self.needs.order:
            run.fill = run.with_order_measured()
        for kind in stages_for(options, run.survey.shape):
            stages.append(kind(run, stages))
            stages[-1].prepare()
        if (
            run.validation
            and run.is_series
            and run.problem.units.axis is not None
            and not self._is_inner
        ):
            self._lines = straight_lines(run.engine, run.validation, run.problem.long_axis or 0)

    def _limits(self) -> Limits | None:
        """Bounds that the fills must keep, unless the user gave others."""
        run, options, (low, high) = self.run, self.options, self.problem.valid_range
        # Denoised output must be exactly what the factors give.
        is_bound = self.needs.cleans and not (options.clip or (options.factors and options.denoise))
        if self._is_inner or self.problem.data.dtype.kind == "c":
            return None
        lows = np.where(self._is_non_negative & (not run.fill.is_exact), max(low, 0), low)
        lows, high = (lows, high) if is_bound else (np.full(len(lows), -np.inf), np.inf)
        if options.bounds:
            least, most = interval("bounds", options.bounds[-1])
            high = high if np.isinf(most) else most
            lows = np.minimum(lows if np.isinf(least) else np.full(len(lows), least), high)
        digits = options.round if isinstance(options.round, int) else None
        is_open = np.isinf(lows).all() and np.isinf(high) and digits is None
        return None if is_open else Limits(lows, high, run.scaling.units.axis, digits)
