"""The map between the user's values and the solver's."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tmac_cli.core.problem import wide_dtype
from tmac_cli.core.sources import Array, Index, block_index, on_axis, resized
from tmac_cli.engines.layout import Layout
from tmac_cli.solver.prepare.survey import Survey
from tmac_cli.solver.prepare.units import Units

_KEPT_BITS = 20


@dataclass(frozen=True)
class Scaling:
    """A value in common units is `offset + scale * z`. `units` lead from there to the user's."""

    units: Units
    _offset: complex
    _scale: float

    @classmethod
    def choose(cls, survey: Survey, units: Units, centred: bool) -> "Scaling":
        """Choose the scale that gives unit RMS, about the mean if `centred`."""
        if survey.std == 0:
            return cls(units, survey.mean, 1.0)
        # Both are rounded, so that the order in which the survey added up leaves no trace.
        mantissa, exponent = math.frexp(survey.std if centred else survey.rms)
        scale = math.ldexp(round(mantissa * 2**_KEPT_BITS), exponent - _KEPT_BITS)
        offset = np.round(survey.mean / scale * 2**_KEPT_BITS).item() / 2**_KEPT_BITS * scale
        return cls(units, offset if centred else 0.0, scale)

    def shifted(self, shift: complex) -> "Scaling":
        """Return the scaling after `shift` is subtracted from every z."""
        return replace(self, _offset=self._offset + shift * self._scale)

    def standard(self, values: Array) -> Array:
        """Return z = (value − offset) / scale, for values in common units."""
        return (values.astype(wide_dtype(values.dtype), copy=False) - self._offset) / self._scale

    def outward(self, scaled: Array, index: Index) -> Array:
        """Return the solver's values in the user's units."""
        return self.units.outward(self._common(scaled), index)

    def slope(self, scaled: Array, index: Index) -> Array:
        """Return what a small error in each z is multiplied by on its way out."""
        return self._scale * self._unit_slope(scaled, index)

    def tile_slopes(self, tile: Array, layout: Layout, start: int) -> Array | None:
        """Return `slope` for whole rows as a share of its plain value; None if all are 1."""
        if self.units.is_plain:
            return None
        index = block_index(layout.shape, layout.cut, start, start + len(tile))
        block = layout.outward(tile)
        slopes = np.broadcast_to(self._unit_slope(block, index), block.shape)
        return layout.inward(slopes).reshape(tile.shape)

    def length_inward(self, length: float) -> float:
        """Return a norm or a spread in common units, in the solver's."""
        return length / self._scale

    def length_outward(self, length: float) -> float:
        """Undo `length_inward`."""
        return length * self._scale

    def factors_outward(self, left: Array, right: Array, mode: int) -> tuple[Array, Array]:
        """Return Xₙ, and Yₙ as a tensor, in the user's units. An offset adds a column to Xₙ."""
        left = left.astype(wide_dtype(left.dtype)) * self._scale
        offsets: Array = np.full(len(left), self._offset)
        row: Any = 1
        if (axis := self.units.axis) is not None:
            centres = self.units.centres + self.units.spreads * self._offset
            if axis == mode:
                left, offsets = left * self.units.spreads[:, None], centres
            else:
                right = right * on_axis(self.units.spreads, axis, right.ndim)
                row = on_axis(centres, axis, right.ndim)
                offsets = np.ones(len(left))
        if offsets.any() or not left.size:
            last = np.broadcast_to(np.asarray(row, right.dtype), resized(right.shape, mode, 1))
            left, right = np.column_stack([left, offsets]), np.concatenate([right, last], mode)
        return left, right

    def _unit_slope(self, scaled: Array, index: Index) -> Array:
        # Only a logarithm's slope depends on the values, and converting them costs a pass.
        values = self._common(scaled) if self.units.is_logarithmic else scaled
        return self.units.slope(values, index)

    def _common(self, scaled: Array) -> Array:
        values = scaled.astype(wide_dtype(scaled.dtype), order="C")
        values *= self._scale
        values += self._offset
        return values
