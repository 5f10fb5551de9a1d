"""Fit once, and fill new data: from the command, from Python and from scikit-learn."""

import shutil
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from tests.helpers import (
    SAMPLES,
    STORED,
    column_errors,
    low_rank,
    noisy,
    records,
    relerr,
    sample,
    weather,
    weights_of,
    with_gaps,
)
from tmac_cli import InputError, Model, OptionError, complete
from tmac_cli import model as model_module
from tmac_cli.core.state import from_plain, to_plain
from tmac_cli.sklearn import TMacImputer

TRUTH = records(100, seed=1)
NEW = with_gaps(TRUTH, 0.1)


def graded(table):
    return table.assign(grade=pd.Categorical(np.where(table.lag > 0, "high", "low")))


@cache
def fitted():
    return complete(with_gaps(records(), 0.1), save_model=True).model


def test_a_row_gets_the_same_fill_alone_in_any_order_of_columns_and_from_a_file():
    result = complete(NEW, model=fitted(), uncertainty=True)
    assert (column_errors(result.labelled, TRUTH, NEW) / TRUTH.std()).mean() < 0.25
    assert (np.abs(result.tensor - TRUTH.to_numpy()) <= 2 * result.uncertainty)[
        NEW.isna()
    ].mean() > 0.8
    assert not result.warnings
    fitted().save("model.h5")
    for row in np.flatnonzero(NEW.isna().any(axis=1))[:4]:
        alone = complete(NEW.iloc[[row], ::-1].assign(extra=np.nan), model="model.h5").labelled
        assert_allclose(alone[list(NEW)], result.labelled.iloc[[row]], rtol=1e-5, atol=1e-5)
        assert alone.extra.isna().all()


def test_an_unseen_category_counts_as_unknown():
    model = complete(with_gaps(graded(records()), 0.1), save_model=True).model
    unseen, unknown = (
        complete(NEW.assign(grade=pd.Categorical([grade] * 100, ["odd"])), model=model).labelled
        for grade in ("odd", None)
    )
    assert_allclose(unseen[list(NEW)], unknown[list(NEW)])
    assert set(unseen.grade) == {"odd"}
    assert (unknown.grade.astype(str) == graded(TRUTH).grade.astype(str)).mean() > 0.8


def test_a_change_of_units_is_warned_of():
    (warning,) = complete(NEW.assign(mass=NEW.mass / 1000 + 9000), model=fitted()).warnings
    assert "far worse" in warning
    assert "mass" in warning


def test_a_series_model_fills_one_new_day(tmac):
    truth = weather(528)
    with_gaps(truth[:480]).to_csv("old.csv")
    today = truth[480:].copy()
    today.iloc[10:22, 0] = np.nan
    today.to_csv("today.csv")
    tmac("complete", "old.csv", "-o", "old_filled.csv", "--save-model", "model.h5")
    tmac("complete", "today.csv", "-o", "out.csv", "--model", "model.h5")
    assert_allclose(pd.read_csv("out.csv").air, truth.air[480:], atol=1)


def test_a_stage_that_fails_on_a_new_stretch_of_a_series_is_left_out():
    # Here the spline is given half the weight, and the new outages are too long for it.
    table = pd.read_csv(SAMPLES / "stations.csv", index_col="time", parse_dates=True)
    model = complete(table[:240], save_model=True).model
    later, joint = complete(table[240:], model=model).tensor, complete(table).tensor[240:]
    assert np.abs(later - joint).max() < 1


def test_the_error_on_a_new_series_is_measured_in_gaps_as_long_as_its_own():
    walks = lfilter([1], [1, -0.99], np.random.default_rng(0).standard_normal((4000, 6)), axis=0)
    truth = pd.DataFrame(walks, pd.date_range("2024", periods=4000, freq="h"), list("abcdef"))
    model = complete(truth[:1000].mask(~sample((1000, 6), 0.9)), save_model=True).model
    outages = ~sample((150, 6), 0.85).repeat(20, axis=0)
    result = complete(truth[1000:].mask(outages), model=model)
    true = np.sqrt(np.mean((result.tensor - walks[1000:])[outages] ** 2))
    assert 0.6 < np.mean([each.holdout_rmse for each in result.columns]) / true < 1.6
    assert not result.warnings


def test_new_slices_of_a_tensor():
    truth = noisy(low_rank((14, 40, 15), 3), 0.02)
    seen = sample(truth.shape, 0.4)
    model = complete(truth[:, :30], seen[:, :30], save_model=True, model_axis=1).model
    assert relerr(complete(truth[:, 30:], seen[:, 30:], model=model).tensor, truth[:, 30:]) < 0.06
    with pytest.raises(InputError, match="14×N×15"):
        complete(truth[1:], seen[1:], model=model)


def test_what_cannot_apply_is_refused():
    with pytest.raises(InputError, match="lacks the model's columns mass"):
        complete(NEW.drop(columns="mass"), model=fitted())
    with pytest.raises(OptionError, match="--rank"):
        complete(NEW, model=fitted(), rank=2)


def test_a_damaged_or_newer_model_gets_one_message(tmac, monkeypatch):
    NEW.to_csv("in.csv", index=False)
    words = ("complete", "in.csv", "-o", "out.csv", "--model", "model.h5")
    fitted().save("model.h5")
    with h5py.File("model.h5", "r+") as file:
        arrays = []
        file.visititems(lambda _, item: arrays.append(item))
        next(each for each in arrays if getattr(each, "dtype", None) == "f8" and each.size)[
            ...
        ] += 1
    assert "checksum" in tmac.refuses(*words)
    Path("model.h5").write_bytes(Path("model.h5").read_bytes()[:3000])
    assert "model.h5" in tmac.refuses(*words)
    with monkeypatch.context() as later:
        later.setattr(model_module, "MODEL_VERSION", 99)
        fitted().save("model.h5")
    assert "Upgrade tmac" in tmac.refuses(*words)


def test_inspect_says_that_a_model_holds_rows_of_the_data(tmac):
    fitted().save("model.h5")
    said = tmac("inspect", "model.h5").stdout
    assert "300 rows" in said
    assert all(name in said for name in NEW)


@pytest.mark.parametrize(
    ("name", "version", "fills"),
    [
        *[(name, n, f"v{n}") for name in ("records", "series", "tensor") for n in (1, 2)],
        *[(name, 3, "v3") for name in ("records", "series", "tensor", "panel", "traces", "ruled")],
        *[(name, 2, "87c0f29") for name in ("panel", "level", "traces")],
    ],
)
def test_stored_models_give_the_fills_that_they_gave(tmac, name, version, fills):
    new = next(STORED.glob(f"{name}.new.*"))
    shutil.copy(new, new.name)
    words = ("--model", STORED / f"{name}.model.v{version}.h5", "--uncertainty", "sigma.npy")
    tmac("complete", new.name, "-o", "out.npy", *words)
    with np.load(STORED / f"fills.model.{fills}.npz") as expected:
        found = [np.load("out.npy"), np.load("sigma.npy")]
        assert_allclose(found, expected[name], rtol=1e-2, atol=1e-2)
    assert Model.load(words[1]).describe()["format_version"] == version


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_the_imputer_passes_scikit_learns_checks():
    results = check_estimator(TMacImputer())
    assert sum(each["status"] == "passed" for each in results) > 30


def test_the_imputer_works_in_a_pipeline():
    table = with_gaps(records(), 0.1).assign(never=np.nan)
    imputer = TMacImputer().set_output(transform="pandas").fit(table)
    filled = imputer.transform(NEW.assign(never=np.nan))
    assert list(filled) == list(imputer.get_feature_names_out()) == list(NEW)
    assert_array_equal(filled.where(NEW.notna()), NEW)
    assert (column_errors(filled, TRUTH, NEW) / TRUTH.std()).mean() < 0.25
    pipeline = make_pipeline(TMacImputer(), LinearRegression())
    assert cross_val_score(pipeline, table, records().mass, cv=2).min() > 0.95


@pytest.mark.parametrize("names", [None, np.arange(12.0), list("abcdefghijkl")])
def test_a_model_turns_new_data_as_it_turned_a_periodic_axis(names):
    truth = noisy(low_rank((40, 12, 11), 2), 0.01)
    gappy = np.where(sample(truth.shape, 0.7), truth, np.nan)
    gappy[::2, [0, -1]] = np.nan  # so that the seam must move
    coordinates = {} if names is None else {"b": names}
    old, new = (xr.DataArray(each, coordinates, tuple("abc")) for each in np.split(gappy, [30]))
    complete(old, wrap="b", save_model=True).model.save("model.h5")
    for given in (new, new.to_numpy()):
        assert relerr(complete(given, model="model.h5").tensor, truth[30:]) < 0.05


@pytest.mark.parametrize("make", [records, weather])
@pytest.mark.parametrize("later", [2.0, 5000.0])
def test_a_column_that_was_constant_does_not_spoil_a_models_other_fills(make, later):
    truth = make(300)
    gappy = with_gaps(truth.assign(level=2.0))
    fit = complete(gappy, save_model=True)
    again = complete(gappy.assign(level=gappy.level / 2 * later), model=fit.model)
    assert (column_errors(again.labelled, truth, gappy)[[*truth]] < 0.3 * truth.std()).all()
    assert any("level" in each for each in again.warnings) == (later != 2)


def test_a_model_fills_its_own_data_much_as_the_run_did():
    gappy = with_gaps(records(), 0.1)
    fit = complete(gappy, save_model=True)
    again = complete(gappy, model=fit.model).labelled
    apart, error = (column_errors(fit.labelled, each, gappy) for each in (again, records()))
    assert (apart < 0.15 * error).all()


def test_a_model_without_the_seasons_gives_their_weight_to_the_others():
    steps = np.arange(600)
    truth = noisy(np.sin(steps * np.pi / 12) + np.sin(steps * np.pi / 6), 0.05)
    gappy = np.where(sample((100,), 0.8).repeat(6), truth, np.nan)
    fit = complete(gappy, save_model=True, patches="off")
    assert weights_of(fit)["seasons"] > 0.3
    assert sum(each.weights[1].sum() for each in fit.model.learned.members) > 0.95
    assert relerr(complete(gappy, model=fit.model).tensor, truth, np.isnan(gappy)) < 0.2


def test_renaming_a_field_does_not_change_how_it_is_stored():
    @dataclass
    class Renamed:
        stored_as = "rounds"
        sweeps: int

    assert to_plain(Renamed(3)) == {"rounds": 3}
    assert from_plain(Renamed, {"rounds": 3}, "model") == Renamed(3)
