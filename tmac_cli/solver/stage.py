"""What the job asks of a stage: a scheme, a rival method, or a part of `auto`.

The job takes its stages in order. If entries are held out, it then puts them back and takes the
stages once more. So the first round chooses, and the second applies the choices to all of Ω.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, TypeVar

from tmac_cli.core.options import Options
from tmac_cli.engines.layout import Unfolding
from tmac_cli.result import StopReason
from tmac_cli.solver.run import Run

State = TypeVar("State")


@dataclass(frozen=True)
class Needs:
    """What a stage needs of the job, beyond Z and Ω. Those of several stages combine with `|`."""

    planes: frozenset[str] = frozenset()
    saved_planes: frozenset[str] = frozenset()
    """Those of `planes` that a checkpoint must hold."""
    centred: bool = False
    """Take the data's mean out before the stage sees it."""
    holdout: bool = False
    """Hold entries out unless the user says not to."""
    whole_arrays: int = 0
    """Arrays of the tensor's size outside the engine. A stage with any works in memory only."""

    def __or__(self, other: "Needs") -> "Needs":
        return Needs(
            self.planes | other.planes,
            self.saved_planes | other.saved_planes,
            self.centred or other.centred,
            self.holdout or other.holdout,
            max(self.whole_arrays, other.whole_arrays),
        )


@dataclass(frozen=True)
class Step:
    """What one iteration reports, in the solver's units. Dicts are by mode."""

    fits: dict[int, float] = field(default_factory=dict)
    alpha: dict[int, float] = field(default_factory=dict)
    ranks: dict[int, int] = field(default_factory=dict)
    stop: StopReason | None = None
    """Set on the stage's last step of a round."""
    held_error: float | None = None
    """The mean squared error at the probes, if the stage measured it anyway."""
    ridge: float | None = None
    emphasis: dict[int, float] | None = None
    smooth: dict[int, float] | None = None


@dataclass
class NoState:
    """For a stage that cannot be resumed, or has nothing to remember."""


class Stage(ABC, Generic[State]):
    name: ClassVar[str]
    """As the log and checkpoints call it."""
    state_type: type[State]
    """A dataclass with all that the stage remembers between steps. It is the checkpoint."""

    def __init__(self, run: Run) -> None:
        self.run, self.state = run, self.state_type()

    @classmethod
    def needs(cls, options: Options) -> Needs:
        return Needs()

    @classmethod
    def matrix_entries(cls, unfolding: Unfolding, r_max: int, threads: int) -> int:
        """The entries of the small matrices that it keeps for one mode, for the memory plan."""
        return 0

    @abstractmethod
    def start(self) -> bool:
        """Begin the first round. False if there is no step to take."""

    @abstractmethod
    def step(self) -> Step: ...

    def take_back_held_out(self) -> float | None:
        """Called between the rounds, while the probes can still be read.

        Returns the held-out error of the state to which the stage went back, if it did.
        """
        return None

    def restart(self) -> bool:
        """Begin the second round. False if there is no step to take."""
        return True

    def finish(self) -> None:
        """Leave Z as the output needs it. Called on every stage, even if a limit came first."""

    def logged_options(self) -> dict[str, Any]:
        """The options that the stage resolved in a way of its own."""
        return {}

    def final_estimate(self, estimate: float | None) -> float | None:
        """The relative error to report, given the one that the held-out entries showed."""
        return estimate
