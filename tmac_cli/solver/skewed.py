"""Draws of a skewed quantity, such as rain, that look like its observations.

A fill plus Gaussian noise would wet every dry day. So each gap is matched to held-out entries with
a like fill, whose errors show what the draws should look like. One increasing function then takes
the quantiles of the first kind of draw to those of the second.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tmac_cli.core.problem import Encoded
from tmac_cli.core.sources import Array, split_by
from tmac_cli.transforms.solution import HeldOut

# A quantity is mapped if it is more skewed than this, or has this share of its values at one end.
_SKEW, _AT_AN_END = 1.5, 0.1
_DONORS, _FEWEST_HELD_OUT = 10, 20
_CLEAR = 3  # standard errors
_MATCHES, _PILOTS = 20_000, 8


@dataclass(frozen=True)
class QuantileMap:
    gaps: Array
    """Of one quantity, as flat indices."""
    plain: Array
    matched: Array
    """Sorted samples of the two kinds of draw."""

    def mapped(self, drawn: Array) -> Array:
        """Return the values at the same quantiles of the matched draws."""
        return self.matched.take(np.searchsorted(self.plain, drawn), mode="clip")


def quantile_maps(
    best: Array,
    known: Array,
    encoded: Encoded | None,
    held_out: list[HeldOut],
    noise: Callable[[], Array],
    rng: np.random.Generator,
) -> list[QuantileMap]:
    """Return a map for each skewed quantity. `best` has the observations and the best fill."""
    if not held_out or np.iscomplexobj(best):
        return []
    held, axis = HeldOut.joined(held_out), encoded.axis if encoded else None
    flat = np.arange(best.size).reshape(best.shape)
    columns = flat.reshape(1, -1) if axis is None else np.moveaxis(flat, axis, 0)
    # The parts of an angle or of a category mean nothing alone.
    is_alone = np.bincount(encoded.leaders + 1)[encoded.leaders + 1] == 1 if encoded else [True]
    skewed = []
    for own, rows, alone in zip(
        columns, split_by(held.along(axis), len(columns)), is_alone, strict=True
    ):
        seen, gaps = best.flat[own[known.flat[own]]], own[~known.flat[own]]
        if alone and len(gaps) and len(rows) >= _FEWEST_HELD_OUT and _is_skewed(seen):
            skewed.append((gaps, seen, held.subset(rows)))
    pilots, maps = [noise() for _ in range(_PILOTS if skewed else 0)], []
    for gaps, seen, own in skewed:
        chosen = rng.choice(gaps, _MATCHES // _PILOTS)
        plain = np.ravel([best.flat[chosen] + each.flat[chosen] for each in pilots])
        matched = _matched(np.tile(best.flat[chosen], _PILOTS), own, best[own.index], seen, rng)
        maps.append(QuantileMap(gaps, np.sort(plain), np.sort(matched)))
    return maps


def _is_skewed(seen: Array) -> bool:
    standard = (seen - seen.mean()) / (seen.std() or 1)
    return bool(abs(np.mean(standard**3)) > _SKEW or _ends(seen))


def _ends(seen: Array) -> list[float]:
    """The least or the greatest value, if many have it."""
    return [end for end in (seen.min(), seen.max()) if np.mean(seen == end) >= _AT_AN_END]


def _matched(
    fills: Array, held: HeldOut, truth: Array, seen: Array, rng: np.random.Generator
) -> Array:
    """Each fill with the error of a held-out entry whose fill was much the same."""
    order = np.argsort(held.fills)
    firsts = (np.searchsorted(held.fills[order], fills) - _DONORS // 2).clip(
        0, len(order) - _DONORS
    )
    donors = order[firsts + rng.integers(_DONORS, size=len(fills))]
    drawn = fills + truth[donors] - held.fills[donors]
    for end in _ends(seen):
        is_past = drawn < end if end == seen.min() else drawn > end
        drawn[is_past | (truth[donors] == end)] = end
    # A few heavy entries sway the mean error, so it counts as a bias only where it is clear.
    misses = truth - held.fills
    bias, doubt = misses.mean(), _CLEAR * misses.std() / np.sqrt(len(misses))
    mean = fills.mean() + bias * (bias / (np.hypot(bias, doubt) or 1)) ** 2
    if _ends(seen) == [seen.min()] and min(mean, drawn.mean()) > seen.min():
        drawn = seen.min() + (drawn - seen.min()) * (mean - seen.min()) / (
            drawn.mean() - seen.min()
        )
    return drawn
