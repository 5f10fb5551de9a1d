"""Wide tables, and the dialects in which people save them."""

import csv
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.formats.savers import read
from tests.helpers import SHORT_RUN, read_json
from tmac_cli.formats.tables import cells, text

OUT = ("-o", "refused.csv")
NAN = np.nan
VALUES = [[1.5, NAN, 3], [4, 5.25, NAN], [-7, 8, 1200.5], [NAN, 2, 6]]
PLAIN = (
    "time,a,b,né\n2024-01-13,1.5,,3\n2024-01-14,4,5.25,\n2024-01-15,-7,8,1200.5\n2024-01-16,,2,6\n"
)
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
FORMS = {
    "plain": PLAIN.encode(),
    "no last newline": PLAIN.strip().encode(),
    "Windows": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "old Mac": PLAIN.replace("\n", "\r").encode("mac-roman"),
    "code page": PLAIN.encode("cp1252"),
    "UTF-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "UTF-16, unmarked": PLAIN.encode("utf-16-be"),
    "decimal commas": GERMAN.encode(),
    "thousands": GERMAN.replace("1200,5", "1.200,5").encode(),
    "quoted thousands": PLAIN.replace("1200.5", '"1,200.5"').replace("-7", "−7").encode(),
    "title": f"Station report, 2024\n\n{PLAIN}\nSource: the city\n".encode(),
    "padded title": f"Station report,,,\n,,,\n{PLAIN},,,\n".encode(),
    "hint": f"sep=;\n{GERMAN}".encode(),
    "empty rows": PLAIN.replace("\n2024-01-15", "\n\n,,,\n2024-01-15").encode(),
    "units": PLAIN.replace("né\n", "né\n,mm,mm,°C\n").encode(),
    "total": f"{PLAIN}Total,-1.5,15.25,1209.5\n".encode(),
    "words for gaps": PLAIN.replace(",,3", ",#N/A,3").replace(",\n", ",null\n").encode(),
    "padding": PLAIN.replace(",", " , ").encode(),
    "last delimiter": PLAIN.replace("\n", ",\n").encode(),
    "quoted label": PLAIN.replace("2024-01-14", '"a,""b""\nc"').replace("né", '5" n').encode(),
    "codes": PLAIN.replace("a,b,né", "001001,001002,001003").encode(),
    "numbered rows": PLAIN.replace("time", "").replace("2024-01-", "").encode(),
    "no header": PLAIN.partition("\n")[2].encode(),
    "bare": b"1.5,,3\n4,5.25,\n-7,8,1200.5\n,2,6\n",
    "pandas": pd.DataFrame(VALUES).to_csv().encode(),
    "pandas, no index": pd.DataFrame(VALUES).to_csv(index=False).encode(),
    "savetxt": b"# a b c\n1.5 nan 3\n4 5.25 nan\n-7 8 1.2005e3\nnan 2 6\n",
    "R": b'"a" "b" "c"\n"r1" 1.5 NA 3\n"r2" 4 5.25 NA\n"r3" -7 8 1200.5\n"r4" NA 2 6\n',
}
FILL = ("--rank", 1, "--max-iter", 3)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_read_and_comes_back_with_only_its_gaps_changed(tmac, form):
    Path("in.csv").write_bytes(FORMS[form])
    assert_array_equal(read("in.csv"), VALUES)
    tmac("complete", "in.csv", "-o", "out.csv", *FILL, "--round", "off")
    tmac("complete", "in.csv", "-o", "out.npy", *FILL)
    assert_array_equal(read("out.csv"), np.load("out.npy"))
    before, after = (text.read_text(Path(name), 2**40)[0] for name in ("in.csv", "out.csv"))
    assert before.dialect == after.dialect
    pairs = zip(before.records, after.records, strict=True)
    rows = (zip(*map(before.dialect.split, pair), strict=True) for pair in pairs)
    assert sum(old != new for row in rows for old, new in row) == 3


def test_a_table_with_no_gaps_comes_back_byte_for_byte(tmac):
    content = '\ufeffid;"x";y\r\n007;1,50; 2,0e0\r\n008;+3;04\r\n'.encode("utf-16-le")
    Path("in.csv").write_bytes(content)
    tmac("complete", "in.csv", "-o", "out.csv")
    assert Path("out.csv").read_bytes() == content


labels = st.text("ab,;\t\n\"' é水", min_size=1, max_size=5).map(lambda word: f"x{word}y")


@given(rows=st.lists(labels, min_size=4, max_size=4), delimiter=st.sampled_from(",;\t|"))
def test_any_label_survives_as_the_csv_module_reads_it(tmac, rows, delimiter):
    table = [
        ["name", "a", "b", "c"],
        *([r, *map(str, v)] for r, v in zip(rows, VALUES, strict=True)),
    ]
    with Path("in.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, delimiter=delimiter, lineterminator="\n").writerows(table)
    assert_array_equal(read("in.csv"), VALUES)
    tmac("complete", "in.csv", "-o", "out.csv", *FILL)
    written = csv.reader(io.StringIO(Path("out.csv").read_bytes().decode()), delimiter=delimiter)
    assert [row[0] for row in written][1:] == rows


@pytest.mark.parametrize("formula", ["=A1+1", "-1+2"])
def test_labels_that_would_run_as_formulas_stay_text(tmac, formula):
    Path("in.csv").write_text(PLAIN.replace("2024-01-14", formula).replace(",a,", ',"@x,y",'))
    tmac("complete", "in.csv", "-o", "out.csv", *FILL)
    frame = pd.read_csv("out.csv", index_col=0)
    assert (frame.index[1], frame.columns[0], frame.iloc[2, 0]) == (f"'{formula}", "'@x,y", -7)
    tmac("complete", "out.csv", "-o", "again.csv")
    assert Path("again.csv").read_text() == Path("out.csv").read_text()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (PLAIN.replace("5.25", "n.d."), "Line 3 of in.csv has 'n.d.' in column b"),
        (f"Title\n\n{PLAIN}".replace("8,", "8,9,"), "Line 6 of in.csv has 5 cells"),
        (PLAIN[:-3], "Line 5 of in.csv has 3 cells"),
        (PLAIN.replace("-7", '"-7'), "Line 4 of in.csv opens a quotation mark"),
        (GERMAN.replace("5,25", "5.25"), "'5.25' in column b"),
        ("a;b\n1.234;2\n3;\n", "--decimal comma"),
        ("a,b\n", "too few rows"),
    ],
)
def test_bad_input_is_named_with_its_place(tmac, content, cause):
    Path("in.csv").write_text(content, encoding="utf-8")
    assert cause in tmac.refuses("complete", "in.csv", *OUT)


def test_options_settle_what_is_in_doubt():
    Path("in.csv").write_text("1;2\n1.234;2\n3;\n")
    assert_array_equal(read("in.csv", decimal="comma", header=True), [[1234, 2], [3, NAN]])
    assert_array_equal(read("in.csv", decimal="point", header=False)[:, 0], [1, 1.234, 3])


def test_var_picks_the_value_columns_and_leaves_the_others(tmac):
    Path("in.csv").write_bytes(FORMS["plain"])
    tmac("complete", "in.csv", "--var", "né,a", "-o", "out.csv", *FILL)
    assert np.isnan(read("out.csv")).sum(axis=0).tolist() == [0, 1, 0]


@pytest.mark.parametrize(("name", "cause"), [("MAX_ROWS", "5 lines"), ("MAX_COLUMNS", "4 columns")])
def test_limits_are_stated(tmac, monkeypatch, name, cause):
    monkeypatch.setattr(cells, name, 3)
    Path("in.csv").write_bytes(FORMS["plain"])
    assert f"{cause}, and the limit is 3" in tmac.refuses("complete", "in.csv", *OUT)


def test_a_mask_and_a_truth_are_matched_by_their_labels(tmac, truth, mask):
    rows, columns = [f"r{n}" for n in range(90)], [f"c{n}" for n in range(11)]
    full, seen = (pd.DataFrame(a.reshape(90, 11), rows, columns) for a in (truth, mask))
    full.to_csv("full.csv")
    full.iloc[::-1, ::-1].to_csv("truth.tsv", sep="\t")
    seen.iloc[::-1].to_csv("mask.csv")
    np.save("in.npy", full.where(seen))
    expected = tmac.fills("in.npy")
    assert_array_equal(
        tmac.fills("full.csv", "--mask", "mask.csv", "--truth", "truth.tsv"), expected
    )
    scores = tmac.json("score", "full.csv", "--truth", "truth.tsv", "--mask", "mask.csv")
    assert (scores["all"]["relerr"], scores["missing"]["count"]) == (0, (~mask).sum())


def test_messages_use_the_tables_own_names_and_dates_space_the_rows(tmac):
    days = np.cumsum([0] + [1, 1, 8] * 8)
    truth = 10 + np.outer(days, np.linspace(0.1, 0.2, 6)) + np.arange(6)
    frame = pd.DataFrame(truth, pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D")).add_prefix(
        "s"
    )
    frame.iloc[5] = NAN
    frame.rename_axis("day").to_csv("in.csv")
    said = tmac("complete", "in.csv", "-o", "out.tsv").stderr
    assert "Axis 0 (day) has no observation at 2024-01-13" in said
    assert_allclose(pd.read_csv("out.tsv", sep="\t", index_col=0), truth, atol=0.01)


@pytest.mark.parametrize("shape", [(90, 11), (9, 10, 11)])
def test_an_array_becomes_a_table_that_reads_back(tmac, gappy, shape):
    np.save("in.npy", gappy.reshape(shape))
    tmac("complete", "in.npy", "-o", "table.csv", *SHORT_RUN)
    keys = "axis0,axis1,axis2" if len(shape) > 2 else None
    assert_array_equal(read("table.csv", keys=keys), tmac.fills("in.npy"))
    assert "Warning" not in tmac("plot", "table.log.json", "-o", "table.svg").stderr


def test_every_output_of_a_table_is_a_table_like_it(tmac, truth, mask):
    pd.DataFrame(truth.reshape(90, 11)).add_prefix("s").rename_axis("id").to_csv("full.csv")
    tmac("mask", "full.csv", "-o", "in.csv", "--sample-ratio", 0.7, "--mask-out", "mask.csv")
    assert_array_equal(read("mask.csv"), ~np.isnan(read("in.csv")))
    tmac("complete", "in.csv", "-o", "out.csv", "--uncertainty", "sigma.csv")
    assert_array_equal(read("sigma.csv") > 0, np.isnan(read("in.csv")))
    assert Path("sigma.csv").read_text().startswith("id,s0,s1")
    assert "Read in.csv as a wide table" in read_json("out.log.json")["notes"][0]


def test_table_options_need_a_table_and_tables_need_real_numbers(tmac, gappy):
    assert "--keys is for CSV" in tmac.refuses("complete", "in.npy", "--keys", "a", *OUT, status=2)
    np.save("in.npy", gappy * 1j)
    assert "no complex" in tmac.refuses("complete", "in.npy", *OUT, status=2)


def test_categories_keep_their_texts_in_another_format_or_are_told_by_number(tmac):
    rows = (f"{n % 2 + n / 99},{'' if n == 5 else ['low', 'high'][n % 2]}" for n in range(40))
    Path("in.csv").write_text("\n".join(["size,level", *rows]))
    words = ("complete", "in.csv", "--kind", "level=category", "--time", "none", "-o")
    assert "from 0, in this order. level: low, high." in tmac(*words, "out.npy").stderr
    tmac(*words, "out.parquet")
    assert pd.read_parquet("out.parquet").level.tolist() == ["low", "high"] * 20


@pytest.mark.parametrize(("label", "rows"), [("b", 9), ("Second batch", 8)])
def test_a_first_row_of_gaps_is_data_if_its_label_is_like_the_others(tmac, label, rows):
    body = "".join(f"{n * 5 % 7}.5,{n * 3 % 5}.25,{'ab'[n % 2]}\n" for n in range(8))
    Path("in.csv").write_text(f"dose,mass,group\n,,{label}\n{body}")
    assert f"{rows} rows of 2 values" in tmac("inspect", "in.csv").output
