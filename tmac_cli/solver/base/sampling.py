"""Random entries, drawn by hashing their indices, so every layout and engine draws the same."""

from dataclasses import dataclass

import numpy as np

from tmac_cli.core.sources import Array, Shape


@dataclass(frozen=True)
class Sampler:
    hashes: list[Array]
    """A random number for each index of each axis."""
    fraction: float
    skipped: float = 0.0
    """The share that earlier folds have drawn. With the same seed, none of those is drawn again."""

    @classmethod
    def make(cls, shape: Shape, fraction: float, *seed: int) -> "Sampler":
        """Draw the seeded numbers by which entries are chosen."""
        rng = np.random.default_rng(seed)
        # An axis of length 1 draws nothing, so that it does not change the others' numbers.
        draws = [rng.integers(2**32 if n > 1 else 1, size=n, dtype=np.uint32) for n in shape]
        return cls(draws, fraction)

    def draw(self, order: tuple[int, ...], cut: int, start: int, stop: int) -> Array:
        """Return which entries are drawn in a block along `cut`, with its axes in `order`."""
        mixed = np.zeros((), np.uint32)
        for axis in order:
            hashes = self.hashes[axis]
            mixed = np.add.outer(mixed, hashes[start:stop] if axis == cut else hashes)
        mixed ^= mixed >> 15
        mixed *= np.uint32(0x2C1B3C6D)
        mixed -= np.uint32(self.skipped * 2**32)
        return mixed < self.fraction * 2**32
