"""The shapes of patch that are worth a try. A family's shapes take turns, round by round."""

import math

from tmac_cli.core.sources import Shape
from tmac_cli.solver.base.blocks import BLOCKS
from tmac_cli.solver.estimators.patch_settings import PATCHES
from tmac_cli.solver.prepare.order import SHORTEST_ORDERED

_MOST_CHANNELS = 12
_LONGEST_WHOLE = 100
_LONG_PIECE = 40
# Between a cube and a whole axis: this deep along that axis, with a wider window.
_DEEP = 12


def families(
    shape: Shape, ordered: list[int], ranks: dict[int, int], sample_ratio: float
) -> list[list[Shape]]:
    """Return near-cubes over the ordered axes, an axis of low rank whole, and a shape between."""
    channels = {n: length for n, length in enumerate(shape) if length < SHORTEST_ORDERED}
    channels = channels if math.prod(channels.values()) <= _MOST_CHANNELS else {}
    spatial = [n for n in ordered if n not in channels]
    if not spatial:
        return []
    size = PATCHES.entries * (0.8 if is_plentiful(shape, sample_ratio) else 1)
    cube = size * min(2, max(1, PATCHES.sparse_ratio / sample_ratio) ** 0.45)
    found = [
        [_grown(shape, channels, spatial, share * cube, n) for n, share in enumerate((1, 0.6, 1.6))]
    ]
    others = [n for n in ranks if n < len(shape) and n not in channels and set(spatial) - {n}]
    others = [n for n in others if shape[n] <= _LONGEST_WHOLE or len(spatial) > 2]
    others.sort(key=ranks.__getitem__)
    unordered = [n for n in others if n not in spatial]
    for axis in dict.fromkeys(others[:1] + unordered[:1]):
        whole = channels | {axis: shape[axis] if shape[axis] <= _LONGEST_WHOLE else _LONG_PIECE}
        window = [n for n in spatial if n != axis]
        found.append([_grown(shape, whole, window, 2.4 * size, 0)])
        if axis in spatial and shape[axis] >= 2 * _DEEP:
            found.append([_grown(shape, channels | {axis: _DEEP}, window, 2.2 * size, 1)])
    return found


def is_plentiful(shape: Shape, sample_ratio: float) -> bool:
    """Return whether the tensor is so large and well observed that fewer patches will do."""
    is_sparse = sample_ratio < PATCHES.sparse_ratio / 1.5
    return math.prod(shape) > 2 * BLOCKS.large_entries and not is_sparse


def _grown(
    shape: Shape, fixed: dict[int, int], axes: list[int], entries: float, turn: int
) -> Shape:
    """Lengthen the shortest side until there are about `entries`. Long axes get longer sides."""
    patch = [fixed.get(n, 1) for n in range(len(shape))]
    favoured = axes[turn % len(axes)]
    while growing := [n for n in axes if patch[n] < max(2, shape[n] // 2)]:
        shares = [
            (patch[n] + 0.5) / shape[n] ** 0.3 / (1.1 if n == favoured else 1) for n in growing
        ]
        axis = growing[shares.index(min(shares))]
        is_window = any(patch[n] > 1 for n in axes)
        if is_window and math.prod(patch) * (1 + 0.5 / patch[axis]) > entries:
            break
        patch[axis] += 1
    return tuple(patch)
