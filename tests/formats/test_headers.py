"""Preambles, marks and labels in tables, as instruments and agencies write them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.formats.savers import problem_in
from tests.helpers import SHORT_RUN, read_json, records, smooth_field, weather, with_gaps
from tmac_cli import complete

VALUES = (50 + 10 * smooth_field((30, 4), (3, 0))).round(1)
VALUES[7, 2] = np.nan


def lines(separator, gap):
    return [separator.join(gap if np.isnan(v) else str(v) for v in row) for row in VALUES]


def read(*text):
    Path("in.txt").write_text("\n".join(text) + "\n")
    problem = problem_in("in.txt")
    np.testing.assert_array_equal(problem.load(), VALUES)
    return [each.name for each in problem.columns.each]


def test_names_under_padded_titles_are_joined_to_their_groups():
    top = ["Trajectories,,,", "100,,,", "heel,,toe,", "X,Y,X,Y", "mm,mm,mm,mm"]
    assert read(*top, *lines(",", "")) == ["heel X", "heel Y", "toe X", "toe Y"]


@pytest.mark.parametrize(
    ("last", "first_name"),
    [("~A GR SP DT RES", "GR"), ("% GR SP DT RES", "GR"), ("~A", "column 1")],
)
def test_a_line_of_the_preamble_with_as_many_words_is_no_header(last, first_name):
    top = ["~VERSION", "WRAP. NO :ONE LINE", "~CURVE", *(f"{c}. :CURVE" for c in "abcd"), last]
    assert read(*top, *lines("  ", "NaN"))[0] == first_name


@pytest.mark.parametrize("gap", ["---", "..", ":"])
@pytest.mark.parametrize("ending", ["*", "#", "  Provisional", "* not yet checked"])
def test_dashes_are_gaps_and_marks_and_remarks_stay(tmac, gap, ending):
    *rows, last = lines("  ", gap)
    assert read("a b c d", *rows, last + ending) == list("abcd")
    said = tmac("complete", "in.txt", "-o", "out.txt", *SHORT_RUN).stderr
    assert "marks" in said
    assert Path("out.txt").read_text().endswith(f"{last}{ending}\n")


def test_a_number_too_many_is_still_refused(tmac):
    Path("in.txt").write_text("\n".join(["a b c d", *lines(" ", "NA"), "1 2 3 4 5", "1 2 3 4"]))
    assert "has 5 cells" in tmac.refuses("complete", "in.txt", "-o", "out.txt")


def panel(units):
    index = pd.MultiIndex.from_product([units, range(2000, 2008)], names=["firm", "year"])
    return with_gaps(records(len(index)).set_index(index)).reset_index()


@pytest.mark.parametrize(("at", "row"), [(1, "-,-,-,-,-,-"), (9, ",,,,,"), (99, ",,,,,\n,,,,,")])
def test_a_row_without_labels_is_no_record(at, row):
    table = panel([1, 2, 3, 4])
    text = table.to_csv(index=False).splitlines()
    Path("in.csv").write_text("\n".join([*text[:at], row, *text[at:]]) + "\n")
    np.testing.assert_array_equal(problem_in("in.csv").load()[:, -4:], table.iloc[:, -4:])


@pytest.mark.parametrize("units", [["AO", "NA", "ZA", "KE"], ["Low", "None", "High", "Medium"]])
def test_a_label_that_spells_a_gap_names_a_unit(tmac, units):
    panel(units).to_csv("in.csv", index=False)
    tmac("complete", "in.csv", "-o", "out.csv", *SHORT_RUN)
    assert read_json("out.log.json")["input"]["roles"]["unit"] == ["firm"]


def test_labels_stay_apart_in_another_format(tmac):
    table = panel(["a", "b", "c"]).assign(city="New York", code="007")
    table.to_csv("in.csv", index=False)
    tmac("complete", "in.csv", "-o", "out.parquet", *SHORT_RUN)
    filled = pd.read_parquet("out.parquet")
    assert list(filled) == list(table)
    assert (
        filled[["firm", "year", "city"]].values.tolist()
        == table[["firm", "year", "city"]].values.tolist()
    )
    assert filled.notna().all(axis=None)


@pytest.mark.parametrize("ids", [np.arange(40) * 3, [f"s{n}" for n in range(40)]])
@pytest.mark.parametrize("order", [["dose", "mass", "site", "id"], ["id", "site", "mass", "dose"]])
def test_a_truth_is_matched_by_its_labels_wherever_they_stand(tmac, ids, order):
    truth = records(40)[["dose", "mass"]].assign(site=["x", "y"] * 20, id=ids)
    truth.assign(**with_gaps(truth[["dose", "mass"]])).to_csv("in.csv", index=False)
    errors = []
    for each in (truth, truth.sample(frac=1, random_state=0)[order]):
        each.to_csv("truth.csv", index=False)
        tmac("complete", "in.csv", "--truth", "truth.csv", "-o", "out.csv", "--rank", 1)
        errors.append(read_json("out.log.json")["result"]["true_error"])
    assert errors[1] == pytest.approx(errors[0])


def test_a_note_says_which_column_a_number_was_taken_for(tmac):
    with_gaps(records(40)).to_csv("in.csv", index=False)
    said = tmac(
        "complete", "in.csv", "--var", "1,2", "--bounds", "1=0:", "-o", "out.csv", "--rank", 1
    ).stderr
    assert "--var counts columns from 1, so 1 is dose" in said
    assert "--bounds counts columns from 0, so 1 is mass" in said


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("max_gap", [None, 2])
def test_the_filled_mask_lies_over_the_frame(step, max_gap):
    table = with_gaps(weather(40), 0.1).drop(weather(40).index[[5, 20, 21, 22, 23]])[::step]
    result = complete(table, add_rows=True, max_gap=max_gap, filled_mask=True, rank=1, max_iter=3)
    was_gap = table.reindex(result.labelled.index).isna()
    np.testing.assert_array_equal(result.filled_mask, was_gap & result.labelled.notna())
    np.testing.assert_array_equal(result.tensor, result.labelled)


@pytest.mark.parametrize("kind", ["null", "string", "float", "category"])
@pytest.mark.parametrize("flags", [(), ("--kind", "site=category")])
def test_a_model_fills_a_parquet_file_whose_text_is_all_empty(tmac, kind, flags):
    table = with_gaps(records(40)).assign(site=["x", "y"] * 20)
    table.to_parquet("in.parquet")
    tmac(
        "complete",
        "in.parquet",
        "-o",
        "out.parquet",
        "--save-model",
        "m.h5",
        "--max-iter",
        4,
        *flags,
    )
    empty = pd.Series([None] * 40, dtype=object if kind == "null" else kind)
    table.assign(site=empty).to_parquet("new.parquet")
    tmac("complete", "new.parquet", "-o", "out.parquet", "--model", "m.h5")
    filled = pd.read_parquet("out.parquet")
    assert filled.drop(columns="site").notna().all(axis=None)
    assert filled.site.isin(["x", "y"]).all() if flags else filled.site.isna().all()


def test_a_long_table_read_in_many_batches_keeps_its_text_and_its_labels(tmac, monkeypatch):
    monkeypatch.setattr("tmac_cli.formats.tables.cells._CELLS_AT_ONCE", 40)
    monkeypatch.setattr("tmac_cli.formats.tables.csv._LONG", 2)
    rows = [f"{3 * n},{row}" for n, row in enumerate(lines(", ", ""))]
    rows[20] += "0" * 40
    Path("in.csv").write_text("\r\n".join(["id,a,b,c,d", *rows[:12], "", "# checked", *rows[12:]]))
    np.testing.assert_array_equal(problem_in("in.csv").load(), VALUES)
    tmac("complete", "in.csv", "-o", "out.csv", *SHORT_RUN)
    old, new = (Path(name).read_bytes().split(b"\n") for name in ("in.csv", "out.csv"))
    assert [n for n, pair in enumerate(zip(old, new, strict=True)) if len(set(pair)) > 1] == [8]


def test_the_top_dose_of_a_design_is_neither_a_marker_nor_an_outlier():
    doses = [0, 0.3, 1, 3, 10, 30, 100, 1000]
    table = pd.MultiIndex.from_product([doses, doses], names=["a", "b"]).to_frame(index=False)
    table["alive"] = with_gaps(100 / (1 + (table[["a"]] / 30 + table[["b"]].values / 90) ** 0.5))
    assert not {"outliers", "suspected-marker"} & {*complete(table, max_iter=5).codes.values()}


def test_a_panel_is_not_told_to_give_keys_and_its_picture_names_its_units(tmac, monkeypatch):
    panel([f"Republic of {n}" for n in range(25)]).to_csv("in.csv", index=False)
    said = tmac("complete", "in.csv", "-o", "out.csv", "--max-iter", 5).stderr
    assert "--keys" not in said
    assert "at ranks" not in said
    monkeypatch.setitem(pytest.importorskip("matplotlib").rcParams, "svg.fonttype", "none")
    tmac("plot", "out.log.json", "-o", "out.svg")
    assert "Republic of" in Path("out.svg").read_text()


def test_a_remark_that_looks_like_a_formula_stays_text(tmac):
    *rows, last = lines(",", "")
    Path("in.csv").write_text("\n".join(["a,b,c,d", *rows, f"{last},=A1"]) + "\n")
    tmac("complete", "in.csv", "-o", "out.csv", *SHORT_RUN)
    assert Path("out.csv").read_text().endswith(f"{last},'=A1\n")
