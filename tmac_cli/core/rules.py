"""What the observations keep so often that it cannot be chance: identities, orders and steps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tmac_cli.core.sources import Array


@dataclass(frozen=True)
class Identity:
    """Σ coefficient · column = constant; or the same of the columns' logarithms."""

    stored_as = "coefficients constant is_logarithmic is_exact"

    coefficients: Array
    """One for each column of the table. Most are 0."""
    constant: float
    is_logarithmic: bool
    is_exact: bool
    """False if it holds only to within the digits that were written."""

    def text(self, names: list[str]) -> str:
        """Return it as a person would write it, such as `total = wages + other`."""
        sides = [np.flatnonzero(sign * self.coefficients > 0).tolist() for sign in (1, -1)]
        left, right = ([self._term(n, names) for n in side] for side in sides)
        if self.is_logarithmic:
            factor = [f"{np.exp(self.constant):.6g}"] * bool(self.constant or not right)
            return " / ".join([f"{left[0]} = {' × '.join(factor + right)}", *left[1:]])
        constant = [f"{self.constant:.6g}"] * bool(self.constant or not right)
        return f"{' + '.join(left)} = {' + '.join(right + constant)}".replace("+ -", "- ")

    def _term(self, column: int, names: list[str]) -> str:
        size, name = f"{abs(self.coefficients[column]):.6g}", names[column]
        if size == "1":
            return name
        return f"{name}^{size}" if self.is_logarithmic else f"{size} × {name}"


@dataclass(frozen=True)
class Rules:
    """Of the columns of one table. Arrays have an item for each column."""

    stored_as = "identities orders directions reaches dwells variances is_amount has_exceptions"

    identities: list[Identity]
    orders: list[tuple[int, int]]
    """Pairs of columns, of which the first is never above the second. Lower pairs come first."""
    directions: Array
    """1 if it never falls within its unit, -1 if it never rises, and otherwise 0."""
    reaches: Array
    """The longest gap in which that is trusted, since a meter may be reset."""
    dwells: Array
    """If it moves in steps: the rows for which it usually stays level. Otherwise 0."""
    variances: Array
    """Of its fills, which move in proportion to it when they must."""
    is_amount: Array
    """Whether it is never negative. Its variance is then for a value of 1, and grows with it."""
    has_exceptions: Array | None = None
    """Whether some observations go against its direction, as at a reset or a correction."""

    @cached_property
    def in_identities(self) -> Array:
        """Which columns take part in an identity."""
        rows = [np.zeros(len(self.dwells)), *(each.coefficients for each in self.identities)]
        return np.any(rows, axis=0)

    @property
    def columns(self) -> Array:
        """The indices of those that any rule speaks of."""
        is_used = self.in_identities | (self.directions != 0) | (self.dwells > 0)
        return np.union1d(np.flatnonzero(is_used), np.array(self.orders, int))

    def texts(self, names: list[str]) -> list[str]:
        """Return each rule in one line."""
        verbs = {1: "falls", -1: "rises"}
        seldom = 0 * self.directions if self.has_exceptions is None else self.has_exceptions
        courses = (
            f"{names[n]} {'seldom' if seldom[n] else 'never'} {verbs[self.directions[n]]}"
            for n in np.flatnonzero(self.directions)
        )
        return [
            *(each.text(names) for each in self.identities),
            *(f"{names[low]} <= {names[high]}" for low, high in self.orders),
            *courses,
            *(f"{names[n]} moves in steps" for n in np.flatnonzero(self.dwells)),
        ]
