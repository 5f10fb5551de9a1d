"""What a file says about the axes: their names, their labels and their coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tmac_cli.core.sources import Array

# Steps that differ by less than this share, such as the lengths of months, count as even.
_EVEN = 0.15


@dataclass(frozen=True)
class Axes:
    """Dicts are by axis, and leave out those of which the file says nothing."""

    names: dict[int, str] = field(default_factory=dict)
    labels: dict[int, Sequence[str]] = field(default_factory=dict)
    """What a message calls each index."""
    coordinates: dict[int, Array] = field(default_factory=dict)
    seconds: dict[int, float] = field(default_factory=dict)
    """For a time axis whose coordinates are numbers: the seconds in one of their units."""
    units: dict[int, str] = field(default_factory=dict)
    """Of the coordinates."""
    declared: dict[int, str] = field(default_factory=dict)
    """`time` or `space`, where the format or an attribute says so."""

    def in_seconds(self, axis: int) -> Array | None:
        """The coordinates of a time axis."""
        values = self.coordinates.get(axis)
        if values is not None and values.dtype.kind == "M":
            return (values - values[0]) / np.timedelta64(1, "s")
        return None if values is None or axis not in self.seconds else values * self.seconds[axis]

    def number(self, axis: int) -> int:
        """As the user counts the axes, which differs under --fold."""
        return axis

    def index(self, index: Sequence[Any]) -> tuple[Any, ...]:
        """An entry's index in the user's tensor."""
        return tuple(index)

    def name(self, axis: int) -> str:
        return f"axis {axis}" + (f" ({shortened(self.names[axis])})" if axis in self.names else "")

    def label(self, axis: int, index: int) -> str:
        return self.labels[axis][index] if axis in self.labels else str(index)

    def place(self, index: Sequence[int]) -> str:
        return f"[{', '.join(self.label(axis, at) for axis, at in enumerate(index))}]"

    def slices(
        self,
        axis: int,
        indices: Array | Sequence[int],
    ) -> str:
        most = 4 if axis in self.labels else 10
        listed = ", ".join(shortened(self.label(axis, at)) for at in indices[:most])
        more = f" and {len(indices) - most:,} more" if len(indices) > most else ""
        kind = "" if axis in self.labels else "index " if len(indices) == 1 else "indices "
        return f"{kind}{listed}{more}"

    def uneven_places(self) -> dict[int, Array]:
        """The coordinates that run one way in uneven steps: rising, in units of a typical step."""
        found = {}
        for axis, values in self.coordinates.items():
            steps = np.diff(values if values.dtype.kind == "M" else values.astype(float)).astype(
                float
            )
            if len(steps) > 1 and np.isfinite(steps).all() and (steps * steps[0] > 0).all():
                steps /= np.median(steps)
                if np.ptp(steps) > _EVEN:
                    found[axis] = np.r_[0, np.cumsum(steps)]
        return found


def shortened(text: str, most: int = 60) -> str:
    """For a message or a label. The rows of a table may be named by dozens of columns."""
    tail = most // 4
    return text if len(text) <= most else f"{text[: most - 1 - tail]}…{text[-tail:]}"
