"""Which variable is taken, and the authors' `data`, `known` and `Nway`."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.formats.savers import SAVERS, save_mat5

OUT = ("-o", "refused.npy")
every_format = pytest.mark.parametrize("save", SAVERS.values(), ids=SAVERS)
matlab_formats = pytest.mark.parametrize("save", [SAVERS["mat5"], SAVERS["mat73"]])


@every_format
def test_a_tensor_and_a_logical_array_are_taken_and_named(tmac, truth, mask, clean, save):
    save("data", scan=truth, seen=mask)
    assert_array_equal(tmac.fills("data"), clean)
    said = tmac("complete", "data", "-o", "out.npy").stderr
    assert "Took scan (9×10×11 float64) as the tensor" in said
    assert "Took seen (9×10×11 bool) as the mask" in said


@every_format
def test_a_tensor_among_scalars_and_coordinates(tmac, gappy, clean, save):
    save("data", scan=gappy, rate=np.float64(25), x=np.arange(9.0), y=np.arange(10.0))
    assert_array_equal(tmac.fills("data"), clean)


@every_format
def test_several_candidates_are_listed(tmac, gappy, clean, save):
    save("data", first=gappy, second=gappy[:4])
    message = tmac.refuses("complete", "data", *OUT)
    assert all(part in message for part in ("first (9×10×11", "second (4×10×11", "--var"))
    assert "second (4×10×11" in tmac.refuses("complete", "data", "--var", "third", *OUT)
    assert_array_equal(tmac.fills("data", "--var", "first"), clean)


def test_several_masks_are_listed(tmac, truth, mask, clean):
    save_mat5("data", B=truth, train=mask, test=~mask)
    assert "--mask-var" in tmac.refuses("complete", "data", *OUT)
    assert_array_equal(tmac.fills("data", "--mask-var", "train"), clean)


@matlab_formats
def test_struct_fields_are_reached_and_text_and_cells_are_not_candidates(tmac, gappy, clean, save):
    cell = np.array([[gappy, 1.0], [2.0, "text"]], object)
    save("data", s={"inner": {"B": gappy}, "note": "a long note"}, cell=cell, title="scan")
    assert_array_equal(tmac.fills("data"), clean)
    assert_array_equal(tmac.fills("data", "--var", "s.inner.B"), clean)
    assert "not numbers" in tmac.refuses("complete", "data", "--var", "cell", *OUT)


@pytest.fixture
def known(mask):
    return np.random.default_rng(0).permutation(np.flatnonzero(mask.ravel("F")) + 1.0)


@matlab_formats
def test_the_inputs_of_the_authors_program(tmac, truth, known, clean, save):
    data = truth.ravel("F")[known.astype(int) - 1]
    save("data", data=data[:, None], known=known[:, None], Nway=np.array([[9.0, 10, 11]]))
    assert_array_equal(tmac.fills("data"), clean)


@matlab_formats
def test_known_as_the_mask_of_a_full_tensor(tmac, truth, known, clean, save):
    save("data", M=truth, known=known[:, None])
    assert_array_equal(tmac.fills("data", "--mask-var", "known"), clean)


@pytest.mark.parametrize(
    ("known", "cause"),
    [([0, 1, 2], "from 1 up"), ([1, 2, 9], "only 8 entries"), ([1, 2], "one value for each")],
)
def test_bad_index_lists(tmac, known, cause):
    save_mat5("data", data=[1.0, 2.0, 3.0], known=known, Nway=[2, 2, 2])
    assert cause in tmac.refuses("complete", "data", *OUT)
