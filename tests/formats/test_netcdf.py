"""NetCDF, against its own library and xarray."""

from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tests.formats.savers import read, save_netcdf
from tests.helpers import SHORT_RUN, read_json

VERSIONS = ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"]


@pytest.fixture
def dataset(gappy):
    days, grid = np.arange(9) * 30.0, np.arange(110.0).reshape(10, 11)
    time = {"units": "days since 1850-01-01", "calendar": "360_day", "bounds": "time_bounds"}
    described = {"grid_mapping": "crs", "units": "°C", "data": 1, "valid_min": -50.0}
    return xr.Dataset(
        {
            "tás": (("time", "y", "x"), gappy, described),
            "other": (("time", "y", "x"), 2 * gappy),
            "crs": ((), 0, {"grid_mapping_name": "lambert_conformal_conic"}),
            "time_bounds": (("time", "side"), np.c_[days, days + 30]),
        },
        {
            "time": ("time", days + 15, time),
            "y": [f"station {n}" for n in range(10)],
            "x": ("x", np.arange(11) * 30.0, {"valid_range": [-180.0, 180.0]}),
            "nav_lat": (("y", "x"), grid),
            "height": 2.0,
        },
        {"Conventions": "CF-1.8", "history": "made by hand"},
    )


@pytest.mark.parametrize("version", VERSIONS)
def test_the_output_opens_as_the_input_did_with_its_gaps_filled(tmac, dataset, clean, version):
    dataset.to_netcdf("in.nc", format=version, engine="netcdf4", unlimited_dims=["time"])
    tmac("complete", "in.nc", "--var", "tás", "-o", "out.nc", *SHORT_RUN)
    with xr.open_dataset("in.nc") as before, xr.open_dataset("out.nc") as after:
        assert after.attrs.pop("history").startswith(before.attrs.pop("history") + "\ntmac ")
        before["tás"].values = clean
        xr.testing.assert_identical(after, before)
        assert after.encoding["unlimited_dims"] == {"time"}
    assert_array_equal(read("out.nc"), clean)


def test_other_packed_variables_are_copied_as_they_are_stored(tmac, dataset):
    packing = {"other": {"dtype": "i2", "scale_factor": 0.01, "add_offset": 3, "_FillValue": -9999}}
    dataset.to_netcdf("in.nc", encoding=packing)
    tmac("complete", "in.nc", "--var", "tás", "-o", "out.nc", *SHORT_RUN)
    with xr.open_dataset("in.nc") as before, xr.open_dataset("out.nc") as after:
        xr.testing.assert_identical(after.other, before.other)


def test_a_companion_gets_only_what_places_it(tmac, dataset, mask):
    dataset.to_netcdf("in.nc")
    words = ("--var", "tás", "--uncertainty", "sigma.nc", "--outlier-mask", "odd.nc")
    assert "°C," in tmac("complete", "in.nc", "-o", "out.npy", *words).stderr
    with (
        xr.open_dataset("sigma.nc", decode_coords="all") as sigma,
        xr.open_dataset("odd.nc") as odd,
    ):
        assert (list(sigma), sigma.uncertainty.units) == (["uncertainty"], "°C")
        assert {"nav_lat", "crs", "time_bounds", "y"} <= {*sigma.coords}
        assert_array_equal(sigma.uncertainty > 0, ~mask)
        assert odd.outlier_mask.dtype == bool
    assert_array_equal(read("sigma.nc") > 0, ~mask)


@pytest.mark.parametrize("name", [None, "new", "elsewhere/new"])
def test_groups_types_and_compression_are_kept(tmac, gappy, clean, name):
    with netCDF4.Dataset("in.nc", "w") as file:
        group = file.createGroup("g")
        axes = [
            file.createDimension("t", 9),
            group.createDimension("y", 10),
            group.createDimension("x", 11),
        ]
        file.createVariable("t", "i8", "t", fill_value=-1)[:] = 2**60 + np.arange(9)
        file.createVariable("kind", file.createEnumType("u1", "kinds", {"a": 0, "b": 1}), "t")[
            :
        ] = 1
        file.createVariable("note", str)[...] = "é"
        file.setncattr("latin", b"caf\xe9")
        group.createVariable("v", "f8", axes, "zlib")[:] = gappy
    naming = ("--out-var", name) if name else ()
    assert "Warning" not in tmac("complete", "in.nc", "-o", "out.nc", *naming, *SHORT_RUN).stderr
    with netCDF4.Dataset("out.nc", "a") as file:
        assert_array_equal(file[name or "g/v"][:], clean)
        assert file[name or "g/v"].filters()["zlib"]
        assert (file["t"][1], file["kind"].datatype.name, file["note"][...]) == (
            2**60 + 1,
            "kinds",
            "é",
        )
    with h5py.File("out.nc") as file:
        assert file.attrs["latin"] == b"caf\xe9"


@pytest.mark.parametrize("factor", [1, 1j])
def test_a_new_file_can_be_read_and_added_to(tmac, gappy, factor):
    np.save("in.npy", gappy * factor)
    tmac("complete", "in.npy", "-o", "out.nc", "--factors", "factors.nc", *SHORT_RUN)
    netCDF4.Dataset("out.nc", "a").close()
    assert_allclose(read("out.nc"), tmac.fills("in.npy"), atol=1e-5)
    assert read("factors.nc", var="X1").shape == (10, 2)


def test_records_that_were_never_written_are_gaps(gappy):
    with netCDF4.Dataset("in.nc", "w") as file:
        axes = [file.createDimension(*pair) for pair in (("t", None), ("y", 10), ("x", 11))]
        file.createVariable("t", "f8", "t")[:] = np.arange(9)
        file.createVariable("x", "f8", axes)[:7] = gappy[:7]  # named as a dimension, too
    gappy[7:] = np.nan
    assert_array_equal(read("in.nc"), gappy)


@pytest.mark.parametrize("version", VERSIONS[1:])
@pytest.mark.parametrize("unlimited", [[], ["time"]])
def test_a_classic_file_that_lacks_its_last_bytes_is_refused(tmac, dataset, version, unlimited):
    dataset[["other"]].reset_coords(drop=True).drop_vars(["x", "y"]).to_netcdf(
        "in.nc", format=version, engine="netcdf4", unlimited_dims=unlimited
    )
    assert read("in.nc").shape == (9, 10, 11)
    Path("in.nc").write_bytes(Path("in.nc").read_bytes()[:-4])
    assert "cut off" in tmac.refuses("complete", "in.nc", "-o", "out.nc")


STORED = np.resize(np.int16([-300, -200, 0, 100, 120]), (2, 2, 5))
PACKED = {"scale_factor": np.float32(0.5), "add_offset": np.float32(200)}
NAN = np.nan


@pytest.mark.parametrize(
    ("stored", "attributes", "values"),
    [
        (STORED, PACKED | {"valid_range": np.int16([-200, 100])}, [NAN, 100, 200, 250, NAN]),
        (STORED, PACKED | {"valid_range": np.float32([50, 250])}, [50, 100, 200, 250, NAN]),
        (STORED, {"scale_factor": -1.0, "valid_min": np.int16(0)}, [NAN, NAN, 0, -100, -120]),
        (STORED, {"missing_value": "-300.f, 120"}, [NAN, -200, 0, 100, NAN]),
        (
            STORED,
            {"valid_range": np.int16([9, 1]), "scale_factor": "none"},
            [-300, -200, 0, 100, 120],
        ),
        (STORED.astype("i1"), {"valid_range": np.int16([0, 255])}, [212, 56, 0, 100, 120]),
        (
            STORED,
            {"_Unsigned": "true", "valid_range": np.int16([0, -250])},
            [65236, NAN, 0, 100, 120],
        ),
        (STORED * 1e18, {"missing_value": np.float32(1e20)}, [-3e20, -2e20, 0, NAN, 1.2e20]),
    ],
)
def test_attributes_are_read_as_they_are_meant(stored, attributes, values):
    save_netcdf("in.nc", stored, "NETCDF3_CLASSIC", **attributes)
    assert_array_equal(read("in.nc")[1, 1], values)


def test_what_an_attribute_takes_away_is_counted_and_named(tmac, truth, mask):
    save_netcdf("in.nc", np.where(mask, truth, -99), fill=-99, valid_max=1.0, missing_value="none")
    tmac("complete", "in.nc", "-o", "out.nc", *SHORT_RUN)
    log, beyond = read_json("out.log.json"), (mask & (truth > 1)).sum()
    assert (
        f"Took {(~mask).sum()} entries of field in in.nc as missing: its _Fill" in log["notes"][1]
    )
    assert "missing_value of field in in.nc is 'none'" in log["warnings"][0]
    assert f"Took {beyond} entries" in log["warnings"][1]
    assert "--ignore-valid-range" in log["warnings"][1]

    tmac("complete", "in.nc", "-o", "out.nc", "--ignore-valid-range", *SHORT_RUN)
    with netCDF4.Dataset("out.nc") as file:  # a stale range would hide them again
        assert_array_equal(file["field"][:].filled(np.nan)[mask], truth[mask])


@pytest.mark.parametrize(("scale", "ends"), [(0.5, [160, 245]), (-0.5, [155, 240])])
def test_fills_keep_the_declared_range_and_the_output_declares_it_unpacked(
    tmac, truth, mask, scale, ends
):
    packing = PACKED | {"scale_factor": np.float32(scale)}
    packed = np.where(mask, np.clip(100 * truth, -80, 90), -999).astype("i2")
    save_netcdf("in.nc", packed, fill=-999, valid_range=np.int16([-80, 90]), **packing)
    tmac("complete", "in.nc", "-o", "out.nc")
    with netCDF4.Dataset("out.nc") as file:
        filled = file["field"][:].data[~mask]
        assert [filled.min(), filled.max()] == file["field"].valid_range.tolist() == ends


def test_a_masks_fill_value_marks_nothing(tmac, truth, mask, clean):
    np.save("full.npy", truth)
    save_netcdf("mask.nc", np.where(mask, 1, -127).astype("i1"), fill=-127)
    assert_array_equal(tmac.fills("full.npy", "--mask", "mask.nc"), clean)


@pytest.mark.parametrize("inverted", [False, True])
def test_a_land_mask_is_suggested_and_can_be_inverted(tmac, gappy, inverted):
    land = np.zeros((10, 11), bool)
    land[:4, :5], gappy[:, :4, :5] = True, np.nan
    flags = (("y", "x"), np.int8(land if inverted else ~land))
    xr.Dataset({"sst": (("t", "y", "x"), gappy), "mask": flags}).to_netcdf("in.nc")
    words = tmac.json("inspect", "in.nc")["command"].split()
    assert ("--invert-fill-region" in words) == inverted
    assert "Warning" not in tmac(*words[1:]).stderr
    assert_array_equal(np.isnan(read("in_filled.nc")), np.broadcast_to(land, gappy.shape))

    wrong = ("--fill-region-var", "mask", *["--invert-fill-region"] * (not inverted))
    assert "--invert-fill-region" in tmac("complete", "in.nc", "-o", "out.nc", *wrong).stderr


def test_flags_that_are_no_mask_do_not_stop_inspect(tmac, gappy, mask):
    axes = ("t", "y", "x")
    xr.Dataset({"sst": (axes, gappy), "mask": (axes, np.int8(1 + mask))}).to_netcdf("in.nc")
    found = tmac.json("inspect", "in.nc")
    assert (len(found["variables"]), found["gaps"]["missing"]) == (2, (~mask).sum())
    tmac(*found["command"].split()[1:])


def test_empty_steps_are_filled_by_the_time_coordinate(tmac):
    days = np.cumsum([0.0] + [1, 1, 8] * 6)
    plane = np.outer(np.sin(np.linspace(0, 2, 12)), np.cos(np.linspace(0, 2, 14)))
    truth = 10 + plane + 0.1 * days[:, None, None] * (1 + 0.3 * plane[::-1])
    values = np.where(np.isin(np.arange(19), [5, 8, 11])[:, None, None], np.nan, truth)
    xr.Dataset({"v": (("time", "y", "x"), values)}, {"time": days}).to_netcdf("in.nc")
    tmac("complete", "in.nc", "-o", "out.npy")
    assert_allclose(np.load("out.npy"), truth, atol=3e-3)


def test_an_unwritten_enum_and_a_dimension_named_complex_are_copied_as_they_are(tmac, gappy):
    save_netcdf("in.nc", gappy)
    with netCDF4.Dataset("in.nc", "a") as file:
        file.createVariable("sky", file.createEnumType("u1", "cloud", {"clear": 0}), ("time",))
        file.createDimension("complex", 2)
        file.createVariable("z", "f4", ("time", "complex"))[:] = 1
    tmac("complete", "in.nc", "--var", "field", "-o", "out.nc", "--max-iter", 3)
    with netCDF4.Dataset("out.nc") as file:
        assert (file["z"].dtype, file["z"].shape) == ("f4", (9, 2))
        assert file["sky"].datatype.enum_dict == {"clear": 0}


@pytest.mark.parametrize("attributes", [{}, {"flag_values": np.int16([1, 2]), "scale_factor": 0.5}])
def test_integers_that_are_no_plain_flags_come_back_in_floating_point(tmac, gappy, attributes):
    stored = np.where(np.isnan(gappy), -99, 1 + (gappy > 0)).astype("i2")
    save_netcdf("in.nc", stored, fill=-99, **attributes)
    tmac("complete", "in.nc", "-o", "out.nc", *SHORT_RUN)
    with netCDF4.Dataset("out.nc") as file:
        assert file["field"].dtype.kind == "f"


def test_a_new_file_has_a_fill_value_only_if_gaps_are_left(tmac, gappy):
    np.save("region.npy", np.broadcast_to(np.arange(11) < 5, gappy.shape))
    for words in ((), ("--fill-region", "region.npy")):
        tmac("complete", "in.npy", "-o", "out.nc", *words, *SHORT_RUN)
        with netCDF4.Dataset("out.nc") as file:
            assert ("_FillValue" in file["tensor"].ncattrs()) == bool(words)


@pytest.mark.parametrize(("words", "dtype"), [((), "int8"), (("--dtype", "float32"), "float32")])
def test_classes_keep_their_type_unless_another_is_asked_for_and_their_errors_do_not(
    tmac, words, dtype
):
    classes = np.where(np.arange(40) % 7 == 3, -1, np.arange(40) // 20).astype("i1").reshape(5, 8)
    attributes = {"flag_values": np.array([0, 1], "i1"), "_FillValue": np.int8(-1)}
    xr.DataArray(classes, name="cover", attrs=attributes).to_netcdf("in.nc")
    tmac("complete", "in.nc", "-o", "out.nc", "--uncertainty", "sigma.nc", "--max-iter", 3, *words)
    result, sigma = (
        xr.load_dataarray(name, mask_and_scale=False) for name in ("out.nc", "sigma.nc")
    )
    assert (result.dtype, sigma.dtype.kind) == (dtype, "f")


def test_each_of_several_variables_keeps_its_own_attributes_and_a_companion_is_one_array(
    tmac, gappy
):
    dims = ("a", "b", "c")
    both = {"u": (dims, gappy, {"units": "m"}), "v": (dims, 2 * gappy, {"units": "s"})}
    xr.Dataset(both).to_netcdf("in.nc")
    tmac(
        "complete", "in.nc", "--var", "u,v", "-o", "out.nc", "--filled-mask", "mask.npz", *SHORT_RUN
    )
    assert [each.units for each in xr.load_dataset("out.nc").values()] == ["m", "s"]
    assert [each.shape for each in np.load("mask.npz").values()] == [(*gappy.shape, 2)]
