"""Kernels that bring the user's values into the engine, in the solver's units."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tmac_cli.engines.base import INDEX_DTYPE, ITERATE, Slab
from tmac_cli.problem import Problem, wide_dtype
from tmac_cli.solver.products import gather, squared_norm
from tmac_cli.solver.survey import Survey
from tmac_cli.sources import Array, Source, block_ranges

TRUTH = "truth"
"""The plane with the truth in the gaps, and NaN elsewhere. Only `true_error` reads it."""
DATA = "data"
"""The observed values, for when Z may leave them, packed at the start of each slab."""
SECOND = "second"
"""The plane in which a scheme keeps its momentum or its previous iterate."""

_KEPT_BITS = 20


@dataclass(frozen=True)
class Scaling:
    """A user's value is `offset + scale * z`."""

    offset: complex
    scale: float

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
        return Scaling(self.offset + shift * self.scale, self.scale)

    def inward(self, values: Array) -> Array:
        return (values.astype(wide_dtype(values.dtype), copy=False) - self.offset) / self.scale

    def outward(self, scaled: Array) -> Array:
        values = scaled.astype(wide_dtype(scaled.dtype), order="C")
        values *= self.scale
        values += self.offset
        return values


def load_observed(slab: Slab, problem: Problem, scaling: Scaling) -> None:
    """Set Ω, and write the observed values into Z. The gaps keep what they hold."""
    layout, found = slab.layout, []
    for start, stop, rows in _blocks(slab):
        values, observed = problem.read(layout.cut, start, stop)
        positions = np.flatnonzero(layout.inward(observed))
        known = scaling.inward(layout.inward(values).ravel().take(positions))
        slab.edit(ITERATE)[rows].reshape(-1)[positions] = known
        found.append((positions + rows.start * layout.columns).astype(INDEX_DTYPE))
    slab.set_observed(np.concatenate(found))


def pack_data(slab: Slab) -> None:
    """Copy Z on Ω into `DATA`. The rest of that plane is never touched, and so takes no memory."""
    packed, done = slab.edit(DATA).reshape(-1), 0
    for rows, observed in slab.tiles():
        packed[done : done + len(observed)] = gather(slab.plane(ITERATE)[rows], observed)
        done += len(observed)


def load_plane(slab: Slab, name: str, source: Source) -> None:
    layout = slab.layout
    for start, stop, rows in _blocks(slab):
        block = layout.inward(source.read(layout.cut, start, stop))
        slab.edit(name)[rows] = block.reshape(stop - start, -1)


def clear_second(slab: Slab) -> None:
    slab.edit(SECOND)[...] = 0


def load_truth(slab: Slab, problem: Problem, scaling: Scaling) -> float:
    """Fill the plane `TRUTH`. Returns the truth's squared norm over the gaps, over scale²."""
    assert problem.truth
    layout, energy = slab.layout, 0.0
    for start, stop, rows in _blocks(slab):
        truth = problem.truth.read(layout.cut, start, stop)
        scored = ~problem.read(layout.cut, start, stop)[1] & np.isfinite(truth)
        if problem.region:
            scored &= problem.region.read(layout.cut, start, stop)
        energy += squared_norm(Scaling(0.0, scaling.scale).inward(truth[scored]))
        block = np.where(scored, scaling.inward(truth), np.nan)
        slab.edit(TRUTH)[rows] = layout.inward(block).reshape(stop - start, -1)
    return energy


def true_error(slab: Slab, shift: complex) -> float:
    """The squared distance from the truth over the gaps."""
    total = 0.0
    for _, _, rows in _blocks(slab):
        difference = (slab.plane(ITERATE)[rows] + shift - slab.plane(TRUTH)[rows]).reshape(-1)
        total += squared_norm(difference.take(np.flatnonzero(difference == difference)))
    return total


def _blocks(slab: Slab) -> Iterator[tuple[int, int, slice]]:
    """Small runs of the slab's rows: where each starts and stops, and its slice of the slab."""
    for start, stop in block_ranges(slab.layout.shape, slab.layout.cut, slab.start, slab.stop):
        yield start, stop, slice(start - slab.start, stop - slab.start)
