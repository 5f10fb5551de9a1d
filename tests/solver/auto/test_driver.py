"""Stacking, on several blocks, with an estimator whose answer is known."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import uniform_filter

from tests.helpers import noisy, relerr, sample, smooth_field, waves
from tmac_cli import complete
from tmac_cli.pipeline import planning
from tmac_cli.solver import procedure
from tmac_cli.solver.base.blocks import BLOCKS
from tmac_cli.solver.ensemble import folds
from tmac_cli.solver.estimators.estimator import Estimator
from tmac_cli.solver.estimators.patch_settings import PATCHES

SHAPE = (61, 47)
TRUTH = noisy(smooth_field(SHAPE, 2), 0.3)
SEEN = sample(SHAPE, 0.6)


def local_mean(values, known):
    sums, counts = (uniform_filter(a, 5, mode="constant") for a in (values * known, known * 1.0))
    return sums / np.maximum(counts, 1e-9)


@dataclass(frozen=True)
class LocalMean(Estimator):
    name = "local mean"

    @classmethod
    def applies(cls, data):
        return True

    @classmethod
    def choose(cls, data, judge):
        return cls(1)

    def margins(self, shape):
        return {0: 2, 1: 2}

    def predict(self, piece):
        return local_mean(piece.values, piece.known)[None]


@pytest.mark.parametrize("entries", [150, 700, 10_000])
def test_a_new_estimator_is_one_line_and_its_blocks_leave_no_seam(monkeypatch, setting, entries):
    setting(BLOCKS, entries=entries, least_entries=1, trial_entries=1500)
    monkeypatch.setattr(folds, "BUDGET", 0)
    options = {"precision": "double", "outliers": "keep", "r_max": 2}
    monkeypatch.setattr(procedure, "ESTIMATORS", [])
    alone = complete(TRUTH, SEEN, **options).tensor
    procedure.ESTIMATORS.append(LocalMean)
    result = complete(TRUTH, SEEN, **options)
    share = result.stages[-1].weight
    assert 0.3 < share <= 1
    expected = np.where(SEEN, TRUTH, alone + share * (local_mean(TRUTH, SEEN) - alone))
    assert_allclose(result.tensor, expected, atol=1e-9)
    assert 0.75 < result.holdout_error / relerr(result.tensor, TRUTH, ~SEEN) < 1.3


def test_patches_in_many_blocks_do_as_well_at_the_seams_and_in_the_last_block(setting, monkeypatch):
    truth, seen = waves((90, 83)), sample((90, 83), 0.4)
    setting(PATCHES, rounds=6)
    whole = complete(truth, seen, patches="7,7")
    setting(BLOCKS, entries=1500, least_entries=1, trial_entries=3000)
    monkeypatch.setattr("tmac_cli.solver.ensemble.applying._LEAST_BATCH", 4)
    result, off = (complete(truth, seen, patches=way) for way in ("7,7", "off"))
    assert relerr(result.tensor, truth) < 0.8 * relerr(off.tensor, truth)
    for rows in (np.s_[:12], np.s_[28:32], np.s_[58:62], np.s_[-12:]):
        for where in (np.s_[rows, :], np.s_[:, rows]):
            assert relerr(result.tensor, truth, where) < 1.3 * relerr(whole.tensor, truth, where)
    assert_array_equal(result.tensor[seen], truth[seen])


def test_standard_errors_do_not_show_the_blocks(setting):
    options = {"uncertainty": True, "rank": 4, "max_iter": 20}
    whole = complete(TRUTH, SEEN, **options).uncertainty
    setting(BLOCKS, entries=500)
    cut = complete(TRUTH, SEEN, **options).uncertainty
    assert_allclose(cut, whole, rtol=0.12)


def test_too_little_memory_for_the_stages_is_a_warning_with_the_figure(monkeypatch):
    monkeypatch.setattr(planning, "resident_memory", lambda: 0)
    monkeypatch.setattr(planning, "_BYTES_IN_A_BLOCK", 50_000)
    (warning,) = complete(TRUTH, SEEN, memory_limit="100M").warnings
    enough = warning.split("--memory-limit ")[1].split()[0]
    kept = complete(TRUTH, SEEN, memory_limit=enough)
    assert kept.warnings == []
    assert "smooth fill" in {stage.name for stage in kept.stages}


def test_a_colour_mosaic_does_not_deceive_the_blend():
    picture = smooth_field((64, 64, 1), 2) + smooth_field((64, 64, 3), (6, 6, 0), seed=3)
    row, column, colour = np.indices(picture.shape)
    seen = row % 2 + column % 2 == colour
    assert relerr(complete(picture, seen, patches="off").tensor, picture, ~seen) < 0.17
