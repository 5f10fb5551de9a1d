"""What each estimator does with one block of several, against the same sum done whole."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import noisy, sample, smooth_field, waves
from tmac_cli.core.schema import Schema
from tmac_cli.engines.base import OMEGA
from tmac_cli.solver.base.blocks import BLOCKS, column_of, cut_blocks
from tmac_cli.solver.estimators.coarse import Coarse, solve_coarsely
from tmac_cli.solver.estimators.estimator import Piece
from tmac_cli.solver.estimators.patches import Patches
from tmac_cli.solver.estimators.rows.cycles import Cycles
from tmac_cli.solver.estimators.rows.table import sampled_rows
from tmac_cli.solver.estimators.smooth_fill import SmoothFill
from tmac_cli.solver.estimators.spline import Spline
from tmac_cli.solver.stacking.blending import Task, predict
from tmac_cli.solver.stacking.weighing import extrapolated

SPLINE = Spline({0: 1, 1: 1}, 0.3, {})


class TwoPlanes:
    """As much of an engine as an estimator uses."""

    def __init__(self, values, known):
        self.planes, self.layout, self.dtype = {"fill": values, OMEGA: known}, values, values.dtype

    def read_box(self, name, box):
        return self.planes[name][box].copy()

    def map_pieces(self, kernel, pieces, *arguments):
        return [kernel(self, piece, *arguments) for piece in pieces]


def piece(values, known, earlier=None):
    box = tuple(slice(0, length) for length in values.shape)
    return Piece(values.copy(), known.copy(), box, np.random.default_rng(0), earlier)


@pytest.mark.parametrize("long_axis", range(3))
def test_columns_are_numbered_as_the_other_axes_flattened(long_axis):
    shape = (3, 4, 5)
    index = np.unravel_index(np.arange(60), shape)
    others = np.delete(index, long_axis, 0), np.delete(shape, long_axis)
    assert_array_equal(column_of(index, shape, long_axis), np.ravel_multi_index(*others))


def test_errors_beyond_a_trials_sample_fall_as_those_of_their_kind_within_it():
    before, is_blind = np.arange(1.0, 9), np.arange(8) % 2 == 1
    after = before * np.where(is_blind, 0.9, 0.5)
    run = SimpleNamespace(pooled=lambda: SimpleNamespace(is_blind=is_blind, weights=np.ones(8)))
    assert_allclose(extrapolated(run, before, np.arange(4), after[:4]), after)


def test_the_coarse_grid_of_a_plane_is_that_plane_where_blocks_split_its_cells(setting):
    rows, columns = np.indices((40, 44), float)
    plane, blocks = rows + 2 * columns, cut_blocks(rows.shape, {0: 1, 1: 1}, 200)
    setting(BLOCKS, entries=120)
    coarse = solve_coarsely(TwoPlanes(plane, rows >= 0), "fill", blocks, SPLINE, 1e-9)
    assert coarse.cell == (4, 4)
    assert any(side.start % 4 for block in blocks for side in block.inner)
    assert_allclose(coarse.interpolate(np.s_[2:38, 5:42]), plane[2:38, 5:42])


@pytest.mark.parametrize("rows", [20, 50])
def test_a_blocks_rim_is_held_to_the_coarse_grid_but_not_at_the_tensors_edge(rows):
    values, known = smooth_field((20, 24), 2), sample((20, 24), 0.3)
    coarse = Coarse((rows, 24), (10, 12), np.full((rows // 10, 2), 7.0))
    (found,) = SmoothFill(1, SPLINE, 1e-9, coarse).predict(piece(values, known))
    if rows > 20:
        values[-2:], known[-2:] = np.where(known, values, 7)[-2:], True
    assert_allclose(found, SPLINE.fill(values, known, 1e-9), atol=1e-5)


def test_patches_resume_from_the_trials_fills_but_keep_the_observations():
    values, known = waves((40, 40)), sample((40, 40), 0.5)
    patches = Patches(4, [(5, 5)], 0.1, 0.01, 1, starts_afresh=False)
    (found,) = patches.predict(piece(values * known, known, noisy(values, 0.05)[None]))
    assert_array_equal(found[known], values[known])


def test_like_rows_samples_even_steps_across_blocks(setting):
    setting(BLOCKS, entries=70, least_entries=1)

    values, known = np.arange(300.0).reshape(100, 3), sample((100, 3), 0.7)
    context = SimpleNamespace(
        shape=values.shape,
        tensor=TwoPlanes(values, known),
        fill=SimpleNamespace(plane="fill"),
        schema=Schema(0),
    )
    assert_array_equal(sampled_rows(context, 20), (values[::5], known[::5]))


def test_the_line_across_a_gap_does_not_bend_at_a_seam():
    values, known = smooth_field((3000, 2), (9, 0)), sample((60, 2), 0.5).repeat(50, axis=0)
    known[::150], cycles, steps = True, Cycles(1, 0), np.arange(3000)
    lines = np.transpose(
        [np.interp(steps, steps[k], x[k]) for x, k in zip(values.T, known.T, strict=True)]
    )
    blocks = cut_blocks(values.shape, cycles.margins(values.shape), 1700)
    assert not all(known[block.inner[0].start].all() for block in blocks[1:])
    for block in blocks:
        found = predict(
            TwoPlanes(values, known), block, Task([cycles], values.shape, "fill", 0, None)
        )
        assert_allclose(found[-1][block.own], lines[block.inner], atol=1e-6)


def test_the_cycles_of_a_skewed_series_move_with_its_offset():
    values, known = np.exp(1.5 * smooth_field((400, 2), (3, 0))), sample((400, 2), 0.8)
    low, high = (Cycles(2, 0).predict(piece(values + shift, known)) for shift in (0, 100))
    assert not np.allclose(low[2], low[:2].mean(axis=0))  # so the roots were tried
    assert_allclose(high - 100, low, atol=0.02)
