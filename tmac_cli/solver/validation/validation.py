"""The held-out entries that every stage is judged on."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tmac_cli.core.sources import Array, Index
from tmac_cli.solver.base.positions import Positions
from tmac_cli.solver.base.products import safe_norm


@dataclass(frozen=True)
class Validation:
    """The held-out entries on which the error is measured: all of them, or an even sample."""

    index: Index
    values: Array
    positions: Positions
    weights: Array
    """With a mean of 1. Under them the held-out entries stand for the gaps that will be filled."""
    in_empty_slices: Array
    cells: float
    """About how many independent pieces they come from."""
    fraction: float
    """The share of the observed entries that is held out."""
    whole_along: tuple[int, ...]
    """The axes along which most of them lie in empty fibres."""
    empty_slices: list[Array]
    """Of each axis, with those that are held out."""
    spans: Array
    """Axes × held-out entries: the extent of the gap in which each lies.

    Errors within a gap go together.
    """
    in_empty_fibres: Array
    """Along `Survey.mixed_fibre_axis`, if there is one."""
    uncovered: tuple[str, float] | None = None
    """The kind and the share of the gaps that are unlike anything held out."""
    widening: float = 1.0
    """How much larger the error may be for gaps that lie further from the data than they do."""
    is_weighted: bool = False
    """Whether the gaps differ enough from scattered entries for the weights to be fitted."""
    gaps: Index | None = None
    """Some of the gaps that will be filled."""
    gap_positions: Positions | None = None

    @property
    def is_blind(self) -> Array:
        """Mark those in empty slices or in land. What fills them best says nothing of the rest."""
        return self.in_empty_slices | self.in_empty_fibres

    @property
    def counts(self) -> Array:
        """Return what share of an independent gap each is, since a gap's entries err together."""
        return 1 / self.spans.prod(axis=0, dtype=float)

    def rms(self, values: Array) -> float:
        """Return the weighted root mean square of one value for each entry."""
        return safe_norm(values * np.sqrt(self.weights / self.weights.sum()))

    def joined(self, others: list["Validation"]) -> "Validation":
        """Return it with the entries of other folds after its own. `positions` stays its own."""
        parts = [self, *others]
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(each, name) for each in parts], axis=-1)
            for name in ("values", "weights", "in_empty_slices", "spans", "in_empty_fibres")
        }
        index = tuple(map(np.concatenate, zip(*(each.index for each in parts), strict=True)))
        return replace(self, index=index, cells=sum(each.cells for each in parts), **arrays)
