import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tmac_cli.engines import blas
from tmac_cli.solver.base.products import correlate, multiply, orthonormal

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


@given(
    sides=st.permutations([5, 40, 7013]),
    orders=st.tuples(*[st.sampled_from("CF")] * 3),
    has_kernels=st.booleans(),
)
def test_a_split_product_is_the_product(monkeypatch, sides, orders, has_kernels):
    monkeypatch.setattr(blas, "has_small_kernels", lambda: has_kernels)
    rng, (rows, inner, columns) = np.random.default_rng(0), sides
    shapes = ((rows, inner), (inner, columns), (rows, columns + 3))
    left, right, wider = (
        np.asarray(rng.random(s), order=o) for s, o in zip(shapes, orders, strict=True)
    )
    blas.product(left, right, wider[:, :columns])
    assert_allclose(wider[:, :columns], np.einsum("ik,kj->ij", left, right))
