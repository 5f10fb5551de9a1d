"""What is known of the input before solving: the size of its values and the shape of its gaps."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from tmac_cli.core.sources import Array, Index, Shape

SENTINELS = (-9999.0, -999.0)
"""Values that often stand for "missing", as 0 does."""


@dataclass(frozen=True)
class Sample:
    """Some entries, in the C order of their places."""

    index: Index
    values: Array

    @classmethod
    def gather(cls, parts: list["Sample"], shape: Shape) -> "Sample":
        """Join the samples of several blocks, in an order that does not depend on the blocks."""
        index = tuple(map(np.concatenate, zip(*(part.index for part in parts), strict=True)))
        joined = cls(index, np.concatenate([part.values for part in parts]))
        return joined.subset(np.argsort(np.ravel_multi_index(index, shape), kind="stable"))

    def subset(self, chosen: Array | slice) -> "Sample":
        """Return the chosen entries alone."""
        return Sample(tuple(at[chosen] for at in self.index), self.values[chosen])


@dataclass(frozen=True)
class Survey:
    """Lists have one item an axis. A gap is a missing entry that is to be filled."""

    shape: Shape
    observed: int
    gaps: int
    mean: complex
    std: float
    low: float
    high: float
    empty_slices: list[Array]
    """Indices of the slices with no observation."""
    slices_to_fill: list[Array]
    """Those of them that hold a gap."""
    empty_fibres: list[int]
    """The number of fibres with gaps and no observation."""
    edge_rate: list[float]
    """How often an observed entry's neighbour is a gap."""
    tallies: Counter[str | float]
    """Observed entries that are `infinite`, 0 or a sentinel; what the mask `marked`; and the
    `hidden_values`, finite and not 0, that it left out; and those `in_region`."""
    hidden_values_vary: bool
    checksum: int
    sample: Sample
    """Of the observed entries, drawn evenly."""

    @property
    def size(self) -> int:
        """Count all entries, observed or not."""
        return math.prod(self.shape)

    @property
    def sample_ratio(self) -> float:
        """Return the share of the entries that are observed."""
        return self.observed / self.size

    @property
    def rms(self) -> float:
        """Return the observations' root mean square, √(|mean|² + std²)."""
        return math.hypot(abs(self.mean), self.std)

    @property
    def occupied_shape(self) -> Shape:
        """Return the shape without the empty slices."""
        pairs = zip(self.shape, self.empty_slices, strict=True)
        return tuple(length - len(empty) for length, empty in pairs)

    @property
    def inner_gaps(self) -> int:
        """Count the gaps outside empty slices."""
        return min(self.gaps, math.prod(self.occupied_shape) - self.observed)

    def fibre_share(self, axis: int) -> float:
        """Return the share of the inner gaps that lie in empty fibres, beyond that of chance."""
        if not self.inner_gaps or not self.observed:
            return 0.0
        length = self.occupied_shape[axis]
        in_empty_slices = self.size // self.shape[axis] - math.prod(self.occupied_shape) // length
        share = max(0, self.empty_fibres[axis] - in_empty_slices) * length / self.inner_gaps
        chance = self._gap_ratio ** (length - 1)
        return min(1.0, max(0.0, (share - chance) / (1 - chance))) if chance < 0.999 else 0.0

    def gap_extents(self) -> Shape:
        """Return the size of a typical gap along each axis: all 1 when the gaps are scattered."""
        if not self.inner_gaps:
            return (1,) * len(self.shape)
        # With gaps made of runs of w entries, edges are w times rarer than by chance.
        pairs = zip(self.shape, self.edge_rate, strict=True)
        extents = [
            min(n, max(1, round(self._gap_ratio / rate))) if rate else 1 for n, rate in pairs
        ]
        for axis, length in enumerate(self.shape):
            is_whole = axis == self.fibre_axis or not self.edge_rate[axis]
            if is_whole and self.fibre_share(axis) > 0.5:
                extents[axis] = length
        return tuple(extents)

    @property
    def fibre_axis(self) -> int:
        """Return the axis along which gaps most often take whole fibres."""
        return max(range(len(self.shape)), key=self.fibre_share)

    @property
    def mixed_fibre_axis(self) -> int | None:
        """Return `fibre_axis` if its empty fibres lie among other gaps, as land among clouds."""
        axis = self.fibre_axis
        return axis if self.shape[axis] > 4 and 0.2 < self.fibre_share(axis) < 0.9 else None

    @property
    def _gap_ratio(self) -> float:
        return self.inner_gaps / max(1, self.inner_gaps + self.observed)
