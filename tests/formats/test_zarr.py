"""What a written Zarr store holds beside its values, read back by zarr and xarray."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import SHORT_RUN
from tmac_cli.formats.zarr import writing

pytestmark = pytest.mark.filterwarnings("ignore:.*Consolidated metadata", "ignore:The data type")


@pytest.fixture
def field(gappy):
    labels = {"time": np.arange(9) * 2.5, "site": list("abcdefghij")}
    field = xr.DataArray(gappy, labels, ("time", "site", "band"), "t", {"units": "K"})
    field.time.attrs["units"] = "s"
    return field


def completed(tmac, *words, name="t"):
    run = tmac("complete", *words, "-o", "out.zarr", *SHORT_RUN)
    return zarr.open_array("out.zarr", path=name), run.stderr


def test_a_new_store_has_the_inputs_coordinates_and_attributes(tmac, field, clean, monkeypatch):
    field.to_netcdf("in.nc")
    monkeypatch.setattr(writing, "_CHUNK_ENTRIES", 250)
    array, _ = completed(tmac, "in.nc")
    assert xr.open_zarr("out.zarr", consolidated=True, chunks=None).t.identical(
        field.copy(data=clean)
    )
    assert 150 < np.prod(array.chunks) <= 250
    assert np.isnan(array.fill_value)


def test_axes_with_no_name_or_with_the_arrays_own_are_numbered(tmac, field):
    field.to_netcdf("in.nc")
    array, _ = completed(tmac, "in.nc", "--out-var", "a/b", name="a/b")
    assert_array_equal(zarr.open_array("out.zarr", path="a/time"), field.time)
    array, _ = completed(tmac, "in.nc", "--out-var", "site", name="site")
    assert array.metadata.dimension_names == ("time", "dim_1", "band")
    array, _ = completed(tmac, "in.npy", "--dtype", "int16", name="tensor")
    assert (array.metadata.dimension_names, array.fill_value) == (("dim_0", "dim_1", "dim_2"), 0)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("is_consolidated", [False, True])
def test_a_store_keeps_its_layout(tmac, field, clean, version, is_consolidated):
    encoding = {"t": {"chunks": (2, 5, 11), "compressors": None, "_FillValue": -9999.0}}
    dataset = xr.Dataset({"t": field, "height": field.time + 1})
    dataset.to_zarr("in.zarr", zarr_format=version, consolidated=is_consolidated, encoding=encoding)
    array, _ = completed(tmac, "in.zarr")
    assert (array.chunks, array.compressors, array.metadata.zarr_format) == (
        (2, 5, 11),
        (),
        version,
    )
    assert_array_equal(array.fill_value, zarr.open_array("in.zarr", path="t").fill_value)
    assert version == 3 or array.fill_value == -9999
    assert bool(zarr.open_group("out.zarr").metadata.consolidated_metadata) == is_consolidated
    found = xr.open_zarr("out.zarr", consolidated=False, chunks=None)
    assert found.identical(dataset.assign(t=field.copy(data=clean)))


def test_a_lone_array_keeps_its_order_its_separator_and_only_lossless_filters(tmac, gappy):
    from numcodecs import Quantize, Shuffle

    layout = {"order": "F", "chunk_key_encoding": {"name": "v2", "separator": "/"}}
    filters = [Quantize(12, "f8"), Shuffle(8)]
    zarr.create_array("in.zarr", data=gappy, zarr_format=2, filters=filters, fill_value=0, **layout)
    array, said = completed(tmac, "in.zarr", "--out-var", "b", name="")
    assert (array.order, array.metadata.dimension_separator) == ("F", "/")
    assert (array.filters, array.fill_value) == ((Shuffle(8),), 0)
    assert "--out-var does nothing" in said
    assert "--out-var" not in completed(tmac, "in.zarr", name="")[1]


def test_packing_goes_and_ranges_are_stated_unpacked(tmac, field):
    packing = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -32768}
    field.attrs |= {"valid_range": [-3000, 3000], "actual_range": [0, 0]}
    field.to_dataset().to_zarr("in.zarr", zarr_format=2, encoding={"t": packing})
    array, _ = completed(tmac, "in.zarr")
    assert "scale_factor" not in array.attrs and np.isnan(array.fill_value)
    assert_allclose(array.attrs["valid_range"], [-30, 30])
    assert_allclose(array.attrs["actual_range"], [array[:].min(), array[:].max()])
    assert completed(tmac, "in.zarr", "--dtype", "int32")[0].fill_value is None


def test_a_new_name_keeps_the_others_and_says_which_it_replaces(tmac, field, clean):
    xr.Dataset({"t": field, "height": field.time + 1}).to_zarr("in.zarr")
    array, said = completed(tmac, "in.zarr", "--out-var", "height", name="height")
    assert "The array height of in.zarr is replaced" in said.replace(f"{Path.cwd()}/", "")
    assert_array_equal(array, clean)
    assert "replaced" not in completed(tmac, "in.zarr", "--out-var", "new", name="new")[1]


def test_a_link_stays_a_link_and_is_never_written_through(tmac, field):
    xr.Dataset({"t": field, "height": field.time + 1}).to_zarr("in.zarr")
    Path("in.zarr/height").rename("height")
    Path("in.zarr/height").symlink_to("../height")
    assert "1 links" in completed(tmac, "in.zarr")[1]
    assert Path("out.zarr/height").readlink() == Path("height").resolve()
    Path("in.zarr/zarr.json").rename("root.json")
    Path("in.zarr/zarr.json").symlink_to("../root.json")
    assert "cp -rL" in tmac.refuses("complete", "in.zarr", "-o", "out.zarr", *SHORT_RUN)
