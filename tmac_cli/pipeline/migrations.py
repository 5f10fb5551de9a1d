"""Older checkpoints, brought up to date one version at a time.

A change to the fields of a stage's state needs a new version, a step here, and files in
tests/stored. A new stage does not. A step spells its field names out, so that it does not follow
later changes to the classes.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tmac_cli.pipeline.state import StateError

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
    scheme, progress = state["scheme"], state["progress"]
    name = "soft ranks" if "course" in scheme else "paper"
    if name == "soft ranks":
        scheme["course"]["phase"] = scheme["course"].pop("stage")
        scheme.setdefault("widened_at", math.inf)  # the earliest files lack it
        best, stepper = scheme["best"], scheme["stepper"]
        scheme["best"] = best and best.pop("settings") | best
        parts = ("values", "vectors", "tail", "slice_means")
        spectra = stepper["spectra"].items()
        stepper["spectra"] = {n: dict(zip(parts, found, strict=True)) for n, found in spectra}
        del scheme["roughness"]
    estimate = dict.fromkeys(("rmse", "skill", "by_slice", "outside_slices"))
    estimate["relative"] = progress["holdout_error"]
    outcomes = [{"stage": name, "estimate": estimate, "weight": 1.0, "applied": 1.0}]
    run = {"shift": state["shift"], "best_plane": "iterate", "began_in_version_1": True}
    run |= dict.fromkeys(("is_exact", "has_outliers", "spare_is_denoised"), False)
    run["outcomes"] = outcomes if estimate["relative"] is not None else []
    progress["history"] = [row | {"stage": name} for row in progress["history"]]
    progress["stage_has_begun"] = not progress["stop"]
    identity = {"data": state["data"], "options": state["options"]}
    parts_kept = {"identity": identity, "run": run, "progress": progress}
    return parts_kept | {"stages": {name: scheme}, "planes": state["planes"]}


def _from_version_2(state: Plain) -> Plain:
    """The history, the fill and the global fit are kept.

    Other entries are held out now. So a run that still depends on them makes its choices again,
    starting from its best fill.
    """
    run, progress, stages, planes = (state[key] for key in ("run", "progress", "stages", "planes"))
    if first_fit := stages.get("outliers", {}).get("trusting"):  # the refit was not yet judged
        run, stages["soft ranks"] = first_fit["run"] | {"best_plane": "spare"}, first_fit["soft"]
    name = "paper" if "paper" in stages else "soft ranks"
    fit, is_over = stages[name], not progress["stage_has_begun"]
    has_choices = run["outcomes"] and name == "soft ranks" and not is_over
    chooses_again = bool(has_choices or state["identity"]["options"].get("uncertainty"))
    kept = {"iterate": planes[run["best_plane"]]}
    if name == "soft ranks":
        _update_soft_ranks(fit, chooses_again)
    else:
        fit |= {"is_exact": progress["stop"] == "fit", "cut_was_undone": False}
    if "second" in planes and not (chooses_again and name == "soft ranks"):
        kept["work"] = planes["second"]
    stages, has_outliers = {name: fit}, run["has_outliers"] and not chooses_again
    if has_outliers:
        kept["flags"] = planes["flags"]
        stages["outliers"] = {"refit": fit, "first": None, "steps": 1}
    fill = {key: run[key] for key in ("shift", "outcomes", "is_exact")}
    fill |= {
        "plane": "iterate",
        "errors": None,
        "weights": np.empty(0),
        "ranks": {},
        "roughness": {},
    }
    fill |= {"is_denoised": False, "has_outliers": has_outliers, "was_hurried": False}
    is_over &= not chooses_again
    progress = {key: progress[key] for key in ("history", "fits", "held_out_restored", "stop")}
    progress["held_out_restored"] &= not chooses_again
    progress |= {"finished": [*stages] * is_over, "running": None if is_over else name}
    options = state["identity"]["options"]
    options["transform"] = ["log"] if options.get("transform") == "log" else None
    began = 1 if run["began_in_version_1"] else 2
    parts = {"identity": state["identity"], "fill": fill, "progress": progress, "stages": stages}
    return parts | {"planes": kept, "is_migrated": True, "first_version": began}


def _from_version_3(state: Plain) -> Plain:
    """The history, the fill and the global fit are kept.

    The later stages are now stacked together, and small data holds out other entries. So a run
    that is not over makes its choices again, starting from its best fill.
    """
    fill, progress, stages, planes = (state[k] for k in ("fill", "progress", "stages", "planes"))
    for outcome in fill["outcomes"]:
        del outcome["estimate"]["by_slice"]
    fill["folds"] = []
    for name in ("cycles", "like rows", "smooth fill", "patches"):
        stages.pop(name, None)
    if state["is_migrated"]:  # it began in an earlier version, whose step has done the rest
        progress["finished"].append("tucker")
        return state
    state["is_migrated"], is_over = True, progress["running"] is None
    search = stages.get("outliers") or {}
    fit = (search.get("refit") if not search.get("first") else None) or stages.get("soft ranks")
    best = planes["best fill" if search.get("first") else fill["plane"]]
    if is_over or not fill["outcomes"] or "paper" in stages:
        if fill["plane"] != "iterate":
            planes["iterate"], fill["plane"] = planes.pop("best fill"), "iterate"
        progress["finished"] += ["tucker", "stack", "waves", "patches"] * is_over or ["tucker"]
        fill["errors"] = None
        return state
    if search.get("first"):  # the refit was not yet judged
        fill = state["fill"] = search["first"] | {"folds": [], "outcomes": fill["outcomes"][:1]}
    if fit:
        fit["course"] = fit.pop("schedule")
        _update_soft_ranks(fit, True)
    state["planes"], state["stages"] = {"iterate": best}, {"soft ranks": fit} if fit else {}
    fill |= {
        "plane": "iterate",
        "errors": None,
        "has_outliers": False,
        "is_denoised": False,
        "is_exact": False,
    }
    progress |= {
        "held_out_restored": False,
        "finished": ["tucker"],
        "running": "soft ranks" if fit else None,
    }
    return state


def _update_soft_ranks(fit: Plain, searches_again: bool) -> None:
    schedule = fit["schedule"] = fit.pop("course")
    schedule.pop("pace", None)
    fit["has_stopped"] = True
    fit["best"] = fit["best"] and fit["best"] | {"errors": np.empty(0)}
    if searches_again:
        # At a higher ridge the fit can take in the entries that are no longer held out.
        schedule |= {"phase": "search", "ridge": min(1.0, max(0.01, 30 * schedule["ridge"]))}
        schedule |= {"steps": 0, "idle": 0, "mark": math.inf, "last": math.inf, "fall": 0.0}
        fit |= {"best": None, "least_error": math.inf, "widened_at": math.inf}
        fit["stepper"]["hard_ranks"] = {}


_STEPS: dict[int, Callable[[Plain], Plain]] = {
    1: _from_version_1,
    2: _from_version_2,
    3: _from_version_3,
    4: lambda state: state,  # only the held-out entries differ, and they follow `first_version`
}
VERSION = len(_STEPS) + 1
