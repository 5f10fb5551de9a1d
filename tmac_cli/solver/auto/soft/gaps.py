"""The test for a clear gap in the spectra, past which there is nothing but error."""

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.engines.layout import Unfolding
from tmac_cli.solver.auto.soft.settings import SOFT
from tmac_cli.solver.auto.soft.spectrum import Spectrum
from tmac_cli.solver.prepare.order import SHORTEST_ORDERED


def ranks_at_gaps(
    spectra: dict[int, Spectrum], unfoldings: dict[int, Unfolding], error: float
) -> dict[int, int]:
    """Return the ranks to harden, by mode.

    `error` is the mean squared error of the filled entries.

    Real data often has a gap in one mode. So all must have one, unless the error is already tiny
    or the gap is in a tall unfolding.
    """
    ranks = {n: _rank_at_gap(spectrum, unfoldings[n], error) for n, spectrum in spectra.items()}
    ranks = _consistent(ranks, unfoldings)
    # A mode as short as colour may have full rank in a tensor that is exactly low-rank.
    lacking = [n for n in ranks if not ranks[n] and unfoldings[n].full_rank >= SHORTEST_ORDERED]
    is_worthwhile = any(ranks[n] and unfoldings[n].is_tall for n in ranks)
    if lacking and not _is_tiny(error) and not is_worthwhile:
        return {}
    return {n: rank for n, rank in ranks.items() if rank}


def widened_ranks(
    spectra: dict[int, Spectrum], unfoldings: dict[int, Unfolding], ranks: dict[int, int]
) -> dict[int, int]:
    """Return the hard ranks with the weak directions that they missed, if they missed any.

    What the model leaves on Ω has a flat spectrum if it is noise, and a peak if it is not.
    """
    wider = {n: rank + _peak_width(spectra[n].values[rank:]) for n, rank in ranks.items()}
    wider = _consistent(wider, unfoldings)
    return wider if wider != ranks else {}


def _is_tiny(error: float) -> bool:
    return error <= 10 * SOFT.nearly_exact


def _consistent(ranks: dict[int, int], unfoldings: dict[int, Unfolding]) -> dict[int, int]:
    """A matrix has one rank, and its shorter side's spectrum is the better measured."""
    if len(unfoldings) > 2:
        return ranks
    return dict.fromkeys(ranks, ranks[min(ranks, key=lambda n: unfoldings[n].size)])


def _peak_width(values: Array) -> int:
    head = values[: len(values) // 2]
    drops = head[:-1] / head[1:] >= SOFT.peak
    if drops.any():
        return int(drops.argmax()) + 1
    # Eigenvalues are cut off at rounding, and a peak may lie unseen below that.
    return int(len(head) > 0 and head[-1] == values[-1])


def _rank_at_gap(spectrum: Spectrum, unfolding: Unfolding, error: float) -> int:
    """0 if there is none. The signal's eigenvalues must exceed those of noise, the rest not."""
    values = spectrum.values
    error = max(error, 2 * float(np.finfo(spectrum.vectors.dtype).eps) * values[0])
    unmeasured = spectrum.tail * (unfolding.full_rank - len(values))
    beyond = (np.cumsum(values[::-1])[::-1][1:] + unmeasured) / unfolding.size
    quotients = values[:-1] / values[1:]
    parts = (values[:-1] > error) & (beyond < SOFT.noise_margin * error)
    parts &= quotients >= SOFT.clear_gap
    if not _is_tiny(error):
        # Marchenko and Pastur's bound on the largest eigenvalue of noise.
        edge = error * (1 + np.sqrt(unfolding.size / unfolding.others)) ** 2
        parts &= values[1:] < SOFT.noise_margin * edge
    return int(parts.argmax()) + 1 if parts.any() else 0
