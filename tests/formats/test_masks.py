"""Masks, and the files that are read like them: the fill region and the truth."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_array_equal

from tests.formats.savers import SAVERS, save_hdf5, save_mat5, save_netcdf
from tests.helpers import low_rank, read_json, records, relerr, sample

OUT = ("-o", "refused.npy")


@pytest.fixture(autouse=True)
def full(truth):
    np.save("full.npy", truth)


@pytest.mark.parametrize("kind", SAVERS)
@pytest.mark.parametrize(("dtype", "true"), [(bool, 1), ("f4", 1), ("i8", 1), ("u1", 255)])
def test_a_mask_of_any_type_in_any_format(tmac, mask, clean, kind, dtype, true):
    SAVERS[kind]("mask", Omega=(mask * true).astype(dtype))
    assert_array_equal(tmac.fills("full.npy", "--mask", "mask"), clean)


@pytest.mark.parametrize("kind", SAVERS)
def test_the_truth_and_the_fill_region_in_any_format(tmac, truth, mask, gappy, kind):
    region = sample(truth.shape[1:], 0.7, seed=2)
    SAVERS[kind]("extra", whole=truth, sea=region.astype(np.uint8))
    result = tmac.fills(
        *("in.npy", "--truth", "extra", "--truth-var", "whole"),
        *("--fill-region", "extra", "--fill-region-var", "sea"),
    )
    assert_array_equal(np.isnan(result), ~mask & ~region)
    logged = read_json("out.log.json")["result"]["true_error"]
    assert logged == pytest.approx(relerr(result, truth, ~mask & region), rel=1e-4)


def test_fill_values_in_the_truth_are_not_scored(tmac, truth, mask, gappy):
    known = sample(truth.shape, 0.5, seed=3)
    save_netcdf("truth.nc", np.where(known, truth, -9999), fill=-9999)
    result = tmac.fills("in.npy", "--truth", "truth.nc")
    logged = read_json("out.log.json")["result"]["true_error"]
    assert logged == pytest.approx(relerr(result, truth, ~mask & known), rel=1e-4)


def test_a_sparse_mask_for_all_frames(tmac, truth):
    image = sample((9, 10), 0.7)
    save_mat5("mask", Omega=scipy.sparse.csc_array(image))
    np.save("clean.npy", np.where(image[:, :, None], truth, np.nan))
    assert_array_equal(tmac.fills("full.npy", "--mask", "mask"), tmac.fills("clean.npy"))


def test_matlab_drops_trailing_ones_from_a_mask(tmac, truth, mask, clean):
    np.save("longer.npy", truth[..., None])
    save_mat5("mask", Omega=mask)
    assert_array_equal(tmac.fills("longer.npy", "--mask", "mask")[..., 0], clean)


@pytest.mark.parametrize("option", ["--mask", "--fill-region"])
def test_an_image_that_fits_in_two_ways_is_refused(tmac, option):
    np.save("cube.npy", low_rank((6, 6, 6), 2))
    np.save("image.npy", sample((6, 6), 0.7))
    assert "6×6×1" in tmac.refuses("complete", "cube.npy", option, "image.npy", *OUT)
    np.save("image.npy", sample((6, 1, 6), 0.7))
    assert tmac.fills("cube.npy", option, "image.npy").shape == (6, 6, 6)


@pytest.mark.parametrize("option", ["--mask", "--fill-region", "--truth"])
def test_a_wrong_shape_is_refused(tmac, mask, gappy, option):
    np.save("other.npy", mask.T)
    assert "axes are reversed" in tmac.refuses("complete", "in.npy", option, "other.npy", *OUT)
    np.save("other.npy", mask[1:])
    message = tmac.refuses("complete", "in.npy", option, "other.npy", *OUT)
    assert "8×10×11 and the tensor 9×10×11" in message


@pytest.mark.parametrize("option", ["--mask", "--fill-region"])
@pytest.mark.parametrize("value", [2, 0.5, np.nan, -1])
def test_other_values_are_refused(tmac, mask, gappy, option, value):
    odd = mask.astype(float)
    odd[3, 3, 3] = value
    np.save("odd.npy", odd)
    assert "other than 0 and 1" in tmac.refuses("complete", "in.npy", option, "odd.npy", *OUT)


@pytest.mark.parametrize("gap", [np.nan, 0])
def test_an_inverted_mask_is_noticed(tmac, truth, mask, clean, gap):
    save_hdf5("data", scan=np.where(mask, truth, gap), holes=~mask)
    assert "--invert-mask" in tmac.refuses("complete", "data", *OUT)
    assert_array_equal(tmac.fills("data", "--invert-mask"), clean)


@pytest.mark.parametrize("junk", [np.nan, np.inf, 1e30])
def test_anything_may_lie_under_the_mask(tmac, truth, mask, clean, junk):
    np.savez("data.npz", data=np.where(mask, truth, junk), mask=mask)
    assert_array_equal(tmac.fills("data.npz"), clean)


def test_nan_marked_as_observed_is_missing_and_inf_is_refused(tmac, mask, gappy, clean):
    wider = mask.copy()
    wider.flat[np.flatnonzero(~mask)[:7]] = True
    np.save("mask.npy", wider)
    assert_array_equal(tmac.fills("in.npy", "--mask", "mask.npy"), clean)
    assert read_json("out.log.json")["warnings"][0].startswith("7 entries")
    np.save("in.npy", np.nan_to_num(gappy, nan=np.inf))
    assert "7 observed entries are infinite" in tmac.refuses(
        "complete", "in.npy", "--mask", "mask.npy", *OUT
    )


def test_a_saved_masked_array_is_noticed(tmac, truth, mask, clean):
    array = np.ma.masked_equal(np.where(mask, truth, -9999), -9999)
    np.savez("data.npz", data=array.data, mask=array.mask)
    assert "are all -9999, and the others vary" in tmac.refuses("complete", "data.npz", *OUT)
    assert_array_equal(tmac.fills("data.npz", "--invert-mask"), clean)


def test_row_labels_that_repeat_match_only_in_the_same_order(tmac):
    table = records(60).assign(soil=np.resize(["clay", "silt", "sand"], 60))
    table.to_csv("truth.csv", index=False)
    table[::-1].to_csv("reversed.csv", index=False)
    table.assign(soil=table.soil[1:]).to_csv("result.csv", index=False)
    assert tmac.json("score", "result.csv", "--truth", "truth.csv")["all"]["rmse"] == 0
    assert "repeat" in tmac.refuses("score", "truth.csv", "--truth", "reversed.csv")


def labelled(values, **coordinates):
    return xr.Dataset({"v": (tuple(coordinates), values)}, coordinates)


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
@pytest.mark.filterwarnings("ignore:.*(Zarr|Consolidated metadata)")
def test_a_mask_follows_its_coordinates_in_any_order_and_unit(tmac, truth, mask, clean, suffix):
    def hours(values, units, calendar="noleap"):
        return "time", values, {"units": units, "calendar": calendar}

    space = {"lat": np.arange(10.0), "lon": np.arange(11.0)}
    labelled(truth, time=hours(np.arange(9), "days since 2000-03-01"), **space).to_netcdf("in.nc")
    for calendar in ("noleap", "360_day"):
        time = hours(24 * np.arange(2, 11), "hours since 2000-02-27", calendar)
        turned = labelled(mask.astype("i1"), time=time, **space).isel(lat=slice(None, None, -1))
        write = turned.transpose().to_netcdf if suffix == "nc" else turned.transpose().to_zarr
        write(f"{calendar}.{suffix}")
    assert_array_equal(tmac.fills("in.nc", "--mask", f"noleap.{suffix}"), clean)
    assert "calendars" in tmac.refuses("complete", "in.nc", "--mask", f"360_day.{suffix}", *OUT)


def test_a_tables_mask_follows_the_labels_of_its_rows_and_columns(tmac):
    table = records(30).rename(index="case{}".format).rename_axis("name")
    seen = pd.DataFrame(sample(table.shape, 0.8), table.index, table.columns)
    table.to_csv("in.csv")
    seen.astype(int).iloc[::-1, ::-1].to_csv("mask.csv")
    assert_array_equal(tmac.fills("in.csv", "--mask", "mask.csv") == table, seen)
