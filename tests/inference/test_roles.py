"""Each guess of what the data is, beside a near miss for which it must not fire."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tests.formats.savers import problem_in
from tests.helpers import column_errors, noisy, read_json, records, sample, smooth_field, with_gaps
from tmac_cli import complete
from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.core.kinds import Angle, Number, Radians
from tmac_cli.core.options import Options
from tmac_cli.inference.order import is_named_like_time, rank_roughness, roughness_of
from tmac_cli.inference.roles import with_roles


def schema_of(table, **options):
    table.mask(np.eye(*table.shape, table.shape[1] - 1) > 0).to_csv("in.csv", index=False)  # a gap
    return with_roles(problem_in("in.csv"), Options.parse(**options), Diagnostics()).schema


def panel(units=12, times=10):
    walks = 20 * noisy(np.zeros((units, 1)), 1) + noisy(np.zeros((units, times)), 1, 1).cumsum(1)
    firm, year = np.indices((units, times)).reshape(2, -1)
    return pd.DataFrame({"firm": firm + 1, "year": year + 2000, "sales": walks.ravel().round(2)})


@pytest.mark.parametrize(
    ("change", "options", "unit"),
    [
        (lambda t: t, {}, ["firm"]),
        (lambda t: t.sample(frac=0.7, random_state=0), {}, ["firm"]),
        (lambda t: t.rename(columns={"year": "b"}), {"unit": "firm", "time": "b"}, ["firm"]),
        (lambda t: t, {"unit": "none"}, []),
        (lambda t: t.rename(columns={"year": "size"}), {}, []),
        (lambda t: t.assign(firm=t.firm % 3), {}, []),  # a unit would have each year four times
        (lambda t: t[t.year < 2002], {}, []),
    ],
)
def test_a_panel_has_each_time_once_for_each_unit(change, options, unit):
    schema = schema_of(change(panel()), **options)
    assert (schema.roles["unit"], schema.is_panel) == (unit, bool(unit))


def test_a_panel_is_filled_within_its_units_in_any_order_of_rows():
    truth = panel(20).set_index(np.arange(200) * 7 % 200)
    gappy = truth.assign(sales=truth.sales.where(sample(200, 0.85)))
    lines = gappy.groupby("firm").sales.transform(lambda s: s.interpolate(limit_direction="both"))
    first, second = (complete(each).labelled for each in (gappy, gappy.sort_index()))
    assert_allclose(first.sort_index(), second, atol=0.05)
    plain = column_errors(gappy.assign(sales=lines), truth, gappy).sales
    assert column_errors(first, truth, gappy).sales < 1.2 * plain


def test_limits_count_within_a_unit():
    table = panel()
    table.loc[[10, 13, 24, 25, 26, 39], "sales"] = np.nan
    filled = complete(table, inside_only=True, max_gap=2).labelled
    assert np.flatnonzero(filled.sales.isna()).tolist() == [10, 24, 25, 26, 39]


@pytest.mark.parametrize(
    ("change", "options", "is_series"),
    [
        (lambda t: with_gaps(t.sort_values("dose")), {}, True),
        (lambda t: with_gaps(t).sort_values("dose"), {}, False),  # the gaps of `dose` are last
        (lambda t: with_gaps(t.sort_values("dose")), {"time": "none"}, False),
        (with_gaps, {}, False),
        (with_gaps, {"time": "rows"}, True),
    ],
)
def test_rows_are_a_series_if_their_order_holds_in_the_gaps(change, options, is_series):
    assert schema_of(change(records(100)), **options).is_series == is_series


def test_roughness_is_its_definition_and_giants_do_not_lower_it():
    ramp, flat = np.arange(30.0), noisy(np.ones(400), 0.1)
    assert roughness_of(ramp, 0) == pytest.approx(1 / (2 * ramp.var(ddof=1)))
    assert roughness_of(ramp[:20], 0) is None
    flat[:2] = 1e4
    assert roughness_of(flat, 0) < 0.3 < 0.9 < rank_roughness(flat) < 1.1


def test_names_of_time():
    assert all(map(is_named_like_time, ["t", "Year", "days", "visitNumber", "survey_wave"]))
    assert not any(map(is_named_like_time, ["", "t_max", "birthday", "first_day_sales"]))


@pytest.mark.parametrize(("step", "is_global"), [(10, True), (1, False)])
def test_only_a_longitude_that_goes_round_is_periodic(step, is_global):
    truth = np.sin(np.radians(10) * np.arange(36) + smooth_field((20, 1), 3))
    gappy = xr.DataArray(truth.copy(), {"lat": np.arange(20), "lon": step * np.arange(36)})
    gappy[5:15, np.r_[:3, 33:36]] = np.nan
    result = complete(gappy, truth=truth)
    assert any("periodic" in note for note in result.notes) == is_global
    assert np.abs(result.tensor - truth).max() < (0.05 if is_global else 1)


@pytest.mark.parametrize("is_symmetric", [True, False])
def test_only_a_symmetric_matrix_gives_its_mirror_entries(is_symmetric):
    values, seen = noisy(np.zeros((12, 12)), 1), sample((12, 12), 0.7)
    values = values + values.T if is_symmetric else values
    filled, is_mirrored = complete(values, seen).tensor, ~seen & seen.T
    assert np.allclose(filled[is_mirrored], values.T[is_mirrored]) == is_symmetric
    assert np.allclose(filled, filled.T) == is_symmetric


@pytest.mark.parametrize(("shift", "bounds"), [(0, (0, 100)), (-50, (None, None))])
def test_a_percentage_is_bounded_and_a_percent_change_is_not(shift, bounds):
    table = with_gaps(records(40).assign(percent=np.linspace(1, 99, 40).round(1) + shift))
    column = complete(table, time="rows", max_iter=3).columns[-1]
    assert (column.low, column.high) == bounds


@pytest.mark.parametrize(("least", "is_scale"), [(1, True), (0.5, False)])
def test_answers_on_a_scale_stay_on_it(least, is_scale):
    table = with_gaps(records(100).assign(answer=np.arange(100) * 3 % 5 + least))
    column = complete(table, max_iter=3).columns[-1]
    assert ((column.low, column.high) == (1, 5)) == is_scale


def test_a_track_over_the_date_line_stays_there(tmac):
    truth = (170 + 0.5 * np.arange(60) + 180) % 360 - 180
    track = pd.DataFrame({"t": np.arange(60), "lat": np.linspace(5, 9, 60).round(2), "lon": truth})
    track.assign(lon=track.lon.mask(track.t.between(18, 23))).to_csv("in.csv", index=False)
    tmac("complete", "in.csv", "-o", "out.csv")
    assert Angle().misses(pd.read_csv("out.csv").lon.to_numpy(), truth).max() < 0.5
    assert read_json("out.log.json")["input"]["roles"]["time"] == ["t"]


def test_a_phase_in_radians_is_filled_across_its_jumps():
    truth = np.angle(np.exp(2j * smooth_field((24, 24), 4)))
    filled = complete(truth, sample(truth.shape, 0.7), kind="radians", patches="off").tensor
    assert Radians().misses(filled, truth).max() < 0.3
    assert np.abs(filled).max() <= np.pi


def test_two_errors_of_a_logarithm_reach_as_far_up_in_both_units():
    logs, errors, kind = np.c_[[0.0, 3]], np.c_[[0.1, 0.7]], Number(is_logarithmic=True)
    upper = kind.decode(logs) + 2 * kind.standard_errors(logs, errors)
    assert_allclose(upper, np.exp([0.2, 4.4]))
    assert_array_equal(Number().standard_errors(logs, errors), [0.1, 0.7])


def test_observations_beyond_either_bound_are_counted():
    table = with_gaps(records(40)).assign(level=np.r_[np.nan, np.arange(39) + 0.5])
    warnings = complete(table, bounds={"level": (3, 34)}, max_iter=2).warnings
    assert any("were kept: 8 in level" in each for each in warnings)


@pytest.mark.parametrize(("greatest", "kind"), [(350, "angle"), (170, "number"), (500, "number")])
def test_a_direction_is_an_angle_only_if_it_spans_most_of_one_turn(greatest, kind):
    table = with_gaps(records(40).assign(wind_dir=np.linspace(5.5, greatest, 40)))
    assert complete(table, max_iter=2).columns[-1].kind == kind
