"""Each column is filled as the quantity that it is, and a near miss is not taken for another."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.helpers import column_errors, read_json, records, sample, weather, with_gaps
from tmac_cli import OptionError, complete
from tmac_cli.core.kinds import Angle, Category, Number
from tmac_cli.formats.base.request import Request
from tmac_cli.formats.inputs import Reader
from tmac_cli.inference.markers import suspects

RNG = np.random.default_rng(0)
QUICK = {"max_iter": 3, "transform": "none"}


def by_name(result):
    return {each.name: each for each in result.columns}


@given(degrees=st.floats(-179, 179), shift=st.sampled_from([0, 180]), size=st.floats(1e-3, 1e9))
def test_decoding_undoes_encoding(degrees, shift, size):
    classes = Category(np.array([2.0, 5, 9]))
    for kind, value in ((Angle(shift - 180), degrees + shift), (Number(True), size), (classes, 5)):
        assert_allclose(kind.decode(kind.encode(np.array([value]))), [value], atol=1e-9)


def test_an_angle_misses_by_the_short_way_round():
    assert_allclose(
        Angle(0).misses(np.array([359.0, 1, 90]), np.array([1.0, 359, 270])), [2, 2, 180]
    )


@given(degrees=st.floats(1, 359), radius=st.floats(0.5, 1))
def test_an_angles_standard_error_is_the_spread_of_the_angles_that_its_parts_allow(degrees, radius):
    kind, errors = Angle(0), np.array([0.01, 0.04])
    encoded = radius * kind.encode(np.array([degrees]))
    angles = kind.decode(encoded + errors * np.random.default_rng(0).standard_normal((4000, 2)))
    spread = np.sqrt(np.mean(kind.misses(angles, degrees) ** 2))
    assert_allclose(kind.standard_errors(encoded, errors), spread, rtol=0.08)


def test_a_wind_across_north_is_filled_near_north_with_its_error_in_degrees():
    truth = weather().assign(wind_dir=lambda table: (8 * (table.air - 12)).round() % 360)
    gappy = with_gaps(truth)
    result = complete(gappy, uncertainty=True)
    gaps = gappy.wind_dir.isna()
    misses = ((result.labelled.wind_dir - truth.wind_dir + 180) % 360 - 180).abs()[gaps]
    assert misses.max() < 15
    assert result.labelled.wind_dir.between(0, 360).all()
    assert 0.5 < by_name(result)["wind_dir"].holdout_rmse / np.sqrt(np.mean(misses**2)) < 2
    assert np.mean(misses <= 2 * result.uncertainty[gaps, 3]) > 0.85
    assert result.uncertainty[gaps, 3].mean() < 10


def test_typed_columns_come_back_as_they_went_in_and_a_rare_class_is_no_outlier():
    table = records()
    truth = table.assign(
        grade=pd.Categorical(
            np.where(table.dose > 69.5, "rare", np.where(table.lag > 0, "a", "b"))
        ),
        is_heavy=(table.mass > 1400).astype("boolean"),
        visits=(table.dose / 5).round().astype("Int64"),
    )
    gappy = with_gaps(truth, 0.1).assign(seen=pd.Timestamp("2024-01-01"))
    result = complete(gappy, uncertainty=True, outlier_mask=True)
    filled = result.labelled
    assert filled.dtypes.equals(gappy.dtypes)
    for name in ("grade", "is_heavy"):
        assert (filled[name] == truth[name])[gappy[name].isna()].mean() > 0.8
        assert by_name(result)[name].holdout_rmse < by_name(result)[name].baseline_rmse
    assert not result.outlier_mask[:, 4:6].any()
    assert 0 < result.uncertainty[gappy.grade.isna(), 4].mean() < 0.3


@pytest.mark.parametrize(
    ("name", "values", "kind"),
    [
        ("direction", RNG.choice([-1, 1], 300), "number"),
        ("wind_dir", RNG.uniform(0, 360, 300), "angle"),
        ("wind_dir_std", RNG.uniform(0, 360, 300), "number"),
        ("distance", RNG.uniform(0, 360, 300), "number"),
        ("temperature", RNG.choice([0, 1], 300), "number"),
        ("smoker", RNG.choice([0, 1], 300), "category"),
        ("rain", RNG.exponential(3, 300).round(1) * sample(300, 0.1), "number"),
    ],
)
def test_a_kind_is_guessed_only_on_clear_evidence(name, values, kind):
    result = complete(with_gaps(records().assign(**{name: values})), **QUICK)
    assert by_name(result)[name].kind == kind
    assert any("--kind" in note for note in result.notes) == (kind != "number")
    assert not any("--missing-value" in warning for warning in result.warnings)


def test_names_and_years_are_labels_and_many_names_make_no_category(tmac):
    table = with_gaps(records()).assign(name=[f"n{n}" for n in range(300)], year=2020)
    table.to_csv("in.csv", index=False)
    tmac("complete", "in.csv", "-o", "out.csv", "--max-iter", 3)
    columns = read_json("out.log.json")["result"]["columns"]
    assert [each["name"] for each in columns if each["kind"] != "label"] == list(records())
    said = tmac.refuses("complete", "in.csv", "-o", "no.csv", "--kind", "name=category")
    assert "300 distinct values" in said


def test_each_column_keeps_its_sign_its_bounds_and_its_digits(tmac):
    truth = weather().assign(
        sun=lambda table: (table.air - 12).clip(0).round(1), air=weather().air - 12
    )
    with_gaps(truth.round(2)).to_csv("in.csv")
    said = tmac("complete", "in.csv", "-o", "out.csv", "--bounds", "hum*=:70").stderr
    filled, gaps = pd.read_csv("out.csv", index_col=0), with_gaps(truth).isna().to_numpy()
    assert filled.sun.min() == 0 > filled.air[gaps[:, 0]].min()
    assert filled.humidity[gaps[:, 1]].max() == 70
    assert f"{(truth.humidity[~gaps[:, 1]] > 70).sum()} in humidity" in said
    assert filled.sun.equals(filled.sun.round(1))
    assert not filled.pressure.equals(filled.pressure.round(1))


def test_a_column_of_many_orders_is_solved_as_its_logarithm():
    truth = records().assign(period=lambda table: np.exp(table.dose / 4 - 7))
    gappy = with_gaps(truth)
    ratios = (complete(gappy).labelled.period / truth.period)[gappy.period.isna()]
    assert np.median(np.abs(np.log(ratios))) < 0.15


def test_each_column_has_its_own_estimate_and_one_that_gains_nothing_is_named():
    truth = records(500).assign(lottery=RNG.normal(0, 1e4, 500))
    gappy = with_gaps(truth)
    result = complete(gappy)
    errors = column_errors(result.labelled, truth, gappy)
    for each in result.columns:
        assert 0.4 < each.holdout_rmse / errors[each.name] < 3
        assert each.baseline_rmse == pytest.approx(truth[each.name].std(), rel=0.3)
        assert (each.observed, each.filled) == (
            gappy[each.name].count(),
            gappy[each.name].isna().sum(),
        )
    assert any(warning.startswith("In lottery, the fills are no") for warning in result.warnings)


def test_a_pattern_that_matches_nothing_lists_the_nearest_names():
    with pytest.raises(OptionError, match="humidity"):
        complete(with_gaps(weather()), bounds={"humidty": (0, 100)})


@pytest.mark.parametrize(
    ("values", "found"),
    [
        ([*np.linspace(5, 30, 50), -999.99, -999.99], [-999.99]),
        ([*np.linspace(1, 900, 500), -200, -200], [-200]),
        ([*np.linspace(-400, 400, 401), -200, -200], []),
        ([*np.linspace(0.1, 9, 50), *[0] * 200], []),
    ],
)
def test_a_marker_repeats_far_outside_its_column(values, found):
    assert [each.value for each in suspects({"a": np.array(values)})] == found


def test_a_marker_is_named_and_the_suggested_command_fills_it(tmac):
    truth = weather(200)
    with_gaps(truth).astype(object).fillna({"air": -999.99, "humidity": "MM"}).to_csv("in.csv")
    tmac(*tmac.json("inspect", "in.csv")["command"].split()[1:])
    filled = pd.read_csv("in_filled.csv", index_col=0, parse_dates=True)
    assert (column_errors(filled, truth, with_gaps(truth)) < 0.2 * truth.std()).all()
    assert "MM" not in Path("in_filled.csv").read_text()


def test_a_marker_for_one_column_is_data_in_another():
    table = with_gaps(records())
    table.iloc[0, :2] = 45.0
    filled = complete(table, missing_value={"dose": 45}, filled_mask=True, **QUICK).filled_mask
    assert filled[0, :2].tolist() == [True, False]


def test_a_map_of_classes_is_filled_with_its_own():
    truth = np.choose(np.indices((30, 30)).sum(axis=0) // 20, [10.0, 40, 20])
    seen = sample(truth.shape, 0.7)
    filled = complete(truth, seen, kind="category", patches="off").tensor
    assert set(np.unique(filled)) == {10, 20, 40}
    assert (filled == truth)[~seen].mean() > 0.9


def test_a_truths_categories_are_matched_by_name_in_whatever_order_they_first_come():
    level = np.arange(90) % 3
    table = pd.DataFrame({"grain": level**2, "soil": np.array(["clay", "silt", "sand"])[level]})
    table.to_csv("truth.csv", index=False)
    table.assign(soil=table.soil[1:]).to_csv("in.csv", index=False)
    request = Request(Path("in.csv"), truth=Path("truth.csv"), kind=("soil=category",))
    reader = Reader(request, room=2**30)
    reader.choose()
    problem = reader.problem()
    assert_allclose(problem.truth.load()[1:], problem.data.load()[1:])
