"""The time of a table's rows, in each way that it is written."""

from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.formats.savers import problem_in

STAMPS = pd.date_range("1999-12-31 22:10:15", periods=30, freq="25h61s")


@pytest.mark.parametrize(
    ("header", "form", "step"),
    [
        ("when", "%Y-%m-%dT%H:%M:%S", "s"),
        ("when", "%d.%m.%Y %H:%M", "min"),
        ("when", "%m/%d/%Y %I:%M:%S %p", "s"),
        ("when", "%d %b %Y", "D"),
        ("date,clock", "%Y-%m-%d,%H:%M:%S", "s"),
        ("date,clock", "%d/%m/%Y,%H:%M", "min"),
        ("start", "%Y%m%d%H%M%S", "s"),
        ("start", "%Y%m%d%H", "h"),
        ("year,month,day,hour,min,sec", "%Y,%m,%d,%H,%M,%S", "s"),
        ("yy,mm,dd,hh", "%y,%m,%d,%H", "h"),
        ("year,doy,hour", "%Y,%j,%H", "h"),
    ],
)
def test_each_spelling_gives_the_same_stamps(header, form, step):
    rows = [f"{stamp:{form}},{n}.5,{n % 7}.25" for n, stamp in enumerate(STAMPS)]
    Path("in.csv").write_text("\n".join([f"{header},a,b", *rows, ""]))
    assert_array_equal(problem_in("in.csv").axes[0].coordinates, STAMPS.floor(step))


@pytest.mark.parametrize(("order", "first"), [("dmy", "2024-02-01"), ("mdy", "2024-01-02")])
def test_the_date_order_settles_a_doubt(order, first):
    Path("in.csv").write_text("day,a,b\n01/02/2024,1.5,2\n03/02/2024,2.5,1\n04/05/2024,3.5,7\n")
    assert problem_in("in.csv", date_order=order).axes[0].coordinates[0] == pd.Timestamp(first)


def test_offsets_from_utc_count():
    rows = ["01:00+02:00", "02:00+02:00", "02:00+01:00", "03:00+01:00"]
    Path("in.csv").write_text("time,a,b\n" + "".join(f"2024-10-27 {r},1.5,2\n" for r in rows))
    expected = pd.date_range("2024-10-26 23:00", periods=4, freq="h")
    assert_array_equal(problem_in("in.csv").axes[0].coordinates, expected)
