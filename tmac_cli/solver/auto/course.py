"""The stages of an `auto` run, and how the ridge shrinks in each. This sees numbers only.

Every `error` is a mean squared error, in units of the data's variance.
"""

import math
from dataclasses import dataclass
from enum import StrEnum

_FIRST_RIDGE = 1.0
_TINY = 1e-30
_SHRINK = 0.86
_WAITING_SHRINK = 0.975
# Below the first share of the error, Z moves at a speed in proportion to the ridge.
# Below the second, the ridge stands still for as long as the error falls.
_STIFF_RIDGE, _HELD_RIDGE = 0.1, 0.02
# This far below the error, a smaller ridge only rescales the filters.
_LEAST_RIDGE = 1e-4
# On real data the best ridge is a few hundredths of the error, or less.
_DEEP_RIDGE = 0.03
# With zeros in the gaps the eigenvalues start near the sample ratio, and a ridge acts below them.
_DEEP_SHARE_OF_RATIO = 0.2
# The error on Ω is optimistic, so against it the best ridge is a larger share.
_BLIND_RIDGE = 0.5
# The fall in the error that counts as progress, and the fall a step that is worth waiting for.
_PROGRESS = 0.002
_RAPID_FALL = 0.04
_PATIENCE = 8
# Closing steps for each unit of the held-out share, and their bounds.
_CLOSING_RATE, _CLOSING_RANGE = 300, (6, 40)
# Single precision cannot resolve eigenvalues much below this, so the soft filters stop gaining.
NEARLY_EXACT = 1e-5


class Stage(StrEnum):
    SEARCH = "search"
    """The ridge shrinks until the held-out error stops falling."""
    HARDEN = "harden"
    """The ranks at a clear gap are tried for as long as that error falls."""
    CLOSE = "close"
    """With all of Ω, the last stretch to the best ridge is walked again."""
    BLIND = "blind"
    """With nothing held out, the ridge shrinks until it is small beside the error on Ω."""


@dataclass
class Course:
    stage: str = Stage.SEARCH
    ridge: float = _FIRST_RIDGE
    steps: int = 0
    """Since this stage began."""
    idle: int = 0
    """Steps since the error last made progress."""
    mark: float = math.inf
    """The error at that time."""
    last: float = math.inf
    fall: float = 0.0
    """A running mean of the fall in the error's logarithm at each step."""
    closing_steps: int = 0

    def begin(self, stage: Stage) -> None:
        self.stage, self.steps, self.idle, self.mark, self.last = stage, 0, 0, math.inf, math.inf

    def begin_closing(self, ridge: float, held_share: float) -> None:
        """Go back past the best ridge: at that ridge itself, Z is too stiff to take in new data."""
        self.begin(Stage.CLOSE)
        fewest, most = _CLOSING_RANGE
        self.closing_steps = min(most, max(fewest, round(_CLOSING_RATE * held_share)))
        self.ridge = ridge / _SHRINK ** (self.closing_steps - 1)

    def advance(self, error: float, noise: float = 0.0) -> None:
        """Record a step's error, and set the next ridge. A fall by the share `noise` is chance."""
        self.steps += 1
        self.idle += 1
        if error < (1 - _PROGRESS - noise) * self.mark:
            self.idle, self.mark = 0, error
        if error > 0 and 0 < self.last < math.inf:
            self.fall += 0.3 * (math.log(self.last / error) - self.fall)
        self.last = error
        self.ridge = max(min(self.ridge, _LEAST_RIDGE * error), self.ridge * self._shrink(), _TINY)

    def search_is_spent(self, sample_ratio: float) -> bool:
        deep = max(2 * _LEAST_RIDGE, min(_DEEP_RIDGE, _DEEP_SHARE_OF_RATIO * sample_ratio))
        return self.idle >= _PATIENCE and self.ridge < deep * self.last

    @property
    def is_settled(self) -> bool:
        """At first, new hard ranks only show the error of the iterate that they took over."""
        return self.stage != Stage.HARDEN or self.idle >= _PATIENCE

    @property
    def hard_ranks_are_spent(self) -> bool:
        """Momentum makes the error ripple at hard ranks, so they get twice the patience."""
        return self.idle >= 2 * _PATIENCE

    @property
    def blind_search_is_spent(self) -> bool:
        """While little is explained, the ridge may not have begun to act, and must go deeper."""
        explained = max(_DEEP_RIDGE, 1 - self.last) ** 2
        is_deep = self.ridge < _BLIND_RIDGE * explained * self.last and not self._is_falling
        return self.steps >= _PATIENCE and (is_deep or self.last < NEARLY_EXACT)

    @property
    def _is_falling(self) -> bool:
        """Less is asked where less can be had: while little is explained, or Z is stiff."""
        freedom = self.ridge / (_STIFF_RIDGE * self.last or _TINY)
        return self.fall > _RAPID_FALL * max(_PROGRESS, min(1 - self.last, freedom))

    def _shrink(self) -> float:
        if self.stage == Stage.CLOSE:
            return _SHRINK if self.steps < self.closing_steps else 1.0
        # A ridge far below a falling error takes that error for signal, and Z freezes.
        if self.stage == Stage.HARDEN or not self._is_falling or self.ridge >= self.last:
            return _SHRINK
        return 1.0 if self.ridge < _HELD_RIDGE * self.last else _WAITING_SHRINK
