"""Matrix products along one mode of a tensor viewed as (before, size, after), without copies."""

from typing import Any

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.engines.blas import product
from tmac_cli.engines.pool import workspace

# Cholesky QR loses the square of the condition number; a second round repairs this much.
_WORST_CHOLESKY_PIVOT = 1e-2


def multiply(matrix: Array, view: Array, buffer: object) -> Array:
    """Multiply each fibre by `matrix`, which is p × size.

    The result is (before, p, after), and lies in the workspace `buffer`.
    """
    before, _, after = view.shape
    return multiply_into(matrix, view, workspace(buffer, (before, len(matrix), after), view.dtype))


def multiply_into(matrix: Array, view: Array, out: Array) -> Array:
    """Do as `multiply` does, into any contiguous array of the right size."""
    before, _, after = view.shape
    out = out.reshape(before, len(matrix), after)
    if after == 1:
        product(view[:, :, 0], matrix.T, out[:, :, 0])
    elif before == 1:
        product(matrix, view[0], out[0])
    else:
        np.matmul(matrix, view, out=out)
    return out


def correlate(left: Array, right: Array) -> Array:
    """Return the unfolding of `left` times the conjugate transpose of the unfolding of `right`."""
    if left.shape[2] == 1:
        return product(left[:, :, 0].T, right[:, :, 0].conj())
    total = product(left[0], right[0].conj().T)
    # Batches bound the temporary, which has a whole result for each index of `before`.
    step = max(1, left.size // total.size)
    for first in range(1, len(left), step):
        batch = slice(first, first + step)
        total += np.matmul(left[batch], right[batch].conj().swapaxes(1, 2)).sum(axis=0)
    return total


def adjoint(matrix: Array) -> Array:
    """Return the conjugate transpose."""
    return matrix.conj().T


def squared_norm(values: Array) -> float:
    """Return Σ|x|² of one tile. Callers add the tiles up in double precision."""
    return float(np.vdot(values, values).real)


def safe_norm(values: Array) -> float:
    """Return the norm of values in the user's units, whose squares may overflow or vanish."""
    sizes = np.abs(widened(values))
    unit = float(sizes.max(initial=0))
    return unit * float(np.linalg.norm(sizes / unit)) if unit else 0.0


def gather(values: Array, positions: Array) -> Array:
    """Return the values at some flat positions."""
    # "wrap" skips the bounds check, which costs as much as the gather.
    return values.reshape(-1).take(positions, mode="wrap")


def widened(matrix: Array) -> Array:
    """Return the matrix in double precision."""
    return matrix.astype(np.result_type(matrix, np.float64), copy=False)


def orthonormal(matrix: Array) -> Array:
    """Return Q of a QR factorization. For any k, its first k columns span the matrix's first k."""
    if len(matrix) > 16 * matrix.shape[1]:
        try:
            matrix = _cholesky_q(matrix)  # rebinding lets a temporary input be freed
            return _cholesky_q(matrix)
        except np.linalg.LinAlgError:
            pass
    return np.linalg.qr(widened(matrix))[0].astype(matrix.dtype)


def random_columns(rows: int, count: int, dtype: np.dtype[Any], *seed: int) -> Array:
    """Return a seeded matrix of standard normal numbers."""
    return np.random.default_rng(seed).standard_normal((rows, count)).astype(dtype)


def _cholesky_q(matrix: Array) -> Array:
    """Several times faster than Householder's method on a tall matrix."""
    gram = widened(adjoint(matrix) @ matrix)
    norms = np.sqrt(gram.diagonal().real)
    if not (np.isfinite(norms) & (norms > 0)).all():
        raise np.linalg.LinAlgError
    lower = np.linalg.cholesky(gram / np.outer(norms, norms))
    if lower.diagonal().real.min() < _WORST_CHOLESKY_PIVOT:
        raise np.linalg.LinAlgError
    return matrix @ (adjoint(np.linalg.inv(lower)) / norms[:, None]).astype(matrix.dtype)
