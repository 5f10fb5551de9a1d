"""Text as loggers and agencies write it, and rows that are easily misjudged."""

import csv
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.formats.savers import read
from tests.helpers import weather, with_gaps
from tmac_cli import complete
from tmac_cli.formats.tables import cells, excel

QUICK = ("--max-iter", 3)
TABLE = weather(30).round(1)
TABLE.iloc[7, 1] = np.nan


def body(row, gap):
    """`row` is the pattern of a line."""
    cells = TABLE.map("{:.1f}".format).replace("nan", gap)
    return "".join(row.format(*own, n=n) + "\n" for n, own in enumerate(cells.itertuples()))


LAYOUTS = {
    "units.dat": '"LOG5","site"\n"STAMP","RECORD","air","rh","p"\n"TS","RN","C","%","hPa"\n'
    + '"","","Avg","Smp","Avg"\n'
    + body('"{0}",{n},{1},{2},{3}', '"NAN"'),
    "aligned.txt": "#YY  MM DD hh   AIR    RH    PRES\n#yr  mo dy hr  degC     %     hPa\n"
    + body("{0:%Y %m %d %H} {1:>5} {2:>5} {3:>7}", "NaN"),
    "widths.rdb": "# A comment\n#\nsite\ttime\tair\trh\tp\n15s\t20d\t14n\t14n\t14n\n"
    + body("0164\t{0}\t{1}\t{2}\t{3}", ""),
    "ended.csv": "DATE;AIR;RH;P;eor\n" + body("{0:%Y%m%d%H};{1:>6};{2:>6};{3:>7};eor", ""),
    "commented row.csv": "time,air,rh,p\n"
    + body("{0},{1},{2},{3}", "").replace("\n2024-03-01 09", "\n# 2024,9,9,9\n2024-03-01 09"),
    "numbered.csv": "sample,air,rh,p\n" + body("#{n},{1},{2},{3}", ""),
    "two levels.csv": ",mean,mean,mean\n,air,rh,p\ntime,,,\n" + body("{0},{1},{2},{3}", ""),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_suggested_command_changes_one_cell_and_keeps_the_layout(tmac, name):
    path = Path(f"in{Path(name).suffix}")
    path.write_text(LAYOUTS[name])
    assert_array_equal(read(path), TABLE)
    tmac(*tmac.json("inspect", path)["command"].split()[1:], "--patches", "off")
    output = path.with_stem("in_filled")
    pairs = zip(*(each.read_text().splitlines() for each in (path, output)), strict=True)
    ((old, new),) = [pair for pair in pairs if pair[0] != pair[1]]
    assert name != "aligned.txt" or len(old) == len(new)
    assert read(output)[7, 1] == pytest.approx(weather(30).humidity.iloc[7], abs=3)


def long_table(sites, keys, absent=(0, 3), encoding="utf-8"):
    rows = [
        f"{site},{key},{10 * n + m + 1}\n"
        for n, site in enumerate(sites)
        for m, key in enumerate(keys)
        if (n, m) != absent
    ]
    Path("in.csv").write_bytes("".join(["site,key,value\n", *rows]).encode(encoding))


@pytest.mark.parametrize(
    "keys",
    [
        [f"{year}{week:02}" for year in (2022, 2023) for week in range(1, 53)],
        [f"15/01/{year}" for year in range(64, 74)],
        [f"{year}-{year % 100 + 1:02}" for year in range(2003, 2016)],
        [f"2024-06-01 {hour:02}:00" for hour in range(1, 25)],
        [f"1.{item}" for item in range(1, 11)],
        ["1D1", "1D2", "1D3", "1E1", "1E2", "1E3"],
    ],
    ids=lambda keys: keys[-1],
)
def test_a_long_table_gains_only_its_absent_row_spelt_as_the_others(tmac, keys):
    long_table(["Bogot\xe1", "Lima", "Total"], keys, encoding="cp850")
    tmac("complete", "in.csv", "--keys", "site,key", "-o", "out.csv", *QUICK)
    added = Path("out.csv").read_bytes().removeprefix(Path("in.csv").read_bytes())
    assert added.startswith(f"Bogot\xe1,{keys[3]},".encode("cp850"))
    assert added.count(b"\n") == 1


def test_a_skipped_day_is_a_gap_across_a_change_of_the_clocks():
    long_table("ABC", pd.date_range("2024-03-25", periods=10, tz="Europe/Paris").delete(4), None)
    assert np.isnan(read("in.csv", keys="site,key")).sum(axis=0).tolist() == [0] * 4 + [3] + [0] * 5


def test_marks_that_could_be_thousands_or_decimals_are_refused(tmac):
    Path("in.tsv").write_text("town\ta\tb\nx\t2,035\t3,100\ny\t\t2,323\nz\t4,001\t1,500\n")
    assert "--decimal" in tmac.refuses("complete", "in.tsv", "-o", "out.tsv")


def test_flags_notes_and_a_break_within_a_cell_stay_what_they_are(tmac):
    rows = [[f"s {n}", 40 + n, 9 + 2 * n, n % 2 == 0, "", f"a\nb{n}"] for n in range(12)]
    rows[3][2:4] = "", ""
    with Path("in.csv").open("w", newline="") as file:
        csv.writer(file).writerows([["name", "a", "b", "ok", "notes", "text"], *rows])
    tmac("complete", "in.csv", "-o", "out.csv", *QUICK)
    with Path("out.csv").open(newline="") as file:
        row = list(csv.reader(file))[4]
    assert row[2].isdigit()
    assert row[3] in ("True", "False")
    assert row[4:] == ["", "a\nb3"]


def test_uneven_years_over_named_rows_are_a_header():
    rows = [f"town{n},{40 + n},{43.5 + n},{46.1 + n},{49 + n}\n" for n in range(10)]
    Path("in.csv").write_text("".join(["city,1990,2000,2005,2010\n", *rows]))
    assert read("in.csv").shape == (10, 4)


def test_integers_that_a_float_would_round_are_kept_exactly():
    table = TABLE.assign(big=1700000000000000002 + np.arange(30) ** 2)
    assert complete(table, max_iter=3).labelled.big.equals(table.big)


def test_a_formula_in_a_workbook_stays_and_text_stays_text(tmac):
    with_gaps(weather(40)).to_excel("in.xlsx")
    book = openpyxl.load_workbook("in.xlsx")
    book.create_sheet("sums")["A1"] = "=SUM(Sheet1!B2:B41)"
    book["Sheet1"]["C1"].value, book["Sheet1"]["C1"].data_type = "=humid", "s"
    book.save("in.xlsx")
    tmac("complete", "in.xlsx", "-o", "out.xlsx", *QUICK)
    book = openpyxl.load_workbook("out.xlsx")
    assert (book["sums"]["A1"].data_type, book["Sheet1"]["C1"].data_type) == ("f", "s")


def test_small_files_that_unpack_past_the_limits_are_refused(tmac, monkeypatch):
    monkeypatch.setattr(excel, "MAX_UNPACKED", 10**5)
    monkeypatch.setattr(cells, "MAX_ROWS", 1000)
    TABLE.to_excel("in.xlsx")
    with zipfile.ZipFile("in.xlsx", "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", bytes(10**6))
    pd.DataFrame(np.zeros((2000, 2)), columns=["a", "b"]).to_parquet("in.parquet")
    for name in ("in.xlsx", "in.parquet"):
        assert "the limit is" in tmac.refuses("complete", name, "-o", "out.csv")
