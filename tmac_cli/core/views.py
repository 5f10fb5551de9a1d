"""Sources seen in another arrangement, and still read a block at a time."""

import numpy as np

from tmac_cli.core.sources import Array, InMemory, Source


class Rearranged(Source):
    """Its axis n is the inner one's `order[n]`, taken at `places[n]`. A place of -1 gives NaN."""

    def __init__(self, inner: Source, order: list[int], places: dict[int, Array]) -> None:
        self._inner, self._order, self._places = inner, order, places
        lengths = (len(places.get(n, range(inner.shape[own]))) for n, own in enumerate(order))
        self.shape, self.dtype = tuple(lengths), inner.dtype
        self.axis = None if inner.axis is None else order.index(inner.axis)
        self.grain, self.unstreamable = inner.grain, inner.unstreamable

    def read(self, axis: int, start: int, stop: int) -> Array:
        wanted = self._places.get(axis, np.arange(self.shape[axis]))[start:stop]
        first = max(int(wanted.min()), 0)
        block = self._inner.read(self._order[axis], first, max(int(wanted.max()), 0) + 1)
        block = block.transpose(self._order)
        for n, places in (self._places | {axis: wanted - first}).items():
            block = block.take(places, n)
            if (places < 0).any():
                np.moveaxis(block, n, 0)[places < 0] = np.nan
        return block


class _Stacked(Source):
    axis = 0

    def __init__(self, parts: list[Source]) -> None:
        self._parts, self.shape = parts, (len(parts), *parts[0].shape)
        self.dtype = np.result_type(*(part.dtype for part in parts))

    def read(self, axis: int, start: int, stop: int) -> Array:
        assert axis == 0
        return np.stack([part.load() for part in self._parts[start:stop]], dtype=self.dtype)


def stacked(parts: list[Source], axis: int) -> Source:
    """Along a new axis. It streams if that is the first, and the parts do."""
    if axis == 0 and all(part.axis is not None for part in parts):
        return _Stacked(parts)
    names = (part.unstreamable for part in parts if part.unstreamable)
    return InMemory(np.stack([part.load() for part in parts], axis), next(names, None))
