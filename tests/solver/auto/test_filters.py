"""The spectra and filters, against dense linear algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import fractional_matrix_power

from tests.helpers import low_rank, noisy, unfold
from tmac_cli.engines.base import ITERATE
from tmac_cli.engines.layout import Layout, Unfolding
from tmac_cli.engines.memory import MemoryEngine
from tmac_cli.engines.pool import Pool
from tmac_cli.solver.auto.soft.filters import Filter, Response
from tmac_cli.solver.auto.soft.settings import SOFT
from tmac_cli.solver.auto.soft.spectrum import decompose, measure, measure_cut_mode
from tmac_cli.solver.base.products import orthonormal, random_columns


def middle_mode(view):
    unfolding = Unfolding(view.shape[1], view.shape[2], view.size // view.shape[1], is_cut=False)
    matrix = unfold(view, 1)
    return unfolding, matrix @ matrix.conj().T / unfolding.others


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_soft_filter_is_its_formula(is_complex):
    view = noisy(low_rank((6, 12, 7), 3, is_complex=is_complex), 0.2)
    unfolding, gram = middle_mode(view)
    response = Response.soft(decompose(measure(view, None), unfolding), 0.1, 12, 12)
    second = np.diff(np.eye(12), 2, axis=0)
    expected = fractional_matrix_power(np.eye(12) + gram / 0.1, -SOFT.sharpness)
    expected += 0.3 * second.T @ second / 16
    applied = Filter.make(response, 0.3, -2.0, unfolding).apply(view)
    assert_allclose(applied, -2 * expected @ view, atol=1e-9)


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_sketch_finds_a_long_modes_spectrum_and_the_papers_projector(is_complex):
    view = low_rank((5, 300, 6), 4, is_complex=is_complex)
    unfolding, gram = middle_mode(view)
    sketch = orthonormal(random_columns(300, 8, view.dtype, 0))
    spectrum = decompose(measure(view, sketch), unfolding)
    values, vectors = np.linalg.eigh(gram)
    assert_allclose(spectrum.values[:4], values[::-1][:4])

    factored = Filter.make(Response.hard(spectrum, 2), 0, 1.0, unfolding)
    projector = np.eye(300) - vectors[:, -2:] @ vectors[:, -2:].conj().T
    assert factored.matrix.shape == (300, 2)
    assert_allclose(factored.apply(view), projector @ view, atol=1e-8)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("columns", [(5, 6), (20, 30)], ids=["by slabs", "by strips"])
def test_the_cut_modes_sums_are_those_of_the_whole_unfolding(columns, is_complex):
    tensor = noisy(low_rank((300, *columns), 4, is_complex=is_complex), 0.1)
    matrix = unfold(tensor, 0)
    engine = MemoryEngine(Layout(tensor.shape, (0, 1, 2)), tensor.dtype, Pool(2), 2000, 2000)
    engine.plane(ITERATE)[...] = matrix
    sketch = np.linalg.qr(matrix[:, :8])[0]
    sums, right = measure_cut_mode(engine, sketch), sketch.conj().T @ matrix
    assert_allclose(sums.gram, right @ right.conj().T, atol=1e-8)
    assert_allclose(sums.left, matrix @ right.conj().T, atol=1e-8)
    assert_allclose(sums.slice_sums[:, 0], matrix.sum(axis=1))
    assert sums.energy == pytest.approx(np.linalg.norm(matrix) ** 2)
