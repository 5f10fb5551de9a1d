"""A run's whole state as plain values and arrays, and the way back."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any, Protocol

from tmac_cli.engines.base import ITERATE
from tmac_cli.errors import InputError
from tmac_cli.options import flag
from tmac_cli.solver.loading import SECOND, load_plane
from tmac_cli.solver.loop import Progress
from tmac_cli.solver.output import Plane
from tmac_cli.solver.run import Run, Scheme

State = dict[str, Any]
"""Dicts, lists, numbers, strings and arrays, with sources for the planes."""

# These may differ on a resume: they set where and how long it runs, not what it computes.
_FREE_OPTIONS = {
    *("max_iter", "max_time", "threads", "memory_limit", "scratch", "scheduler", "dtype", "clip")
}


class Checkpoint(Protocol):
    """Somewhere to keep the state."""

    name: str

    def load(self) -> State | None: ...

    def offer(self, state: Callable[[], State], last: bool) -> None:
        """Called between iterations, and once more after the last; saves when it sees fit."""


def snapshot(scheme: Scheme, progress: Progress) -> State:
    run, options = scheme.run, scheme.run.options
    has_second = options.is_auto or options.denoise or options.factors
    return {
        "data": _data_identity(run),
        "options": _options_identity(run),
        "shift": run.shift,
        "progress": progress.state(),
        "scheme": scheme.state(),
        "planes": {name: Plane(run.engine, name) for name in (ITERATE, SECOND)[: 1 + has_second]},
    }


def restore(scheme: Scheme, state: State, name: str) -> Progress:
    """Bring a freshly loaded run, with its entries held out, to the saved state."""
    run = scheme.run
    remedy = "Repeat the command that made it, or delete it to start again."
    if state["data"] != _data_identity(run):
        raise InputError(f"The checkpoint {name} was made for other data or another mask. {remedy}")
    for option, value in _options_identity(run).items():
        if state["options"].get(option, value) != value:
            raise InputError(
                f"The checkpoint {name} was made with other options: {flag(option)} was "
                f"{state['options'][option]}, and is now {value}. {remedy}"
            )
    progress = Progress.from_state(state["progress"])
    run.shift = state["shift"]
    if progress.held_out_restored:
        run.restore_observed()
    for plane, source in state["planes"].items():
        run.engine.map_slabs(load_plane, plane, source)
    scheme.restore(state["scheme"])
    return progress


def _data_identity(run: Run) -> list[Any]:
    survey = run.survey
    return [list(survey.shape), survey.observed, survey.gaps, str(survey.checksum)]


def _options_identity(run: Run) -> State:
    return {
        name: list(value) if isinstance(value, tuple) else value
        for name, value in asdict(run.options).items()
        if name not in _FREE_OPTIONS
    }
