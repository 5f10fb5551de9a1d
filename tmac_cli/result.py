"""What a run returns."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from numpy.typing import NDArray

NOTABLE_WEIGHT = 0.005
"""A stage with a smaller share of the result is not spoken of."""


class StopReason(StrEnum):
    """Why a run ended. Members compare equal to their names in the log."""

    FIT = "fit"
    STALLED = "stalled"
    HOLDOUT = "holdout"
    MAX_ITER = "max_iter"
    MAX_TIME = "max_time"
    INTERRUPTED = "interrupted"

    @property
    def converged(self) -> bool:
        return self in (StopReason.FIT, StopReason.STALLED, StopReason.HOLDOUT)

    @property
    def explanation(self) -> str:
        return {
            StopReason.FIT: "the tolerance was met",
            StopReason.STALLED: "progress stalled",
            StopReason.HOLDOUT: "the held-out error stopped falling",
            StopReason.MAX_ITER: "the iteration limit was reached; raise --max-iter to go on",
            StopReason.MAX_TIME: "the time limit was reached; raise --max-time to go on",
            StopReason.INTERRUPTED: "the run was interrupted",
        }[self]


@dataclass(frozen=True)
class Iteration:
    """One row of the log. Lists have one value a mode; None means "does not apply"."""

    iteration: int
    fit: list[float | None]
    relative_fit: float
    relative_change: float | None
    ranks: list[int | None]
    alpha: list[float]
    holdout_error: float | None
    true_error: float | None
    seconds: float
    ridge: float | None = None
    emphasis: list[float | None] | None = None
    smooth: list[float] | None = None
    stage: str = ""


@dataclass(frozen=True)
class StageReport:
    name: str
    holdout_error: float | None
    """Once this stage is blended with those before it."""
    weight: float
    """Its share in the result; 0 if it was dropped."""
    seconds: float


@dataclass(frozen=True)
class ColumnReport:
    """Errors are in the column's own units. For a category they are the share that is wrong."""

    stored_as = "name kind observed filled holdout_rmse baseline_rmse is_logarithmic low high"

    name: str
    kind: str
    observed: int
    filled: int
    holdout_rmse: float | None
    baseline_rmse: float | None
    """Of the plain fill: linear interpolation along time, and otherwise the mean."""
    is_logarithmic: bool | None = None
    """Whether it was solved as its logarithm."""
    low: float | None = None
    high: float | None = None
    """The bounds on its fills; None where there is none."""


@dataclass(frozen=True, repr=False)
class Report:
    """How a run went: everything but its arrays."""

    stop_reason: StopReason
    ranks: list[int | None]
    alpha: list[float]
    holdout_error: float | None
    true_error: float | None
    seconds: float
    history: list[Iteration]
    warnings: list[str]
    options: dict[str, Any]
    _: KW_ONLY
    holdout_rmse: float | None = None
    """The estimated error of the filled entries, in the data's units."""
    skill: float | None = None
    """1 − that error² / the error² of filling in the mean."""
    slice_rmse: list[float | None] | None = None
    """`holdout_rmse` for each slice of the standardized axis."""
    station_rmse: list[float | None] | None = None
    """`holdout_rmse` for each station of a network."""
    holdout_rmse_range: tuple[float, float] | None = None
    """Where `holdout_rmse` may lie, if a few entries hold most of it or gaps lie far off."""
    columns: list[ColumnReport] | None = None
    """None for a tensor of one quantity."""
    outliers: int = 0
    worst_outliers: list[tuple[int, ...]] = field(default_factory=list)
    """The indices of up to a thousand of them, worst first."""
    left_empty: int = 0
    """The gaps that `max_uncertainty` left as NaN."""
    stages: list[StageReport] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """What was decided for the user, such as to standardize an axis."""
    codes: dict[str, str] = field(default_factory=dict)
    """The code of each warning and note, by its text. A code stays when the wording changes."""
    roles: dict[str, list[Any]] = field(default_factory=dict)
    """The columns or axes that are `time`, `unit`, `space` and `variable`."""
    filled: int = 0
    """The count of entries that were filled."""
    rules: list[str] = field(default_factory=list)
    """What the observations keep, and so the fills too: `total = wages + other`, say."""

    @property
    def converged(self) -> bool:
        return self.stop_reason.converged

    @property
    def iterations(self) -> int:
        return len(self.history)

    def __repr__(self) -> str:
        names = ("stop_reason", "iterations", "ranks", "holdout_error", "holdout_rmse", "skill")
        shown = {name: getattr(self, name) for name in (*names, "true_error", "seconds")}
        shown |= {"stages": ", ".join(s.name for s in self.stages if s.weight) or None}
        shown |= {"warnings": len(self.warnings)}
        shown = {k: f"{v:.3g}" if isinstance(v, float) else v for k, v in shown.items()}
        lines = [f"{name:>15}: {value}" for name, value in shown.items() if value is not None]
        return "\n".join([type(self).__name__, *lines])


@dataclass(frozen=True, repr=False)
class Result(Report):
    """The recovered tensor with its report. The other arrays are None unless asked for."""

    tensor: NDArray[Any]
    factors: dict[Any, Any] | None = None
    """Each mode's (Xₙ, Yₙ) by its number; for cp and tucker, the arrays of --factors by name."""
    uncertainty: NDArray[Any] | None = None
    """Each filled entry's standard error; 0 where observed, and NaN where left empty."""
    outlier_mask: NDArray[Any] | None = None
    filled_mask: NDArray[Any] | None = None
    model: Any = None
    """A `Model`, to fill new data with."""
    labelled: Any = None
    """`tensor` as a `DataArray` or a `DataFrame` with the input's labels, if the input was one."""
    draws: list[Any] | None = None
    """Plausible completions, each in the form of `labelled` or else of `tensor`."""
