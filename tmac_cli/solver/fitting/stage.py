"""What the job asks of a stage: a scheme, a rival method, or a part of `auto`.

The job takes its stages in order. If entries are held out, it then puts them back and takes the
stages once more. So the first round chooses, and the second applies the choices to all of Ω.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, TypeVar

from tmac_cli.core.options import Options
from tmac_cli.core.sources import Array
from tmac_cli.engines.layout import Unfolding
from tmac_cli.result import StopReason
from tmac_cli.solver.fitting.fill import Fill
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
    block_entries: int = 0
    """The size of the blocks that it solves, one a thread."""

    def __or__(self, other: "Needs") -> "Needs":
        _, *pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Needs(self.planes | other.planes, *map(max, pairs))


@dataclass(frozen=True)
class Step:
    """What one iteration reports, in the solver's units. Dicts are by mode.

    A stage that leaves the global fit as it is gives no `fits`, `alpha` or `ranks`.
    """

    fits: dict[int, float] = field(default_factory=dict)
    alpha: dict[int, float] = field(default_factory=dict)
    ranks: dict[int, int] = field(default_factory=dict)
    stop: StopReason | None = None
    """Set on the stage's last step of a round."""
    errors: Array | None = None
    """At the held-out entries, if the stage measured them anyway."""
    user_fits: dict[int, float] | None = None
    """`fits` weighted by `Scaling.tile_slopes`, if the units are not plain."""
    ridge: float | None = None
    emphasis: dict[int, float] | None = None
    smooth: dict[int, float] | None = None
    fill: Fill | None = None
    """None if the step changed nothing but Z."""
    label: str | None = None
    """For the log, in place of the stage's name."""


@dataclass(frozen=True)
class Ending:
    """What a stage hands over when the run ends."""

    factors: Factors | None = None
    options: dict[str, Any] = field(default_factory=dict)
    """Those that it resolved in a way of its own, for the log."""
    lacked_memory: bool = False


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

    @property
    def fit_name(self) -> str:
        """Of the global fit that its steps improve."""
        return self.name

    @classmethod
    def needs(cls, options: Options) -> Needs:
        return Needs()

    @classmethod
    def matrix_entries(cls, unfolding: Unfolding, r_max: int, threads: int) -> int:
        """The entries of the small matrices that it keeps for one mode, for the memory plan."""
        return 0

    def prepare(self) -> None:
        """Called once the entries are held out and before any step, on a resume too."""

    def saved_planes(self) -> set[str]:
        """The planes, beside Z, that a checkpoint must hold at this moment."""
        return set()

    @abstractmethod
    def start(self) -> bool:
        """Begin the first round. False if there is no step to take."""

    @abstractmethod
    def step(self) -> Step: ...

    def end_trial(self) -> Fill:
        """Called when the first round ends, even by a limit, if entries are held out."""
        return self.run.fill

    def take_back_held_out(self) -> None:
        """Get ready for the second round."""

    def restart(self) -> bool:
        """Begin the second round. False if there is no step to take."""
        return True

    def after_limit(self) -> Fill:
        """Called when the steps end, to use work that a limit would otherwise waste."""
        return self.run.fill

    def finish(self) -> Ending:
        """Leave Z as the output needs it. Called on every stage, even if a limit came first."""
        return Ending()
