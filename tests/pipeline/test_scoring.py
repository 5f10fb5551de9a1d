"""The figures and the messages of a report, from held-out entries that are written out by hand."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tmac_cli.core.columns import Column
from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.core.kinds import Angle, Number
from tmac_cli.core.schema import Quantity, Schema
from tmac_cli.pipeline import column_findings, findings, scoring
from tmac_cli.pipeline.finishing import Limits
from tmac_cli.pipeline.stages import stage_reports
from tmac_cli.result import ColumnReport, StopReason
from tmac_cli.transforms.solution import HeldOut

NUMBER = Quantity(Column("x", 0), Number())


def held_out(columns, truth, fills, **others):
    truth, ones = np.array(truth, float), np.ones(len(truth))
    index = (np.arange(len(truth)), np.array(columns))
    held = HeldOut(index, truth, np.array(fills, float), 0 * ones, ones, ones, ones, 0 * ones)
    return replace(held, **{name: np.array(each, float) for name, each in others.items()})


def schema_of(*quantities):
    return Schema(0, variable=1, quantities=list(quantities))


def test_the_figures_are_weighted_and_are_of_the_numbers_alone():
    held = held_out([0, 0, 0, 1], [5, -3, 9, 0], [7, -2, 99, 180], weights=[3, 1, 0, 1])
    schema, rmse = schema_of(NUMBER, replace(NUMBER, kind=Angle())), (13 / 4) ** 0.5
    found = scoring.figures(held, schema, None, 1)
    assert found.pop("holdout_rmse_range") is None
    expected = {"holdout_rmse": rmse, "holdout_error": (13 / 84) ** 0.5, "skill": 1 - 13 / 64}
    assert found == pytest.approx(expected)
    widened = scoring.figures(held, schema, 10, 3)
    assert_allclose(
        [widened["holdout_error"], *widened["holdout_rmse_range"]], rmse * np.r_[0.1, 1, 3]
    )
    assert scoring.figures(held.subset(np.array([2, 3])), schema, None, 1) == {}


@pytest.mark.parametrize(("fill", "skill"), [(1, 1), (2, 0)])
def test_on_constant_data_only_an_exact_fill_has_skill(fill, skill):
    assert scoring.figures(held_out([0], [1], [fill]), schema_of(NUMBER), None, 1)["skill"] == skill


def test_a_station_with_few_held_out_gaps_takes_after_the_others():
    fills, counts = [1, -1, 4, 6], [4, 4, 2, 1]
    held = held_out([0, 0, 1, 4], [0] * 4, fills, counts=counts, in_empty_slices=[0, 0, 0, 1])
    common, doubts = (1 + 1 + 16 + 36) / 4, np.exp(-np.array([8, 2, 0]) / 4)
    expected = np.sqrt((1 - doubts) * [1, 16, 0] + doubts * common)
    assert_allclose(scoring.station_errors(held, 1, 5, np.array([3]))[:4], [*expected, 6])
    assert scoring.station_errors(held.subset(np.arange(3)), 1, 5, np.array([3]))[3] is None


def test_a_column_takes_after_the_others_in_proportion_to_its_scale():
    held = held_out([0, 2], [0, 0], [0, 0], counts=[1e3, 1e3])
    errors, scales = np.array([2, np.nan, 0.3]), np.array([4, 100, np.nan])
    assert_allclose(scoring._drawn_together(errors, scales, held, 1), [2, 50, 0.3])


@pytest.mark.parametrize(
    ("truth", "below"),
    [([0, 0, 0, 2, 0, 9], 0.3), ([0, 0.3, 0, 0, 3, 9], 0.4), ([1, 0, 1, 0, 5, 9], 0)],
)
def test_fills_are_dry_up_to_where_most_held_out_days_were(truth, below):
    rain = replace(NUMBER, dry_below=0.0)
    held = held_out([1] * 6, truth, [0.1, 0.2, 0.3, 0.4, 2, 6])
    first, second = scoring.with_dry_fills(schema_of(rain, rain), held).quantities
    assert (first.dry_below, second.dry_below) == (0, below)


def test_finishing_bounds_rounds_and_dries_each_column_in_its_own_way():
    rain = replace(NUMBER, low=0, digits=1, dry_below=0.3)
    schema = schema_of(rain, replace(NUMBER, high=5.0, digits=0), NUMBER)
    values, index = np.array([[0.26, 7.7, 0.123], [-2, 0.26, -9], [0.3, 2.6, 1]]), np.ogrid[:3, :3]
    own = Limits.of(schema, "own")
    assert_allclose(own.apply(values, index), [[0, 5, 0.123], [0, 0, -9], [0.3, 3, 1]])
    assert own.apply(values, index, is_draw=True)[0, 0] == 0.3
    assert_allclose(
        Limits.of(schema, 2).apply(values, index)[:, 1:], [[5, 0.12], [0.26, -9], [2.6, 1]]
    )


def said(speak, *arguments):
    speak(*arguments, diagnostics := Diagnostics())
    return diagnostics.warnings, diagnostics.notes


@pytest.mark.parametrize(
    ("is_series", "warned", "noted"),
    [(False, "In plain, flat,", ""), (True, "In flat,", "In plain,")],
)
def test_a_column_that_gains_under_a_twentieth_is_named(is_series, warned, noted):
    errors = {"good": (0.94, 1), "flat": (9.6, 10), "plain": (2, 2), "none": (None, 1), "0": (0, 0)}
    columns = [ColumnReport(name, "number", 9, 1, *each) for name, each in errors.items()]
    columns.append(ColumnReport("whole", "number", 9, 0, 5, 1))
    spreads = {"good": 1.05, "flat": 10.5, "plain": 50}
    (warning,), notes = said(column_findings.about_columns, columns, is_series, spreads)
    assert warning.replace(" and", ",").startswith(warned)
    assert [note[:9] for note in notes] == [noted] * is_series
    order = [each.name for each in column_findings.worst_first(columns)]
    assert order == ["none", "plain", "0", "flat", "good"]


@pytest.mark.parametrize(
    ("kind", "error", "text"),
    [
        ("number", 12.345, "12.3"),
        ("number", 999.7, "1,000"),
        ("angle", 3, "3°"),
        ("category", 0.126, "13% wrong"),
        ("number", None, "unknown"),
    ],
)
def test_an_error_is_printed_in_its_kinds_terms(kind, error, text):
    assert column_findings.error_text(kind, error) == text


def test_no_skill_names_its_cause():
    assert said(findings.about_skill, 0.06, StopReason.HOLDOUT) == ([], [])
    assert "too little structure" in said(findings.about_skill, 0.04, StopReason.HOLDOUT)[0][0]
    assert "A limit ended" in said(findings.about_skill, -1, StopReason.MAX_ITER)[0][0]


@pytest.mark.parametrize(
    ("ranks", "observed", "errors", "text"),
    [
        ([2, 2, 2], 56, [0.5, 0.2, 0.21], None),
        ([2, 2, 2], 55, [], "56 free parameters, and there are 55"),
        ([2, 2, 9], 10, [], "72 free parameters"),
        ([2, None, 2], 10, [], "72 free parameters"),
        ([2, 2, 2], 99, [0.5, None, 0.2, 0.23], "rose from 0.2 to 0.23"),
        ([2, 2, 2], 99, [1e-6, 9e-5], None),
    ],
)
def test_overfitting_shows_in_the_parameters_or_in_a_rising_error(ranks, observed, errors, text):
    survey = SimpleNamespace(shape=(10, 10, 10), observed=observed)
    run = SimpleNamespace(survey=survey, options=SimpleNamespace(tol=1e-5))
    history = [SimpleNamespace(ranks=ranks, holdout_error=each) for each in errors or [None]]
    warnings = said(findings.about_overfitting, run, history)[0]
    assert [text in each for each in warnings] == [True] * bool(text)


def test_each_stage_is_reported_with_its_time_its_last_error_and_its_weight():
    rows = [("soft", 1, 0.9), ("outliers", 3, 0.5), ("plain", 7, 0.4), ("soft", 8, None)]
    history = [SimpleNamespace(stage=s, seconds=t, holdout_error=e) for s, t, e in rows]
    shares = {"line": 0.25, "mean": 0.125}
    verdict = SimpleNamespace(shares=lambda _: shares, names={"plain": ["line", "mean", "mean"]})
    assert [tuple(vars(each).values()) for each in stage_reports(history, verdict, {})] == [
        ("soft", 0.5, 0.625, 2),
        ("outliers", None, 0, 2),
        ("line", 0.4, 0.25, 2),
        ("mean", 0.4, 0.125, 2),
    ]
