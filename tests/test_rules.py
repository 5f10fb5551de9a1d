"""Fills keep what the observations keep, and nothing is made of chance."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import column_errors, read_json, sample, weather, with_gaps
from tmac_cli import OptionError, complete
from tmac_cli.core.columns import Column
from tmac_cli.core.imposing import Cells, _projected
from tmac_cli.core.kinds import Number
from tmac_cli.core.rules import Identity, Rules
from tmac_cli.core.schema import Quantity, Schema
from tmac_cli.inference.rules import rules_of
from tmac_cli.pipeline.ruling import without_guesses
from tmac_cli.sklearn import TMacImputer

NAN = np.nan


def dated(table):
    return table.set_axis(pd.date_range("2024-01-01", periods=len(table), name="day"))


def planted(kind, seed, count=120):
    """A table, the text of its rule, and a test of each of its rows."""
    rng = np.random.default_rng(seed)
    a, b, c, other = np.exp(rng.normal(3, 0.5, (4, count))).round(1)
    if kind == "total":
        table, text = {"a": a, "b": b, "c": c, "d": (a + b + c).round(1)}, "d = a + b + c"
        return pd.DataFrame(table | {"e": other}), text, lambda t: abs(t.a + t.b + t.c - t.d) < 1e-6
    if kind == "shares":
        table = pd.DataFrame(100 * rng.dirichlet([5, 3, 2], count), columns=[*"abc"]).round(1)
        return table.assign(e=other), "a + b + c = 100", lambda t: abs(t.a + t.b + t.c - 100) < 0.16
    if kind == "mean":
        table = pd.DataFrame({"a": a, "b": b - 20, "c": (a + b - 20) / 2, "e": other})
        return table, "", lambda t: abs(t.a + t.b - 2 * t.c) < 1e-6
    if kind == "product":
        table = pd.DataFrame({"a": a, "b": b, "c": (a * b).round(2), "e": other})
        return table, "c = a × b", lambda t: abs(t.a * t.b / t.c - 1) < 0.01
    if kind == "dummies":
        table = pd.DataFrame(np.eye(4)[rng.integers(4, size=count)], columns=[*"abcd"])
        rule = "a + b + c + d = 1"
        return table.assign(e=other), rule, lambda t: (t[[*"abcd"]] ** 2).sum(axis=1) == 1
    if kind == "order":
        table = pd.DataFrame(np.sort([a, b, c], axis=0).T, columns=[*"abc"])
        return table.assign(e=other), "a <= b", lambda t: (t.a <= t.b) & (t.b <= t.c)
    if kind == "falling":
        table = pd.DataFrame({"a": 9000 - (rng.gamma(0.3, 9, count)).cumsum().round(1), "e": other})
        return dated(table), "a never rises", lambda t: ~(t.a.diff() > 0)
    table = pd.DataFrame({"a": np.repeat(rng.permutation(4) * 2.5, count // 4), "e": other})
    return dated(table), "a moves in steps", lambda t: t.a % 2.5 == 0


KINDS = ("total", "shares", "mean", "product", "dummies", "order", "falling", "steps")


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=2)
@given(seed=st.integers(0, 999))
def test_a_planted_rule_is_kept_in_every_filled_row_and_draw(kind, seed):
    truth, text, keeps = planted(kind, seed)
    gappy = truth.where(sample(truth.shape, 0.85, seed))
    result = complete(gappy, draws=1, patches="off")
    assert any(text in each for each in result.rules)
    for each in (result.labelled, *result.draws):
        assert keeps(each).all()
        assert each.where(gappy.notna()).equals(gappy)


@pytest.mark.parametrize("kind", ["total", "shares", "dummies", "order"])
def test_the_rules_survive_rounding_and_a_saved_model(tmac, kind):
    truth, text, keeps = planted(kind, 0, 160)
    gappy = truth.where(sample(truth.shape, 0.75))
    gappy[:130].to_csv("old.csv", index=False)
    gappy[130:].iloc[:, ::-1].to_csv("new.csv", index=False)
    said = tmac("complete", "old.csv", "-o", "out.csv", "--save-model", "model.h5").stderr
    assert text in said and keeps(pd.read_csv("out.csv")).all()
    tmac("complete", "new.csv", "-o", "out.csv", "--model", "model.h5")
    assert text in read_json("out.log.json")["result"]["rules"]
    assert keeps(pd.read_csv("out.csv")).all()
    tmac("complete", "new.csv", "-o", "out.csv", "--model", "model.h5", "--rules", "off")
    assert read_json("out.log.json")["result"]["rules"] == []
    assert not keeps(pd.read_csv("out.csv")).all()


def test_true_and_false_dummies(tmac):
    truth = planted("dummies", 1)[0]
    flags = truth[[*"abcd"]].astype(bool).astype(object).where(sample((120, 1), 0.8).repeat(4, 1))
    truth.assign(**flags).to_csv("in.csv", index=False)
    tmac("complete", "in.csv", "-o", "out.csv")
    filled = pd.read_csv("out.csv")[[*"abcd"]]
    assert (filled.dtypes == "bool").all() and (filled.sum(axis=1) == 1).all()


def test_the_imputer_and_a_plain_matrix_keep_them():
    truth, _, keeps = planted("total", 0)
    gappy = truth.where(sample(truth.shape, 0.85))
    imputer = TMacImputer().fit(gappy[:100])
    for filled in (imputer.transform(gappy[100:]), complete(gappy.to_numpy()).tensor):
        assert keeps(pd.DataFrame(filled, columns=truth.columns)).all()


def test_the_stated_errors_are_those_with_the_rules_imposed():
    truth = planted("product", 0, 300)[0]
    gappy = truth.assign(c=truth.c.where(sample(300, 0.8)))
    kept, free = (complete(gappy, rules=way, uncertainty=True) for way in ("auto", "off"))
    assert kept.columns[2].holdout_rmse < 0.8 * free.columns[2].holdout_rmse
    assert kept.uncertainty[:, 2].max() < 0.01 * free.uncertainty[:, 2].max()
    assert column_errors(kept.labelled, truth, gappy).c < 0.01


def test_a_few_broken_rows_hide_no_rule_and_stay_as_they_are():
    truth, text, keeps = planted("total", 0, 200)
    truth.loc[[5, 50, 150], "d"] += [3, 40, -9]
    gappy = truth.where(sample(truth.shape, 0.9) | ~keeps(truth).to_numpy()[:, None])
    result = complete(gappy)
    assert text in result.rules
    assert_array_equal(keeps(result.labelled), keeps(truth))


def unrelated(form, shape, rng):
    noise = rng.standard_normal(shape)
    return {
        "normal": (noise * rng.lognormal(0, 2, shape[1]) + 9 * rng.normal(size=shape[1])).round(1),
        "amounts": np.exp(noise + 3 * rng.normal(size=shape[1])).round(2),
        "answers": noise.round().clip(-2, 2) + 3,
        "flags": 1.0 * (noise > rng.uniform(0, 2, shape[1])),
        "walks": (noise.cumsum(axis=0) + 5 * rng.normal(size=shape[1])).round(1),
        "rain": np.maximum(noise - 1.6, 0).round(1),
    }[form]


@settings(max_examples=150)
@given(
    form=st.sampled_from(["normal", "amounts", "answers", "flags", "walks", "rain"]),
    shape=st.tuples(st.integers(4, 150), st.integers(2, 12)),
    share=st.floats(0.3, 1),
    seed=st.integers(0, 9999),
)
def test_no_rule_is_found_in_unrelated_columns(form, shape, share, seed):
    truth = unrelated(form, shape, np.random.default_rng(seed))
    values = np.where(sample(shape, share, seed + 1), truth, NAN)
    is_number, units = np.full(shape[1], form != "flags"), np.zeros(shape[0], int)
    assert rules_of(values, truth, is_number, units, True).texts([*"abcdefghijkl"]) == []


def rules(width, identities=(), orders=(), direction=0, dwell=0):
    own = [np.full(width, each) for each in (direction, 99, dwell, 1.0, False)]
    return Rules([Identity(np.array(i, float), 0, False, True) for i in identities], orders, *own)


def imposed(found, values, fills, variances=1.0, units=None, low=-np.inf, digits=NAN):
    values, fills = np.array(values, float), np.array(fills, float)
    cells = Cells.of(
        found, values, np.full(values.shape, low), np.full(values.shape, np.inf), units
    )
    variances = np.broadcast_to(variances, values.shape)
    return cells.imposed(found, fills, variances, np.full(values.shape[1], digits))


def test_several_gaps_move_in_proportion_to_their_variances_and_stop_at_a_bound():
    total, row = rules(3, [[-1, -1, 1]]), [[NAN, NAN, 10]]
    assert_allclose(imposed(total, row, [[1, 1, 0]], [1, 3, 1]), [[3, 7, 10]])
    assert_allclose(imposed(total, row, [[1, 19, 0]], low=0), [[0, 10, 10]], atol=1e-9)
    four = rules(4, [[-1, -1, -1, 1]])
    found = imposed(four, [[NAN, NAN, NAN, 10]], [[3.3, 3.3, 3.4, 0]], digits=0)
    assert sorted(found[0]) == [3, 3, 4, 10]


def test_a_total_rises_within_each_gap_and_unit_but_is_free_across_a_reset():
    values = np.c_[[NAN, 5, NAN, NAN, 8, NAN, 1, NAN, NAN, 0]]
    fills, units = np.c_[[6, 0, 9, 6, 0, 20, 0, 0, 3, 0]], np.r_[[0] * 8, 1, 1]
    found = imposed(rules(1, direction=1), values, fills, units=units)
    assert found.ravel().tolist() == [5, 5, 6, 8, 8, 20, 1, 1, 0, 0]


def test_a_level_changes_once_in_a_gap_and_is_free_in_one_longer_than_it_dwells():
    values, fills = np.c_[[9, NAN, NAN, NAN, 1, *[NAN] * 4, 1]], np.c_[[0, 2, 7, 3, *[4] * 6]]
    found = imposed(rules(1, dwell=4), values, fills, units=np.zeros(10, int))
    assert found.ravel().tolist() == [9, 9, 1, 1, 1, 4, 4, 4, 4, 1]


def test_one_reset_does_not_set_a_meters_stated_error():
    total = np.random.default_rng(0).gamma(0.5, 1, 300).cumsum()
    truth = dated(pd.DataFrame({"kwh": np.r_[total[:150] + 5000, total[150:] - total[150]]}))
    gappy = truth.where((sample(300, 0.8) | (np.abs(np.arange(300) - 150) < 4))[:, None])
    for seed in range(2):
        result = complete(gappy, seed=seed, holdout=0.4)
        assert result.holdout_rmse < 3 * column_errors(result.labelled, truth, gappy).kwh < 3


@pytest.mark.parametrize("shift", [0, -3])
def test_small_units_are_filled_at_their_own_size_beside_zeros_and_signs(shift):
    rng, sizes = np.random.default_rng(0), np.repeat(np.logspace(0, 5, 10), 20)
    own = np.maximum(rng.normal(0.3, 0.3, (10, 20, 2)).cumsum(axis=1) - 1, 0) + shift
    truth = pd.DataFrame(own.reshape(-1, 2) * sizes[:, None], columns=["a", "b"])
    keys = {"firm": np.repeat([*"ABCDEFGHIJ"], 20), "year": np.tile(np.arange(2000, 2020), 10)}
    gappy = truth.where(sample(truth.shape, 0.8)).assign(**keys)
    result = complete(gappy, save_model=True)
    for filled in (result.labelled, complete(gappy, model=result.model).labelled):
        assert (filled[["a", "b"]] - truth).div(sizes, axis=0).abs().max(axis=None) < 1.5


def test_where_rules_cannot_apply_that_is_said(truth, mask):
    assert "idle-option" in complete(truth, mask, rules="auto", max_iter=2).codes.values()
    with pytest.raises(OptionError, match="cannot use --rules"):
        complete(truth, mask, rules="auto", rank=2)


def test_a_quantity_that_mostly_grows_is_not_said_never_to_fall():
    steps = np.random.default_rng(0).normal(1.6, 1, (200, 2))
    table = with_gaps(
        weather(200)[["air"]].assign(life=steps[:, 0].cumsum(), total=abs(steps[:, 1]).cumsum())
    )
    assert complete(table.round(2), max_iter=5).rules == ["life seldom falls", "total never falls"]


def test_a_short_series_with_one_slight_dip_stays_between_its_neighbours():
    users = np.round(1.6 ** np.arange(20.0))
    users[1:5], users[12] = np.nan, 0.98 * users[11]
    result = complete(weather(20)[["air"]].assign(users=users), max_iter=5)
    assert result.rules == ["users seldom falls"]
    assert result.labelled.users[:6].is_monotonic_increasing


def test_a_column_in_an_identity_loses_its_guessed_limits_and_any_ruled_one_its_dry_days():
    told = [Quantity(Column(name, n), Number(), low=-9) for n, name in enumerate("abcd")]
    schema = Schema(quantities=[replace(each, low=0, dry_below=0.2) for each in told])
    ruled = SimpleNamespace(
        columns=[1, 2, 3], table=SimpleNamespace(columns=SimpleNamespace(each=told))
    )
    found = SimpleNamespace(columns=[0, 2], in_identities=[True, False, False])
    quantities = without_guesses(schema, ruled, found, told).quantities
    assert [(q.low, q.dry_below) for q in quantities] == [(0, 0.2), (-9, None), (0, 0.2), (0, None)]
    assert without_guesses(schema, ruled, found, []) == schema


def test_a_fill_that_is_nearly_0_is_moved_to_keep_a_power():
    power = Identity(np.array([-1.5, 1]), 0.0, is_logarithmic=True, is_exact=True)
    moved = _projected(np.array([[1e-200, 8.0]]), np.array([[1.0, 1e-3]]), [power], True)
    assert_allclose(moved, [[4, 8]], rtol=1e-6)
