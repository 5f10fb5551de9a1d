"""The report of a finished job: its counts and errors, and the warnings that follow from them."""

from dataclasses import replace
from typing import Any

from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.core.kinds import Number
from tmac_cli.pipeline import findings, matching, scoring
from tmac_cli.pipeline.column_findings import about_columns
from tmac_cli.pipeline.finishing import Outputs
from tmac_cli.pipeline.saved import Learned
from tmac_cli.result import Report
from tmac_cli.solver.prepare.survey import Survey
from tmac_cli.transforms.columns import ColumnCoding
from tmac_cli.transforms.solution import HeldOut


def scored(
    report: Report,
    held: HeldOut | None,
    outputs: Outputs,
    survey: Survey,
    coding: ColumnCoding | None,
    model: Learned | None,
    diagnostics: Diagnostics,
) -> Report:
    """Return the report with the errors of the finished values, in all and by column."""
    given, schema = outputs.given, outputs.given.schema
    tally = outputs.tally()
    is_named = bool(coding and coding.table.columns.are_named)
    found: dict[str, Any] = {
        "true_error": tally.true_miss.value / tally.true_size.value
        if tally.true_size.value
        else None,
        "outliers": tally.outliers.count,
        "worst_outliers": [given.in_grid(each.place) for each in tally.outliers.worst],
        "left_empty": tally.left_empty,
        "filled": int(tally.filled.sum()),
    }
    findings.about_outliers(tally.outliers, given, outputs.options, diagnostics)
    if held:
        rmse, relative = report.holdout_rmse, report.holdout_error
        size = rmse / relative if rmse and relative and not coding else None
        least, most = report.holdout_rmse_range or (1, 1)
        found |= scoring.figures(held, schema, size, most / least)
        if (axis := given.stations) is not None:
            stations = (axis, given.shape[axis], survey.empty_slices[axis])
            found["station_rmse"] = scoring.station_errors(held, *stations)
    if is_named or schema.variable is not None or not isinstance(schema.quantities[0].kind, Number):
        columns = scoring.column_reports(given, tally, held, coding)
        if model and not held:
            columns = matching.with_errors_of(model, columns)
        if schema.variable is not None and (held or model):
            found["slice_rmse"] = [each.holdout_rmse for each in columns]
        found["columns"] = scoring.with_labels(given, columns) if coding else columns
    report = replace(report, **found)
    if coding and report.columns and not model:
        titles = (each.title for each in schema.quantities)
        spreads = dict(zip(titles, coding.spreads(), strict=False))
        about_columns(report.columns, schema.is_series or schema.is_panel, spreads, diagnostics)
    elif not model:
        findings.about_skill(report.skill, report.stop_reason, diagnostics)
    return report
