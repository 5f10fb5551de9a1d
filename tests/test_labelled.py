"""`complete()` on xarray's and pandas' own types, and --fold."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import noisy, read_json, relerr, sample
from tmac_cli import InputError, OptionError, complete
from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import Computed, InMemory
from tmac_cli.pipeline import planning
from tmac_cli.transforms.folding import Fold

SHORT = {"rank": 2, "max_iter": 3}


def test_a_data_array_comes_back_with_its_labels(truth, mask, gappy):
    labels = {"t": pd.date_range("2024", periods=9), "y": [*"abcdefghij"], "x": np.arange(11) * 2}
    array = xr.DataArray(truth, labels, name="sst", attrs={"units": "K"})
    turned = array.copy(data=mask).transpose("x", "t", "y").isel(y=slice(None, None, -1))
    result = complete(array, turned, **SHORT)
    assert type(result.tensor) is np.ndarray
    xr.testing.assert_identical(result.labelled, array.copy(data=complete(gappy, **SHORT).tensor))
    assert complete(gappy, **SHORT).labelled is None
    with pytest.raises(InputError, match="lacks some of the array's labels"):
        complete(array, turned.isel(x=slice(5)))


def test_a_region_repeats_along_the_dimensions_that_it_lacks():
    array = xr.DataArray(
        np.where(sample((6, 6, 6), 0.8), noisy(np.ones((6, 6, 6)), 1), np.nan), dims=[*"tyx"]
    )
    land = xr.DataArray(sample((6, 6), 0.3, seed=2), dims=["x", "t"])
    result = complete(array, fill_region=land, invert_fill_region=True, **SHORT)
    assert_array_equal(result.labelled.isnull(), array.isnull() & land)


def test_a_data_frame_keeps_its_index_and_its_text(gappy):
    matrix = gappy.reshape(90, 11)
    frame = pd.DataFrame(matrix, [f"r{n}" for n in range(90)]).astype({3: "Float64"})
    frame.insert(2, "site", "north")
    result = complete(frame, **SHORT)
    assert_array_equal(result.tensor, complete(matrix, **SHORT).tensor)
    assert_array_equal(result.labelled.drop(columns="site"), result.tensor)
    assert (list(result.labelled), result.labelled.site.r7) == (list(frame), "north")
    assert frame.isna().sum().sum() == np.isnan(matrix).sum()
    with pytest.raises(InputError, match="to_numeric"):
        complete(frame.assign(mixed=[1.5, "low"] * 45))


@given(data=st.data(), shape=st.lists(st.integers(3, 7), min_size=2, max_size=3).map(tuple))
def test_folding_puts_each_entry_at_its_period_and_phase(data, shape):
    axis = data.draw(st.integers(0, len(shape) - 1))
    period = data.draw(st.integers(2, shape[axis] - 1))
    values = np.arange(np.prod(shape)).reshape(shape)
    folded = Fold(shape, axis, period).forward(Problem(InMemory(values)), Options.parse())[0]
    found, observed = folded.read(0, 0, folded.shape[0])
    index = list(np.indices(shape))
    index[axis : axis + 1] = np.divmod(index[axis], period)
    assert_array_equal(found[*index], values)
    assert observed.sum() == values.size

    fold, start = Fold(shape, axis, period), data.draw(st.integers(0, shape[axis] - 1))
    streamed = Computed(partial(folded.data.read, axis), folded.shape, values.dtype, axis)
    rest = values.take(range(start, shape[axis]), axis)
    assert_array_equal(fold._joined(streamed).read(axis, start, shape[axis]), rest)


def daily(days=30, period=24, extra=0):
    """Each column is one sharp profile times a level for each day, and so of rank 1 when folded."""
    rng = np.random.default_rng(0)
    series = np.einsum("d,hc->dhc", rng.uniform(1, 1.5, days + 1), rng.uniform(1, 9, (period, 3)))
    return noisy(series.reshape(-1, 3)[: days * period + extra], 0.01)


@pytest.mark.parametrize(("period", "extra"), [(24, 0), (40, 7)])
@pytest.mark.parametrize("from_disk", [False, True])
def test_a_period_is_suggested_and_cuts_the_error(tmac, monkeypatch, period, extra, from_disk):
    truth = daily(period=period, extra=extra)
    seen = sample(truth.shape, 0.7)
    np.save("in.npy", np.where(seen, truth, np.nan))
    assert f"--fold 0:{period} may help" in tmac("inspect", "in.npy").stdout
    words = [*tmac.json("inspect", "in.npy")["command"].split(), "--fold", f"0:{period}"]
    plain = relerr(complete(truth, seen).tensor, truth, ~seen)
    if from_disk:
        monkeypatch.setattr(planning, "memory_needed", lambda costs: 2**60)
    said = tmac(*words[1:], "--uncertainty", "sigma.npy").stderr
    assert f"Filled {(~seen).sum():,} entries" in said
    assert_array_equal(np.load("in_filled.npy")[seen], truth[seen])
    assert_array_equal(np.load("sigma.npy") > 0, ~seen)
    assert relerr(np.load("in_filled.npy"), truth, ~seen) < plain / 10
    assert read_json("in_filled.log.json")["input"]["shape"] == list(truth.shape)


def test_under_a_fold_places_and_axes_are_the_users():
    values = np.where(sample((725, 3), 0.8), daily(extra=5), np.nan)
    values[100, 2] = 1e5
    result = complete(values, fold=(0, 24), standardize=1, max_iter=5)
    assert (result.worst_outliers, result.options["standardize"]) == ([(100, 2)], 1)
    assert len(result.slice_rmse) == 3
    assert any("at [100, 2]" in warning for warning in result.warnings)


@pytest.mark.parametrize("fold", ["24", "0:1", "2:5", "1:3", "a:b"])
def test_bad_folds(fold):
    with pytest.raises(OptionError, match="--fold"):
        complete(daily(), fold=fold)


@pytest.mark.parametrize("rows_unseen", [1, 2])
def test_a_label_with_no_observation_gets_a_fill_among_the_others(rows_unseen):
    rng = np.random.default_rng(0)
    nation = np.r_[rng.integers(12, size=380), [12] * rows_unseen]
    rate = rng.normal(size=13)[nation]
    is_gap = (rng.random(len(rate)) < 0.15 + 0.3 * (rate > 0)) | (nation == 12)
    texts = {"nation": nation, "judge": rng.integers(8, size=len(rate))}
    frame = pd.DataFrame({name: [f"{name} {n}" for n in codes] for name, codes in texts.items()})
    fills = complete(frame.assign(rate=np.where(is_gap, np.nan, rate))).labelled["rate"].to_numpy()
    assert_allclose(fills[nation < 12], rate[nation < 12], atol=0.01)
    assert np.abs(fills[nation == 12] - rate[~is_gap].mean()).max() < rate.std()
