"""One set of checks that every estimator must pass."""

from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import low_rank, noisy, relerr, sample, waves, weather
from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.schema import Groups, Schema
from tmac_cli.core.sources import InMemory
from tmac_cli.core.state import from_plain, to_plain
from tmac_cli.formats.hdf5.states import read_checkpoint, write_checkpoint
from tmac_cli.pipeline.fitting import Fit
from tmac_cli.solver import procedure
from tmac_cli.solver.base.blocks import Block, whole_box
from tmac_cli.solver.ensemble.folds import folds_of
from tmac_cli.solver.ensemble.trials import Trials
from tmac_cli.solver.estimators.estimator import Data, Estimator
from tmac_cli.solver.monitor import Monitor

ESTIMATORS = list(procedure.ESTIMATORS)
each_estimator = pytest.mark.parametrize("kind", ESTIMATORS, ids=[e.name for e in ESTIMATORS])


def data_for(name, seed):
    """A small problem that the estimator of this name suits, in plain numbers."""
    rng, schema = np.random.default_rng(seed), Schema()
    if name in ("cycles", "seasons"):
        truth, schema = weather(150, seed).to_numpy(), Schema(0, 0)
        truth = (truth - truth.mean(axis=0)) / truth.std(axis=0)
    elif name in ("groups", "like rows"):
        codes = np.arange(90) % 9
        truth = noisy(low_rank((90, 4), 2, seed), 0.1) + rng.normal(size=(9, 4))[codes]
        schema = Schema(0, unordered=(0,), groups=Groups([codes], np.arange(90.0)))
    elif name == "bayesian cp":
        truth = noisy(low_rank((11, 10, 12), 2, seed), 0.6)
    elif name == "waves":
        truth = noisy(np.exp(1j * np.tensordot(rng.random(2), np.indices((16, 14)), 1)), 0.05)
    else:
        truth = np.roll(waves((30, 28)), seed, 0)
    return np.where(sample(truth.shape, 0.75, seed), truth, np.nan), schema


@contextmanager
def fitted(values, schema):
    """The global fit, after its search."""
    options = Options.parse(precision="double", outliers="keep", standardize="none")
    with Fit(Problem(InMemory(values), schema=schema), options, Diagnostics()) as job:
        job.take_survey()
        job.prepare()
        fit = job._global_fit()
        fit.search(Monitor(job.run))
        yield fit


def settings_of(kind, trials):
    """Its choice, as if every look had shown a gain."""
    judge = SimpleNamespace(error=0.2, cells=99, gain=lambda *_: 0.5, rival=lambda _: None)
    assert kind.applies(trials.data[0])
    chosen = kind.choose(trials.data[0], judge)
    return replace(chosen, rounds=min(chosen.rounds, 8))


def candidates(estimator, run):
    (block,) = estimator.blocks(run.survey.shape)
    data = Data(run)
    return data.map(lambda piece, _: estimator.fit(data).predict(piece), [block])[0]


@each_estimator
@settings(max_examples=2)
@given(seed=st.integers(0, 99))
def test_its_predictions_in_a_fold_are_those_of_a_run_without_the_folds_entries(kind, seed):
    values, schema = data_for(kind.name, seed)
    with fitted(values, schema) as fit:
        trials = Trials(folds_of(fit.run, fit.repeater)[:3], fit.run.column_spreads)
        estimator, first = settings_of(kind, trials), 0
        errors = trials.errors_of(estimator, [whole_box(values.shape)])
        assert len(trials.folds) > 1
        for held in (fold.validation for fold in trials.folds):
            # In the plain run those entries are absent, so their values cannot matter to it.
            rest = values.copy()
            rest[held.index] = np.nan
            plain = fit.run.copy_with(np.ones(rest.shape, bool))
            plain.problem = replace(plain.problem, data=InMemory(rest))
            plain.restore_observed()
            plain.survey = replace(plain.survey, empty_slices=held.empty_slices)
            fit.repeater(plain)
            expected = candidates(estimator, plain)[:, *held.index].T - held.values[:, None]
            assert_allclose(errors[first:][: len(expected)], expected, atol=1e-6)
            first += len(expected)


def test_every_fold_shows_the_observations_without_its_own_shift_of_the_mean():
    values = np.exp(data_for("patches", 0)[0])
    with fitted(values, Schema()) as fit:
        expected = fit.run.first_scaling.standard(values)
        for fold in folds_of(fit.run, fit.repeater)[:2]:
            assert abs(fold.standing.shift) > 1e-4
            data, block = Data(fold), Block(0, *[whole_box(values.shape)] * 2)
            for piece in (data.whole(), *data.map(lambda piece, _: piece, [block])):
                assert_allclose(piece.values[piece.known], expected[piece.known], atol=1e-9)


@each_estimator
def test_scale_and_offset_do_not_matter_to_it(kind):
    values, schema = data_for(kind.name, 0)
    # Products and logarithms describe a measurement about its true zero.
    offset = 0 if kind.name in ("bayesian cp", "groups") else 3e-7
    found = []
    for each in (values, 2.0**-30 * values + offset):
        with fitted(each, schema) as fit:
            estimator = settings_of(kind, Trials([fit.run], fit.run.column_spreads))
            found.append(candidates(estimator, fit.run))
    assert relerr(found[1], found[0]) < 0.02


@each_estimator
def test_it_survives_saving(kind):
    with fitted(*data_for(kind.name, 1)) as fit:
        data = Data(fit.run)
        estimator = settings_of(kind, Trials([fit.run], fit.run.column_spreads))
        for each in filter(None, [estimator.fit(data), estimator.for_new_data(data)]):
            write_checkpoint(Path("state.h5"), 1, to_plain(each))
            loaded = from_plain(Estimator, read_checkpoint(Path("state.h5"))[1], "estimator")
            assert_array_equal(loaded.predict(data.whole()), each.predict(data.whole()))
        assert "stored_as" in vars(kind) or estimator.for_new_data(data) is None
