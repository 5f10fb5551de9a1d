"""Long tables: a row for each entry."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from tests.formats.savers import read
from tests.helpers import SHORT_RUN

KEYS = ("--keys", "site,date,kind")
OUT = ("-o", "refused.csv")


@pytest.fixture
def full(truth):
    """In an order that no key has."""
    levels = [
        [f"{n:03}" for n in range(9)],
        pd.date_range("2024-02-25", periods=10),
        [*"abcdefghijk"],
    ]
    index = pd.MultiIndex.from_product(levels, names=["site", "date", "kind"])
    frame = pd.DataFrame({"value": truth.ravel()}, index).reset_index()
    frame.insert(0, "city", "town " + frame.site.str[-1].map(lambda n: str(int(n) // 3)))
    return frame.sort_values(["site", "date"], ascending=[True, False], kind="stable")


@pytest.fixture
def table(full, mask):
    mask[0, -1] = True  # so that the labels first appear in the array's order
    kept = full[mask.ravel()[full.index]]
    kept.to_csv("in.csv", index=False)
    return kept


def test_absent_rows_are_gaps_and_come_back_after_the_others(tmac, truth, mask, full, table):
    np.save("in.npy", np.where(mask, truth, np.nan))
    expected = tmac.fills("in.npy")
    assert_array_equal(tmac.fills("in.csv", *KEYS), expected)
    tmac("complete", "in.csv", *KEYS, "--var", "value", "-o", "out.csv", *SHORT_RUN)
    assert Path("out.csv").read_text().startswith(Path("in.csv").read_text())
    written = pd.read_csv("out.csv", dtype={"site": str}, float_precision="round_trip")
    written = written.sort_values(["site", "date", "kind"])
    assert_array_equal(written.value, expected.ravel())
    assert_array_equal(written.city, full.sort_index().city)


def test_a_column_that_follows_from_no_key_is_not_made_up_for_new_rows(tmac, table):
    table.assign(observer=np.resize(["a", "b", "c"], len(table))).to_csv("in.csv", index=False)
    tmac("complete", "in.csv", *KEYS, "--var", "value", "-o", "out.csv", *SHORT_RUN)
    assert pd.read_csv("out.csv").observer.count() == len(table)


def test_inspect_tells_long_from_wide_and_complete_names_the_keys(tmac, table):
    command = tmac.json("inspect", "in.csv")["command"]
    assert command == "tmac complete in.csv --var value --keys site,date,kind -o in_filled.csv"
    assert "--keys site,date,kind" in tmac.refuses("complete", "in.csv", *OUT)
    table[table.kind == "a"].pivot(index="date", columns="site", values="value").to_csv("wide.csv")
    assert "--keys" not in tmac.json("inspect", "wide.csv")["command"]


def test_a_truth_is_matched_by_its_labels(tmac, full, table):
    full.sample(frac=0.9, random_state=0).to_csv("truth.csv", index=False, date_format="%d.%m.%Y")
    scores = tmac.json("score", "in.csv", "--truth", "truth.csv", *KEYS)["all"]
    assert (scores["relerr"], scores["count"] + scores["unfilled"]) == (0, 891)


def test_several_value_columns_make_one_more_axis(tmac, truth, mask, table):
    table.assign(double=2 * table.value).to_csv("in.csv", index=False)
    assert "value (9×10×11" in tmac.refuses("complete", "in.csv", *KEYS, *OUT)
    both = read("in.csv", keys=KEYS[1], var="double,value")
    assert_array_equal(both, np.where(mask, truth, np.nan)[..., None] * [2, 1])


def test_it_becomes_netcdf_with_its_labels(tmac, table):
    tmac("complete", "in.csv", *KEYS, "-o", "out.nc", *SHORT_RUN)
    with xr.open_dataset("out.nc") as found:
        row = table.iloc[7]
        assert found.value.sel(site=row.site, date=row.date, kind=row.kind) == row.value


def write(*labels):
    rows = [f"{label};{side};{n + 1}" for n, label in enumerate(labels) for side in "xy"]
    Path("in.csv").write_text("\n".join(["t;side;v", *rows, ""]))


@pytest.mark.parametrize(
    ("labels", "order", "restored"),
    [
        (["10", "8", "9", "12"], [2, 3, 1, None, 4], "11"),
        (["0.1", "0.2", "0.3", "0.5"], [1, 2, 3, None, 4], "0.4"),
        (["101", "102", "950"], [1, 2, 3], None),
        (["003", "001", "002", "005"], [1, 2, 3, 4], None),
        (
            ["2024-01-31", "2024-02-29", "2024-03-31", "2024-05-31"],
            [1, 2, 3, None, 4],
            "2024-04-30",
        ),
        (["2023-11", "2023-12", "2024-01", "2024-03"], [1, 2, 3, None, 4], "2024-02"),
        (
            ["12/30/2023", "12/31/2023", "01/01/2024", "01/03/2024"],
            [1, 2, 3, None, 4],
            "01/02/2024",
        ),
        (
            ["2 Mar 2024", "1 Mar 2024", "29 Feb 2024", "27 Feb 2024"],
            [4, None, 3, 2, 1],
            "28 Feb 2024",
        ),
        (["20240228", "20240229", "20240301", "20240303"], [1, 2, 3, None, 4], "20240302"),
        (["09:00", "10:00", "11:00", "13:00"], [1, 2, 3, None, 4], "12:00"),
        (
            [f"2024-03-31T0{time}:00" for time in ("0:00+01", "1:00+01", "3:00+02", "5:00+02")],
            [1, 2, 3, None, 4],
            "2024-03-31T04:00+02:00",
        ),
    ],
)
def test_keys_are_sorted_and_a_skipped_step_is_a_gap(tmac, labels, order, restored):
    write(*labels)
    assert_array_equal(read("in.csv", keys="t,side")[:, 0], np.array(order, float))
    tmac("complete", "in.csv", "--keys", "t,side", "-o", "out.csv", "--max-iter", 2)
    added = Path("out.csv").read_text().removeprefix(Path("in.csv").read_text())
    assert added.startswith(f"{restored};x;") if restored else not added


def test_dates_that_can_be_read_in_two_ways_need_the_order(tmac):
    write("01/02/2024", "02/01/2024", "03/01/2024")
    assert "--date-order dmy" in tmac.refuses("complete", "in.csv", "--keys", "t,side", *OUT)
    assert read("in.csv", keys="t,side", date_order="dmy")[-1, 0] == 1
    assert read("in.csv", keys="t,side", date_order="mdy")[0, 0] == 1


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        (["a", "b", "a"], "Lines 2 and 6 of in.csv have the same keys (a, x) and different"),
        (["a", "", "c"], "Line 4 of in.csv has nothing in column t, which is a key"),
        (["2024-01-01", "2024-01-02", "2024-13-45"], "Line 6 of in.csv has '2024-13-45'"),
    ],
)
def test_bad_keys_are_named_with_their_lines(tmac, labels, cause):
    write(*labels)
    assert cause in tmac.refuses("complete", "in.csv", "--keys", "t,side", *OUT)


def test_a_repeated_row_is_no_conflict_and_a_slip_in_a_label_is_named(tmac):
    write("north", "south", "North")
    with Path("in.csv").open("a") as file:
        file.write("north;x;1.0\nsouth;x;\n")
    said = tmac("complete", "in.csv", "--keys", "t,side", "-o", "out.csv").stderr
    assert "both 'north' and, on line 6, 'North'" in said
    assert Path("out.csv").read_text().endswith("north;x;1.0\nsouth;x;2\n")


def test_keys_that_leave_next_to_nothing_observed_are_refused_with_the_figures(tmac):
    rows = [f"a{n},b{n},c{n},{n}" for n in range(3000)]
    Path("in.csv").write_text("\n".join(["a,b,c,v", *rows]))
    message = tmac.refuses("complete", "in.csv", "--keys", "a,b,c", *OUT)
    assert "3000×3000×3000 tensor of 27,000,000,000 entries from 3,000 rows" in message
    assert "Its columns are: a, b, c, v" in tmac.refuses(
        "complete", "in.csv", "--keys", "a,d", *OUT
    )
