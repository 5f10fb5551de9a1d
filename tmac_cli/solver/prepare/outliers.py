"""What the user is told about outliers: how many, the worst few, and a value that repeats."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import Array, Index

# So many are named in a message, and so many in the log.
_LISTED, _KEPT = 3, 1000
_FEWEST_REPEATS = 3


@dataclass(frozen=True)
class Outlier:
    distance: float
    place: tuple[int, ...]
    value: complex


class Outliers:
    """Those of several blocks add up with `+`."""

    def __init__(
        self,
        count: int = 0,
        worst: list[Outlier] | None = None,
        tally: Counter[complex] | None = None,
    ) -> None:
        self.count, self._tally = count, tally or Counter()
        self.worst = sorted(worst or [], key=lambda o: (-o.distance, o.place))[:_KEPT]

    @classmethod
    def among(cls, flagged: Array, values: Array, distances: Array, index: Index) -> "Outliers":
        """Describe the flagged entries of one block."""
        found, sizes = values[flagged], distances[flagged]
        places = [np.broadcast_to(at, flagged.shape)[flagged] for at in index]
        worst = [
            Outlier(float(sizes[n]), tuple(int(at[n]) for at in places), found[n])
            for n in np.argsort(-sizes, kind="stable")[:_KEPT]
        ]
        distinct, counts = np.unique(found, return_counts=True)
        commonest = np.argsort(-counts, kind="stable")[:_LISTED]
        return cls(len(found), worst, Counter({distinct[n]: int(counts[n]) for n in commonest}))

    def __add__(self, other: "Outliers") -> "Outliers":
        count, worst = self.count + other.count, self.worst + other.worst
        return Outliers(count, worst, self._tally + other._tally)

    def are_most_of(self, observed: int) -> bool:
        """Return whether they are over half of so many observations."""
        return 2 * self.count > observed

    @property
    def repeated(self) -> tuple[complex, int] | None:
        """Return a real value that is a good part of the outliers, with its count."""
        for value, count in self._tally.most_common(1):
            if count >= max(_FEWEST_REPEATS, self.count / 5) and not np.iscomplexobj(value):
                return value, count
        return None

    def describe(self, problem: Problem) -> str:
        """Return the worst of them, and what to do about a value that repeats."""
        worst = self.worst[:_LISTED]
        places = [problem.axes.place(each.place) for each in worst]
        if problem.coordinates:  # as a list's own lines have them, from 1
            places = [str([at + 1 for at in problem.in_grid(each.place)]) for each in worst]
        listed = ", ".join(
            f"{each.value:.6g} at {at}" for each, at in zip(worst, places, strict=True)
        )
        lead = "The worst are" if self.count > _LISTED else "They are"
        text = f"{lead if self.count > 1 else 'It is'} {listed}."
        if self.repeated:
            value, count = self.repeated
            spelling = str(value).removesuffix(".0")  # the shortest that reads back in its type
            text += (
                f" {count:,} are {spelling}: if that marks gaps, add --missing-value {spelling}."
            )
        return text
