"""Fitting one problem of plain numbers: plan, survey, prepare, and run the stages on an engine."""

import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from threadpoolctl import threadpool_limits

from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.schema import Schema
from tmac_cli.core.state import from_plain
from tmac_cli.errors import InputError
from tmac_cli.pipeline import findings, resume
from tmac_cli.pipeline.placement import Placement
from tmac_cli.pipeline.resume import Checkpoint
from tmac_cli.pipeline.solved import held_out_of, solution_of
from tmac_cli.pipeline.stages import needs_of, stage_reports
from tmac_cli.result import NOTABLE_WEIGHT, Iteration, Report, StopReason
from tmac_cli.solver import procedure
from tmac_cli.solver.auto.soft.scheme import SoftRanks
from tmac_cli.solver.ensemble.applying import adopt
from tmac_cli.solver.ensemble.error_bars import predict_errors
from tmac_cli.solver.ensemble.trials import Trials
from tmac_cli.solver.ensemble.verdict import Verdict
from tmac_cli.solver.estimators.estimator import Data, Estimator
from tmac_cli.solver.fitting import settings
from tmac_cli.solver.fitting.mean import Mean
from tmac_cli.solver.fitting.model import Factors, constant_model
from tmac_cli.solver.fitting.run import Run
from tmac_cli.solver.global_fit import GlobalFit, stages_for
from tmac_cli.solver.monitor import Monitor, Progress, Stopped
from tmac_cli.solver.prepare.order import measure_roughness
from tmac_cli.solver.prepare.preparation import prepare
from tmac_cli.solver.prepare.scaling import Scaling
from tmac_cli.solver.prepare.survey import Survey
from tmac_cli.solver.prepare.surveying import take_survey
from tmac_cli.transforms.solution import HeldOut, Solution

_NOTABLE_WIDENING = 1.1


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
        self.progress = Progress()
        self.verdict: Verdict | None = None
        self.factors: Factors | None = None
        self._checkpoint, self._announce = checkpoint, announce
        self._resolved: dict[str, Any] = settings.as_logged(options, self.modes)
        self._saved: resume.Saved | None = None
        self._inherited: resume.Inherited | None = None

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

    @property
    def schema(self) -> Schema:
        """Return the roles of the axes, as far as the run has settled them."""
        return self.run.schema

    def take_survey(self) -> Survey:
        """Choose the engine, and take a first look at the data."""
        dtype = settings.working_dtype(self.options, self.problem, None)
        self._plan, self.problem = self._placement.plan(self.problem, dtype)
        arguments = (self._plan.layout.cut, self._placement.add_up, bool(self._checkpoint))
        self.survey = take_survey(self.problem, *arguments)
        return self.survey

    def prepare(self, given: Survey | None = None) -> None:
        """Bring the values to common units, and load them.

        `given` is the survey of the user's own data, if that was encoded on its way here.
        """
        placement, plan = self._placement, self._plan
        options = settings.with_cleaning(self.options, self.needs.cleans)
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
        self._identity = resume.Identity.of(self.survey, self.options)
        if self._checkpoint:
            surveys = (self.survey, given)
            self._saved = resume.load(
                self._checkpoint, self._identity, self.run, *surveys, self._announce
            )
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
        """Run the procedure, and return the solution with the reason for stopping."""
        run, options, reason = self.run, self.run.options, StopReason.FIT
        wants_model = any(
            (options.denoise, options.factors, options.outlier_mask, options.save_model)
        )
        if run.survey.std and (self.survey.gaps or wants_model or options.outliers == "replace"):
            reason = self._iterate(callback)
        elif options.factors:
            self.factors = constant_model(run.engine, self.modes).factors(run.engine, run.scaling)
        findings.about_result(run, self.verdict, self.needs.cleans, self.diagnostics)
        history, family = self.progress.history, options.family
        if history and family == "paper":
            findings.about_overfitting(run, history, self.diagnostics)
        has_hard_ranks = run.standing.is_exact or family in ("paper", "cp", "tucker")
        has_weight = not self.verdict or self.verdict.weight_left >= NOTABLE_WEIGHT
        if history and has_hard_ranks and has_weight and not run.problem.coordinates:
            findings.about_thin_slices(run, history[-1].ranks, self.diagnostics)
        solution = solution_of(run, self.verdict)
        if self._inherited and not self.verdict:
            solution = self._inherited.over(solution, self.diagnostics)
        return solution, reason

    def try_first_stage(self) -> list[HeldOut]:
        """Score the global fit alone, in place of `solve`, to compare two ways of scaling."""
        run = self.run
        if not run.survey.std:
            return []
        fit = self._global_fit()
        if not run.validation:
            return []
        stage = next(each for each in fit.stages if isinstance(each, SoftRanks | Mean))
        with suppress(Stopped):
            Monitor(run).steps(stage, stage.name, stage.start)
        return held_out_of(run, Verdict.of(Trials([run], run.column_spreads)))

    def readable(self, given: Problem, axis: int | None) -> Problem:
        """Return the user's problem, with sources that are cheap to read along an axis."""
        if axis is None:
            return given
        staged = partial(self._placement.staged, axis=axis)
        return given.with_sources(lambda each: each if each.axis in (None, axis) else staged(each))

    def report(self, reason: StopReason) -> Report:
        """Return the run so far, with the estimate that it has for its own unfinished values."""
        run, history, verdict = self.run, self.progress.history, self.verdict
        blank: list[Any] = [None] * len(self.modes)
        errors = (row.holdout_error for row in reversed(history))
        figures: dict[str, Any] = {"holdout_error": next(filter(None, errors), None)}
        if verdict:
            held = HeldOut.joined(held_out_of(run, verdict))
            figures["holdout_rmse"] = rmse = verdict.held.rms(held.fills - held.truth)
            if rmse and verdict.held.widening > _NOTABLE_WIDENING:
                figures["holdout_rmse_range"] = (rmse, rmse * verdict.held.widening)
            figures["holdout_error"] = run.relative_error(
                verdict.held, verdict.errors(run.standing.applied)
            )
        elif self._inherited:
            figures = self._inherited.figures
        return Report(
            stop_reason=reason,
            ranks=history[-1].ranks if history else blank,
            alpha=history[-1].alpha if history else [mode.alpha for mode in self.modes],
            true_error=None,
            seconds=history[-1].seconds if history else 0.0,
            history=history,
            stages=stage_reports(history, verdict, run.standing.applied),
            warnings=[],
            options=self._resolved,
            **figures,
        )

    def _iterate(self, callback: Callable[[Iteration], object] | None) -> StopReason:
        """Take the procedure as far as the limits allow, and leave Z as the output needs it."""
        run, checkpoint, fit = self.run, self._checkpoint, self._global_fit()
        if checkpoint and self._saved:
            self.progress = self._saved.progress
            self._inherited = resume.restore(
                fit, self._saved, checkpoint.name, self._placement.staged
            )
            count = len(self.progress.history)
            self._announce(f"Resuming from {checkpoint.name} after iteration {count}.")
            if self._inherited and self._inherited.is_over:
                return self.progress.stop
        elif run.options.max_time is not None and not checkpoint:
            # With a checkpoint, the limit only pauses the run, which must end as an unbroken one.
            run.deadline = time.perf_counter() + run.options.max_time

        def offer(last: bool = False) -> None:
            if checkpoint:
                parts = (self._identity, fit, self.progress, self._inherited)
                checkpoint.offer(partial(resume.snapshot, *parts), last)

        reason = None
        with resume.understanding(checkpoint.name if checkpoint else ""):
            try:
                procedure.solve(
                    fit, self._estimators(), Monitor(run, self.progress, callback, offer)
                )
            except Stopped as stopped:
                reason = stopped.reason
            offer(last=True)
            self._settle(fit, is_whole=reason is None)
        self._finish(fit)
        return reason or (StopReason.MAX_TIME if run.standing.was_hurried else self.progress.stop)

    def _settle(self, fit: GlobalFit, is_whole: bool) -> None:
        """Find the verdict that stands for the result, even if a limit came before it."""
        run, finished = self.run, self.progress.finished
        if procedure.VERDICT in finished:
            self.verdict = from_plain(Verdict, finished[procedure.VERDICT], procedure.VERDICT)
        elif is_whole and self._inherited:
            self._inherited = replace(self._inherited, fill=None)
        elif run.validation and run.standing.errors is not None:
            if self._inherited and self._inherited.fill:
                return
            for stage in reversed(fit.stages):
                stage.cut_short()
            self.verdict = Verdict.of(Trials([run], run.column_spreads))

    def _finish(self, fit: GlobalFit) -> None:
        run, verdict = self.run, self.verdict
        for ending in (stage.finish() for stage in fit.stages):
            self.factors = ending.factors or self.factors
            self._resolved = self._resolved | ending.options
        if verdict and verdict.error_model:
            # A limit may have cut off an estimator that the error model counted on.
            reached, hoped = map(
                verdict.held.rms, (verdict.errors(run.standing.applied), verdict.stack.errors)
            )
            predict_errors(verdict.error_model.scaled(reached / hoped if hoped else 1), Data(run))
        adopt(run, verdict.members if verdict else [])
        if run.has_more_to_gain and self.options.family == "auto" and not self._estimators():
            findings.about_no_estimators(
                self.options, self._plan.limit_for_blocks, self.diagnostics
            )

    def _estimators(self) -> list[type[Estimator]]:
        is_allowed = self.options.family == "auto" and not self.options.factors
        return procedure.ESTIMATORS if is_allowed and self.run.engine.blocks_at_once else []

    def _global_fit(self) -> GlobalFit:
        """Measure the order, hold entries out, and let each stage look at the run."""
        run, options = self.run, self.options
        if self.needs.order:
            run.standing.roughness = measure_roughness(run.engine)
        if options.holdout or (options.holdout is None and self.needs.holdout):
            run.hold_out()
            if run.validation:
                self._resolved["holdout"] = options.holdout or run.validation.fraction
            elif options.wants_standard_errors:
                raise InputError(
                    "There are too few observations to hold any out, and standard errors come from "
                    "held-out entries. Drop --uncertainty, --max-uncertainty, --draws and "
                    "--save-model."
                )
            else:
                text = (
                    "There are too few observations to hold any out, so there is no error estimate."
                )
                self.diagnostics.warn("no-estimate", text)
        return GlobalFit(run, stages_for(options, self.problem))
