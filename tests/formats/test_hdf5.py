"""HDF5 and NetCDF."""

import subprocess
import sys
from pathlib import Path

import h5py
import hdf5plugin
import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.formats.savers import read, save_hdf5, save_netcdf
from tests.helpers import SHORT_RUN, run_process

OUT = ("-o", "refused.npy")
VERSIONS = ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET"]


@pytest.mark.parametrize("compression", [None, "gzip", "lzf"])
def test_nested_chunked_and_compressed(tmac, gappy, clean, compression):
    with h5py.File("in.h5", "w") as file:
        file.create_dataset("a/b/scan", data=gappy, chunks=(4, 3, 5), compression=compression)
        file["alias"] = h5py.SoftLink("/a/b/scan")
        file["a/loop"] = file["a"]
    for naming in ((), ("--var", "a/b/scan"), ("--var", "/a/b/scan"), ("--var", "alias")):
        assert_array_equal(tmac.fills("in.h5", *naming), clean)


def test_other_filters_go_through_hdf5plugin(gappy, clean, monkeypatch):
    monkeypatch.delenv("HDF5_PLUGIN_PATH", raising=False)  # importing netCDF4 sets it
    with h5py.File("in.h5", "w") as file:
        file.create_dataset("scan", data=gappy, **hdf5plugin.Zstd())
    words = ("complete", "in.h5", "-o", "zstd.npy", *SHORT_RUN)
    assert run_process(*words).returncode == 0
    assert_array_equal(np.load("zstd.npy"), clean)

    Path("hdf5plugin.py").write_text("raise ImportError")  # found first by `python -m`
    refused = run_process(*words)
    assert refused.returncode == 1
    assert "pip install hdf5plugin" in refused.stderr


def test_a_file_that_cannot_be_locked_or_written_is_read(tmac, gappy, clean):
    save_hdf5("in.h5", scan=gappy)
    Path("in.h5").chmod(0o444)
    holder = "import fcntl; f = open('in.h5'); fcntl.flock(f, fcntl.LOCK_EX); print(); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-uc", holder], **pipes) as process:
        process.stdout.readline()
        assert_array_equal(tmac.fills("in.h5"), clean)
        process.communicate(b"\n")


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize(
    "marking",
    [
        {"fill": -32000},
        {"missing_value": np.int16(-32000)},
        {"missing_value": np.int16([-31000, -32000])},
        {"valid_range": np.int16([-30000, 30000])},
        {"valid_min": np.int16(-30000)},
    ],
)
def test_packed_values_are_masked_and_then_unpacked(tmac, truth, mask, version, marking):
    packed = np.where(mask, np.rint(truth * 1000), -32000).astype(np.int16)
    save_netcdf("in.nc", packed, version, scale_factor=0.01, add_offset=273.15, **marking)
    with netCDF4.Dataset("in.nc") as file:
        np.save("clean.npy", file["field"][:].filled(np.nan))
    assert_array_equal(np.isnan(np.load("clean.npy")), ~mask)
    assert_array_equal(tmac.fills("in.nc"), tmac.fills("clean.npy"))


@pytest.mark.parametrize("version", VERSIONS)
def test_entries_that_netcdf_never_wrote_are_gaps(tmac, truth, mask, clean, version):
    save_netcdf("in.nc", np.where(mask, truth, netCDF4.default_fillvals["f8"]), version)
    assert_array_equal(tmac.fills("in.nc"), clean)


def test_a_double_fill_value_marks_single_precision_data(tmac, truth, mask):
    with h5py.File("in.h5", "w") as file:
        file["scan"] = np.where(mask, truth, 1e20).astype(np.float32)
        file["scan"].attrs["_FillValue"] = 1e20
    tmac("complete", "in.h5", "-o", "out.npy")
    assert_allclose(np.load("out.npy"), truth, atol=1e-2)


def test_descriptive_attributes_are_kept_and_packing_is_dropped(tmac, truth, mask):
    text = {"units": "°C", "long_name": 'a "field"\n$x$'}
    packed = np.where(mask, truth * 1000, -32000).astype(np.int16)
    save_netcdf("in.nc", packed, fill=-32000, scale_factor=0.01, coordinates="lat lon", **text)
    tmac("complete", "in.nc", "-o", "out.h5")
    with h5py.File("out.h5") as file:
        assert list(file) == ["field"]
        assert dict(file["field"].attrs) == text


@pytest.mark.parametrize("version", VERSIONS)
def test_netcdf_output_keeps_the_dimensions(tmac, gappy, clean, version):
    save_netcdf("in.nc", gappy, version, units="m")
    tmac("complete", "in.nc", "-o", "out.nc", *SHORT_RUN)
    with netCDF4.Dataset("out.nc") as file:
        assert (file["field"].dimensions, file["field"].units) == (("time", "lat", "lon"), "m")
        assert_array_equal(file["field"][:], clean)
        assert_array_equal(file["lon"][:], np.arange(11) * 2.5)


@pytest.mark.parametrize("route", ["link", "link behind a soft link", "storage", "virtual"])
def test_a_file_cannot_make_the_tool_read_another(tmac, gappy, route):
    save_hdf5("other.h5", scan=gappy)
    gappy.tofile("other.bin")
    with h5py.File("in.h5", "w") as file:
        if route == "link":
            file["scan"] = h5py.ExternalLink("other.h5", "scan")
        elif route == "link behind a soft link":
            file["outside"] = h5py.ExternalLink("other.h5", "/")
            file["scan"] = h5py.SoftLink("/outside/scan")
        elif route == "storage":
            file.create_dataset("scan", gappy.shape, "f8", external="other.bin")
        else:
            layout = h5py.VirtualLayout(gappy.shape, "f8")
            layout[:] = h5py.VirtualSource("other.h5", "scan", gappy.shape)
            file.create_virtual_dataset("scan", layout)
    assert "external" in tmac.refuses("complete", "in.h5", *OUT)
    assert "external" in tmac.refuses("complete", "in.h5", "--var", "scan", *OUT)


def test_links_are_other_names_and_no_second_candidates(tmac, gappy):
    with h5py.File("in.h5", "w") as file:
        file["entry/detector/data"] = gappy
        file["entry/data/data"] = file["entry/detector/data"]
        targets = {"latest": "/entry", "a": "latest/data/data", "b": "/a", "loop": "/loop"}
        file.update({name: h5py.SoftLink(target) for name, target in targets.items()})
    for name in (None, "latest/detector/data", "b"):
        assert_array_equal(read("in.h5", var=name), gappy)
    assert "has no variable" in tmac.refuses("complete", "in.h5", "--var", "loop", *OUT)


def test_odd_types_and_names_are_no_damage(tmac, gappy, clean):
    with h5py.File("in.h5", "w") as file:
        file["x"], file[b"temp\xe9"], narrow = gappy, 1, h5py.h5t.STD_I32LE.copy()
        file["x"].attrs[b"unit\xe9"] = 1
        narrow.set_precision(24)
        narrow.set_size(3)
        stored = h5py.h5d.create(file.id, b"aux", narrow, h5py.h5s.create_simple((4,)))
        stored.write(h5py.h5s.ALL, h5py.h5s.ALL, np.arange(4))
    tmac("complete", "in.h5", "-o", "out.h5", *SHORT_RUN)
    assert_array_equal(read("out.h5"), clean)


def test_a_file_that_is_being_written_is_not_called_damaged(gappy):
    with h5py.File("in.h5", "w", libver="latest") as file:
        file.create_dataset("x", data=gappy, maxshape=(None, 10, 11))
        file.swmr_mode = True
        said = run_process("complete", "in.h5", *OUT).stderr
    assert "still being written" in said
    assert "damaged" not in said


def test_a_damaged_chunk_gives_a_message_and_no_crash(gappy):
    with h5py.File("in.h5", "w", libver="earliest") as file:
        file.create_dataset(
            "x", data=gappy, chunks=(1, 10, 11), compression="gzip", fletcher32=True
        )
    content = bytearray(Path("in.h5").read_bytes())
    second_size = content.index(b"TREE\x01") + 72
    content[second_size : second_size + 2] = b"\2\0"
    Path("in.h5").write_bytes(content)
    result = run_process("complete", "in.h5", *OUT)
    assert (result.returncode, "damaged" in result.stderr) == (1, True)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_dataset_keeps_its_storage_in_any_type(tmac, gappy, clean, dtype):
    with h5py.File("in.h5", "w") as file:
        file.create_dataset("t", data=gappy, chunks=(2, 5, 11), compression="gzip")
    tmac("complete", "in.h5", "-o", "out.h5", "--dtype", dtype, *SHORT_RUN)
    with h5py.File("out.h5") as file:
        assert (file["t"].dtype, file["t"].compression) == (dtype, "gzip")
        assert np.array_equal(file["t"][()], clean.astype(dtype))


@pytest.mark.parametrize("name", ["a//b", "a/../b", "a\tb"])
def test_a_name_that_is_no_plain_path_is_refused(tmac, gappy, name):
    said = tmac.refuses("complete", "in.npy", "-o", "out.h5", "--out-var", name, status=2)
    assert "plainer name" in said
