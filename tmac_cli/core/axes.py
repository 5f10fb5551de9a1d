"""What a file says about the axes: their names, their labels and their coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tmac_cli.core.places import Places
from tmac_cli.core.sources import Array

# Steps that differ by less than this share, such as the lengths of months, count as even.
_EVEN = 0.15


@dataclass(frozen=True)
class Axis:
    """All that is known of one axis. A transform moves it whole, so nothing is left behind."""

    name: str = ""
    labels: Sequence[str] | None = None
    """What a message calls each index."""
    coordinates: Array | None = None
    unit: str = ""
    """Of the coordinates."""
    seconds: float | None = None
    """For a time whose coordinates are numbers: the seconds in one of their units."""
    declared: str = ""
    """`time` or `space`, where the format or an attribute says so."""
    places: Places | None = None
    """Where each slice is, if they are stations or samples."""

    def label(self, index: int) -> str:
        return str(index) if self.labels is None else self.labels[index]

    def taken(self, indices: Array) -> "Axis":
        """The axis of these slices, in this order. Each keeps the label that it had."""
        labels = [self.label(at) for at in indices.tolist()]
        coordinates = None if self.coordinates is None else self.coordinates[indices]
        places = self.places and self.places.taken(indices)
        return replace(self, labels=labels, coordinates=coordinates, places=places)

    def in_seconds(self) -> Array | None:
        """The coordinates, if the axis is a time."""
        values = self.coordinates
        if values is not None and values.dtype.kind == "M":
            return (values - values[0]) / np.timedelta64(1, "s")
        return None if values is None or self.seconds is None else values * self.seconds

    def uneven_steps(self) -> Array | None:
        """Coordinates that run one way in uneven steps: rising, in units of a typical step."""
        values = self.coordinates
        if values is None or len(values) < 3:
            return None
        steps = np.diff(values if values.dtype.kind == "M" else values.astype(float)).astype(float)
        steps *= np.sign(steps.sum())
        if not (np.isfinite(steps).all() and steps.min() >= 0 and np.median(steps) > 0):
            return None
        # Two slices may share a coordinate, as two scenes of one day do.
        steps = np.maximum(steps / np.median(steps), _EVEN)
        return np.r_[0, np.cumsum(steps)] if np.ptp(steps) > _EVEN else None


@dataclass(frozen=True)
class Axes:
    """A tensor's axes, and how messages speak of them. `axes[n]` is blank if nothing is known."""

    each: dict[int, Axis] = field(default_factory=dict)

    @property
    def placed(self) -> int | None:
        """The axis whose slices have places, as the stations of a network do."""
        return next((n for n, each in self.each.items() if each.places), None)

    def __getitem__(self, axis: int) -> Axis:
        return self.each.get(axis, Axis())

    def having(self, changed: dict[int, Axis]) -> "Axes":
        return replace(self, each=self.each | changed)

    @property
    def names(self) -> dict[int, str]:
        return {n: each.name for n, each in self.each.items() if each.name}

    def number(self, axis: int) -> int:
        """As the user counts the axes, which differs under --fold."""
        return axis

    def index(self, index: Sequence[Any]) -> tuple[Any, ...]:
        """An entry's index in the user's tensor."""
        return tuple(index)

    def name(self, axis: int) -> str:
        return f"axis {axis}" + (f" ({shortened(self.names[axis])})" if axis in self.names else "")

    def place(self, index: Sequence[int]) -> str:
        return f"[{', '.join(self[axis].label(at) for axis, at in enumerate(index))}]"

    def slices(self, axis: int, indices: Array | Sequence[int]) -> str:
        has_labels = self[axis].labels is not None
        most = 4 if has_labels else 10
        listed = ", ".join(shortened(self[axis].label(at)) for at in indices[:most])
        more = f" and {len(indices) - most:,} more" if len(indices) > most else ""
        kind = "" if has_labels else "index " if len(indices) == 1 else "indices "
        return f"{kind}{listed}{more}"


def shortened(text: str, most: int = 60) -> str:
    """For a message or a label. The rows of a table may be named by dozens of columns."""
    tail = most // 4
    return text if len(text) <= most else f"{text[: most - 1 - tail]}…{text[-tail:]}"
