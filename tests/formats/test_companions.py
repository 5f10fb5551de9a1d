"""What an output needs from the input besides its values: the names of categories, and the rows."""

from pathlib import Path

import pandas as pd

from tests.helpers import SHORT_RUN


def test_an_array_from_a_table_says_which_column_has_which_categories(tmac):
    rows = (f"{n % 5},{n * n},{['red', 'blue'][n % 2] * (n != 5)}\n" for n in range(12))
    Path("in.csv").write_text("a,b,colour\n" + "".join(rows))
    said = tmac("complete", "in.csv", "-o", "out.npy", "--kind", "colour=category", *SHORT_RUN)
    assert "colour: red, blue." in " ".join(said.stderr.split())


def save_long_table_that_lacks_a_row():
    rows = (f"{t},{s},{t + s}\n" for s in (2, 0, 1) for t in range(6) if (t, s) != (3, 1))
    Path("in.csv").write_text("t,s,v\n" + "".join(rows))


def test_the_mask_of_a_long_table_has_the_rows_that_the_result_gained(tmac):
    save_long_table_that_lacks_a_row()
    words = ("--keys", "t,s", "-o", "out.csv", "--filled-mask", "which.csv", "--inside-only")
    tmac("complete", "in.csv", *words, "--time", "t", *SHORT_RUN)
    result, which = pd.read_csv("out.csv"), pd.read_csv("which.csv")
    assert result[["t", "s"]].equals(which[["t", "s"]])
    assert which.v.tolist() == [0] * 17 + [1]


def test_the_mask_of_a_table_may_be_another_kind_of_table(tmac):
    save_long_table_that_lacks_a_row()
    words = ("--keys", "t,s", "-o", "out.csv", "--filled-mask", "which.parquet")
    tmac("complete", "in.csv", *words, *SHORT_RUN)
    result, which = pd.read_csv("out.csv"), pd.read_parquet("which.parquet")
    assert result[["t", "s"]].equals(which[["t", "s"]].astype(int))
    assert which.v.tolist() == [0] * 17 + [1]
