"""A spline in tension through the known entries of one array.

It minimises ‖Δz‖² + τ zᴴΔz over the gaps, with Δ the Laplacian along the ordered axes. Conjugate
gradients solve this. Their preconditioner adds up corrections on ever coarser grids, so a wide
gap takes few more iterations than a narrow one.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tmac_cli.core.sources import Array, Box, Shape, along, on_axis
from tmac_cli.solver.base.products import squared_norm

_MOST_ITERATIONS = 400
# A coarse grid helps only if some of its cells lie in a gap wider than they are.
_LEAST_OPEN_SHARE = 1e-3
# A smooth bump has this share of the energy of a spike on its own grid, and each known entry under
# it adds the second share of that entry's. They set the count of iterations, not the answer.
_BUMP, _PIN = 0.1, 0.3


@dataclass(frozen=True)
class Spline:
    stored_as = "weights tension places"

    weights: dict[int, float]
    """Each ordered axis's share of the Laplacian."""
    tension: float
    places: dict[int, Array]
    """The coordinates of the axes whose steps are uneven, in units of a typical step."""

    def within(self, box: Box) -> "Spline":
        """Return the spline for one box of the tensor."""
        return replace(self, places={axis: at[box[axis]] for axis, at in self.places.items()})

    def fill(self, values: Array, known: Array, accuracy: float) -> Array:
        """Solve for the gaps, from the guess that they hold, to an RMS error of `accuracy`."""
        # Where the ordered axes lead to no known entry, any constant would do, and rounding
        # would drive it off. The first guess stays there.
        real, known = values.real.dtype, known | ~known.any(tuple(self.weights), keepdims=True)
        operator, free = _Operator(self, values.shape, real), (~known).astype(real)
        grids = _Grids(self, known, real)
        result = values.copy()
        residual = -operator(result) * free
        direction, last = np.zeros_like(result), math.inf
        allowed, calm = accuracy**2 * float(free.sum()), 0
        for _ in range(_MOST_ITERATIONS):
            correction = grids.precondition(residual) * free
            if not (size := float(np.vdot(residual, correction).real)) > 0:
                break
            direction *= size / last
            direction += correction
            pushed = operator(direction) * free
            step, last = size / float(np.vdot(direction, pushed).real), size
            result += step * direction
            residual -= step * pushed
            # What is left is several steps' worth, and one small step may be chance.
            calm = calm + 1 if 25 * step**2 * squared_norm(direction) < allowed else 0
            if calm == 2:
                break
        return result


class _Operator:
    """Δ² + τΔ, weighted by each entry's volume so that it stays symmetric on an uneven grid."""

    def __init__(self, spline: Spline, shape: Shape, dtype: np.dtype[Any]) -> None:
        self._tension, self._links = spline.tension, []
        widths = {n: on_axis(np.gradient(at), n, len(shape)) for n, at in spline.places.items()}
        volume: Any = math.prod(widths.values())
        self._inverse_volume = (1 / volume).astype(dtype) if widths else None
        for axis, weight in spline.weights.items():
            steps = np.diff(spline.places.get(axis, np.arange(shape[axis])))
            # On the flat array, an entry's neighbour lies a stride on. The last has no link.
            link = on_axis(np.append(weight / steps, 0), axis, len(shape))
            link = link * volume / widths.get(axis, 1)
            stride = math.prod(shape[axis + 1 :])
            flat = np.broadcast_to(link, shape).astype(dtype).ravel()
            self._links.append((stride, flat[:-stride]))

    def __call__(self, values: Array) -> Array:
        bend = self._laplacian(values)
        if self._inverse_volume is not None:
            bend *= self._inverse_volume
        bend += self._tension * values
        return self._laplacian(bend)

    def _laplacian(self, values: Array) -> Array:
        flat, out = values.reshape(-1), np.zeros(values.size, values.dtype)
        for stride, link in self._links:
            flow = flat[stride:] - flat[:-stride]
            flow *= link
            out[:-stride] -= flow
            out[stride:] += flow
        return out.reshape(values.shape)


class _Grids:
    """Each grid halves the strongest axes of the one before, and weighs a cell by its stiffness."""

    def __init__(self, spline: Spline, known: Array, dtype: np.dtype[Any]) -> None:
        weights, volume = dict(spline.weights), 1.0
        finest = _stiffness(weights, spline.tension)
        self._finest, self._levels = 1 / finest, []
        pinned = known.astype(dtype)
        while long := {axis: weights[axis] for axis in weights if pinned.shape[axis] > 1}:
            axes = [axis for axis in long if 2 * long[axis] >= max(long.values())]
            for axis in axes:
                pinned = _restrict(pinned, axis)
                weights[axis], volume = weights[axis] / 4, volume * 2
            left = {axis: weights[axis] for axis in weights if pinned.shape[axis] > 1}
            own = volume * _stiffness(left or weights, spline.tension) * _BUMP
            if max(np.mean(finest * pinned < own), np.mean(pinned == 0)) < _LEAST_OPEN_SHARE:
                break
            self._levels.append((axes, 1 / (own + _PIN * finest * pinned)))

    def precondition(self, residual: Array) -> Array:
        coarse = [residual]
        for axes, _ in self._levels:
            coarse.append(coarse[-1])
            for axis in axes:
                coarse[-1] = _restrict(coarse[-1], axis)
        total: Any = 0
        for axes, inverse in reversed(self._levels):
            total = total + coarse.pop() * inverse
            for axis in axes:
                total = _prolong(total, axis, coarse[-1].shape[axis])
        return total + residual * self._finest


def _stiffness(weights: dict[int, float], tension: float) -> float:
    """The operator's diagonal."""
    degree = 2 * sum(weights.values())
    return degree**2 + 2 * sum(weight**2 for weight in weights.values()) + tension * degree


def _prolong(coarse: Array, axis: int, length: int) -> Array:
    """Linear interpolation from the centres of cells to those of their halves."""
    count, lead = coarse.shape[axis], (slice(None),) * axis
    fine = np.empty((*coarse.shape[:axis], 2 * count, *coarse.shape[axis + 1 :]), coarse.dtype)
    slope = np.diff(coarse, axis=axis)
    slope *= 0.25
    np.subtract(coarse[along(axis, 1, count)], slope, out=fine[*lead, 2::2])
    np.add(coarse[along(axis, 0, count - 1)], slope, out=fine[*lead, 1:-1:2])
    fine[*lead, :1], fine[*lead, -1:] = coarse[*lead, :1], coarse[*lead, -1:]
    return fine[along(axis, 0, length)]


def _restrict(fine: Array, axis: int) -> Array:
    """The transpose of `_prolong`."""
    lead, length = (slice(None),) * axis, fine.shape[axis]
    coarse = fine[*lead, ::2].copy()
    coarse[along(axis, 0, length // 2)] += fine[*lead, 1::2]
    flow = fine[*lead, 1 : length - 1 : 2] - fine[*lead, 2::2]
    flow *= 0.25
    coarse[*lead, :-1] -= flow
    coarse[*lead, 1:] += flow
    return coarse
