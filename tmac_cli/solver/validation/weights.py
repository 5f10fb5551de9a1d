"""Weights under which the held-out entries resemble the gaps that will be filled."""

import numpy as np

from tmac_cli.core.sources import Array, Shape
from tmac_cli.solver.validation.distances import GapRuns
from tmac_cli.solver.validation.settings import HOLDOUT

EMPTY_SLICES = "empty slices"

_SWEEPS = 8
_EMPTY_FIBRE = 64
"""The class of distance of an entry whose fibre has no observation."""
_NOTABLE_SHARE = 0.1
# Gaps are covered up to this many times as far from the data as any held-out entry lies.
_DEEPER = 3


def weigh(held: GapRuns, gaps: GapRuns, held_slices: list[Array], gap_slices: list[Array]) -> Array:
    """Weigh held-out entries to match the gaps.

    The last arguments list each axis's empty slices.

    They are raked: each trait in turn gets the same mix in the validation set as in the gaps.
    """
    traits = []
    for own, wanted in zip(_traits(held, held_slices), _traits(gaps, gap_slices), strict=True):
        classes, own = np.unique(own, return_inverse=True)
        # A gap of a class that was not held out counts with the nearest class that was.
        nearest = np.searchsorted((classes[1:] + classes[:-1]) / 2, wanted)
        traits.append((own, np.bincount(nearest, minlength=len(classes)) / len(wanted)))
    weights = np.ones(held.at.shape[1])
    for _ in range(_SWEEPS):
        for own, shares in traits:
            present = np.bincount(own, weights) / weights.sum()
            weights *= ((shares + HOLDOUT.weight_slack) / (present + HOLDOUT.weight_slack))[own]
    return weights / weights.mean()


def uncovered(
    held: GapRuns, gaps: GapRuns, held_slices: list[Array], gap_slices: list[Array]
) -> tuple[str, float] | None:
    """Return the kind and share of the gaps harder than any held out, if they matter."""
    own, wanted = _slice_kinds(held, held_slices), _slice_kinds(gaps, gap_slices)
    if (unmatched := (wanted > 0) & (not own.any())).any():
        return EMPTY_SLICES, float(unmatched.mean())
    is_new = ~held.is_whole.any(axis=1)
    if (share := (gaps.is_whole[is_new].any(axis=0) & (wanted == 0)).mean()) > _NOTABLE_SHARE:
        return "fibres that are never observed", float(share)
    if (share := (_beyond(held, gaps) > _DEEPER).mean()) > _NOTABLE_SHARE:
        return "places much further from the data than any that could be held out", float(share)
    return None


def widening(held: GapRuns, gaps: GapRuns) -> float:
    """Return the factor on the RMSE if, beyond the held-out entries, variance grows with distance.

    It does so in kriging with a linear variogram, which is the cautious choice.
    """
    return float(np.sqrt(_beyond(held, gaps).mean()))


def in_empty_slices(runs: GapRuns, empty_slices: list[Array]) -> Array:
    """Return which of the entries lie in a slice that has no observation."""
    return _slice_kinds(runs, empty_slices) > 0


def _beyond(held: GapRuns, gaps: GapRuns) -> Array:
    """How many times as far from the data each gap lies as any held-out entry; at least 1."""
    reached, wanted = (np.minimum(r.distances.min(axis=0), max(r.shape)) for r in (held, gaps))
    return np.maximum(wanted / reached.max(), 1)


def _slice_kinds(runs: GapRuns, empty_slices: list[Array]) -> Array:
    """0 outside empty slices, and otherwise 1 more than the axis of one."""
    inside = [np.isin(at, empty) for at, empty in zip(runs.at, empty_slices, strict=True)]
    return np.max(np.array(inside) * np.arange(1, len(inside) + 1)[:, None], axis=0)


def _traits(runs: GapRuns, empty_slices: list[Array]) -> list[Array]:
    """Classes of place, then of hardness, which come last because they matter most."""
    distances, long = runs.distances, [n for n, length in enumerate(runs.shape) if length > 1]
    return [
        *(_zones(runs.at[n], runs.shape, n) for n in long),
        *(_distance_classes(distances[n]) for n in long),
        _distance_classes(distances.min(axis=0)),
        in_empty_slices(runs, empty_slices).astype(int),
    ]


def _zones(at: Array, shape: Shape, axis: int) -> Array:
    return at * HOLDOUT.zones // shape[axis]


def _distance_classes(distances: Array) -> Array:
    return np.minimum(np.round(np.log2(distances)), _EMPTY_FIBRE)
