"""Sums of waves, and seasons, against signals that are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.helpers import noisy, relerr, sample, weights_of
from tmac_cli import complete
from tmac_cli.solver.base.blocks import BLOCKS
from tmac_cli.solver.estimators.estimator import Piece
from tmac_cli.solver.estimators.rows.stationary import Spectrum
from tmac_cli.solver.estimators.waves import Waves, _overlap_added, _windows


def reflections(shape=(48, 14, 14)):
    time, x, y = np.indices(shape)
    lags = [time - 8 - 1.4 * x - 0.5 * y, time - 36 + 1.1 * x - 0.7 * y]
    return sum((1 - lag**2 / 2) * np.exp(-(lag**2) / 4) for lag in lags)


def test_adding_windows_back_is_the_adjoint_of_cutting_them():
    values, window = noisy(np.zeros((6, 7, 3)), 1), (2, 3, 3)
    other = noisy(np.zeros((18, 25)), 1, seed=1)
    back = _overlap_added(other, window, values.shape)
    assert np.vdot(_windows(values, window), other) == pytest.approx(np.vdot(values, back))


@pytest.mark.parametrize(("time_axis", "entries"), [(0, None), (2, None), (0, 5000)])
def test_lost_traces_are_recovered_whichever_axis_is_the_time(setting, time_axis, entries):
    if entries:
        setting(BLOCKS, entries=entries, least_entries=entries)
    truth = reflections((48, 20, 12) if entries else (48, 14, 14))
    seen = np.broadcast_to(sample(truth.shape[1:], 0.5), truth.shape)
    truth, seen = (np.moveaxis(each, 0, time_axis) for each in (truth, seen))
    result = complete(noisy(truth, 0.02), seen, patches="off")
    assert weights_of(result)["waves"] > 0.7
    assert relerr(result.tensor, truth, ~seen) < 0.25


def test_a_course_that_is_taken_up_midway_keeps_all_of_its_waves():
    rng, grid = np.random.default_rng(0), np.indices((40, 40)).T
    truth = np.exp(1j * grid @ rng.uniform(-3, 3, (2, 20))) @ 0.85 ** np.arange(20)
    seen, waves = sample(truth.shape, 0.5), Waves(40, (8, 8), None)
    first = waves.predict(Piece(truth * seen, seen, (), rng))
    (second,) = waves.predict(Piece(truth * seen, seen, (), rng, first))
    assert relerr(second, truth) < 1.2 * relerr(first[0], truth) < 0.05


def test_a_season_is_found_without_its_period():
    steps = np.arange(480)
    truth = steps / 60 + np.tile(noisy(np.zeros(12), 1), 40)
    seen = sample(80, 0.8).repeat(6)
    assert np.abs(complete(noisy(truth, 0.05, seed=1), seen).tensor - truth).max() < 0.25


def test_draws_of_a_stationary_model_have_its_spectrum():
    power = np.array([1 / (1.1 - np.cos(np.linspace(0, np.pi, 33))), np.full(33, 4.0)])
    spectrum, rng = Spectrum(power, np.array([[[1, 0.6], [0.6, 1]]])), np.random.default_rng(0)
    waves = np.fft.rfft([spectrum.draw(64, rng) for _ in range(3000)], norm="ortho")
    assert_allclose(np.mean(np.abs(waves) ** 2, axis=0), power, rtol=0.1)
    shared = np.mean(waves[:, 0] * waves[:, 1].conj(), axis=0) / np.sqrt(power.prod(axis=0))
    assert_allclose(shared, 0.6, atol=0.08)
