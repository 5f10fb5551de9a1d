"""What a saved model holds: all that a fit learned which does not depend on the new rows."""

from dataclasses import dataclass, replace

import numpy as np

from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.rules import Rules
from tmac_cli.core.schema import Quantity
from tmac_cli.core.sources import Array, Shape, block_index, resized
from tmac_cli.errors import OptionError
from tmac_cli.pipeline.fitting import Fit
from tmac_cli.result import ColumnReport, Report
from tmac_cli.solver.ensemble.applying import Member
from tmac_cli.solver.ensemble.error_model import ErrorModel
from tmac_cli.solver.ensemble.subspaces import Start, Subspaces
from tmac_cli.solver.estimators.estimator import Data, Estimator
from tmac_cli.solver.estimators.rows.like_rows import LikeRows
from tmac_cli.solver.fitting.run import Run


@dataclass(frozen=True)
class Learned:
    """Its arrays are in the solver's order of axes, and but for the first two in its units."""

    stored_as = (
        "shape axis column_axis are_named quantities centres spreads start members "
        "error_model columns holdout_error holdout_rmse skill name axis_names labels "
        "coordinates turns rules ruled"
    )

    shape: Shape
    """Of the data that it was fitted on, as the user gave it."""
    axis: int
    """Along which new data comes."""
    column_axis: int | None
    are_named: bool
    quantities: list[Quantity]
    centres: Array
    spreads: Array
    """An encoded value is `centres + spreads * z`."""
    start: Start
    members: list[Member]
    error_model: ErrorModel
    columns: list[ColumnReport]
    holdout_error: float | None
    holdout_rmse: float | None
    skill: float | None
    """These four as the fit reported them."""
    name: str | None = None
    """Of the variable."""
    axis_names: dict[int, str] | None = None
    labels: dict[int, list[str]] | None = None
    coordinates: dict[int, Array] | None = None
    """Of the axes that new data must share, in the solver's order."""
    turns: dict[int, Array] | None = None
    """The solver's order of each periodic axis, for new data that is matched by position."""
    rules: Rules | None = None
    ruled: list[str] | None = None
    """The names of the columns that the rules count."""

    @property
    def estimators(self) -> list[Estimator]:
        """Return all the estimators that the model applies."""
        return [*self.start.estimators, *(each.estimator for each in self.members)]

    @property
    def rows_kept(self) -> int:
        """Count the rows of the user's own data that the model holds."""
        samples = (each.sample for each in self.estimators if isinstance(each, LikeRows))
        return sum(len(each) for each in samples if each is not None)

    @property
    def kinds(self) -> dict[str, str]:
        """Return each column's kind by name, so that a few new rows are read as the old were."""
        texts = {q.column.name: "text" for q in self.quantities if q.width and not q.is_filled}
        return {q.column.name: q.kind.name for q in self.quantities if q.is_filled} | texts

    @property
    def is_series(self) -> bool:
        """Say whether the axis along which new data comes is ordered."""
        return self.axis in self.error_model.surroundings.ordered


def model_axis(given: Problem, options: Options) -> int:
    """Return the axis along which new data will come."""
    rows = given.columns.row_axis if given.columns else None
    usual = 0 if rows is None else given.schema.rows or 0
    return usual if options.model_axis is None else options.model_axis


def refuse_axis(given: Problem, run: Run, options: Options) -> None:
    """Refuse an axis for new data if the model would need to know its slices."""
    axis, rows = model_axis(given, options), run.problem.schema.rows
    if axis >= len(given.shape):
        raise OptionError(f"--model-axis takes an axis from 0 to {len(given.shape) - 1}.")
    if axis in (given.schema.variable, run.problem.units.axis):
        raise OptionError(
            f"Each slice of axis {axis} has a scale of its own, which a new one would lack. "
            "Choose another --model-axis."
        )
    if rows not in (None, axis):
        raise OptionError(
            f"The data is a table whose rows run along axis {rows}, and a model takes new rows. "
            f"Give --model-axis {rows}."
        )


def learned(
    given: Problem, quantities: list[Quantity], places: dict[int, Array], fit: Fit, report: Report
) -> Learned:
    """Return the fitted estimators of a finished job.

    `places` is the solver's order of periodic axes.
    """
    run, axis = fit.run, model_axis(given, fit.options)
    if not fit.verdict or not fit.verdict.error_model:
        raise OptionError("The data is constant, so there is no model to save. Drop --save-model.")
    one = resized(run.survey.shape, axis, 1)
    # A logarithm is part of each quantity's kind, so the centres are those of the logarithms.
    scaling = replace(run.first_scaling, units=replace(run.scaling.units, is_logarithmic=False))
    index = block_index(one, axis, 0, 1)
    centres, above = (scaling.outward(np.full(one, z), index) for z in (0.0, 1.0))
    errors = fit.verdict.error_model
    effects = {n: each for n, each in errors.slice_effects.items() if n != axis}
    data = Data(run)
    error = fit.verdict.held.rms(fit.verdict.stack.errors) ** 2
    start = Subspaces.of(data.whole().values, axis, data.schema.rows is not None, error)
    axes, variable = given.axes, given.schema.variable
    shared = [n for n in range(len(given.shape)) if n not in (axis, variable)]
    turned = {n: axes[n].taken(places.get(n, np.arange(given.shape[n]))) for n in shared}
    return Learned(
        shape=given.shape,
        axis=axis,
        column_axis=variable,
        are_named=bool(given.columns and given.columns.are_named),
        quantities=quantities,
        centres=centres,
        spreads=above - centres,
        start=start,
        members=fit.verdict.for_new_data(data),
        error_model=replace(errors, slice_effects=effects),
        columns=report.columns or [],
        holdout_error=report.holdout_error,
        holdout_rmse=report.holdout_rmse,
        skill=report.skill,
        name=given.name,
        axis_names=axes.names,
        labels={
            n: list(each.labels) for n, each in turned.items() if axes[n].labels and each.labels
        },
        turns={n: places[n] for n in shared if n in places},
        coordinates={
            n: each.coordinates.astype(float)
            for n, each in turned.items()
            if each.coordinates is not None and each.coordinates.dtype.kind != "M"
        },
    )
