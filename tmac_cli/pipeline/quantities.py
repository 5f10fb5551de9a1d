"""The values that each variable of a finished fit can take."""

from dataclasses import replace
from functools import partial

import numpy as np

from tmac_cli.core.columns import Column
from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.core.kinds import Number
from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.schema import Quantity, Schema
from tmac_cli.inference.quantities import bounded, within_reach
from tmac_cli.pipeline import findings
from tmac_cli.pipeline.applying import Application
from tmac_cli.pipeline.fitting import Fit
from tmac_cli.solver.prepare.survey import Survey
from tmac_cli.transforms.columns import ColumnCoding


def with_quantities(
    given: Problem,
    options: Options,
    survey: Survey,
    coding: ColumnCoding | None,
    solver: Fit | Application,
    diagnostics: Diagnostics,
) -> Schema:
    """Return the schema with its quantities: one in all, or one a standardized slice."""
    schema = given.schema
    if coding:
        table = coding.table
        is_free = options.family != "auto" or options.clip or schema.is_series
        quantities = coding.encoding.quantities[: len(table.columns.each)]
        is_fitted = isinstance(solver, Fit) and not solver.run.standing.is_exact
        if is_fitted and table.columns.are_named and not (is_free or given.cell_bounds):
            reach = partial(within_reach, zero_is_a_gap=0 in given.missing_values)
            quantities = [reach(each, table.values[..., n]) for n, each in enumerate(quantities)]
        return replace(schema, quantities=quantities)
    assert isinstance(solver, Fit)
    run, axis = solver.run, solver.run.scaling.units.axis
    signs = np.where(run.preparation.is_non_negative & (not run.standing.is_exact), 0, -1)
    outer = None if axis is None else run.problem.axes.number(axis)
    if outer is not None and (len(signs) != given.shape[outer] or outer in schema.wrapped):
        outer, signs = None, signs.min(keepdims=True)
    is_complex, quantities = given.data.dtype.kind == "c", []
    for at, least in enumerate(signs.tolist()):
        column = Column("" if outer is None else given.axes[outer].label(at), at, unit=given.unit)
        own = Quantity(column, Number(options.takes_logarithms), *given.valid_range)
        bounds = (options.bounds or [None])[-1]
        own = bounded(own, options, bounds, least, survey.high)
        quantities.append(Quantity(column, Number()) if is_complex else own)
    findings.about_bounds(given, options, survey, diagnostics)
    return replace(schema, variable=outer, quantities=quantities)
