"""What is refused or warned of before a solve, and what is left empty after it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import low_rank, noisy, records, sample, smooth_field, with_gaps
from tmac_cli import InputError, OptionError, complete
from tmac_cli.core.options import Options
from tmac_cli.errors import ResourceError
from tmac_cli.pipeline import checks
from tmac_cli.solver import procedure

QUICK = {"max_iter": 2, "holdout": 0}


def with_markers(table):
    table = table.copy()
    table.loc[:2, "dose"] = table.loc[5:6, "mass"] = -999
    return table


def test_a_marker_in_a_table_without_gaps_is_refused_and_among_gaps_is_warned_of():
    with pytest.raises(InputError, match=r"5 cells of dose.* mass are -999.*-value -999; if"):
        complete(with_markers(records(60)))
    gappy = with_markers(with_gaps(records(60)))
    assert "suspected-marker" in complete(gappy, **QUICK).codes.values()
    told = complete(gappy, missing_value=[np.nan], **QUICK)
    assert "suspected-marker" not in told.codes.values()


def test_a_model_only_warns_of_a_marker_in_rows_without_gaps():
    model = complete(with_gaps(records(20)), save_model=True).model
    assert "suspected-marker" in complete(with_markers(records(60)), model=model).codes.values()


def test_a_table_needs_room_for_eight_copies(monkeypatch):
    monkeypatch.setattr(checks, "resident_memory", lambda: 1000)
    checks.require_room(100, Options(memory_limit=7400))
    with pytest.raises(ResourceError, match="Raise --memory-limit"):
        checks.require_room(101, Options(memory_limit=7400))


def test_gaps_that_stay_empty_cannot_be_integers_and_labels_alone_are_nothing_to_fill():
    gappy = with_gaps(records(30))
    with pytest.raises(InputError, match="The gaps of rate stay empty, which --dtype int32"):
        complete(gappy, kind=["rate=label"], dtype="int32")
    with pytest.raises(InputError, match="nothing to fill"):
        complete(gappy, kind=["*=label"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model_axis": 2}, "an axis from 0 to 1"),
        ({"model_axis": 1}, "has a scale of its own"),
        ({"max_gap": "2h", "time": "rows"}, "has no dates"),
    ],
)
def test_options_that_do_not_fit_a_table(options, message):
    with pytest.raises(OptionError, match=message):
        complete(with_gaps(records(30)), save_model=True, **options)


def test_only_the_holes_within_each_maps_outline_are_filled():
    field = smooth_field((3, 7, 8))
    inside = np.zeros(field.shape, bool)
    inside[0, 1:3, 1:3] = inside[1, 3, 4] = inside[2, 5, 6] = True
    outside = np.zeros(field.shape, bool)
    outside[0, 0, 0] = outside[1, :, 6] = outside[1, 2, 5] = outside[2, 6, 7] = True
    coords = {"time": pd.date_range("2020", periods=3), "y": np.arange(7), "x": np.arange(8)}
    gappy = xr.DataArray(np.where(inside | outside, np.nan, field), coords)
    assert_array_equal(np.isnan(complete(gappy, inside_only=True, **QUICK).tensor), outside)


@pytest.mark.parametrize("limit", [2, "2d", "60h"])
@pytest.mark.parametrize("step", [1, -1])
def test_a_run_at_an_end_is_as_long_as_one_inside(limit, step):
    values = np.arange(20.0)
    values[[0, 1, 5, 6, 10, 11, 12, 17, 18, 19]] = np.nan
    table = pd.DataFrame({"v": values}, pd.date_range("2020", periods=20))[::step]
    filled = complete(table, max_gap=limit, **QUICK).labelled.sort_index()
    assert np.flatnonzero(filled.v.isna()).tolist() == [10, 11, 12, 17, 18, 19]


@pytest.fixture(scope="module")
def maps():
    values = noisy(low_rank((30, 6, 7), 2), 0.05)
    coords = {"y": 0.1 * np.arange(6), "x": 0.3 * np.arange(7)}
    gappy = xr.DataArray(
        np.where(sample(values.shape, 0.8), values, np.nan), coords, ("run", "y", "x"), "t"
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(procedure, "ESTIMATORS", procedure.ESTIMATORS[:1])
        return gappy, complete(gappy, save_model=True, holdout=0.2).model


def test_a_model_matches_slices_by_their_coordinates_in_any_order_and_precision(maps):
    gappy, model = maps
    turned = gappy.isel(y=[3, 0, 1, 5, 4, 2]).assign_coords(x=gappy.x.astype("f4"))
    result = complete(turned[:4], model=model)
    assert "model-mismatch" not in result.codes.values()
    assert_allclose(result.labelled.sortby("y"), complete(gappy[:4], model=model).tensor)


@pytest.mark.parametrize(
    ("change", "text"),
    [
        (lambda gappy: gappy.assign_coords(x=gappy.x + 1), "other coordinates along axis 2"),
        (lambda gappy: gappy.rename("rain"), "fitted on t, and this is rain"),
    ],
)
def test_a_model_warns_of_another_grid_or_quantity(maps, change, text):
    gappy, model = maps
    assert sum(text in each for each in complete(change(gappy[:4]), model=model).warnings) == 1


def test_a_model_refuses_other_axes_and_other_lengths(maps):
    gappy, model = maps
    with pytest.raises(InputError, match="axes run, x, y, and the model run, y, x"):
        complete(gappy.transpose("run", "x", "y"), model=model)
    with pytest.raises(InputError, match="is 30×5×7, and the model takes N×6×7"):
        complete(gappy[:, :5], model=model)


def test_a_column_with_few_values_above_its_limit_is_still_filled_below_it(tmac):
    table = records(30).assign(lead=["<0.5"] * 27 + ["0.7", "0.9", "1.4"])
    table.to_csv("in.csv", index=False)
    tmac("complete", "in.csv", "-o", "out.csv", "--kind", "lead=number")
    filled = pd.read_csv("out.csv").lead[:27]
    assert filled.min() >= 0 and filled.max() <= 0.5 and filled.mean() < 0.45
