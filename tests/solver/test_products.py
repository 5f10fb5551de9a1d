import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tmac_cli.solver.products import correlate, multiply, orthonormal

lengths = st.integers(1, 9)


def draw(*shape, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


@given(lengths, lengths, lengths, lengths)
def test_products_along_a_mode_match_einsum(before, size, after, rank):
    view, matrix = draw(before, size, after), draw(rank, size, seed=1)
    right = multiply(matrix, view, "test")
    assert_allclose(right, np.einsum("ri,bia->bra", matrix, view))
    assert_allclose(correlate(view, right), np.einsum("bia,bra->ir", view, right.conj()))


@pytest.mark.parametrize("rows", [8, 400])
@pytest.mark.parametrize("spread", [1, 1e-3, 1e-12, 0])
def test_orthonormal_keeps_nested_spans_at_any_conditioning(rows, spread):
    matrix = draw(rows, 1) + spread * draw(rows, 5, seed=1)
    basis = orthonormal(matrix)
    assert_allclose(basis.conj().T @ basis, np.eye(5), atol=1e-12)
    assert_allclose(basis @ np.triu(basis.conj().T @ matrix), matrix, atol=1e-11)
