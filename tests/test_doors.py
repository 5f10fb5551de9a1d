"""Every way in gives the same answer: the command, `complete()`, the imputer, a saving run."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.formats.savers import SAVERS, read
from tests.helpers import (
    low_rank,
    noisy,
    read_json,
    records,
    relerr,
    sample,
    smooth_field,
    with_gaps,
)
from tmac_cli import complete
from tmac_cli.sklearn import TMacImputer

few = settings(max_examples=1, phases=[Phase.generate])
TABLES = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "parquet": lambda table, path: table.to_parquet(path),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
}
ARRAYS = {
    "npy": lambda values, path: np.save(path, values),
    "npz": lambda values, path: SAVERS["npz"](path, B=values),
    "mat": lambda values, path: SAVERS["mat5"](path, B=values),
    "h5": lambda values, path: SAVERS["hdf5"](path, B=values),
    "nc": lambda values, path: xr.DataArray(values, name="B").to_netcdf(path),
    "zarr": lambda values, path: xr.DataArray(values, name="B").to_zarr(path, mode="w"),
}


@few
@given(seed=st.integers(0, 99), count=st.integers(20, 60))
def test_the_doors_agree_on_records(tmac, seed, count):
    table = with_gaps(records(count, seed))
    expected = complete(table, time="none", unit="none", save_model=True)
    with warnings.catch_warnings(action="ignore"):
        assert_allclose(TMacImputer().fit_transform(table), expected.tensor, rtol=1e-6)
    for suffix, save in TABLES.items():
        save(table, f"in.{suffix}")
        tmac("complete", f"in.{suffix}", "-o", "out.npy", "--time", "none", "--unit", "none")
        assert_allclose(np.load("out.npy"), expected.tensor, rtol=1e-6)
        stated = read_json("out.log.json")["result"]["holdout_rmse"]
        assert stated == pytest.approx(expected.holdout_rmse, rel=1e-4)


@pytest.mark.filterwarnings("ignore:.*(Zarr|Consolidated metadata)")
@few
@given(seed=st.integers(0, 99))
def test_the_doors_agree_on_a_tensor(tmac, seed):
    values = noisy(low_rank((7, 8, 9), 2, seed), 0.2)
    values[~sample(values.shape, 0.7, seed)] = np.nan
    expected = complete(values, holdout=0.15).tensor
    for suffix, save in ARRAYS.items():
        save(values, f"in.{suffix}")
        tmac("complete", f"in.{suffix}", "-o", f"out.{suffix}", "--holdout", 0.15)
        assert_allclose(read(f"out.{suffix}"), expected, atol=0.02)


@pytest.mark.parametrize(
    ("name", "attributes", "field"),
    [
        (
            "cover",
            {"flag_values": [10, 20, 70]},
            lambda z: np.choose(np.digitize(z, [-0.5, 0.5]), [10.0, 70, 20]),
        ),
        ("cloud", {"units": "%"}, lambda z: np.clip(80 + 40 * z, 0, 100)),
        ("phase", {"units": "rad"}, lambda z: np.angle(np.exp(2j * z))),
    ],
    ids=["classes", "percent", "angle"],
)
def test_the_doors_agree_on_what_attributes_declare(tmac, name, attributes, field):
    values = np.where(sample((12, 13), 0.7), field(smooth_field((12, 13), 2)), np.nan)
    gappy = xr.DataArray(values, dims=("y", "x"), name=name, attrs=attributes)
    gappy.to_netcdf("in.nc")
    tmac("complete", "in.nc", "-o", "out.npy", "--patches", "off", "--holdout", 0.15)
    declared, plain = (complete(x, patches="off", holdout=0.15) for x in (gappy, values))
    assert_allclose(declared.tensor, np.load("out.npy"), atol=1e-3)
    assert np.abs(declared.tensor - plain.tensor).max() > 0.1


@pytest.mark.parametrize("noise", [0, 0.2])
def test_saving_a_model_changes_no_fill(truth, mask, noise):
    plain, saving = (complete(noisy(truth, noise), mask, save_model=way) for way in (False, True))
    assert_array_equal(saving.tensor, plain.tensor)
    assert saving.holdout_error == plain.holdout_error
    assert relerr(saving.tensor, truth, ~mask) < max(noise, 1e-3)


def test_a_model_follows_columns_by_name_in_any_order(tmac):
    table, new = with_gaps(records(80)), with_gaps(records(30, seed=1), 0.3)
    table.to_csv("old.csv", index=False)
    tmac("complete", "old.csv", "-o", "out.csv", "--save-model", "model.h5")
    filled = []
    for order in ([*new], [*new][1:] + [*new][:1]):
        new[order].to_csv("new.csv", index=False)
        tmac("complete", "new.csv", "-o", "out.csv", "--model", "model.h5")
        filled.append(pd.read_csv("out.csv"))
        assert list(filled[-1]) == order
    assert_allclose(filled[1][[*new]], filled[0], atol=2e-3)


def test_an_angle_may_be_a_standardized_vector():
    truth = (300 + 3.0 * np.arange(60)) % 360
    seen = np.arange(60) != 20
    filled = complete(truth, seen, kind="angle", standardize=0).tensor
    assert min(filled[20], 360 - filled[20]) < 3


@pytest.mark.parametrize("count", [8, 40])
def test_the_imputer_keeps_bounds_and_kinds_on_small_data(count):
    values = np.c_[np.arange(count) % 3 * 4.0, np.linspace(5, 9, count)]
    values[[1, 2], [0, 1]] = np.nan
    options = {"kind": {"0": "category"}, "bounds": {"1": (8.5, 9)}}
    with warnings.catch_warnings(action="ignore"):
        filled = TMacImputer(**options, random_state=np.random.RandomState(0)).fit_transform(values)
    assert filled[1, 0] in (0, 4, 8)
    assert 8.5 <= filled[2, 1] <= 9
