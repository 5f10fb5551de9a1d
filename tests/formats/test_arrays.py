"""Types, shapes, paths and values that give the same result as a clean .npy, or a refusal."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.formats.savers import SAVERS
from tests.helpers import SHORT_RUN, read_json, relerr

OUT = ("-o", "refused.npy")


@pytest.mark.parametrize("kind", SAVERS)
def test_the_format_is_told_by_its_bytes(tmac, gappy, clean, kind):
    SAVERS[kind]("misnamed.npy", B=gappy)
    assert_array_equal(tmac.fills("misnamed.npy"), clean)


@pytest.mark.parametrize("dtype", ["int8", ">i4", "uint64", "bool", "float16", ">f8", "longdouble"])
@pytest.mark.parametrize("order", "CF")
def test_types_and_memory_orders(tmac, truth, mask, dtype, order):
    stored = np.rint(np.abs(truth) * 9).astype(dtype)
    np.save("mask.npy", mask)
    np.save("clean.npy", np.where(mask, stored.astype(float), np.nan))
    np.save("stored.npy", np.asarray(stored, order=order))
    assert_array_equal(tmac.fills("stored.npy", "--mask", "mask.npy"), tmac.fills("clean.npy"))


@pytest.mark.parametrize("kind", SAVERS)
def test_complex_data_keeps_its_imaginary_part(tmac, truth, gappy, kind):
    SAVERS[kind]("data", B=gappy * (1 + 2j))
    tmac("complete", "data", "-o", "out.npy")
    assert relerr(np.load("out.npy"), truth * (1 + 2j)) < 1e-3
    assert read_json("out.log.json")["input"]["dtype"] == "complex128"


@pytest.mark.parametrize("name", ["SCAN.NPY", "my scan: é 水.npy", "a'b\"$c.npy"])
def test_awkward_paths(tmac, clean, name):
    Path("in.npy").rename(name)
    tmac("complete", name, "-o", f"out {name}", *SHORT_RUN)
    assert_array_equal(np.load(f"out {name}"), clean)


@pytest.mark.parametrize("kind", SAVERS)
def test_axes_of_length_one_are_kept(tmac, gappy, clean, kind):
    SAVERS[kind]("data", B=gappy[None, :, None])
    result = tmac.fills("data")
    assert result.shape == (1, 9, 1, 10, 11)
    assert_array_equal(result.squeeze(), clean)


def test_a_plain_matrix(tmac, truth, gappy):
    np.save("matrix.npy", gappy.reshape(90, 11))
    tmac("complete", "matrix.npy", "-o", "out.npy")
    assert relerr(np.load("out.npy"), truth.reshape(90, 11)) < 0.05


def test_pickles_are_never_loaded(tmac):
    class Trap:
        def __reduce__(self):
            return Path("sprung").touch, ()

    objects = np.array([[Trap()] * 2] * 2)
    np.save("objects.npy", objects)
    np.savez("objects.npz", a=objects)
    Path("pickle.npy").write_bytes(pickle.dumps(Trap()))
    assert "pickled" in tmac.refuses("complete", "objects.npy", *OUT)
    assert "not numbers" in tmac.refuses("complete", "objects.npz", *OUT)
    assert "is a Python pickle" in tmac.refuses("complete", "pickle.npy", *OUT)
    assert not Path("sprung").exists()


@pytest.mark.parametrize(
    ("content", "remedy"),
    [
        (b"", "is empty"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 9\n", "git lfs pull"),
        (b"# Created by Octave 7.3.0\n# name: B\n# type: matrix\n", "save -v7"),
        (b"<html>\n<p>Not found</p>\n", "Save it as one of .npy, .npz"),
    ],
)
def test_files_that_are_no_arrays(tmac, content, remedy):
    Path("data.npy").write_bytes(content)
    assert remedy in tmac.refuses("complete", "data.npy", *OUT)


@pytest.mark.parametrize(("path", "cause"), [("absent.npy", "does not exist"), (".", "a folder")])
def test_paths_that_are_no_files(tmac, path, cause):
    assert cause in tmac.refuses("complete", path, *OUT)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.float64(3), "scalar"),
        (np.full((3, 3), np.nan), "Nothing is observed"),
        (np.ones((2, 2) + (1,) * 31), "limit is 32"),
        (np.full((3, 3), "text"), "not numbers"),
    ],
)
def test_arrays_that_cannot_be_completed(tmac, array, cause):
    np.save("data.npy", array)
    assert cause in tmac.refuses("complete", "data.npy", *OUT)


def test_nothing_missing_is_written_unchanged_with_a_warning(tmac, truth):
    np.save("full.npy", truth)
    assert "Nothing is missing" in tmac("complete", "full.npy", "-o", "out.npy", "--strict").stderr
    assert_array_equal(np.load("out.npy"), truth)


@pytest.mark.parametrize("marker", [0, -9999])
def test_unmarked_gaps_are_suspected(tmac, truth, mask, clean, marker):
    data = np.where(mask, truth, marker)
    np.save("data.npy", data)
    message = tmac.refuses("complete", "data.npy", *OUT)
    assert f"--missing-value {marker}" in message
    assert "--missing-value nan" in message
    assert_array_equal(tmac.fills("data.npy", "--missing-value", marker), clean)
    assert_array_equal(tmac.fills("data.npy", "--missing-value", "nan"), data)


def test_a_missing_value_matches_in_single_precision(tmac, truth, mask):
    np.save("nan.npy", np.where(mask, truth, np.nan).astype(np.float32))
    np.save("marked.npy", np.where(mask, truth, 1e20).astype(np.float32))
    assert_array_equal(tmac.fills("marked.npy", "--missing-value", 1e20), tmac.fills("nan.npy"))


def test_an_empty_slice_is_named(tmac, gappy):
    gappy[:, [2, 7]] = np.nan
    np.save("in.npy", gappy)
    warning = "Axis 1 has no observation at indices 2, 7"
    assert warning in tmac("complete", "in.npy", "-o", "out.npy", "-q").stderr
    assert any(warning in logged for logged in read_json("out.log.json")["warnings"])


@pytest.mark.parametrize("extra", [(), ("--clip", 0, "inf")])
def test_integers_beyond_a_double_come_back_exactly_or_are_refused(tmac, truth, mask, extra):
    large = 2**60 + np.int64(truth * 1e6)
    np.savez("in.npz", data=large, mask=mask)
    assert "--dtype int64" in tmac.refuses("complete", "in.npz", *OUT)
    assert "2^53" in tmac.refuses("mask", "in.npz", "--sample-ratio", 0.5, *OUT)
    tmac("complete", "in.npz", "-o", "out.npy", "--dtype", "int64", *extra)
    assert_array_equal(np.load("out.npy")[mask], large[mask], strict=True)
    assert np.abs(np.load("out.npy") - large).max() < 1e4
