import shutil
import struct
import subprocess
import tracemalloc
from pathlib import Path

import h5py
import mat73
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from tests.formats.savers import SAVERS, load, read, save_hdf5, save_mat5, save_mat73
from tests.helpers import SHORT_RUN, read_json
from tmac_cli.formats.matlab import common as matlab
from tmac_cli.formats.opening import read_catalog

needs_octave = pytest.mark.skipif(not shutil.which("octave"), reason="Octave is not installed")


def octave(code):
    subprocess.run(["octave", "--no-gui", "--norc", "-q", "--eval", code], check=True, timeout=60)


def test_version_4(tmac, gappy):
    matrix = gappy.reshape(90, 11)
    scipy.io.savemat("old.mat", {"B": matrix}, format="4")
    np.save("matrix.npy", matrix)
    assert_array_equal(tmac.fills("old.mat"), tmac.fills("matrix.npy"))


def test_doubles_that_matlab_stored_as_bytes_are_doubles(tmac):
    values = np.arange(1, 25, dtype=np.uint8).reshape(2, 3, 4)
    save_mat5("small.mat", B=values)
    content = bytearray(Path("small.mat").read_bytes())
    assert content[144] == 9  # the array's class: uint8
    content[144] = 6  # double
    Path("small.mat").write_bytes(content)
    tmac("complete", "small.mat", "-o", "out.npy")
    assert read_json("out.log.json")["input"]["dtype"] == "float64"
    assert_array_equal(np.load("out.npy"), values)


@pytest.mark.parametrize("dtype", [float, complex, bool])
def test_sparse_variables_in_version_7_3(dtype):
    dense = np.array([[0, 2, 0], [1, 0, 0], [0, 3, 0], [4, 0, 0]]).astype(dtype)
    sparse = scipy.sparse.csc_array(dense)
    save_mat73("sparse.mat", other=np.float64(1))
    with h5py.File("sparse.mat", "r+") as file:
        group = file.create_group("S")
        group.attrs["MATLAB_class"] = np.bytes_("logical" if dtype is bool else "double")
        group.attrs["MATLAB_sparse"] = np.uint64(4)
        stored = {bool: "u1", float: "f8", complex: [("real", "f8"), ("imag", "f8")]}[dtype]
        group["data"] = sparse.data.view(stored)
        group["ir"], group["jc"] = sparse.indices.astype("u8"), sparse.indptr.astype("u8")
    loaded = read_catalog(Path("sparse.mat")).find("S").open().load()
    assert_array_equal(loaded, dense, strict=True)


def test_octaves_hdf5_is_refused_with_the_remedy(tmac):
    with h5py.File("octave.mat", "w") as file:
        file["B/value"] = np.ones((3, 3))
        file["B"].attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
    assert "save -v7" in tmac.refuses("complete", "octave.mat", "-o", "out.npy")


@pytest.mark.parametrize("factor", [1, 1j])
def test_version_7_3_is_written_as_matlab_does(tmac, gappy, factor):
    np.save("in.npy", gappy * factor)
    expected = tmac.fills("in.npy")
    tmac("complete", "in.npy", "-o", "out.mat", "--mat-version", "7.3", *SHORT_RUN)
    content = Path("out.mat").read_bytes()
    assert content.startswith(b"MATLAB 7.3 MAT-file")
    assert content[115:128] == b" " + bytes(8) + b"\x00\x02IM"
    assert content[512:520] == b"\x89HDF\r\n\x1a\n"
    assert content[520] <= 2  # the superblock's version
    with h5py.File("out.mat") as file:
        assert file["tensor"].shape == (11, 10, 9)
        assert not file["tensor"].attrs.get_id("MATLAB_class").get_type().is_variable_str()
    assert_array_equal(mat73.loadmat("out.mat")["tensor"], expected)
    assert_array_equal(load("out.mat", "tensor"), expected)


def test_a_large_variable_goes_to_version_7_3(tmac, gappy, monkeypatch):
    tmac("complete", "in.npy", "-o", "out.mat", *SHORT_RUN)
    assert struct.unpack_from("<H", Path("out.mat").read_bytes(), 124) == (0x0100,)
    monkeypatch.setattr(matlab, "VERSION_5_BYTES", gappy.nbytes)
    tmac("complete", "in.npy", "-o", "out.mat", *SHORT_RUN)
    assert h5py.is_hdf5("out.mat")
    assert "7.3" in tmac.refuses("complete", "in.npy", "-o", "out.mat", "--mat-version", 5)


@pytest.mark.parametrize(
    ("name", "written"), [("_hidden", "x_hidden"), ("a/2 m", "x2_m"), ("end", "xend")]
)
def test_names_are_made_valid_in_matlab(tmac, gappy, clean, name, written):
    save_hdf5("in.h5", **{name: gappy})
    tmac("complete", "in.h5", "-o", "out.mat", *SHORT_RUN)
    assert_array_equal(load("out.mat", written), clean)
    message = tmac.refuses("complete", "in.h5", "-o", "out.mat", "--out-var", name, status=2)
    assert "not a valid name" in message


@needs_octave
@pytest.mark.parametrize(("saved_as", "version"), [("-v6", "5"), ("-v7", "7.3")])
def test_both_ways_with_octave(tmac, saved_as, version):
    making = "M = (1:9)' .* cos(1:10) .* reshape(exp(1i * (1:11)), 1, 1, []);"
    octave(
        f"{making} rand('seed', 1); Omega = rand(size(M)) < 0.6; B = M .* Omega;"
        f"save {saved_as} in.mat B Omega"
    )
    tmac("complete", "in.mat", "-o", "out.mat", "--mat-version", version)
    expected = np.einsum(
        "i,j,k->ijk", np.arange(1, 10), np.cos(np.arange(1, 11)), np.exp(1j * np.arange(1, 12))
    )
    assert_allclose(load("out.mat", "B"), expected, atol=1e-2)
    octave(f"{making} load out.mat; assert(B, M, 1e-2)")


@needs_octave
@pytest.mark.parametrize("saved_as", ["-text", "-hdf5", "-binary", "-zip"])
def test_octaves_own_formats_name_the_remedy(tmac, saved_as):
    octave(f"B = rand(3, 4, 5); save {saved_as} in.mat B")
    assert "save -v7" in tmac.refuses("complete", "in.mat", "-o", "out.mat")


def element(code, payload):
    return struct.pack("<II", code, len(payload)) + payload + bytes(-len(payload) % 8)


def test_strings_dates_and_tables_are_listed_and_the_tensor_is_read(tmac, gappy, clean):
    save_mat5("in.mat", B=gappy)
    names = b"".join(element(1, word) for word in (b"label", b"MCOS", b"string"))
    content = Path("in.mat").read_bytes()
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, b""))
    Path("in.mat").write_bytes(content[:128] + opaque + content[128:])
    assert tmac.json("inspect", "in.mat")["variables"][0]["dtype"] == "string"
    assert_array_equal(tmac.fills("in.mat"), clean)


@pytest.mark.parametrize("kind", ["mat5", "mat7", "mat73"])
def test_tensors_in_cells_and_struct_arrays_are_named_as_in_matlab(tmac, gappy, kind):
    cell, records = np.empty((2, 60), object), np.empty((1, 3), [("data", "O"), ("k", "O")])
    for number, (row, column) in enumerate(np.ndindex(cell.shape)):
        cell[row, column] = np.float64(number)
    cell[1, 0], cell[0, 59], cell[0, 1] = gappy, 2 * gappy, {"deep": 3 * gappy}
    for number in range(3):
        records[0, number] = (number * gappy, np.float64(number))
    SAVERS[kind]("in.mat", C=cell, S=records)
    named = {"C{2}": 1, "C{119}": 2, "C{1,60}": 2, "C{3}.deep": 3, "S(3).data": 2, "S(1,2).data": 1}
    for name, factor in named.items():
        assert_array_equal(read("in.mat", var=name), factor * gappy)
    refuses = ("complete", "in.mat", "-o", "out.npy", "--var")
    assert "such as C{" in tmac.refuses(*refuses, "C")
    for name in ("C{121}", "C{2}.data", "S.data", "S(4).data", "C{2}{1}"):
        assert "has no variable" in tmac.refuses(*refuses, name)


def test_of_the_tensor_toolboxs_objects_only_a_tensor_is_taken_unasked(tmac, gappy):
    def instance(class_name, **fields):
        record = np.array([[tuple(fields.values())]], [(name, "O") for name in fields])
        return scipy.io.matlab.MatlabObject(record, class_name)

    sparse = instance("sptensor", subs=np.ones((7, 3)), vals=np.ones(7))
    save_mat5("in.mat", T=instance("tensor", data=gappy, size=np.array(gappy.shape)), S=sparse)
    for name in (None, "T", "T.data"):
        assert_array_equal(read("in.mat", var=name), gappy)
    save_mat5("in.mat", S=sparse)
    assert "holds no tensor" in tmac.refuses("complete", "in.mat", "-o", "out.npy")


@pytest.mark.parametrize("dtype", [float, complex, bool])
def test_sparse_variables_in_version_7(dtype):
    dense = np.array([[0, 2, 0], [1, 0, 0], [0, 3, 0], [4, 0, 0]]).astype(dtype)
    SAVERS["mat7"]("in.mat", S=scipy.sparse.csc_array(dense))
    assert_array_equal(read("in.mat"), dense, strict=True)


def test_the_rest_of_a_struct_is_never_loaded(gappy):
    SAVERS["mat7"]("in.mat", s={"large": np.zeros((2000, 2000)), "B": gappy})
    tracemalloc.start()
    found, peak = read("in.mat", var="s.B"), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(found, gappy)
    assert peak < 2000 * 2000


@pytest.mark.parametrize("is_compressed", [False, True])
def test_a_field_deep_in_a_struct_grows_in_place_and_the_rest_stays(tmac, gappy, is_compressed):
    inner = {"before": "text", "data": gappy.astype("f4"), "after": [1.0, 2]}
    given = {"s": {"inner": inner, "last": 7.0}, "data": 3.0, "other": "kept"}
    scipy.io.savemat("in.mat", given, do_compression=is_compressed)
    words = ("in.mat", "--var", "s.inner.data", "--dtype", "float64", *SHORT_RUN)
    said = tmac("complete", *words, "-o", "out.mat").stderr
    found = scipy.io.loadmat("out.mat", simplify_cells=True)
    assert found["s"]["inner"]["data"].dtype == float
    assert np.array_equal(found["s"]["inner"]["data"], found["data_filled"])
    assert (found["s"]["inner"]["after"][1], found["s"]["last"], found["other"]) == (2, 7, "kept")
    assert found["data"] == 3
    assert "lacks" not in said


def test_two_fields_of_one_struct_are_both_replaced_where_they_stood(tmac, gappy):
    fields = {"a": gappy.astype("f4"), "between": np.arange(3.0), "b": gappy.astype("f4") + 1}
    save_mat5("in.mat", s=fields)
    tmac(
        "complete", "in.mat", "--var", "s.a,s.b", "-o", "out.mat", "--dtype", "float64", *SHORT_RUN
    )
    found, seen = scipy.io.loadmat("out.mat", simplify_cells=True)["s"], ~np.isnan(gappy)
    assert_array_equal(found["between"], fields["between"])
    for name in "ab":
        assert np.isfinite(found[name]).all()
        assert_array_equal(found[name][seen], fields[name][seen])
