"""Random entries, drawn by hashing their indices, so every layout and engine draws the same."""

from dataclasses import dataclass

import numpy as np

from tmac_cli.core.sources import Array, Shape


@dataclass(frozen=True)
class Lottery:
    """Draws whole cells of a grid."""

    tickets: list[Array]
    """A random number for each index of each axis, shared within a cell."""
    fraction: float

    @classmethod
    def make(cls, shape: Shape, fraction: float, *seed: int, extents: Shape = ()) -> "Lottery":
        """Without `extents`, each entry is a cell."""
        rng = np.random.default_rng(seed)
        # An axis of length 1 draws nothing, so that it does not change the others' numbers.
        draws = [rng.integers(2**32 if n > 1 else 1, size=n, dtype=np.uint32) for n in shape]
        if extents:
            draws = [d[np.arange(len(d)) // e] for d, e in zip(draws, extents, strict=True)]
        return cls(draws, fraction)

    def draw(self, order: tuple[int, ...], cut: int, start: int, stop: int) -> Array:
        """Which entries win in a block along `cut`, with the block's axes in `order`."""
        mixed = np.zeros((), np.uint32)
        for axis in order:
            tickets = self.tickets[axis]
            mixed = np.add.outer(mixed, tickets[start:stop] if axis == cut else tickets)
        mixed ^= mixed >> 15
        mixed *= np.uint32(0x2C1B3C6D)
        return mixed < self.fraction * 2**32
