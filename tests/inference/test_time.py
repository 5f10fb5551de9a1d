"""A table's rows are solved on an even grid of time, and some gaps stay empty."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import column_errors, read_json, sample, smooth_field, weather, with_gaps
from tmac_cli import complete
from tmac_cli.core.timeline import timeline

TRUTH = weather(240)
GAPPY = with_gaps(TRUTH)
NAN = np.nan


@given(absent=st.sets(st.integers(1, 38), max_size=8), late=st.integers(0, 20))
def test_absent_steps_are_found_though_stamps_are_late(absent, late):
    steps = np.setdiff1d(np.arange(40), list(absent))
    stamps = np.datetime64("2024-01-01T00:00:00") + 600 * steps + late * (steps % 3 == 1)
    line = timeline(stamps[::-1])
    assert (line.places.tolist(), len(line.stamps)) == (steps[::-1].tolist(), 40)


def test_a_break_longer_than_the_data_is_not_filled_with_steps():
    days = np.datetime64("2000-01-01") + np.r_[:20, 5000:5020]
    assert (len(timeline(days).stamps), timeline(days).breaks.tolist()) == (40, [20])


def test_rows_out_of_order_are_solved_in_time_order():
    shuffled = GAPPY.sample(frac=1, random_state=0)
    filled = complete(shuffled, patches="off").labelled
    assert filled.index.equals(shuffled.index)
    assert_allclose(filled.sort_index(), complete(GAPPY, patches="off").labelled)


@pytest.mark.parametrize("form", ["stamps", "parts", "compact"])
def test_absent_rows_are_counted_and_added_when_asked(tmac, form):
    times = TRUTH.index
    labels = {
        "stamps": {"time": times},
        "parts": {"year": times.year, "month": times.month, "day": times.day, "hour": times.hour},
        "compact": {"TIMESTAMP": times.strftime("%Y%m%d%H%M")},
    }[form]
    table = pd.DataFrame(labels, times).join(GAPPY)
    table.drop(times[100:103]).to_csv("in.csv", index=False)
    assert "--add-rows" in tmac("complete", "in.csv", "-o", "out.csv", "--max-iter", 3).stderr
    assert len(pd.read_csv("out.csv")) == 237
    tmac("complete", "in.csv", "-o", "out.csv", "--add-rows", "--patches", "off")
    filled = pd.read_csv("out.csv", dtype=str)
    assert filled[list(labels)].to_numpy().tolist() == [
        line.split(",") for line in table[list(labels)].to_csv(index=False).splitlines()[1:]
    ]
    assert_allclose(filled.air[100:103].astype(float), TRUTH.air[100:103], atol=0.7)


def test_a_vector_is_a_series():
    truth, seen = weather(700).air.to_numpy(), np.arange(700) % 60 < 50
    assert np.abs(complete(truth, seen).tensor - truth).max() < 2.5


@pytest.mark.parametrize(
    ("options", "left"),
    [
        ({"max_gap": 2}, [4, 5, 6]),
        ({"max_gap": "2h"}, [4, 5, 6]),
        ({"max_gap": 1}, [4, 5, 6, 8, 9]),
        ({"inside_only": True}, [0, 8, 9]),
    ],
)
def test_long_runs_and_ends_stay_empty_whole(options, left):
    table = weather(10)
    table.iloc[[0, 2, 4, 5, 6, 8, 9], 0] = NAN
    assert np.flatnonzero(complete(table, **options).labelled.air.isna()).tolist() == left


def test_only_the_gaps_within_a_maps_outline_are_filled():
    row, column = np.indices((30, 30)) - 15
    inside, hole = np.hypot(row, column) < 12, (np.abs(row) < 2) & (np.abs(column) < 2)
    field = smooth_field((30, 30))
    result = complete(field, inside & ~hole, inside_only=True, filled_mask=True, max_iter=5)
    assert_array_equal(np.isnan(result.tensor), ~inside)
    assert_array_equal(result.filled_mask, hole)


def test_the_filled_mask_and_the_log_count_what_was_filled(tmac):
    table = GAPPY.assign(never=NAN)
    table.iloc[49:61, 0] = [1.0, *[NAN] * 10, 1.0]
    table.to_csv("in.csv")
    words = ("--max-gap", "6h", "--filled-mask", "which.csv", "--max-iter", 5)
    assert "never" in tmac("complete", "in.csv", "-o", "out.csv", *words).stderr
    filled, which = (pd.read_csv(name, index_col=0) for name in ("out.csv", "which.csv"))
    assert filled.isna().sum().tolist() == [10, 0, 0, 240]
    assert_array_equal(
        which[list(TRUTH)],
        (GAPPY.isna() & filled.notna().to_numpy()[:, :3]).to_numpy()
        & table.isna().to_numpy()[:, :3],
    )
    assert read_json("out.log.json")["result"]["filled"] == which[list(TRUTH)].sum().sum()


def test_a_long_table_of_several_parameters_is_filled_in_each_ones_units(tmac):
    stations = {name: TRUTH + shift for name, shift in (("north", 0), ("south", 2))}
    full = pd.concat(stations, names=["station"]).rename_axis(columns="parameter").stack()
    full.rename("value")[sample(len(full), 0.85)].to_csv("in.csv")
    keys = ("--keys", "time,station,parameter", "--var", "value", "--patches", "off")
    tmac("complete", "in.csv", "-o", "out.csv", *keys)
    filled = pd.read_csv("out.csv", index_col=[0, 1, 2], parse_dates=[1]).value.unstack()
    gappy = full.where(sample(len(full), 0.85)).unstack()
    assert (column_errors(filled, full.unstack(), gappy) < 0.1 * TRUTH.std()).all()
    columns = read_json("out.log.json")["result"]["columns"]
    assert {each["name"] for each in columns if each["filled"]} == set(TRUTH)
