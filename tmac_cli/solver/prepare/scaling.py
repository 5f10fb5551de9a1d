"""The map between the user's values and the solver's."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tmac_cli.core.problem import wide_dtype
from tmac_cli.core.sources import Array
from tmac_cli.solver.prepare.survey import Survey

_KEPT_BITS = 20


@dataclass(frozen=True)
class Scaling:
    """A user's value is `offset + scale * z`."""

    _offset: complex
    _scale: float

    @classmethod
    def choose(cls, survey: Survey, centred: bool) -> "Scaling":
        """Unit RMS, about the mean if `centred`."""
        if survey.std == 0:
            return cls(survey.mean, 1.0)
        # Both are rounded, so that the order in which the survey added up leaves no trace.
        mantissa, exponent = math.frexp(survey.std if centred else survey.rms)
        scale = math.ldexp(round(mantissa * 2**_KEPT_BITS), exponent - _KEPT_BITS)
        offset = np.round(survey.mean / scale * 2**_KEPT_BITS).item() / 2**_KEPT_BITS * scale
        return cls(offset if centred else 0.0, scale)

    def shifted(self, shift: complex) -> "Scaling":
        """The scaling after `shift` is subtracted from every z."""
        return replace(self, _offset=self._offset + shift * self._scale)

    def inward(self, values: Array) -> Array:
        return (values.astype(wide_dtype(values.dtype), copy=False) - self._offset) / self._scale

    def outward(self, scaled: Array) -> Array:
        values = scaled.astype(wide_dtype(scaled.dtype), order="C")
        values *= self._scale
        values += self._offset
        return values

    def length_inward(self, length: float) -> float:
        """A norm or a spread in the solver's units."""
        return length / self._scale

    def length_outward(self, length: float) -> float:
        return length * self._scale

    def factors_outward(self, left: Array, right: Array, mode: int) -> tuple[Array, Array]:
        """Xₙ, and Yₙ as a tensor, in the user's units. An offset becomes one more column of Xₙ."""
        left = left.astype(wide_dtype(left.dtype)) * self._scale
        if self._offset or not left.size:
            left = np.column_stack([left, np.full(len(left), self._offset)])
            widths = [(0, int(axis == mode)) for axis in range(right.ndim)]
            right = np.pad(right, widths, constant_values=1)
        return left, right
