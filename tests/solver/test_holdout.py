"""The error estimate, against the true error."""

import numpy as np
import pytest

from tests.helpers import low_rank, noisy, relerr, sample, smooth_field
from tmac_cli import complete
from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import InMemory
from tmac_cli.engines.base import FLAGS
from tmac_cli.pipeline.job import Job
from tmac_cli.solver.base.planes import HELD, plane_source
from tmac_cli.solver.validation.estimate import plausible_range

SHAPE = (40, 40, 40)
MASKS = {
    "scattered": sample(SHAPE, 0.3),
    "fibres": np.broadcast_to(sample((40, 1, 40), 0.6), SHAPE),
    "blocks": np.kron(sample((8, 8, 8), 0.7), np.ones((5, 5, 5), bool)),
}


def held_out(mask, **options):
    problem = Problem(InMemory(np.where(mask, noisy(np.zeros(mask.shape), 1), np.nan)))
    with Job(problem, Options.parse(**options)) as job:
        job.prepare()
        job.solver.run.hold_out()
        return plane_source(job.solver.run.engine, FLAGS).load() == HELD


@pytest.mark.parametrize("pattern", MASKS)
def test_the_estimate_is_near_the_true_error(pattern):
    data, mask = noisy(smooth_field(SHAPE, 1.5), 0.05), MASKS[pattern]
    result = complete(data, mask)
    assert 0.7 < result.holdout_error / relerr(result.tensor, data, ~mask) < 1.4


def test_the_estimate_knows_that_a_sensor_which_dies_has_data_on_one_side_only():
    """A random walk strays by the root of the steps since its last observation."""
    walks = noisy(np.zeros((600, 8)), 1).cumsum(axis=0)
    walks[-20:, :2] = np.nan
    assert 0.6 < complete(walks).holdout_rmse / np.arange(1, 21).mean() ** 0.5 < 1.6


def test_whole_fibres_are_held_out_where_whole_fibres_are_missing():
    held = held_out(MASKS["fibres"])
    assert held.all(axis=1).sum() * SHAPE[1] > 0.85 * held.sum() > 0


def test_empty_fibres_among_scattered_gaps_are_covered():
    mask = np.broadcast_to(sample((40, 1, 40), 0.8), SHAPE) & sample(SHAPE, 0.5, 2)
    assert (~(mask & ~held_out(mask)).any(axis=1) & mask.any(axis=1)).any()


def test_errors_count_most_where_the_gaps_are():
    is_loud = np.arange(40) >= 20
    data = noisy(low_rank(SHAPE, 2), np.where(is_loud, 0.5, 0.05))
    seen = sample((40, 4, 40), np.where(is_loud, 0.5, 0.97)).repeat(10, axis=1)
    result = complete(data, seen)
    assert 0.8 < result.holdout_error / relerr(result.tensor, data, ~seen) < 1.25


def test_one_lost_frame_among_scattered_gaps_is_covered():
    seen = sample((60, 40, 40), 0.3)
    seen[7] = False
    (warning,) = complete(smooth_field(seen.shape), seen, max_iter=3).warnings
    assert "no observation at index 7" in warning
    assert "does not cover" not in warning


def test_the_share_that_was_asked_for_is_taken_from_the_observed_entries():
    mask = MASKS["scattered"]
    held = held_out(mask, holdout=0.2)
    assert not (held & ~mask).any()
    assert held.sum() / mask.sum() == pytest.approx(0.2, rel=0.1)


def test_no_slice_is_emptied_where_no_real_one_is_empty():
    mask = sample((300, 12, 12), 0.01)
    mask = mask[mask.any(axis=(1, 2))]
    kept = mask & ~held_out(mask, holdout=0.5)
    assert kept.sum() < mask.sum()
    assert (kept.any(axis=(1, 2)) == mask.any(axis=(1, 2))).all()


@pytest.mark.parametrize("options", [{"rank": 3}, {"method": "falrtc"}, {"method": "matcomp"}])
def test_other_schemes_estimate_on_request_and_put_the_entries_back(options):
    data, mask = noisy(low_rank((20, 20, 20), 3), 0.2), sample((20, 20, 20), 0.6)
    plain, estimated = (complete(data, mask, holdout=share, **options) for share in (None, 0.1))
    error = relerr(estimated.tensor, data, ~mask)
    assert plain.holdout_error is None
    assert 0.8 < estimated.holdout_error / error < 1.3
    assert error == pytest.approx(relerr(plain.tensor, data, ~mask), rel=0.1)
    assert estimated.history[-1].holdout_error is None


def test_a_limit_is_named_as_the_cause_of_a_poor_result():
    data = low_rank((20, 20, 20), 8)
    result = complete(data, sample(data.shape, 0.1), max_iter=1)
    assert any("A limit ended the run early" in warning for warning in result.warnings)


@pytest.mark.parametrize("seed", [9, 10, 12])
def test_a_few_observed_rows_among_empty_ones_give_an_estimate(seed):
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(8, 16))
    noise[rng.permutation(8)[:4]] = np.nan
    assert 0.6 < complete(noise, max_iter=2, factors=True).holdout_rmse < 1.8


def test_a_few_dozen_observations_give_an_answer_and_an_estimate():
    truth = np.einsum("i,j,k->ijk", *[np.arange(1.0, 5)] * 3)
    mask = sample(truth.shape, 0.7)
    result = complete(truth, mask)
    assert result.holdout_error < 0.05
    assert relerr(result.tensor, truth) < 0.05


@pytest.mark.parametrize("structure", [0, 1])
def test_it_says_when_the_mean_would_do_as_well(structure):
    data = noisy(5 + structure * low_rank((20, 20, 20), 2), 1)
    warnings = complete(data, sample(data.shape, 0.4)).warnings
    assert any("no better than filling in the mean" in w for w in warnings) == (not structure)


def test_observations_that_come_in_tracks_are_held_out_whole():
    row, column = np.indices((30, 600))
    track = column - row // 8
    seen = np.isin(track, np.flatnonzero(sample(148, 0.7)) * 4)
    problem = Problem(InMemory(np.where(seen, smooth_field(row.shape, 10), np.nan)))
    with Job(problem, Options.parse()) as job:
        job.prepare()
        job.solver.run.hold_out()
        assert set(np.bincount(track[job.solver.run.validation.index])) == {0, 30}


def test_the_plain_fill_of_a_series_is_a_line_between_its_neighbours():
    values = np.where(sample((200, 2), 0.7), noisy(np.zeros((200, 2)), 1).cumsum(axis=0), np.nan)
    options = Options.parse(holdout=0.3, standardize=1)
    with Job(Problem(InMemory(values)), options) as job:
        job.prepare()
        (held,) = job.solver.solve(None)[0].held_out
    values[held.index], steps = np.nan, np.arange(200)
    lines = [np.interp(steps, steps[x == x], x[x == x]) for x in values.T]
    assert held.plain == pytest.approx(np.transpose(lines)[held.index], abs=1e-4)


def test_an_estimate_that_rests_on_four_entries_has_a_range_of_e():
    misses, index = np.r_[np.full(4, 9.0), np.zeros(996)], (np.arange(1000),)
    assert plausible_range(misses, np.ones(1000), index) == pytest.approx((1 / np.e, np.e))
    assert plausible_range(misses + 1, np.ones(1000), index) is None
