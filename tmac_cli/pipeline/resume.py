"""A run's whole state as plain values and arrays, and the way back."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Protocol

from tmac_cli.core.options import DECLARATIONS, Options
from tmac_cli.core.parsing import flag
from tmac_cli.core.sources import Source
from tmac_cli.engines.base import FLAGS, ITERATE
from tmac_cli.errors import InputError
from tmac_cli.pipeline.migrations import VERSION, migrate
from tmac_cli.pipeline.state import StateError, from_plain, to_plain
from tmac_cli.solver.base.planes import load_plane, plane_source
from tmac_cli.solver.fitting.fill import Fill
from tmac_cli.solver.fitting.stage import Stage
from tmac_cli.solver.loop import Progress
from tmac_cli.solver.prepare.loading import drop_outliers, load_gaps, shift_observed
from tmac_cli.solver.prepare.survey import Survey

Stored = tuple[int, dict[str, Any]]
"""A format version and a state: dicts, lists, numbers, strings, arrays, and sources."""


class Checkpoint(Protocol):
    """Somewhere to keep the state."""

    name: str

    def load(self) -> Stored | None: ...

    def offer(self, state: Callable[[], Stored], last: bool) -> None:
        """Called between iterations, and once more after the last; saves when it sees fit."""


@dataclass(frozen=True)
class Identity:
    """What must be the same for a run to go on from another's state."""

    data: list[Any]
    options: dict[str, Any]

    @classmethod
    def of(cls, survey: Survey, options: Options) -> "Identity":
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
class Saved:
    identity: Identity
    fill: Fill
    progress: Progress
    stages: dict[str, Any]
    """Each stage's state, by its name."""
    planes: dict[str, Source]
    is_migrated: bool = False
    """Whether an earlier release wrote it. That held out other entries."""
    first_version: int = VERSION
    """Of the checkpoint in which the run began. Its fill is in the units of that release."""


def snapshot(
    identity: Identity, stages: list[Stage[Any]], progress: Progress, first_version: int
) -> Stored:
    run = stages[0].run
    states = {stage.name: stage.state for stage in stages}
    sources = {name: plane_source(run.engine, name) for name in _planes(stages)}
    saved = Saved(identity, run.fill, progress, states, sources, first_version=first_version)
    return VERSION, to_plain(saved)


def load(
    checkpoint: Checkpoint, identity: Identity, announce: Callable[[str], None]
) -> Saved | None:
    """The checkpoint's state, if there is one, once it is known to belong to this job."""
    if not (stored := checkpoint.load()):
        return None
    name, remedy = checkpoint.name, "Repeat the command that made it, or delete it to start again."
    if stored[0] > VERSION:
        raise InputError(
            f"The checkpoint {name} has format version {stored[0]}, and this tmac reads up to "
            f"version {VERSION}. Upgrade tmac, or delete the file to start again."
        )
    with _understanding(name):
        saved: Saved = from_plain(Saved, migrate(*stored), "state")
    # Earlier releases encoded some tables in another way: the same counts, in other numbers.
    old, new = saved.identity.data, identity.data
    is_recoded = old != new and old[1:3] == new[1:3]
    if is_recoded and stored[0] == 3 and identity.options["standardize"] is not None:
        announce(
            f"{name} holds the table as an earlier release encoded it, so the fit starts again."
        )
        return None
    if saved.identity.data != identity.data:
        raise InputError(f"The checkpoint {name} was made for other data or another mask. {remedy}")
    for option, value in identity.options.items():
        # An option that is newer than the checkpoint had its default.
        before = saved.identity.options.get(option, getattr(Options, option))
        if before != value:
            raise InputError(
                f"The checkpoint {name} was made with other options: {flag(option)} was "
                f"{before}, and is now {value}. {remedy}"
            )
    return saved


def restore(stages: list[Stage[Any]], saved: Saved, name: str) -> None:
    """Bring a freshly loaded run, with its entries held out, to the saved state."""
    run = stages[0].run
    with _understanding(name):
        for stage in stages:  # a stage that is newer than the checkpoint starts afresh
            if stage.name in saved.stages:
                stage.state = from_plain(stage.state_type, saved.stages[stage.name], stage.name)
        if unknown := saved.stages.keys() - {stage.name for stage in stages}:
            raise StateError(f"it has the unknown stage {min(unknown)}")
        fresh, run.fill = run.fill, saved.fill
        if lacking := set() if saved.is_migrated else {*_planes(stages)} - saved.planes.keys():
            raise StateError(f"it lacks the plane {min(lacking)}")
    if saved.is_migrated:
        run.fill = replace(saved.fill, weights=fresh.weights, roughness=fresh.roughness)
    if saved.progress.held_out_restored:
        run.restore_observed()
    elif saved.is_migrated and run.validation:
        run.engine.map_slabs(shift_observed, saved.fill.shift)
    for plane, source in saved.planes.items():
        if plane != ITERATE or not (saved.is_migrated and run.validation):
            run.engine.map_slabs(load_plane, plane, source)
        else:
            run.engine.map_slabs(load_gaps, source)
    if FLAGS in saved.planes:
        run.engine.map_slabs(drop_outliers)


def _planes(stages: list[Stage[Any]]) -> list[str]:
    return sorted({ITERATE}.union(*(stage.saved_planes() for stage in stages)))


@contextmanager
def _understanding(name: str) -> Iterator[None]:
    try:
        yield
    except StateError as error:
        raise InputError(
            f"The checkpoint {name} is damaged: {error}. It was left as it is; delete it to start "
            "again."
        ) from error
