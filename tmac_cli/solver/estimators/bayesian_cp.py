"""Bayesian CP as a candidate: for lists, and for very sparse or very noisy arrays."""

from dataclasses import dataclass, replace
from itertools import islice
from typing import Self

import numpy as np

from tmac_cli.core.sources import Array, Shape
from tmac_cli.solver.estimators.estimator import Data, Estimator, Judge, Piece
from tmac_cli.solver.lists import bayesian
from tmac_cli.solver.lists.cp import CP
from tmac_cli.solver.lists.observed import observed_in

_RANK, _SWEEPS = 12, 200
_FEWEST_ENTRIES, _MOST_ENTRIES_IN_A_GRID = 600, 300_000
# In a grid it is tried below this sample ratio; or, with no ordered axis, above this error.
_SPARSE, _NOISY = 0.03, 0.1
# The samples that are kept for a grid. Each adds its rank to that of their mean.
_KEPT = 24
# Sweeps × entries: a long list gets fewer sweeps.
_MOST_WORK = 10**8
# Of each component at the start, as a share of the data's spread.
_START_SIZE = 0.09


@dataclass(frozen=True)
class BayesianCP(Estimator):
    name = "bayesian cp"
    mean: CP | None = None
    """For a grid: the mean of the samples."""
    items: Array | None = None
    """For a list: that mean at each item that is not observed."""
    zero: float = 0.0

    @classmethod
    def applies(cls, data: Data) -> bool:
        """Accept a list, or a real array of modest size that is sparse or has no ordered axis."""
        count = data.sample_ratio * data.size
        if data.coordinates:
            return len(data.coordinates.shape) > 1 and count >= _FEWEST_ENTRIES / 10
        if data.is_complex or not _FEWEST_ENTRIES <= count <= _MOST_ENTRIES_IN_A_GRID:
            return False
        order = sum(length > 1 for length in data.shape)
        has_no_order = order > 2 and not data.schema.ordered and data.schema.rows is None
        return (order > 1 and data.sample_ratio < _SPARSE) or has_no_order

    @classmethod
    def choose(cls, data: Data, judge: Judge) -> Self | None:
        """Set the sweeps by the count of observations. Decline a dense, clean array."""
        if not (data.coordinates or data.sample_ratio < _SPARSE or judge.error > _NOISY):
            return None
        return cls(int(np.clip(_MOST_WORK / (data.sample_ratio * data.size), 40, _SWEEPS)))

    def for_new_data(self, data: Data) -> None:
        """Return None, since its components are of the slices that it has seen."""

    def margins(self, shape: Shape) -> dict[int, int]:
        """Ask for no margin, since the fitted factors give each entry alone."""
        return {}

    def fit(self, data: Data) -> Self:
        """Draw CP factors by Gibbs sampling, and average all but the first quarter of the draws."""
        coordinates, sweeps = data.coordinates, self.rounds
        rng = np.random.default_rng(data.options.seed)
        observed = observed_in(data.engine, coordinates, data.reader.shift)
        # Products describe a measurement about its true zero. Offsets describe a rating.
        is_measured = len(observed.shape) != 2 and data.zeros.size == 1
        zero = float(np.clip(data.zeros[0], -3, 3)) if is_measured else 0.0
        observed = replace(observed, values=observed.values - zero)
        start = CP.start(observed, _RANK, rng).factors
        rows = [
            np.c_[_START_SIZE ** (1 / len(start)) * each, np.zeros(len(each))] for each in start
        ]
        burn_in = sweeps // 4
        samples = islice(bayesian.gibbs(observed, rows, rng), burn_in, sweeps)
        if not coordinates:
            kept = list(islice(samples, 0, None, max(1, (sweeps - burn_in) // _KEPT)))
            return replace(self, mean=bayesian.as_cp(kept), zero=zero)
        gaps = np.flatnonzero(~data.whole().known)
        index = tuple(at[gaps] for at in coordinates.index)
        items = np.zeros(data.shape, np.float32)
        for rows in samples:
            items.reshape(-1)[gaps] += bayesian.as_cp([rows]).at(index) / (sweeps - burn_in)
        return replace(self, items=items, zero=zero)

    def predict(self, piece: Piece) -> Array:
        """Return the posterior mean of the CP model in the piece."""
        found = self.mean.within(piece.box) if self.mean else np.asarray(self.items)[piece.box]
        return (found + self.zero).astype(piece.values.dtype)[None]
