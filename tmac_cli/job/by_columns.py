"""A completion whose columns are separate quantities: encode them, solve, decode and judge each."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Self

import numpy as np

from tmac_cli.columns.encoding import Encoding
from tmac_cli.columns.kinds import Number
from tmac_cli.columns.schema import describe, informants
from tmac_cli.columns.scores import Cells, about_columns
from tmac_cli.columns.steady import between_neighbours
from tmac_cli.core.columns import listed
from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import Array, InMemory, Source, block_index
from tmac_cli.core.values import converted
from tmac_cli.errors import InputError, OptionError
from tmac_cli.job import column_checks, findings
from tmac_cli.job.cells import cells_of
from tmac_cli.job.column_figures import figures
from tmac_cli.job.job import Job
from tmac_cli.job.resume import Checkpoint
from tmac_cli.job.scales import choose_scales
from tmac_cli.result import Iteration, Report, StopReason
from tmac_cli.solver.fitting import settings
from tmac_cli.solver.loop import Progress
from tmac_cli.solver.prepare.outliers import Outliers

# More indicators than this would cost more time than the text is likely to be worth.
_MOST_INFORMING = 48
# These options act here, on the decoded values, so the solver is not given them.
_ON_THE_WAY_OUT = ("kind", "bounds", "round", "clip", "max_uncertainty", "max_gap", "inside_only")


class ColumnJob:
    """Used as `Job` is. It holds the table in memory."""

    factors = None
    inner: Job

    def __init__(
        self,
        problem: Problem,
        options: Options,
        checkpoint: Checkpoint | None = None,
        announce: Callable[[str], None] = lambda _: None,
    ) -> None:
        self.given, self.options = problem, options
        self.output_dtype = settings.output_dtype(options, problem)
        self.warnings, self.notes, self._stack = list[str](), list[str](), ExitStack()
        self._checkpoint, self._announce = checkpoint, announce
        self._arrays: dict[str, Array] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.close()

    @property
    def progress(self) -> Progress:
        return self.inner.progress

    @property
    def levels(self) -> dict[int, tuple[str, ...]]:
        """By the column's number in the file: the texts that its fills stand for."""
        return {
            q.column.number: q.column.levels for q in self.encoding.quantities if q.column.levels
        }

    @property
    def is_series(self) -> bool:
        return self.inner.run.is_series

    @property
    def model_axis(self) -> int:
        columns, given = self.table.columns, self.options.model_axis
        return (columns.row_axis or 0) if given is None else given

    def prepare(self) -> None:
        self.survey, self.table, self.warnings, self.notes = column_checks.loaded(
            self.given, self.options
        )
        table, options = self.table, self.options
        schema = describe(table.columns, table.values, options, self.given.valid_range)
        self.warnings, self.notes = self.warnings + schema.warnings, self.notes + schema.notes
        texts = informants(table.columns) if options.family == "auto" else []
        texts = [
            q for n, q in enumerate(texts, 1) if sum(t.width for t in texts[:n]) <= _MOST_INFORMING
        ]
        if texts:
            names = listed([each.title for each in texts])
            self.notes.append(
                f"The text in {names} informs the fills. --kind COLUMNS=category fills it too, and "
                "COLUMNS=label leaves it out."
            )
        self.table = table.with_texts([table.columns.texts[each.column.number] for each in texts])
        self.encoding = Encoding([*schema.quantities, *texts])
        if not any(each.is_filled for each in schema.quantities):
            raise InputError(column_checks.NOTHING_TO_FILL)
        column_checks.require_room(
            self.table.values[..., 0].size * len(self.encoding.owners), options
        )
        inner_options = self._inner_options()
        inner = Job(
            self.table.problem(self.encoding), inner_options, self._checkpoint, self._announce, True
        )
        self.inner = self._stack.enter_context(inner)
        self.inner.prepare()
        if options.save_model:
            self._refuse_model_axis()

    def solve(self, callback: Callable[[Iteration], object] | None = None) -> Report:
        inner, table = self.inner, self.table
        report, held, cells = inner.solve(callback), inner.held_out(), None
        self.warnings += [each for each in inner.warnings if each not in self.warnings]
        self.notes += inner.notes
        if held:
            held = replace(held, index=inner.problem.axes.index(held.index))  # undoes --fold
            cells, self.encoding = cells_of(
                table, self.encoding, held, self.is_series, self.options.round
            )
        names = ["tensor", "outlier_mask", *["uncertainty"] * inner.options.uncertainty]
        solved = {name: table.from_solver(inner.output(name).load()) for name in names}
        report = self._finish(report, solved, cells)
        warnings, notes = about_columns(
            report.columns or [], self.is_series, table.spreads(self.encoding)
        )
        if report.columns is None and inner.run.problem.encoded:
            warnings = findings.about_skill(report.skill, report.stop_reason)
        self.warnings += warnings
        self.notes += notes
        return report

    def output(self, name: str) -> Source:
        return InMemory(self._arrays[name])

    def report(self, reason: StopReason) -> Report:
        return replace(self.inner.report(reason), warnings=self.warnings, notes=self.notes)

    def _refuse_model_axis(self) -> None:
        problem, axis = self.inner.run.problem, self.model_axis
        if axis >= len(self.given.shape):
            raise OptionError(f"--model-axis takes an axis from 0 to {len(self.given.shape) - 1}.")
        if axis in (self.table.columns.axis, problem.units.axis):
            raise OptionError(
                f"Each slice of axis {axis} has a scale of its own, which a new one would lack. "
                "Choose another --model-axis."
            )
        if problem.long_axis not in (None, axis):
            raise OptionError(
                f"The data is a table whose rows run along axis {problem.long_axis}, and a model "
                f"takes new rows. Give --model-axis {problem.long_axis}."
            )

    def _settle_scales(self) -> int | str | None:
        """Choose which columns are logarithms. Returns the solver's `standardize`."""
        options, columns = self.options, self.table.columns
        if options.family != "auto" or not columns.are_named:
            is_coded = columns.axis is None and not self.encoding.is_number.all()
            return "none" if is_coded else options.standardize
        self.encoding, is_separate = choose_scales(self.table, self.encoding, options)
        quantities = self.encoding.quantities
        if logs := [q.title for q in quantities if q.may_be_logarithmic and q.kind == Number(True)]:
            self.notes.append(
                f"Took the logarithm of {listed(logs)}, as held-out cells favour. --transform "
                "COLUMNS=none turns that off."
            )
        if options.standardize not in (None, "auto"):
            return options.standardize
        if columns.axis is None or len(self.encoding.owners) == 1:
            return "none"
        if not is_separate:
            self.notes.append(
                "The columns share one scale, as held-out cells favour. --standardize "
                f"{columns.axis} gives each its own."
            )
        return columns.axis if is_separate else "none"

    def _inner_options(self) -> Options:
        options, standardize = self.options, self._settle_scales()
        undone: Any = dict.fromkeys(_ON_THE_WAY_OUT) | {"transform": None, "inside_only": False}
        undone |= {"dtype": "float64", "uncertainty": options.wants_standard_errors}
        if options.save_model and self.table.holds_records:
            undone["smooth"] = options.smooth or (0.0,)  # records are filled one by one
        return replace(options, standardize=standardize, **undone)

    def _finish(self, report: Report, solved: dict[str, Array], cells: Cells | None) -> Report:
        """Decode what the solver gave, and put the observations back."""
        table, encoding, options = self.table, self.encoding, self.options
        is_measure = np.array([each.is_filled for each in encoding.quantities])
        outliers = encoding.any_part(solved["outlier_mask"])
        are_replaced = options.outliers == "replace" or options.denoise
        filled = (table.wanted | (outliers & are_replaced)) & is_measure
        errors = np.zeros(filled.shape)
        if "uncertainty" in solved:
            errors = encoding.standard_errors(solved["tensor"], solved["uncertainty"])
        limit = math.inf if options.max_uncertainty is None else options.max_uncertainty
        unsure = filled & (errors > limit)
        filled &= ~unsure
        is_written = filled | (options.denoise & ~np.isnan(table.values) & is_measure)
        values = np.where(is_written, self._decoded(solved["tensor"]), table.values)
        values[unsure] = np.nan
        errors = np.where(filled, errors, np.where(np.isnan(values), np.nan, 0))
        self._keep(*map(table.as_given, (values, errors, outliers, filled)))

        found = self._outliers_among(outliers)
        self.warnings += findings.about_outliers(found, self.given, options)
        shown = {name: getattr(options, name) for name in (*_ON_THE_WAY_OUT, "uncertainty")}
        shown |= {"transform": settings.logged_transform(options), "dtype": self.output_dtype.name}
        return replace(
            report,
            **figures(table, encoding, cells, filled, self._arrays["tensor"]),
            outliers=found.count,
            worst_outliers=[each.place for each in found.worst],
            left_empty=int(unsure.sum()),
            options=report.options | shown,
            warnings=self.warnings,
            notes=self.notes,
        )

    def _decoded(self, encoded: Array) -> Array:
        table, encoding = self.table, self.encoding
        fills = encoding.decode(encoded, self.options.round)
        if not (self.is_series and self.options.family == "auto"):
            return fills
        steady = between_neighbours(fills, table.values, table.row_axis)
        lows, highs = np.transpose([(each.low, each.high) for each in encoding.quantities])
        return np.where(encoding.is_number & (steady >= lows) & (steady <= highs), steady, fills)

    def _keep(self, values: Array, errors: Array, outliers: Array, filled: Array) -> None:
        """As the outputs, in their types."""
        dtype = self.output_dtype
        if dtype.kind in "iu" and np.isnan(values).any():
            raise InputError(
                f"Some gaps stay empty, which --dtype {dtype} cannot hold. Use a "
                "floating-point type."
            )
        self._arrays = {
            "tensor": converted(values, dtype, self.options.clip),
            "uncertainty": errors.astype(np.float32 if dtype.itemsize < 8 else float),
            "outlier_mask": outliers,
            "filled_mask": filled,
        }

    def _outliers_among(self, flags: Array) -> Outliers:
        values, shape = self.table.values, self.given.shape
        sizes = np.abs(values - np.median(values[~np.isnan(values)]))
        flags, values, sizes = map(self.table.as_given, (flags, values, sizes))
        return Outliers.among(flags, values, sizes, block_index(shape, 0, 0, shape[0]))
