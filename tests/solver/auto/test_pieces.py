"""What each estimator does with one block of several, against the same sum done whole."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import data_of, piece, sample, smooth_field
from tmac_cli.solver.base.blocks import BLOCKS, column_of, cut_blocks
from tmac_cli.solver.estimators.coarse import Coarse, solve_coarsely
from tmac_cli.solver.estimators.plain import PlainFills
from tmac_cli.solver.estimators.rows.cycles import Cycles
from tmac_cli.solver.estimators.rows.table import sampled_rows
from tmac_cli.solver.estimators.smooth_fill import SmoothFill
from tmac_cli.solver.estimators.spline import Spline

SPLINE = Spline({0: 1, 1: 1}, 0.3, {})


@pytest.mark.parametrize("long_axis", range(3))
def test_columns_are_numbered_as_the_other_axes_flattened(long_axis):
    shape = (3, 4, 5)
    index = np.unravel_index(np.arange(60), shape)
    others = np.delete(index, long_axis, 0), np.delete(shape, long_axis)
    assert_array_equal(column_of(index, shape, long_axis), np.ravel_multi_index(*others))


def test_the_coarse_grid_of_a_plane_is_that_plane_where_blocks_split_its_cells(setting):
    rows, columns = np.indices((40, 44), float)
    plane, blocks = rows + 2 * columns, cut_blocks(rows.shape, {0: 1, 1: 1}, 200)
    setting(BLOCKS, entries=120)
    coarse = solve_coarsely(data_of(plane, rows >= 0), blocks, SPLINE, 1e-9)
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


def test_like_rows_samples_even_steps_across_blocks(setting):
    setting(BLOCKS, entries=70, least_entries=1)

    values, known = np.arange(300.0).reshape(100, 3), sample((100, 3), 0.7)
    assert_array_equal(sampled_rows(data_of(values, known), 20, 0), (values[::5], known[::5]))


def test_the_cycles_of_a_skewed_series_move_with_its_offset():
    values, known = np.exp(1.5 * smooth_field((400, 2), (3, 0))), sample((400, 2), 0.8)
    low, high = (Cycles(2, 0).predict(piece(values + shift, known)) for shift in (0, 100))
    assert not np.allclose(low[2], low[:2].mean(axis=0))  # so the roots were tried
    assert_allclose(high - 100, low, atol=0.02)


@pytest.mark.parametrize("rows", [slice(0, 30), slice(10, 25)])
def test_a_line_goes_by_uneven_coordinates(rows):
    places = np.random.default_rng(0).exponential(size=30).cumsum()
    values, known = 3 * places[rows], np.arange(30)[rows] % 3 != 2
    known[[0, -1]] = True
    lines = PlainFills(1, [(0, 1)], {0: places}, [], [], {}, None)
    (found,) = lines.predict(replace(piece(values * known, known), box=(rows,)))
    assert_allclose(found[~known], values[~known])
