"""Headers, symmetries and sizes of lists of entries."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from tests.helpers import SHORT_RUN, low_rank, noisy, read_json, sample
from tmac_cli import complete


def write_list(name, index, values=None, header=""):
    rows = index + 1 if values is None else np.c_[index + 1, values]
    text = "".join(" ".join(f"{each:.17g}" for each in row) + "\n" for row in rows)
    Path(name).write_text(header + text)


def test_a_header_without_a_count_comes_back_so(tmac, truth, mask):
    write_list("in.tns", np.argwhere(mask), truth[mask], "3\n9 10 11\n")
    tmac("complete", "in.tns", "-o", "out.tns", *SHORT_RUN)
    assert Path("out.tns").read_text().startswith("3\n9 10 11\n1 1 1 ")


def test_the_header_of_wanted_entries_is_no_entry_and_they_are_no_land_mask(tmac, truth, mask):
    write_list("in.tns", np.argwhere(mask[0]), truth[0][mask[0]])
    write_list("at.tns", np.argwhere(~mask[0])[:5], header="2 5\n10 11\n")
    said = tmac("complete", "in.tns", "--at", "at.tns", "-o", "out.tns", *SHORT_RUN).stderr
    assert len(np.loadtxt("out.tns")) == 5
    assert "region" not in said


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("size", "share", "flags"), [(12, 0.6, SHORT_RUN), (240, 0.04, ("--max-iter", 1))]
)
def test_what_a_banner_states_still_holds(tmac, sign, size, share, flags):
    half = noisy(low_rank((size, size), 2), 0.3)
    listed = np.tril(sample(half.shape, share), -1)
    matrix = scipy.sparse.coo_array(np.where(listed | listed.T, half + sign * half.T, 0))
    scipy.io.mmwrite("in.mtx", matrix, symmetry="symmetric" if sign > 0 else "skew-symmetric")
    write_list("at.tns", np.argwhere(np.ones((6, 6))))
    tmac("complete", "in.mtx", "--at", "at.tns", "-o", "out.mtx", *flags)
    result = scipy.io.mmread("out.mtx").toarray()
    assert np.count_nonzero(result) >= 30
    np.testing.assert_array_equal(result, sign * result.T)


def test_a_pattern_is_a_mask(tmac, truth, mask):
    np.save("in.npy", np.where(mask[0], truth[0], np.nan))
    np.save("marked.npy", np.where(mask[0], truth[0], 777))
    scipy.io.mmwrite("mask.mtx", scipy.sparse.coo_array(mask[0] * 1.0), field="pattern")
    np.testing.assert_allclose(tmac.fills("marked.npy", "--mask", "mask.mtx"), tmac.fills("in.npy"))


def test_an_integer_that_would_be_rounded_is_refused(tmac):
    Path("in.tns").write_text(f"1 1 1 {2**60}\n2 2 2 {2**60 + 1}\n")
    assert "Line 2" in tmac.refuses("complete", "in.tns", "-o", "out.tns")


def test_the_ids_of_a_list_do_not_matter_and_its_outlier_is_named_by_them(tmac):
    shape = (60, 50, 40)
    index = np.argwhere(sample(shape, 0.004))
    values = noisy(low_rank(shape, 1), 0.1)[tuple(index.T)]
    values[:5], values[50] = np.nan, 1e4
    fills = []
    for step in (2, 10**10):
        write_list("in.tns", index * [step, 1, 1], values)
        run = tmac("complete", "in.tns", "--no-add-rows", "-o", "out.tns", "--max-iter", 4)
        fills.append(np.loadtxt("out.tns")[:5, -1])
        place = index[50] * [step, 1, 1]
        assert f"10000 at {(place + 1).tolist()}" in run.stderr
        assert read_json("out.log.json")["result"]["worst_outliers"][0] == place.tolist()
    np.testing.assert_allclose(*fills)


@pytest.mark.parametrize(
    "flags", ["--draws 1000000000", "--method cp --rank 1000", f"--shape {10**23},10,11"]
)
def test_an_absurd_size_is_refused(tmac, truth, mask, flags):
    write_list("in.tns", np.argwhere(mask), truth[mask])
    said = tmac.refuses("complete", "in.tns", "-o", "out.tns", *flags.split(), status=2)
    assert flags.split()[-2] in said


def test_a_large_mean_hides_no_component():
    truth, mask = noisy(low_rank((12, 10, 8), 2), 0.1), sample((12, 10, 8), 0.6)
    filled = complete(truth + 300, mask, method="tucker").tensor
    assert np.std((filled - 300 - truth)[~mask]) < 0.15
