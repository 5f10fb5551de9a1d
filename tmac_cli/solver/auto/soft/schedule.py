"""The phases of an `auto` run, and how the ridge shrinks in each. This sees numbers only.

Every `error` is a mean squared error, in units of the data's variance.
"""

import math
from dataclasses import dataclass
from enum import StrEnum

from tmac_cli.solver.auto.soft.settings import SOFT

_TINY = 1e-30


class Phase(StrEnum):
    SEARCH = "search"
    """The ridge shrinks until the held-out error stops falling."""
    HARDEN = "harden"
    """The ranks at a clear gap are tried for as long as that error falls."""
    CLOSE = "close"
    """With all of Ω, the last stretch to the best ridge is walked again."""
    BLIND = "blind"
    """With nothing held out, the ridge shrinks until it is small beside the error on Ω."""


@dataclass
class Schedule:
    phase: Phase = Phase.SEARCH
    ridge: float = 1.0
    """It starts at the data's variance."""
    steps: int = 0
    """Since this phase began."""
    idle: int = 0
    """Steps since the error last made progress."""
    mark: float = math.inf
    """The error at that time."""
    last: float = math.inf
    fall: float = 0.0
    """A running mean of the fall in the error's logarithm at each step."""
    closing_steps: int = 0

    def begin(self, phase: Phase) -> None:
        """Enter a phase, and forget the progress of the last."""
        self.phase, self.steps, self.idle, self.mark, self.last = phase, 0, 0, math.inf, math.inf

    def begin_closing(self, ridge: float, held_share: float, effort: float) -> None:
        """Go back past the best ridge: at that ridge itself, Z is too stiff to take in new data."""
        self.begin(Phase.CLOSE)
        self.closing_steps = math.ceil(effort * round(SOFT.closing_rate * held_share**0.5)) or 1
        self.ridge = ridge / (1 - SOFT.ridge_fall) ** (self.closing_steps - 1)

    def advance(self, error: float, noise: float = 0.0, is_hasty: bool = False) -> None:
        """Record a step's error, and set the next ridge. A fall by the share `noise` is chance."""
        self.steps += 1
        self.idle += 1
        if error < (1 - SOFT.progress - noise) * self.mark:
            self.idle, self.mark = 0, error
        if error > 0 and 0 < self.last < math.inf:
            self.fall += SOFT.fall_memory * (math.log(self.last / error) - self.fall)
        self.last = error
        least = min(self.ridge, SOFT.least_ridge * error)
        self.ridge = max(self.ridge * self._shrink(is_hasty), least, _TINY)

    def search_is_spent(self, sample_ratio: float) -> bool:
        """Return whether the ridge is deep enough. With few samples it must go deeper."""
        deep = min(SOFT.deep_ridge, SOFT.deep_share_of_ratio * sample_ratio)
        deep = max(deep, 2 * SOFT.least_ridge)
        return self.idle >= SOFT.patience and self.ridge < deep * self.last

    def has_overfitted(self, is_hasty: bool) -> bool:
        """Return whether the error climbs step after step, with most of the data explained."""
        rise = 0 if is_hasty else SOFT.clear_rise
        is_climbing = self.fall < -rise / 2 and self.last > (1 + rise) * self.mark
        haste = 2 if is_hasty else 1
        is_deep = self.ridge < haste * SOFT.stiff_ridge * self.last
        is_late = is_deep and self.idle >= SOFT.patience / (2 * haste)
        return is_climbing and is_late and 100 * SOFT.nearly_exact < self.last < 0.25

    @property
    def is_settled(self) -> bool:
        """Say whether the error counts. New hard ranks at first only show the old iterate's."""
        return self.phase != Phase.HARDEN or self.idle >= SOFT.patience

    @property
    def hard_ranks_are_spent(self) -> bool:
        """Say whether hard ranks have stalled. Their error ripples, so the patience is doubled."""
        return self.idle >= 2 * SOFT.patience

    @property
    def blind_search_is_spent(self) -> bool:
        """Say whether the ridge is small enough beside the error on Ω.

        While little is explained, the ridge may not have begun to act, and must go deeper.
        """
        explained = max(SOFT.deep_ridge, 1 - self.last) ** 2
        is_deep = self.ridge < SOFT.blind_ridge * explained * self.last and not self._is_falling
        return self.steps >= SOFT.patience and (is_deep or self.last < SOFT.nearly_exact)

    @property
    def _is_falling(self) -> bool:
        """Whether the error falls fast enough for the ridge to wait.

        While little of the data is explained, or the ridge is so small that Z barely moves, the
        error cannot fall fast, so a slower fall counts.
        """
        freedom = self.ridge / (SOFT.stiff_ridge * self.last or _TINY)
        return self.fall > SOFT.rapid_fall * max(SOFT.progress, min(1 - self.last, freedom))

    def _shrink(self, is_hasty: bool) -> float:
        if self.phase == Phase.CLOSE:
            return 1 - SOFT.ridge_fall if self.steps < self.closing_steps else 1.0
        if is_hasty and self.phase == Phase.SEARCH and self.ridge > self.last:
            return 1 - SOFT.hasty_fall
        # In a large tensor that is mostly explained, waiting pays only while the error plunges.
        if is_hasty and self.last < 0.1 and self.fall < 4 * SOFT.rapid_fall:
            return 1 - SOFT.ridge_fall
        # A ridge far below a falling error takes that error for signal, and Z freezes.
        if self.phase == Phase.HARDEN or not self._is_falling or self.ridge >= self.last:
            return 1 - SOFT.ridge_fall
        return 1.0 if self.ridge < SOFT.deep_ridge * self.last else 1 - SOFT.waiting_fall
