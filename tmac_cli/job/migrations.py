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
    run: Plain = {"shift": state.pop("shift"), "best_plane": "iterate", "errors": None}
    run |= {"roughness": None, "is_exact": False, "has_outliers": False}
    run |= {"spare_is_denoised": False, "began_in_version_1": True}
    stages = _auto_from_version_1(scheme, run) if "course" in scheme else {"paper": scheme}
    name, error = next(iter(stages)), progress.pop("holdout_error")
    estimate = {"relative": error, "rmse": None, "skill": None, "by_slice": None}
    estimate["outside_slices"] = None
    outcome = {"stage": name, "estimate": estimate, "weight": 1.0, "applied": 1.0}
    run["outcomes"] = [] if error is None else [outcome]
    del progress["beats_mean"]
    progress["history"] = [row | {"stage": name} for row in progress["history"]]
    progress |= {"stage": int(bool(progress["stop"])), "stage_has_begun": not progress["stop"]}
    identity = {"data": state.pop("data"), "options": state.pop("options")}
    return {"identity": identity, "run": run, "progress": progress, "stages": stages} | state


def _auto_from_version_1(scheme: Plain, run: Plain) -> Plain:
    scheme["course"]["phase"] = scheme["course"].pop("stage")
    scheme["course"]["pace"] = 0.14
    scheme.setdefault("widened_at", math.inf)  # the earliest files lack it
    best, stepper = scheme["best"], scheme["stepper"]
    scheme["best"] = best.pop("settings") | best | {"errors": None} if best else None
    parts = ("values", "vectors", "tail", "slice_means")
    spectra = stepper["spectra"].items()
    stepper["spectra"] = {n: dict(zip(parts, found, strict=True)) for n, found in spectra}
    roughness = scheme.pop("roughness").items()
    run["roughness"] = {n: {"neighbours": ratio, "anywhere": 1.0} for n, (ratio, _) in roughness}
    return {
        "soft ranks": scheme | {"has_stopped": False},
        "outliers": {"trusting": None, "steps": 0},
        "smooth fill": {"tension": 0.0, "contrast": 1.0, "accuracy": 0.0, "shares": [0.0, 0.0]},
        "patches": {
            "shapes": [],
            "rounds": [],
            "shares": [0.0, 0.0],
            "blocks_done": 0,
            "noise": 0.0,
        },
    }


_STEPS: dict[int, Callable[[Plain], Plain]] = {1: _from_version_1}
VERSION = len(_STEPS) + 1
