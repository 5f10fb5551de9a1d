"""Each rule of inference on its own: a case that meets it, and the nearest ones that do not."""

import math

import numpy as np
import pytest

from tests.helpers import noisy, sample, smooth_field
from tmac_cli import OptionError
from tmac_cli.core.axes import Axes, Axis
from tmac_cli.core.columns import Column, Columns
from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.core.kinds import Angle, Number
from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.schema import Quantity
from tmac_cli.core.sources import InMemory
from tmac_cli.inference import markers, order, quantities
from tmac_cli.inference.kinds import guess_kind, is_label
from tmac_cli.inference.roles import with_roles

NAN, INF = math.nan, math.inf
RANDOM = np.random.default_rng(0).random(240)


@pytest.mark.parametrize(
    ("name", "unit", "values", "kind"),
    [
        ("wind_dir", "", [0, 181], "angle"),
        ("wind_dir", "", [0, 180], "number"),
        ("wind_dir", "", [10, 360], "angle"),
        ("wind_dir", "", [10, 361], "number"),
        ("wind_dir", "", [-180, 180], "angle"),
        ("wind_dir", "", [-181, 90], "number"),
        ("wind_dir", "", [-1, 200], "number"),
        ("wind_dir", "", [], "number"),
        ("Dir78mS_std", "", [0, 300], "number"),
        ("lon", "", [-175, -170, 170, 175], "angle"),
        ("lon", "", [-100, 0, 100], "number"),
        ("lon", "", [-170, -55, 55, 170], "angle"),
        ("lon", "", [-170, -60, 50, 60, 170], "number"),
        ("height", "", [-175, -170, 170, 175], "number"),
        ("phase", "rad", [-3, 3], "radians"),
        ("phase", "rad", [0, 3], "number"),
        ("phase", "rad", [0, 7], "number"),
        ("phase_err", "rad", [-3, 3], "number"),
        ("smoker", "-", [0, 1] * 5, "category"),
        ("smoker", "", [0, 1, 1] * 3, "number"),
        ("smoker", "", [1] * 10, "number"),
        ("smoker", "", [0] * 10, "number"),
        ("smoker", "", [0, 1, 2] * 5, "number"),
        ("smoker", "kg", [0, 1] * 5, "number"),
        ("rain", "", [0, 1] * 5, "number"),
    ],
)
def test_kinds(name, unit, values, kind):
    assert guess_kind(Column(name, 0, unit=unit), np.array(values, float)).name == kind


@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        ("Month", [1, 12], True),
        ("Month", [0, 12], False),
        ("Month", [1, 13], False),
        ("Month", [1, 2.5], False),
        ("Month", [1, NAN], False),
        ("Month", [], False),
        ("size", [1, 1], False),
        ("size", [0, 0], False),
        ("size", range(5, 26), True),
        ("size", range(5, 25), False),
        ("size", range(5, 99, 2), False),
        ("size", [7] * 30, False),
        ("patientID", [9, 4], True),
        ("NO", [9, 4], False),
    ],
)
def test_labels(name, values, expected):
    assert is_label(name, np.array(values, float)) is expected


@pytest.mark.parametrize(
    ("extra", "others", "expected"),
    [
        ([-999], range(3), [-999]),
        ([-999], range(-2000, 0, 100), []),
        ([9999] * 2, range(5), [9999]),
        ([9999], range(5), []),
        ([9999] * 2, range(4), []),
        ([9876] * 2, range(5), []),
        ([99] * 2, range(1, 50), [99]),
        ([99] * 2, range(1, 51), []),
        ([-9] * 2, np.arange(0, 30, 0.25), [-9]),
        ([-9] * 2, np.arange(0, 30, 0.5), []),
        ([-9] * 2, np.arange(-1, 30, 0.25), []),
        ([0] * 3, range(100, 116), [0]),
        ([0] * 2, range(100, 116), []),
        ([0] * 3, range(100, 115), []),
        ([0] * 3, range(20, 41), []),
        ([-999, 999, 999], range(5), [-999]),
        ([], [], []),
    ],
)
def test_markers(extra, others, expected):
    found = markers.suspects({"a": np.array([*extra, *others], float)})
    assert [(each.value, each.count) for each in found] == [(v, extra.count(v)) for v in expected]


def test_a_marker_is_named_by_column_where_another_holds_it_as_data():
    def arguments(**columns):
        found = markers.suspects({k: np.array(v, float) for k, v in columns.items()})
        return [(each.count, each.arguments) for each in found]

    marked = [99, 99, *range(9)]
    assert arguments(a=marked, b=[99, 1, 2], c=[99], d=[1, 2]) == [(4, ["99"])]
    assert arguments(a=marked, b=range(90, 110)) == [(2, ["a=99"])]
    assert arguments(a=marked, b=[99, 90, 70]) == [(2, ["a=99"])]
    assert arguments(a=marked, b=[99, 45, -90], c=[99, 150, 400]) == [(4, ["99"])]
    assert arguments(a=[0, 0, 0, *range(100, 120)], b=[0, 50]) == [(3, ["a=0"])]


def test_roughness_is_the_step_between_neighbours_over_that_between_any_two():
    values = np.where(sample((30, 4), 0.8), smooth_field((30, 4), 1) + np.arange(4), NAN)
    counts = (~np.isnan(values)).sum(axis=0) - 1
    variance = np.average(np.nanvar(values, axis=0, ddof=1), weights=counts)
    expected = np.nanmean(np.diff(values, axis=0) ** 2) / (2 * variance)
    assert (
        order.roughness_of(values, 0) == order.roughness_of(values.T, 1) == pytest.approx(expected)
    )
    assert order.roughness_of(np.arange(21.0), 0) == pytest.approx(1 / 77)
    assert order.roughness_of(np.arange(20.0), 0) is order.roughness_of(np.ones(50), 0) is None


def test_the_roughness_of_ranks_gives_ties_their_mean_rank():
    from scipy.stats import rankdata

    column = np.where(sample(240, 0.9), np.floor(1 / RANDOM), NAN)
    expected = order.roughness_of(rankdata(column, nan_policy="omit"), 0)
    assert order.rank_roughness(column) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        ([1, 1, 1.5, NAN, NAN, NAN], True),
        ([NAN, NAN, NAN, 2, 2, 1.5], True),
        ([1, 1, 2, NAN, NAN], False),
        ([1, 1, 1, NAN, NAN, NAN], False),
        ([1, 3, 2.5, NAN, NAN, NAN], False),
        ([3, 1, 1.5, NAN, NAN, NAN], False),
        ([1, NAN, NAN, NAN, 2], False),
    ],
)
def test_a_sort_key_has_its_gaps_at_one_end(column, expected):
    assert order.is_sorted_with_gaps_apart(np.array(column)) is expected


def test_names_of_times():
    for name in ("t", "Years", "visit_number", "survey wave", "first_clinic_visit"):
        assert order.is_named_like_time(name)
    for name in ("", "t_max", "mg_day_dose", "weight"):
        assert not order.is_named_like_time(name)


def of_column(values, name="a", valid_range=None, **options):
    columns = Columns(1, [Column(name, 0, valid_range=valid_range)])
    values, said = np.array(values, float)[:, None], Diagnostics()
    problem = Problem(InMemory(values), columns=columns)
    return *quantities.of_columns(problem, values, Options.parse(**options), said), said


@pytest.mark.parametrize(
    ("values", "keywords", "expected"),
    [
        ([-0.5, 3], {}, (-INF, INF)),
        ([0, 3.5], {}, (0, INF)),
        ([0, 3.5], {"rank": 1}, (-INF, INF)),
        ([0, 3.5], {"clip": (-9, 9)}, (-INF, INF)),
        ([0, 3.5], {"factors": True}, (0, INF)),
        ([0, 3.5], {"factors": True, "denoise": True}, (-INF, INF)),
        ([2, 3.5], {"valid_range": (1, 8)}, (1, 8)),
        ([2, 3.5], {"bounds": ":5"}, (0, 5)),
        ([2, 3.5], {"bounds": ":-5"}, (-5, -5)),
        ([2, 100], {"name": "cover %"}, (0, 100)),
        ([2, 100.5], {"name": "cover %"}, (0, INF)),
        ([1, 2, 3] * 10, {}, (1, 3)),
        ([1, 2, 3] * 9, {}, (0, INF)),
        ([1, 2, 4] * 20, {}, (0, INF)),
        ([1.5, 2.5, 3.5] * 10, {}, (0, INF)),
        ([*range(2, 13)] * 10, {}, (2, 12)),
        ([*range(2, 14)] * 10, {}, (0, INF)),
    ],
)
def test_the_bounds_of_a_number(values, keywords, expected):
    found, _ = of_column(values, **keywords)
    assert (found.low, found.high) == expected


def test_dry_amounts_and_wide_spans():
    def judged(*values, **options):
        found, _ = of_column(values, **options)
        return found.dry_below, found.may_be_logarithmic

    assert judged(0, 0, 1.5, 2, 3) == (0, False)
    assert judged(0, 0, 1.5, 2, 3, 4) == judged(0, 0, 0, -1.5) == (None, False)
    assert judged(2, 9, 1001) == judged(2, 9, 1001, rank=1, transform="auto") == (None, True)
    for other in (judged(2, 9, 1000), judged(2, 1001), judged(2, 9, 1001, transform="none")):
        assert other == judged(2, 9, 1001, rank=1) == (None, False)


def test_observations_outside_the_bounds_are_counted():
    (warning,) = of_column([0.5, 1, 2, 3, 4, 5, 6], bounds="1:3")[1].warnings
    assert ": 4 in a." in warning
    assert not of_column([1, 2, 3], bounds="1:3")[1].warnings
    assert not of_column([1, 2, 3], valid_range=(2, 9))[1].warnings


def test_a_records_fill_stays_within_twice_the_reach_of_its_column():
    def reach(kind=None, is_zero_a_gap=False, values=(6, 7, NAN, 10), **changes):
        quantity = Quantity(Column("a", 0), kind or Number(), **changes)
        found = quantities.within_reach(quantity, np.array(values), is_zero_a_gap)
        return found.low, found.high

    assert reach() == (1, 13)
    assert reach(values=(3, 7, 8)) == (-1, 15)
    assert reach(is_zero_a_gap=True) == reach(Number(True)) == (3, 13)
    assert reach(is_zero_a_gap=True, values=(0, 7, 8)) == (-7, 21)
    assert reach(is_zero_a_gap=True, values=(0.5, 7, 8)) == (0.25, 20)
    assert reach(low=2, high=12) == (2, 12)
    assert reach(Angle()) == reach(is_filled=False) == (-INF, INF)


def schema_of(values, axes=None, columns=None, **options):
    problem = Problem(InMemory(values), axes=axes or Axes(), columns=columns)
    return with_roles(problem, Options.parse(**options), Diagnostics()).schema


def test_axes_take_their_roles_from_names_dates_and_options():
    values, dates = np.ones((5, 6, 7, 8)), np.arange(5).astype("datetime64[D]")
    names = dict(enumerate(map(Axis, ["step", "site", "Lat", "hour"])))
    named = schema_of(values, Axes(names))
    assert (named.time, named.space, named.rows, named.unordered) == (3, (2,), None, ())
    assert schema_of(values, Axes(names | {0: Axis("step", coordinates=dates)})).time == 0
    assert schema_of(values, Axes(names | {1: Axis("site", declared="time")})).time == 1
    assert schema_of(values[..., :1], Axes(names)).time == 0
    told = schema_of(values, Axes(names), time="Lat", unit="site,3")
    assert told.roles == {"time": [2], "unit": [1, 3], "space": [], "variable": []}
    assert told.unordered == (1, 3)
    with pytest.raises(OptionError, match="same axis"):
        schema_of(values, time=1, unit=1)


def test_a_long_axis_holds_rows_unless_it_is_a_strip_of_a_map():
    values = np.ones((5, 20))
    assert schema_of(values).rows == schema_of(values, Axes({1: Axis("x")})).rows == 1
    assert (
        schema_of(values, Axes({0: Axis("y"), 1: Axis("x")})).rows
        is schema_of(1j * values).rows
        is None
    )
    assert schema_of(values, time="none").unordered == (1,)
    assert schema_of(values[:, :19], time="none").unordered == ()


def test_gaps_are_measured_along_the_only_ordered_axis_or_else_the_longest():
    one, two = (smooth_field((12, 14, 16), widths) for widths in ((3, 0, 0), (3, 3, 0)))
    assert schema_of(one).time is None
    assert schema_of(one, max_gap=2).time == schema_of(one, inside_only=True).time == 0
    assert schema_of(two, max_gap=2).time == 2
    assert schema_of(two, inside_only=True).time is None
    assert schema_of(one[:, :, 0], max_gap=2).time == 1


@pytest.mark.parametrize(
    ("name", "unit", "degrees", "expected"),
    [
        ("lon", "", range(0, 360, 90), (1,)),
        ("x", "degrees_east", range(170, -190, -10), (1,)),
        ("x", "", range(0, 360, 90), ()),
        ("lon", "", range(0, 360, 120), ()),
        ("lon", "", range(0, 350, 10), ()),
    ],
)
def test_a_longitude_wraps_if_it_goes_all_the_way_round(name, unit, degrees, expected):
    axes = Axes({1: Axis(name, None, np.array(degrees), unit)})
    assert schema_of(np.ones((9, len(degrees))), axes).wrapped == expected
    assert schema_of(np.ones((9, len(degrees))), axes, wrap="none").wrapped == ()


def table_schema(labels=(), options=(), **table):
    each = [Column(name, n, "label" if name in labels else None) for n, name in enumerate(table)]
    values = np.column_stack(list(table.values())).astype(float)
    return schema_of(values, None, Columns(1, each, 0, is_wide=True), **dict(options))


def panel(units, times, kept=None):
    firm, year = np.indices((units, times)).reshape(2, -1)[:, slice(None) if kept is None else kept]
    return {"firm": firm, "year": 2000 + year, "sales": RANDOM[: len(firm)]}


def test_a_panel_has_each_time_once_in_each_of_its_long_units():
    def unit_of(table, **keywords):
        return table_schema(**table, **keywords).roles["unit"]

    assert unit_of(panel(10, 3)) == ["firm"]
    assert unit_of(panel(10, 2)) == unit_of(panel(10, 3), options={"unit": "none"}) == []
    assert unit_of(panel(10, 5, [0, *range(50)])) == ["firm"]
    assert unit_of(panel(10, 5, [0, 1, *range(50)])) == []
    staggered = panel(10, 30, (np.arange(10)[:, None] * 32 + np.arange(5)).ravel())
    assert (unit_of(staggered), unit_of(staggered, labels=["firm"])) == ([], ["firm"])
    dated = {"day": np.arange(30), **panel(10, 3)}
    assert table_schema(**dated).roles["time"] == ["year"]


def test_a_panels_groups_are_its_units_and_then_its_other_codes():
    table = panel(10, 4) | {"region": np.arange(40) // 20, "half": np.arange(40) % 2 / 2}
    found = table_schema(**table)
    assert np.array_equal(
        found.groups.codes, [table["firm"], table["year"] - 2000, table["region"]]
    )
    assert np.array_equal(found.groups.times, table["year"])
    assert found.is_panel and found.is_order_judged and not found.is_series
    told = table_schema(options={"unit": "region,half", "time": "rows"}, **table)
    assert np.array_equal(told.groups.codes[0], 2 * table["region"] + 2 * table["half"])
    assert np.array_equal(told.groups.times, np.arange(40))


def test_a_code_groups_records_if_its_groups_have_two_rows_on_average():
    assert table_schema(a=RANDOM[:40], b=np.arange(40) % 20, options={"time": "none"}).groups
    for codes in (np.arange(40) % 21, np.zeros(40), np.r_[NAN, np.arange(39) % 2]):
        assert not table_schema(a=RANDOM[:40], b=codes, options={"time": "none"}).groups


@pytest.mark.parametrize(
    ("count", "noise", "expected"),
    [
        (240, 0.3, "series"),
        (240, 1.2, "some order"),
        (240, 3, "records"),
        (40, 0.05, "series"),
        (40, 0.8, "series"),
        (40, 1.2, "some order"),
        (40, 30, "records"),
        (15, 0.05, "unjudged"),
    ],
)
def test_rows_with_no_time_are_judged_by_their_neighbours(count, noise, expected):
    column = 2**0.5 * np.sin(np.arange(count) / 3) + noise * noisy(np.zeros(count), 1)
    found = table_schema(a=RANDOM[:count], b=column)
    states = {"series": found.is_series, "records": found.unordered == (0,)}
    states |= {"some order": found.is_order_judged, "unjudged": True}
    assert next(name for name, holds in states.items() if holds) == expected


def test_the_rows_of_a_long_table_run_along_its_time_or_else_its_ordered_key():
    values, columns = np.ones((6, 5, 40)), Columns(2, [], row_axis=1)
    assert schema_of(values, None, columns).rows == 1
    assert schema_of(values, Axes({0: Axis("date")}), columns).rows == 0
    assert schema_of(values, None, Columns(0, [])).rows == 2


def test_dated_rows_are_a_series_unless_many_dates_repeat_or_one_is_lacking():
    def judged(days, **options):
        axes = Axes({0: Axis(coordinates=np.array(days, "datetime64[D]"))})
        columns = Columns(1, [Column("a", 0)], 0, is_timed=True, is_wide=True)
        found = schema_of(RANDOM[:40, None], axes, columns, **options)
        return found.is_series and found.stamps is not None

    assert judged(range(40)) and judged([0, 1, *range(38)])
    assert not judged([0, 1, 2, *range(37)])
    assert not judged([None, *range(39)])
    assert not judged(range(40), time="none")


@pytest.mark.parametrize("option", [{"bounds": "a=0:9"}, {"transform": "a=log"}])
def test_an_option_for_a_column_that_is_filled_brings_no_warning(option):
    assert not of_column([1, 2, 3.5], **option)[1].warnings


def test_a_guessed_time_is_named_in_a_note():
    problem, said = Problem(InMemory(RANDOM.reshape(4, 10, 6))), Diagnostics()
    assert with_roles(problem, Options.parse(max_gap="2"), said).schema.time == 1
    assert "gaps are measured along axis 1" in str(said.notes)


def test_the_axis_of_the_columns_is_never_turned():
    problem, said = Problem(InMemory(np.ones((9, 4))), columns=Columns(1, [])), Diagnostics()
    assert with_roles(problem, Options.parse(wrap="0,1"), said).schema.wrapped == (0,)
    assert "does nothing along axis 1" in said.warnings[0]


def test_an_option_for_a_column_that_is_not_filled_brings_a_warning():
    (warning,) = of_column([1, 2, 3.5], kind="a=label", bounds="a=0:9")[1].warnings
    assert warning.startswith("--bounds a=0:9 does nothing")
