"""Lists of entries: their forms, and what is written of them."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import coo_array

from tests.formats.savers import read
from tests.helpers import SHORT_RUN, low_rank, sample

LINES = "1 1 1 0.5\n2 3 1 -2\n2 1 2 4e3\n"


def save(path, index, values=None):
    columns = [at + 1 for at in index] + ([] if values is None else [values])
    np.savetxt(path, np.transpose(columns), "%.17g")


@pytest.mark.parametrize(
    ("header", "shape"),
    [
        ("", (2, 3, 2)),
        ("# a comment\n\n", (2, 3, 2)),
        ("3 3\n2 4 5\n", (2, 4, 5)),
        ("sptensor\n3\n3 3 3\n3\n", (3, 3, 3)),
    ],
)
@pytest.mark.parametrize("name", ["in.tns", "in.tns.gz"])
def test_each_header_gives_the_same_entries(name, header, shape):
    text = (header + LINES).encode()
    Path(name).write_bytes(gzip.compress(text) if name.endswith("gz") else text)
    expected = np.full(shape, np.nan)
    expected[[0, 1, 1], [0, 2, 0], [0, 0, 1]] = 0.5, -2, 4000
    assert_array_equal(read(name), expected)


@pytest.mark.parametrize("line", ["0 1 1 5", "1 1 5", "1 1.5 2 5", "1 2 2 five", "2 3 1 7"])
def test_a_bad_line_is_named(tmac, line):
    Path("in.tns").write_text(f"# values\n{LINES}{line}\n")
    assert "line 5" in tmac.refuses("complete", "in.tns", "-o", "out.tns").lower()


def test_a_list_that_is_cut_off_or_a_grid_too_large_is_refused(tmac):
    Path("in.tns").write_text(f"3 4\n2 4 5\n{LINES}")
    assert "header says 4" in tmac.refuses("complete", "in.tns", "-o", "out.tns")
    Path("in.tns").write_text(LINES)
    said = tmac.refuses("complete", "in.tns", "--shape", "9000,9000,9000", "-o", "out.tns")
    assert "--at" in said
    assert "--no-add-rows" in said


@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
def test_matrix_market_agrees_with_scipy(tmac, symmetry):
    values, seen = low_rank((12, 12), 2), sample((12, 12), 0.8)
    values, seen = values + values.T, seen & seen.T
    scipy.io.mmwrite("in.mtx", coo_array(values * seen), symmetry=symmetry, precision=17)
    tmac("complete", "in.mtx", "-o", "out.mtx", *SHORT_RUN)
    filled = scipy.io.mmread("out.mtx").toarray()
    assert_array_equal(filled[seen], values[seen])
    assert filled.all()


@pytest.mark.parametrize(
    ("name", "top"), [("in.mtx", "\x1b[1m%%MatrixMarket\n"), ("in.mtx.gz", "")]
)
def test_matrix_market_without_its_banner_first_is_refused(tmac, name, top):
    content = f"{top}3 3 2\n1 1 0.5\n2 2 1.5\n".encode()
    Path(name).write_bytes(content if top else gzip.compress(content))
    assert "does not begin with %%MatrixMarket" in tmac.refuses("complete", name, "-o", "out.npy")


def test_a_struct_of_the_tensor_toolbox_is_a_list(tmac, truth, mask):
    fields = {"subs": np.argwhere(mask) + 1.0, "vals": truth[mask, None], "size": truth.shape}
    scipy.io.savemat("in.mat", {"X": fields})
    tmac("complete", "in.mat", "-o", "out.npy")
    assert_allclose(np.load("out.npy"), truth, atol=1e-2)

    asked = fields | {"subs": np.argwhere(~mask)[:9] + 1.0, "vals": np.zeros((9, 1))}
    scipy.io.savemat("at.mat", {"X": asked})
    tmac("complete", "in.mat", "--at", "at.mat", "-o", "out.mat")
    written = scipy.io.loadmat("out.mat", simplify_cells=True)["X"]
    assert_array_equal(written["subs"], asked["subs"])
    assert_array_equal(written["size"], truth.shape)
    assert_allclose(written["vals"], truth[~mask][:9], atol=1e-2)


def test_only_what_is_asked_for_is_written_in_its_order_and_scored(tmac, truth, mask):
    index = tuple(np.argwhere(sample(truth.shape, 0.05, seed=3))[::-1].T)
    save("in.tns", np.nonzero(mask), truth[mask])
    save("at.tns", index)
    save("truth.tns", index, truth[index])
    tmac("complete", "in.tns", "--at", "at.tns", "-o", "out.tns")
    assert_allclose(np.loadtxt("out.tns"), np.loadtxt("truth.tns"), atol=1e-2)
    scores = tmac.json("score", "out.tns", "--truth", "truth.tns")["all"]
    assert (scores["count"], scores["unfilled"]) == (len(index[0]), 0)
    assert 0 < scores["relerr"] < 1e-2


def test_a_long_table_keeps_its_rows_and_a_new_user_gets_the_films_mean(tmac):
    rng = np.random.default_rng(0)
    user, film = np.divmod(rng.choice(400 * 300, 2500, replace=False), 300)
    truth = (3 + np.sin(film) + 0.3 * np.sin(user) + rng.normal(0, 0.1, 2500)).round(2)
    user[0], is_gap = 999, np.arange(2500) < 100
    table = pd.DataFrame({"user": user, "film": film, "stars": np.where(is_gap, np.nan, truth)})
    table.to_csv("in.csv", index=False)
    words = ("--keys", "user,film", "--var", "stars", "--no-add-rows", "--uncertainty", "sigma.csv")
    tmac("complete", "in.csv", "-o", "out.csv", *words)
    filled, misses = pd.read_csv("out.csv"), np.abs(pd.read_csv("out.csv").stars - truth)[is_gap]
    assert filled[~is_gap].equals(table[~is_gap])
    assert misses[0] < 0.5
    assert misses.mean() < 0.15
    assert np.mean(misses < 2 * pd.read_csv("sigma.csv").stars[is_gap]) > 0.85


@pytest.mark.parametrize(
    ("name", "words", "status", "text"),
    [
        ("wind_dir", (), 1, "of the kind angle, takes several"),
        ("grade", ("--kind", "category"), 1, "of the kind category, takes several"),
        ("grade", ("--standardize", 0), 2, "needs the whole grid"),
    ],
)
def test_what_a_sparse_list_cannot_do_is_refused(tmac, name, words, status, text):
    rows = [f"{n % 397},item {n % 401},{n % 4 * 90 if n % 9 else ''}" for n in range(800)]
    Path("in.csv").write_text("\n".join([f"user,item,{name}", *rows, ""]))
    command = ("complete", "in.csv", "--keys", "user,item", "--no-add-rows", "-o", "out.csv")
    assert text in tmac.refuses(*command, *words, status=status)


@pytest.mark.parametrize("side", [20, 399])
def test_the_categories_that_are_asked_for_come_back_as_their_words(tmac, side):
    pairs = [(n % (side - 1), n % side) for n in range(360)]
    rows = [f"{user},item {item},{('yes', 'no')[user % 2]}" for user, item in pairs]
    Path("in.csv").write_text("\n".join(["user,item,liked", *rows, ""]))
    Path("at.csv").write_text("user,item\n0,item 0\n1,item 1\n0,item 1\n")
    words = ("--keys", "user,item", "--var", "liked", "--kind", "liked=category", "--at", "at.csv")
    tmac("complete", "in.csv", *words, "-o", "out.csv")
    found = [line.split(",")[-1] for line in Path("out.csv").read_text().splitlines()]
    assert found[:3] == ["liked", "yes", "no"] and found[3] in ("yes", "no")
