"""The one job: infer the schema, transform, solve, transform back, finish and score."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from tempfile import gettempdir
from typing import Any, Self

import numpy as np

from tmac_cli.core.columns import listed
from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.rules import Rules
from tmac_cli.core.sources import is_tensor
from tmac_cli.engines.pool import Pool
from tmac_cli.errors import InputError
from tmac_cli.inference.roles import with_roles
from tmac_cli.pipeline import matching, saved, scoring
from tmac_cli.pipeline.applying import Application
from tmac_cli.pipeline.checks import check_columns, require_room
from tmac_cli.pipeline.columns import coding_for, has_kinds
from tmac_cli.pipeline.finishing import Limits, Outputs
from tmac_cli.pipeline.fitting import Fit
from tmac_cli.pipeline.leaving import with_gaps_left
from tmac_cli.pipeline.quantities import with_quantities
from tmac_cli.pipeline.reporting import scored
from tmac_cli.pipeline.resume import Checkpoint
from tmac_cli.pipeline.ruling import Ruled, without_guesses
from tmac_cli.pipeline.saved import Learned
from tmac_cli.result import Iteration, Report, StopReason
from tmac_cli.solver.draws import with_draws
from tmac_cli.solver.fitting import settings
from tmac_cli.solver.fitting.model import Factors
from tmac_cli.solver.prepare.checks import refuse_rounding, refuse_unusable, warn_of_input
from tmac_cli.solver.prepare.outliers import Outliers
from tmac_cli.solver.prepare.survey import Survey
from tmac_cli.solver.prepare.surveying import take_survey
from tmac_cli.transforms.censoring import Censoring
from tmac_cli.transforms.columns import ColumnCoding
from tmac_cli.transforms.folding import Fold
from tmac_cli.transforms.reordering import Reordering
from tmac_cli.transforms.solution import HeldOut, Solution, Transform
from tmac_cli.transforms.symmetry import Symmetry

# Options that act outside the solver, and are logged as the user gave them.
_OF_THE_JOB = (
    "kind",
    "bounds",
    "round",
    "rules",
    "clip",
    "max_uncertainty",
    "max_gap",
    "inside_only",
    "uncertainty",
)


class Job:
    """Call `prepare` and then `solve`, in a `with` block: the outputs stream from the engine."""

    survey: Survey
    """Of the input as it was given."""
    solver: Fit | Application
    outputs: Outputs

    def __init__(
        self,
        problem: Problem,
        options: Options,
        model: Learned | None = None,
        checkpoint: Checkpoint | None = None,
        announce: Callable[[str], None] = lambda _: None,
        diagnostics: Diagnostics | None = None,
    ) -> None:
        self.options, self.model, self.diagnostics = options, model, diagnostics or Diagnostics()
        self.output_dtype = settings.output_dtype(options, problem)
        if problem.truth and problem.truth.dtype.kind == "c" and problem.data.dtype.kind != "c":
            raise InputError("The truth is complex and the data is real. Check --truth.")
        if model:
            options.refuse_fitting()
            problem = matching.with_columns_of(model, problem, self.diagnostics)
        problem = with_roles(problem, options, Diagnostics() if model else self.diagnostics)
        self.given = with_gaps_left(problem, options)
        if problem.columns:
            for name in ("kind", "bounds", "transform", "time", "unit"):
                self.diagnostics.note(
                    "column-number", *problem.columns.numbered(name, getattr(options, name))
                )
        self.coding: ColumnCoding | None = None
        self._checkpoint, self._announce, self._stack = checkpoint, announce, ExitStack()
        self._transforms: list[Transform] = []
        self._rules: Rules | None = None
        self._ruled: list[str] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.close()

    @property
    def levels(self) -> dict[int, tuple[str, ...]]:
        """Return the texts that each column's fills stand for, by its number in the file."""
        quantities = self.coding.encoding.quantities if self.coding else []
        return {each.column.number: each.column.levels for each in quantities if each.column.levels}

    @property
    def factors(self) -> Factors | None:
        """Return the factors, if they were asked for. Applying a saved model gives none."""
        return self.solver.factors if isinstance(self.solver, Fit) else None

    def prepare(self) -> None:
        """Check the data, transform it, and load it."""
        given, options, diagnostics = self.given, self.options, self.diagnostics
        is_encoded, gross = self._needs_encoding(), Outliers()
        if given.data.dtype.kind == "c" and (is_encoded or options.save_model):
            raise InputError(
                "The data is complex, and only real values can be columns, a single series "
                "or a model. Save its real and imaginary parts as two columns, and fill those."
            )
        if is_encoded or options.save_model or options.draws:
            require_room(given.data.size, options)
        is_free = options.family == "auto" and not (self.model or options.factors)
        is_symmetric = Symmetry.holds_in(given, may_guess=is_free)
        is_surveyed = is_encoded or is_symmetric
        if is_surveyed:
            self._check(take_survey(given, given.data.axis or 0, Pool(1).sum))
            check_columns(given, self.survey, diagnostics, not self.model)
        problem, options = self._transformed(is_encoded, is_symmetric)
        if self.model:
            self.solver = Application(self.model, problem, options, diagnostics)
        else:
            self.solver = fit = Fit(problem, options, diagnostics, self._checkpoint, self._announce)
            survey = self._stack.enter_context(fit).take_survey()
            if not is_surveyed:
                self._check(survey)
            fit.prepare(self.survey if is_surveyed else None)
            gross = gross if is_encoded else fit.run.preparation.gross
            if options.save_model:
                saved.refuse_axis(given, fit.run, options)
        warn_of_input(given, self.survey, self.options, gross, diagnostics)

    def solve(self, callback: Callable[[Iteration], object] | None = None) -> Report:
        """Solve, transform back, impose the rules, and score what will be written."""
        solution, reason = self.solver.solve(callback)
        if self.options.draws:
            solver = self.solver
            solution = with_draws(solver.problem, solver.schema, solution, self.options.seed)
        for transform in reversed(self._transforms):
            solution = transform.inverse(solution)
        schema = with_quantities(
            self.given, self.options, self.survey, self.coding, self.solver, self.diagnostics
        )
        if solution.held_out and not self.model:
            schema = scoring.with_dry_fills(schema, HeldOut.joined(solution.held_out))
        self.given = replace(self._readable(solution), schema=schema)
        solution = self._with_rules(solution) if self.options.keeps_rules else solution
        limits, held = Limits.of(self.given.schema, self.options.round), None
        self.outputs = Outputs(self.given, solution, self.options, self.output_dtype, limits)
        if solution.held_out:
            held = HeldOut.joined(solution.held_out)
            held = replace(held, fills=limits.apply(held.fills, held.index))
        report = replace(
            self.report(reason), rules=self._rules.texts(self._ruled) if self._rules else []
        )
        parts = (self.outputs, self.survey, self.coding, self.model)
        report = scored(report, held, *parts, self.diagnostics)
        return with_messages(report, self.diagnostics)

    def report(self, reason: StopReason) -> Report:
        """Return the run so far."""
        report, options = self.solver.report(reason), self.options
        shown = {name: getattr(options, name) for name in _OF_THE_JOB}
        shown |= {"transform": settings.logged_transform(options), "dtype": self.output_dtype.name}
        report = replace(report, options=report.options | shown, roles=self.given.schema.roles)
        return with_messages(report, self.diagnostics)

    def learned(self, report: Report) -> Learned:
        """Return what a saved model holds. Call it after `solve`."""
        assert isinstance(self.solver, Fit)
        informing = self.coding.encoding.quantities if self.coding else []
        quantities = self.given.schema.quantities
        places = next((t.places for t in self._transforms if isinstance(t, Reordering)), {})
        quantities = [*quantities, *informing[len(quantities) :]]
        learned = saved.learned(self.given, quantities, places, self.solver, report)
        return replace(learned, rules=self._rules, ruled=self._ruled)

    def _with_rules(self, solution: Solution) -> Solution:
        """Find the rules, or take a saved model's, and impose them."""
        given, options, model, schema = self.given, self.options, self.model, self.given.schema
        told = self.coding.encoding.quantities[: len(schema.quantities)] if self.coding else []
        if self.solver.schema.is_series and not options.fold:  # the solver may have measured that
            given = replace(given, schema=replace(schema, time=schema.rows))
        ruled = Ruled.of(given, solution, told, options.outliers == "replace")
        if ruled and model and model.rules:
            ruled = ruled.as_in(model.ruled or [])
        if not ruled:
            if options.rules:
                text = "--rules does nothing here: rules are of the columns of a table or a series."
                self.diagnostics.warn("idle-option", text)
            return solution
        limits = Limits.of(schema, options.round)
        if model:
            rules = model.rules or ruled.of_a_total(solution, model.is_series)
        else:
            rules = ruled.tested(ruled.find(solution), solution, limits)
        self._rules, self._ruled = rules, ruled.names
        if texts := rules.texts(ruled.names):
            self.diagnostics.note(
                "rules",
                f"The fills keep what the observations keep: {listed(texts, 6)}. --rules off "
                "turns that off.",
            )
        self.given = replace(self.given, schema=without_guesses(schema, ruled, rules, told))
        return ruled.imposed(rules, solution, Limits.of(self.given.schema, options.round))

    def _needs_encoding(self) -> bool:
        if self.model or self.options.names_columns or not is_tensor(self.given.shape):
            return True
        if not has_kinds(self.given):
            return False
        if self.options.factors:
            self._announce(
                "Factors are of plain numbers, so no column was taken as an angle or a category."
            )
        return not self.options.factors

    def _check(self, survey: Survey) -> None:
        self.survey = survey
        if not self.model or survey.tallies["infinite"]:
            refuse_unusable(self.given, survey)
        refuse_rounding(self.given, survey, self.options)

    def _transformed(self, is_encoded: bool, is_symmetric: bool) -> tuple[Problem, Options]:
        """Build the chain of transforms, each for what the one before it gives."""
        problem, options, model = self.given, self.options, self.model

        def add(transform: Transform) -> None:
            nonlocal problem, options
            self._transforms.append(transform)
            problem, options = transform.forward(problem, options)

        if problem.coordinates and options.factors:
            require_room(sum(problem.coordinates.shape), options)
            problem = replace(problem, coordinates=replace(problem.coordinates, keeps_slices=True))
        if problem.cell_bounds:
            add(Censoring(self.diagnostics))
        if is_symmetric:
            kind = "skew-symmetric" if problem.symmetry < 0 else "symmetric"
            text = f"The matrix is {kind}, so each gap follows from its mirror entry."
            self.diagnostics.note("symmetry", text)
            add(Symmetry(problem))
        if model and (places := matching.places_in(model, problem, self.diagnostics)):
            add(Reordering(places))
        elif problem.schema.wrapped and not (model or options.factors):
            add(Reordering.away_from_seams(problem))
        if model:
            self.coding, order = matching.coding_of(model, problem, self.diagnostics)
            add(self.coding)
            if problem.encoded and (np.diff(order) != 1).any():
                add(Reordering({problem.encoded.axis: order}))
        elif is_encoded:
            self.coding = coding_for(problem, options, self.diagnostics)
            add(self.coding)
        if options.fold:
            axis, period = options.fold
            add(Fold(problem.shape, axis, period, Path(options.scratch or gettempdir())))
        return problem, options

    def _readable(self, solution: Solution) -> Problem:
        if not isinstance(self.solver, Fit):
            return self.given
        if self._transforms:
            return self.solver.readable(self.given, solution.fills.axis)
        return self.solver.problem


def with_messages(report: Report, diagnostics: Diagnostics) -> Report:
    """Return the report with the warnings and notes so far."""
    codes = {each.text: each.code for each in diagnostics.messages}
    return replace(report, warnings=diagnostics.warnings, notes=diagnostics.notes, codes=codes)
