"""Older checkpoints, brought up to date one version at a time.

A change to a state's fields needs a new version, a step here, and files in tests/stored. A step
spells its field names out, so that it does not follow later changes to the classes.
"""

import math
from collections.abc import Callable
from typing import Any

from tmac_cli.job.state import StateError

Plain = dict[str, Any]


def migrate(version: int, state: Plain) -> Plain:
    try:
        for older in range(version, VERSION):
            state = _STEPS[older](state)
    except (KeyError, TypeError, ValueError) as error:
        raise StateError(f"it is no state of version {version} ({error!r})") from error
    return state


def _from_version_1(state: Plain) -> Plain:
    """Version 1 had one scheme, stored as its attributes."""
    scheme, progress = state.pop("scheme"), state.pop("progress")
    name = "soft ranks" if "course" in scheme else "paper"
    if "course" in scheme:
        scheme["course"]["phase"] = scheme["course"].pop("stage")
        scheme.setdefault("widened_at", math.inf)  # the earliest files lack it
        best, stepper = scheme["best"], scheme["stepper"]
        scheme["best"] = best.pop("settings") | best if best else None
        parts = ("values", "vectors", "tail", "slice_means")
        spectra = stepper["spectra"].items()
        stepper["spectra"] = {n: dict(zip(parts, found, strict=True)) for n, found in spectra}
    progress |= {"stage": int(bool(progress["stop"])), "stage_has_begun": not progress["stop"]}
    return {
        "identity": {"data": state.pop("data"), "options": state.pop("options")},
        "run": {"shift": state.pop("shift")},
        "progress": progress,
        "stages": {name: scheme},
    } | state


_STEPS: dict[int, Callable[[Plain], Plain]] = {1: _from_version_1}
VERSION = len(_STEPS) + 1
