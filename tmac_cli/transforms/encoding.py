"""From columns to the numbers that the solver sees, and back. Arrays have the columns last."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from tmac_cli.core.kinds import Number
from tmac_cli.core.schema import Quantity
from tmac_cli.core.sources import Array


@dataclass(frozen=True)
class Encoding:
    quantities: list[Quantity]

    @cached_property
    def parts(self) -> list[slice]:
        """Of the encoded columns, for each quantity."""
        edges = accumulate((each.width for each in self.quantities), initial=0)
        return [slice(*ends) for ends in pairwise(edges)]

    @cached_property
    def owners(self) -> Array:
        """For each encoded column, the index of its quantity."""
        return np.repeat(np.arange(len(self.quantities)), [each.width for each in self.quantities])

    @cached_property
    def leaders(self) -> Array:
        """For each encoded column, the first of its quantity; -1 if that is not filled."""
        pairs = zip(self.quantities, self.parts, strict=True)
        return np.array([part.start if each.is_filled else -1 for each, part in pairs])[self.owners]

    @cached_property
    def is_number(self) -> Array:
        return np.array([isinstance(each.kind, Number) for each in self.quantities])

    def encode(self, values: Array) -> Array:
        parts = [each.kind.encode(values[..., n]) for n, each in enumerate(self.quantities)]
        return np.concatenate(parts, axis=-1)

    def decode(self, encoded: Array) -> Array:
        return self._by_quantity(lambda each, part: each.kind.expected(encoded[..., part]))

    def standard_errors(self, encoded: Array, errors: Array) -> Array:
        return self._by_quantity(
            lambda q, part: q.kind.standard_errors(encoded[..., part], errors[..., part])
        )

    def any_part(self, flags: Array) -> Array:
        return self._by_quantity(lambda _, part: np.logical_or.reduce(flags[..., part], axis=-1))

    def _by_quantity(self, function: Callable[[Quantity, slice], Array]) -> Array:
        return np.stack(list(map(function, self.quantities, self.parts)), axis=-1)
