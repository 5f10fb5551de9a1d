"""A run's whole state as plain values and arrays, and the way back."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.core.options import DECLARATIONS, Options
from tmac_cli.core.parsing import flag
from tmac_cli.core.sources import InMemory, Source
from tmac_cli.core.state import StateError, from_plain, to_plain
from tmac_cli.engines.base import FLAGS, ITERATE
from tmac_cli.errors import InputError
from tmac_cli.pipeline import legacy
from tmac_cli.solver import procedure
from tmac_cli.solver.base.planes import GAPS, load_plane, plane_source
from tmac_cli.solver.fitting.run import Run, Standing
from tmac_cli.solver.global_fit import GlobalFit
from tmac_cli.solver.monitor import Progress
from tmac_cli.solver.prepare.loading import drop_outliers, load_gaps
from tmac_cli.solver.prepare.survey import Survey
from tmac_cli.transforms.solution import Solution

Stored = tuple[int, dict[str, Any]]
"""A format version and a state: dicts, lists, numbers, strings, arrays, and sources."""


class Checkpoint(Protocol):
    """Somewhere to keep the state."""

    name: str

    def load(self) -> Stored | None:
        """Return what the file holds, or None if there is no file yet."""

    def offer(self, state: Callable[[], Stored], last: bool) -> None:
        """Save the state if that is due. Call it between iterations, and once after the last."""


@dataclass(frozen=True)
class Identity:
    """What must be the same for a run to go on from another's state."""

    data: list[Any]
    options: dict[str, Any]

    @classmethod
    def of(cls, survey: Survey, options: Options) -> "Identity":
        """Gather what must be the same for a run to resume."""
        fixed = [name for name, option in DECLARATIONS.items() if not option.may_change_on_resume]
        given = {name: to_plain(getattr(options, name)) for name in fixed}
        return cls(
            data=[list(survey.shape), survey.observed, survey.gaps, str(survey.checksum)],
            # `--smooth auto` only spells out the default.
            options={
                name: None if value in (DECLARATIONS[name].shown_default, ["none"]) else value
                for name, value in given.items()
            }
            | {"uncertainty": options.wants_standard_errors},
        )


@dataclass(frozen=True)
class Inherited:
    """What an earlier release had reached. It stands until this one has a result of its own."""

    figures: dict[str, Any]
    """Its estimate, by the names of the report's fields."""
    fill: Source | None
    """In the problem's units."""
    outliers: Source | None = None
    is_over: bool = False

    def over(self, solution: Solution, diagnostics: Diagnostics) -> Solution:
        """Return the solution with what is inherited in place of what it lacks."""
        if errors := solution.errors:
            text = "Every gap has the same standard error. Run the job afresh to fit them."
            diagnostics.warn("flat-errors", text)
            errors = InMemory(np.broadcast_to(self.figures["holdout_rmse"] or np.nan, errors.shape))
        outliers = self.outliers if self.fill and self.outliers else solution.outliers
        return Solution(self.fill or solution.fills, errors, outliers)


@dataclass(frozen=True)
class Saved:
    """The global fit's state, and the units of work that are finished."""

    identity: Identity
    progress: Progress
    standing: Standing | None
    """None for a run that starts again."""
    is_restored: bool
    """Whether the held-out entries have been put back."""
    stages: dict[str, Any]
    """Each stage's state, by its name."""
    planes: dict[str, Source]
    inherited: Inherited | None


def snapshot(
    identity: Identity, fit: GlobalFit, progress: Progress, inherited: Inherited | None
) -> Stored:
    """Return the state of a run between two iterations."""
    run = fit.run
    states = {stage.name: stage.state for stage in fit.stages}
    planes = {name: plane_source(run.engine, name) for name in _planes(fit)}
    inherited = None if procedure.VERDICT in progress.finished else inherited
    saved = Saved(identity, progress, run.standing, not run.validation, states, planes, inherited)
    return legacy.CHECKPOINT_VERSION, to_plain(saved)


def load(
    checkpoint: Checkpoint,
    identity: Identity,
    run: Run,
    survey: Survey,
    given: Survey | None,
    announce: Callable[[str], None],
) -> Saved | None:
    """Return the checkpoint's state, if there is one, once it is known to belong to this job.

    `survey` is that of the run's problem. `given` is that of the user's data, if it was encoded.
    """
    if not (stored := checkpoint.load()):
        return None
    version, state = stored
    name, remedy = checkpoint.name, "Repeat the command that made it, or delete it to start again."
    if version > legacy.CHECKPOINT_VERSION:
        raise InputError(
            f"The checkpoint {name} has format version {version}, and this tmac reads up to "
            f"version {legacy.CHECKPOINT_VERSION}. Upgrade tmac, or delete the file to start again."
        )
    with understanding(name):
        saved: Saved = from_plain(Saved, legacy.checkpoint(version, state, run, survey), "state")
    # An earlier release may have encoded the same observations as other numbers.
    may_differ = saved.inherited or (version < legacy.CHECKPOINT_VERSION and not saved.standing)
    for option, value in identity.options.items():
        # An option that is newer than the checkpoint had its default.
        before = saved.identity.options.get(option, getattr(Options, option))
        if before != value and not (given and may_differ and option == "standardize"):
            raise InputError(
                f"The checkpoint {name} was made with other options: {flag(option)} was "
                f"{before}, and is now {value}. {remedy}"
            )
    if saved.identity.data == identity.data:
        return saved
    counts = [[each.observed, each.gaps] for each in (survey, given) if given and each]
    if not (may_differ and saved.identity.data[1:3] in counts):
        raise InputError(f"The checkpoint {name} was made for other data or another mask. {remedy}")
    announce(f"{name} holds the table as an earlier release encoded it, so the fit starts again.")
    return Saved(identity, Progress(saved.progress.history), None, False, {}, {}, None)


def restore(
    fit: GlobalFit, saved: Saved, name: str, copied: Callable[[Source, int], Source]
) -> Inherited | None:
    """Bring a freshly loaded run, with its entries held out, to the saved state.

    What it inherits is `copied` along an axis, since the next checkpoint replaces this one.
    """
    run, inherited = fit.run, saved.inherited
    with understanding(name):
        for stage in fit.stages:  # a stage that is newer than the checkpoint starts afresh
            if stage.name in saved.stages:
                stage.state = from_plain(stage.state_type, saved.stages[stage.name], stage.name)
        if unknown := saved.stages.keys() - {stage.name for stage in fit.stages}:
            raise StateError(f"it has the unknown stage {min(unknown)}")
        run.standing = saved.standing or run.standing
        if saved.standing and (lacking := {*_planes(fit)} - saved.planes.keys()):
            raise StateError(f"it lacks the plane {min(lacking)}")
    if saved.is_restored and run.validation:
        run.restore_observed()
        if procedure.VERDICT not in saved.progress.finished:  # an earlier release had judged it
            run.held_out = None
    for plane, source in saved.planes.items():
        if plane == GAPS:
            run.engine.map_slabs(load_gaps, source)
        else:
            run.engine.map_slabs(load_plane, plane, source)
    if FLAGS in saved.planes:
        run.engine.map_slabs(drop_outliers)
    if not inherited:
        return None
    fill, outliers = (
        each and copied(each, run.engine.layout.cut)
        for each in (inherited.fill, inherited.outliers)
    )
    return replace(inherited, fill=fill, outliers=outliers)


def _planes(fit: GlobalFit) -> list[str]:
    return sorted({ITERATE, fit.run.plane}.union(*(each.saved_planes() for each in fit.stages)))


@contextmanager
def understanding(name: str) -> Iterator[None]:
    """Turn a state that does not match its types into a message about the checkpoint."""
    try:
        yield
    except StateError as error:
        raise InputError(
            f"The checkpoint {name} is damaged: {error}. It was left as it is; delete it to start "
            "again."
        ) from error
