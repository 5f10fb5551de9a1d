"""The paper's Algorithm 1 at fixed ranks, as it is printed. `sweep.py` is its fast form.

Xu, Hao, Yin and Su, "Parallel matrix factorization for low-rank tensor completion". The numbers of
the equations are those of arXiv:1312.1254.
"""

from collections.abc import Iterator

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.solver.base.products import adjoint
from tmac_cli.solver.fitting.model import unfold


def algorithm_1(
    data: Array, observed: Array, start: Array, rights: dict[int, Array], alpha: dict[int, float]
) -> Iterator[tuple[Array, dict[int, Array]]]:
    """Minimise Σ αₙ/2 ‖XₙYₙ − Z₍ₙ₎‖² with Z equal to the data on Ω: problem (2).

    `start` is the first Z, and `rights` has the first Yₙ of each mode, which is rₙ × the columns
    of that mode's unfolding. After each iteration, yield Z and each mode's foldₙ(XₙYₙ).
    """
    tensor, rights = start, dict(rights)
    while True:
        models = {}
        for mode, right in rights.items():
            unfolding = unfold(tensor, mode)
            left = unfolding @ adjoint(right)  # (11)
            right = np.linalg.pinv(adjoint(left) @ left) @ adjoint(left) @ unfolding  # (10b)
            models[mode] = (left @ right).reshape(np.moveaxis(tensor, mode, 0).shape)
            models[mode] = np.moveaxis(models[mode], 0, mode)
            rights[mode] = right
        # (10c). The printed form lacks the weights, which the KKT conditions have.
        blend = sum(alpha[mode] * model for mode, model in models.items())
        tensor = np.where(observed, data, blend)
        yield tensor, models
