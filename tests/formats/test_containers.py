"""Everything but the gaps of an HDF5 or .mat file comes back as it was."""

import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.formats.savers import load, save_hdf5, save_mat73
from tests.helpers import SHORT_RUN, low_rank, sample

SHAPE = (6, 5, 4)
KEPT = sample(SHAPE, 0.8)
CUBE = np.round(20 * low_rank(SHAPE, 2) + 100)
GAPPY = np.where(KEPT, CUBE, np.nan)
SPARSE = {
    "subs": np.argwhere(KEPT) + 1.0,
    "vals": CUBE[KEPT][:, None],
    "size": np.array([SHAPE], float),
}
STORAGES = [
    {},
    {"chunks": (2, 5, 4), "maxshape": (None, 5, 4)},
    {"chunks": (4, 2, 2), "compression": "gzip", "shuffle": True},
    {"compression": "lzf", "fletcher32": True},
]
NEIGHBOURS = {
    "text": "Ayr",
    "rate": 50.0,
    "flags": np.array([[True, False]]),
    "small": np.arange(4, dtype="i2")[None],
    "wave": np.array([[1 + 2j, 3j]], "c8"),
    "inner": {"count": np.uint8(3), "wave": np.array([[2j]]), "on": np.array([[True]])},
}


def bfloat16():
    narrow = h5py.h5t.IEEE_F32LE.copy()
    narrow.set_fields(15, 7, 8, 0, 7)
    narrow.set_precision(16)
    narrow.set_size(2)
    return narrow


def storage_of(dataset):
    names = ("chunks", "maxshape", "compression", "shuffle", "fletcher32")
    return [getattr(dataset, name) for name in names]


@settings(max_examples=25)
@given(
    stored=st.sampled_from(["<f8", ">f8", ">f4", "<i2", ">i4", "u1", "bfloat16"]),
    storage=st.sampled_from(STORAGES),
    libver=st.sampled_from(["earliest", "latest"]),
    name=st.sampled_from(["a/air", "b/twin", "b/soft"]),
)
def test_a_random_hdf5_file_changes_only_in_its_gaps(tmac, stored, storage, libver, name):
    with h5py.File("in.h5", "w", libver=libver) as file:
        kind = h5py.Datatype(bfloat16()) if stored == "bfloat16" else stored
        air = file.create_dataset("a/air", SHAPE, kind, **storage)
        air[...] = np.where(KEPT, CUBE, 0)
        file["depths"], file["b/twin"], file["b/soft"] = np.arange(6), air, h5py.SoftLink("/a/air")
        file["depths"].make_scale("depth")
        air.dims[0].attach_scale(file["depths"])
        air.attrs.update({"target": "/a/air", "code": np.bytes_("abc"), "self": air.ref})
        air.attrs["gains"] = np.arange(10_000.0 if libver == "latest" else 10)
        file.attrs["main"], file["b"].attrs["part"] = air.ref, air.regionref[1:3]
        file["index"] = np.array([file["depths"].ref, air.ref], h5py.ref_dtype)
        file["table"] = np.array([(7, air.ref)], [("n", "i4"), ("to", h5py.ref_dtype)])
    run = tmac("complete", "in.h5", "--var", name, "--missing-value", 0, "-o", "out.h5", *SHORT_RUN)
    assert "lacks" not in run.stderr
    with h5py.File("in.h5") as before, h5py.File("out.h5") as file:
        old, air = before["a/air"], file["a/air"]
        assert (air[()] == old[()])[KEPT].all()
        assert (air[()] > 0).all()
        assert storage_of(air) == storage_of(old)
        assert set(air.attrs) == set(old.attrs)
        for key in ("target", "code", "gains"):
            np.testing.assert_array_equal(air.attrs[key], old.attrs[key])
        ways = ["b/twin", "b/soft", file.attrs["main"], air.attrs["self"], file["index"][1]]
        ways += [file["table"][0]["to"], part := file["b"].attrs["part"]]
        assert all(file[way] == air for way in ways)
        np.testing.assert_array_equal(air[part], air[1:3])
        assert file[file["index"][0]] == air.dims[0][0] == file["depths"]
        assert h5py.h5ds.is_attached(air.id, file["depths"].id, 0)
        assert file["depths"][()].tolist() == list(range(6))


def described(value):
    if getattr(getattr(value, "dtype", None), "names", None):
        return {name: described(value[name].item()) for name in value.dtype.names}
    return np.asarray(value).dtype.name, np.ravel(value).tolist()


def classes_in(path):
    if not h5py.is_hdf5(path):
        return {name: kind for name, _, kind in scipy.io.whosmat(path)}
    with h5py.File(path) as file:
        return {k: v.attrs["MATLAB_class"].decode() for k, v in file.items() if k[0] != "#"}


@settings(max_examples=25)
@given(
    version=st.sampled_from(["5", "7.3"]),
    asked=st.sampled_from([None, "5", "7.3"]),
    tensor=st.sampled_from([GAPPY, GAPPY.astype("f4"), SPARSE, {"rate": GAPPY}]),
    beside=st.sets(st.sampled_from(sorted(NEIGHBOURS)), min_size=2),
)
def test_a_random_mat_file_keeps_its_variables_or_names_them(tmac, version, asked, tensor, beside):
    variables = {"X": tensor, **{name: NEIGHBOURS[name] for name in sorted(beside)}}
    scipy.io.savemat("in.mat", variables) if version == "5" else save_mat73("in.mat", **variables)
    flags = ("--mat-version", asked) if asked else ()
    said = tmac("complete", "in.mat", "-o", "out.mat", *flags, *SHORT_RUN).stderr
    assert h5py.is_hdf5("out.mat") == ((asked or version) == "7.3")
    before, after = classes_in("in.mat"), classes_in("out.mat")
    lost = before.keys() - after.keys()
    assert not lost or (version, asked) == ("5", "7.3")
    assert all(name in said.partition("lacks")[2] for name in lost)
    for name in beside - lost:
        assert after[name] == before[name]
        if name != "text" and (name != "inner" or asked in (None, version)):
            assert described(load("out.mat", name)) == described(load("in.mat", name))
    (own,) = after.keys() - before.keys() or {"X"}
    filled = load("out.mat", own)
    assert np.isfinite(filled).all()
    assert (filled == CUBE)[KEPT].all()


def test_a_double_that_matlab_stored_in_one_byte_stays_a_double(tmac):
    scipy.io.savemat("in.mat", {"air": GAPPY})
    body = struct.pack("<8I", 6, 8, 6, 0, 5, 8, 1, 1) + struct.pack("<2H4s", 1, 4, b"rate")
    body += struct.pack("<2HI", 2, 1, 50)
    with Path("in.mat").open("ab") as file:
        file.write(struct.pack("<2I", 14, len(body)) + body)
    tmac("complete", "in.mat", "-o", "out.mat", "--mat-version", 7.3, *SHORT_RUN)
    assert described(load("out.mat", "rate")) == ("float64", [50])


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_a_list_in_a_mat_file_keeps_its_neighbours_and_heeds_the_version(tmac, version):
    scipy.io.savemat("in.mat", {"X": SPARSE, "rate": 50.0})
    tmac(
        "complete", "in.mat", "--no-add-rows", "-o", "out.mat", "--mat-version", version, *SHORT_RUN
    )
    assert h5py.is_hdf5("out.mat") == (version == "7.3")
    assert classes_in("out.mat") == {"X": "struct", "rate": "double"}


def test_a_sparse_and_a_dense_tensor_are_both_candidates(tmac):
    scipy.io.savemat("in.mat", {"X": SPARSE, "air": GAPPY})
    assert "--var" in tmac.refuses("complete", "in.mat", "-o", "out.npy")
    np.testing.assert_allclose(
        tmac.fills("in.mat", "--var", "X"), tmac.fills("in.mat", "--var", "air")
    )


@pytest.mark.parametrize("suffix", ["nwb", "h5ad", "nxs"])
def test_a_kind_of_hdf5_is_written_for_such_an_input_alone(tmac, suffix):
    save_hdf5(f"in.{suffix}", X=GAPPY)
    assert f"in_filled.{suffix}" in tmac("inspect", f"in.{suffix}").stdout
    tmac("complete", f"in.{suffix}", "-o", f"out.{suffix}", *SHORT_RUN)
    assert np.isfinite(load(f"out.{suffix}", "X")).all()
    np.save("in.npy", GAPPY)
    assert ".h5" in tmac.refuses("complete", "in.npy", "-o", f"new.{suffix}", status=2)
