"""Thin matrix products, in the pieces that the BLAS in use does best."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

from tmac_cli.core.sources import Array

_SMALL_KERNELS = ("SkylakeX", "Cooperlake", "SapphireRapids")
# They take products of up to this many multiplications. With no side this thin, the copy pays.
_SMALL_PRODUCT, _THIN = 10**6, 24
_LEAST_PIECE = 32
# For a result this small, `matmul` holds Python's lock and stalls other threads; `dot` does not.
_LOCKED_ENTRIES = 500


def product(left: Array, right: Array, out: Array | None = None) -> Array:
    """Of two matrices. A thin one is split along its longest side, where that is faster."""
    sides = rows, inner, columns = (*left.shape, right.shape[1])
    if rows * columns <= _LOCKED_ENTRIES and inner > _LOCKED_ENTRIES:
        out = np.empty((rows, columns), np.result_type(left, right)) if out is None else out
        out[...] = np.dot(left, right) if rows <= columns else np.dot(right.T, left.T).T
        return out
    longest = max(sides)
    piece = _SMALL_PRODUCT * longest // max(rows * inner * columns, 1) // 16 * 16
    is_thin = min(sides) <= _THIN and left.dtype.kind != "c"
    if not (is_thin and _LEAST_PIECE <= piece < longest and has_small_kernels()):
        return np.matmul(left, right, out=out)
    out = np.empty((rows, columns), left.dtype) if out is None else out
    end = longest // piece * piece

    def by_rows(matrix: Array) -> Array:
        return matrix[:end].reshape(-1, piece, matrix.shape[1])

    def by_columns(matrix: Array) -> Array:
        return matrix[:, :end].reshape(len(matrix), -1, piece).swapaxes(0, 1)

    if longest == rows:
        np.matmul(by_rows(left), np.ascontiguousarray(right), out=by_rows(out))
        np.matmul(left[end:], right, out=out[end:])
    elif longest == columns:
        np.matmul(left, by_columns(right), out=by_columns(out))
        np.matmul(left, right[:, end:], out=out[:, end:])
    else:
        pieces = np.matmul(by_columns(left), by_rows(right)).sum(axis=0)
        np.add(pieces, left[:, end:] @ right[end:], out=out)
    return out


@contextmanager
def scipy_on_one_thread() -> Iterator[None]:
    """Load SciPy's own BLAS, and hold it to one thread. An earlier limit could not reach it."""
    import scipy.linalg  # noqa: F401

    with threadpool_limits(1, user_api="blas"):
        yield


@cache
def has_small_kernels() -> bool:
    """With AVX-512, OpenBLAS multiplies small matrices without first copying them."""
    return any(each.get("architecture") in _SMALL_KERNELS for each in threadpool_info())
