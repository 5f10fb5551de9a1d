"""Masks, variables and files are matched by their coordinates; and a Zarr store is safe."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import SHORT_RUN, contents, low_rank, names, read_json, sample
from tmac_cli.errors import OutputError
from tmac_cli.formats.zarr import writing
from tmac_cli.pipeline import planning

pytestmark = pytest.mark.filterwarnings("ignore:.*Consolidated metadata")
TRUTH, SEEN = low_rank((10, 10, 10), 2), sample((10, 10, 10), 0.7)
FIELD = xr.DataArray(
    TRUTH, {"time": np.arange(10), "lat": np.linspace(0, 45, 10), "lon": np.arange(10.0)}, name="t"
)


@pytest.fixture
def expected(tmac):
    np.save("in.npy", np.where(SEEN, TRUTH, np.nan))
    return tmac.fills("in.npy")


@pytest.mark.parametrize(
    "change",
    [lambda mask: mask.isel(lat=slice(None, None, -1)), lambda mask: mask.transpose("lon", ...)],
    ids=["falling", "transposed"],
)
def test_a_netcdf_mask_is_matched_by_names_and_coordinates(tmac, expected, change):
    FIELD.to_netcdf("in.nc")
    change(FIELD.copy(data=SEEN.astype("i1"))).to_netcdf("mask.nc")
    assert_array_equal(tmac.fills("in.nc", "--mask", "mask.nc"), expected)


def test_a_mask_on_another_grid_is_refused(tmac):
    FIELD.to_netcdf("in.nc")
    FIELD.copy(data=SEEN.astype("i1")).assign_coords(lon=FIELD.lon + 0.5).to_netcdf("mask.nc")
    assert "along lon" in tmac.refuses("complete", "in.nc", "--mask", "mask.nc", "-o", "out.nc")


def test_a_nifti_mask_is_turned_by_its_affine_or_refused(tmac, expected):
    affine = np.diag([2.0, 2, 2, 1])
    nibabel.Nifti1Image(TRUTH, affine).to_filename("in.nii")
    mask = nibabel.Nifti1Image(SEEN.astype(float), affine).as_reoriented([[1, -1], [0, 1], [2, 1]])
    mask.set_data_dtype("i2")  # nibabel then gives it a slope
    mask.to_filename("mask.nii")
    assert_allclose(tmac.fills("in.nii", "--mask", "mask.nii"), expected, atol=1e-4)
    nibabel.Nifti1Image(SEEN.astype("u1"), affine * [1, 1, 2, 1]).to_filename("mask.nii")
    assert "affine" in tmac.refuses("complete", "in.nii", "--mask", "mask.nii", "-o", "out.nii")


def test_a_marker_matches_packed_data_with_a_single_precision_scale(tmac):
    packing = {"dtype": "i2", "scale_factor": np.float32(0.01), "_FillValue": -32768}
    FIELD.where(SEEN, -99.9).to_netcdf("in.nc", encoding={"t": packing})
    assert tmac.fills("in.nc", "--missing-value", -99.9).min() > -10


def test_several_variables_are_completed_together_in_their_own_units(tmac):
    full = xr.Dataset({"air": FIELD, "pressure": 1000 + 50 * FIELD, "other": FIELD.where(SEEN)})
    full.assign(air=FIELD.where(FIELD.time % 3 != 1), pressure=full.pressure.where(SEEN)).to_netcdf(
        "in.nc"
    )
    tmac("complete", "in.nc", "--var", "air,pres*", "-o", "out.nc", "--patches", "off")
    filled = xr.load_dataset("out.nc")
    assert filled.other.identical(full.other)
    assert np.abs(filled.pressure - full.pressure).mean() < 1
    assert not filled.air.isnull().any()
    assert [c["name"] for c in read_json("out.log.json")["result"]["columns"]] == [
        "air",
        "pressure",
    ]


def test_files_are_stacked_and_each_comes_back_under_its_name(tmac, expected):
    def save(name, values, size=30):
        tifffile.imwrite(name, values, extratags=[(33550, "d", 3, (size, size, 0), True)])

    files = [f"day{n}.tif" for n in range(10)]
    for name, values in zip(files, np.load("in.npy"), strict=True):
        save(name, values)
    tmac("complete", *files, "-o", "filled/", *SHORT_RUN)
    assert names("filled") == files
    assert_allclose([tifffile.imread(f"filled/{name}") for name in files], expected, atol=1e-4)
    save("day4.tif", TRUTH[4], size=10)
    assert "day4.tif differs" in tmac.refuses("complete", *files, "-o", "filled/")


@pytest.mark.parametrize("version", [2, 3])
def test_a_store_streams_from_disk(tmac, expected, monkeypatch, version):
    zarr.create_array("in.zarr", data=np.load("in.npy"), chunks=(3, 4, 10), zarr_format=version)
    monkeypatch.setattr(planning, "memory_needed", lambda costs: 2**60)
    monkeypatch.setattr(planning, "_LARGEST_DISK_SLAB", 300)
    tmac("complete", "in.zarr", "-o", "out.zarr", *SHORT_RUN)
    assert read_json("out.log.json")["options"]["engine"] == "disk"
    stored = zarr.open_array("out.zarr", mode="r")
    assert (stored.chunks, stored.metadata.zarr_format) == ((3, 4, 10), version)
    assert_allclose(stored[:], expected, atol=1e-4)


def test_a_failed_run_leaves_the_earlier_store_and_no_other_folder_is_replaced(
    tmac, expected, monkeypatch
):
    tmac("complete", "in.npy", "-o", "out.zarr", *SHORT_RUN)
    Path("mine.zarr").mkdir()
    Path("mine.zarr/thesis.txt").write_text("years of work")
    assert "mine.zarr" in tmac.refuses("complete", "in.npy", "-o", "mine.zarr")
    before, write = contents(), writing.write

    def failing(*arguments):
        write(*arguments)
        raise OutputError("The disk is full.")

    monkeypatch.setattr("tmac_cli.formats.zarr.write", failing)
    tmac("complete", "in.npy", "-o", "out.zarr", "--max-iter", 1, status=1)
    assert contents() == before
