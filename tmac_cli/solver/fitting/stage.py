"""A stage of the global fit: a scheme, a rival method, or a part of `auto`.

The stages take their steps in order. If entries are held out, they are then put back, and the
stages take their closing steps.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, TypeVar

from tmac_cli.core.options import Options
from tmac_cli.core.sources import Array
from tmac_cli.engines.layout import Unfolding
from tmac_cli.result import StopReason
from tmac_cli.solver.fitting.model import Factors
from tmac_cli.solver.fitting.run import Run

State = TypeVar("State")


@dataclass(frozen=True)
class Needs:
    """What a stage needs of the job, beyond Z and Ω. Those of several stages combine with `|`."""

    planes: frozenset[str] = frozenset()
    centred: bool = False
    """Take the data's mean out before the stage sees it."""
    holdout: bool = False
    """Hold entries out unless the user says not to."""
    cleans: bool = False
    """Unless the user says not to: leave outliers out, standardize, and bound the fills."""
    order: bool = False
    """Measure which axes are ordered before the first step."""
    whole_arrays: int = 0
    """Arrays of the tensor's size outside the engine. A stage with any works in memory only."""

    def __or__(self, other: "Needs") -> "Needs":
        _, *pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Needs(self.planes | other.planes, *map(max, pairs))


@dataclass(frozen=True)
class Step:
    """What one iteration reports, in the solver's units. Dicts are by mode."""

    fits: dict[int, float]
    alpha: dict[int, float]
    ranks: dict[int, int]
    stop: StopReason | None = None
    """Set on the stage's last step, and on its last closing step."""
    errors: Array | None = None
    """At the held-out entries, if the stage measured them anyway."""
    user_fits: dict[int, float] | None = None
    """`fits` weighted by `Scaling.tile_slopes`, if the units are not plain."""
    ridge: float | None = None
    emphasis: dict[int, float] | None = None
    smooth: dict[int, float] | None = None


@dataclass(frozen=True)
class Ending:
    """What a stage hands over when the run ends."""

    factors: Factors | None = None
    options: dict[str, Any] = field(default_factory=dict)
    """Those that it resolved in a way of its own, for the log."""


@dataclass
class NoState:
    """For a stage that cannot be resumed, or has nothing to remember."""


class Stage(ABC, Generic[State]):
    name: ClassVar[str]
    """As the log and checkpoints call it."""
    state_type: type[State]
    """A dataclass with all that the stage remembers between steps. It is the checkpoint."""

    def __init__(self, run: Run, stages: "list[Stage[Any]]") -> None:
        """`stages` are all those of the job, to read. The list is whole before any is started."""
        self.run, self.stages, self.state = run, stages, self.state_type()

    @classmethod
    def needs(cls, options: Options) -> Needs:
        """Say what the stage needs from the run."""
        return Needs()

    @classmethod
    def matrix_entries(cls, unfolding: Unfolding, r_max: int, threads: int) -> int:
        """Count the entries of the small matrices that it keeps for a mode, to plan memory."""
        return 0

    def prepare(self) -> None:
        """Set the stage up, after entries are held out and before any step. A resume does too."""

    def saved_planes(self) -> set[str]:
        """Return the planes, beside Z, that a checkpoint must hold at this moment."""
        return set()

    @abstractmethod
    def start(self) -> bool:
        """Get ready for the first step. Return False if there is none to take."""

    @abstractmethod
    def step(self) -> Step:
        """Improve Z once."""

    def repeater(self) -> "Callable[[Run], Step] | None":
        """Return a function that fits another run as this one was, if the stage has one."""
        return None

    def cut_short(self) -> None:
        """Leave Z as a usable fill. It is called when a limit comes while entries are held out."""

    def restart(self, weight: float) -> bool:
        """Get ready for the closing steps. Return False if there are none to take.

        `weight` is the global fit's share in the result.
        """
        return True

    def finish(self) -> Ending:
        """Leave Z as the output needs it. It is called on every stage, even after a limit."""
        return Ending()
