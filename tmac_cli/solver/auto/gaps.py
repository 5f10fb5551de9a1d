"""The test for a clear gap in the spectra, past which there is nothing but error."""

import numpy as np

from tmac_cli.engines.layout import Unfolding
from tmac_cli.solver.auto.course import NEARLY_EXACT
from tmac_cli.solver.auto.spectrum import Spectrum

_CLEAR_GAP, _UNMISTAKABLE_GAP = 5.0, 50.0
_SMALL_ERROR = 10 * NEARLY_EXACT
# A mode this short, such as colour, may have full rank in a tensor that is exactly low-rank.
_TOO_SHORT_FOR_A_GAP = 4


def ranks_at_gaps(
    spectra: dict[int, Spectrum], unfoldings: dict[int, Unfolding], error: float
) -> dict[int, int]:
    """The ranks to harden, by mode. `error` is the mean squared error of the filled entries.

    Real data often has a gap in one mode. Unless the error is already tiny, all must have one.
    """
    ranks = {n: _rank_at_gap(spectrum, unfoldings[n], error) for n, spectrum in spectra.items()}
    lacking = [n for n in ranks if not ranks[n] and unfoldings[n].full_rank > _TOO_SHORT_FOR_A_GAP]
    if lacking and error > _SMALL_ERROR:
        return {}
    return {n: rank for n, rank in ranks.items() if rank}


def _rank_at_gap(spectrum: Spectrum, unfolding: Unfolding, error: float) -> int | None:
    """Noise has eigenvalues the size of its variance: signal must exceed that, the rest not."""
    values = spectrum.values
    error = max(error, 2 * float(np.finfo(spectrum.vectors.dtype).eps) * values[0])
    unmeasured = spectrum.tail * (unfolding.full_rank - len(values))
    beyond = (np.cumsum(values[::-1])[::-1][1:] + unmeasured) / unfolding.size
    quotients = values[:-1] / values[1:]
    parts = (values[:-1] > error) & (beyond < 2 * error) & (quotients >= _CLEAR_GAP)
    if error > _SMALL_ERROR:
        # Marchenko and Pastur's bound on the largest eigenvalue of noise.
        edge = error * (1 + np.sqrt(unfolding.size / unfolding.others)) ** 2
        parts &= (values[1:] < 2 * edge) | (quotients >= _UNMISTAKABLE_GAP)
    return int(parts.argmax()) + 1 if parts.any() else None
