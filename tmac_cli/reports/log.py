"""The JSON log of a run."""

import json
import math
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

from tmac_cli.core.parsing import markers
from tmac_cli.errors import InputError
from tmac_cli.formats.base.request import TABLE_OPTIONS, Request
from tmac_cli.formats.registry import EACH_FILE
from tmac_cli.result import Report
from tmac_cli.version import __version__

FORMAT_VERSION = 1


def interrupted_path(log: Path) -> Path:
    """Where an interrupted run's log goes, so that it replaces no finished run's."""
    return log.with_name(f"{log.stem}.interrupted.json")


def build_log(
    report: Report,
    described_input: dict[str, Any],
    file_options: dict[str, Any],
    output: dict[str, Any] | None,
    folder: Path,
    command: str,
) -> dict[str, Any]:
    """`folder` is where the log will lie. `output` is None if nothing was written."""
    return {
        "format_version": FORMAT_VERSION,
        "tmac_version": __version__,
        "command": command,
        "directory": os.path.relpath(Path.cwd(), folder.resolve()),
        "input": described_input,
        "output": output,
        "options": report.options | file_options,
        "iterations": [asdict(row) for row in report.history],
        "result": {
            "stop_reason": report.stop_reason,
            "converged": report.converged,
            "iterations": report.iterations,
            "ranks": report.ranks,
            "alpha": report.alpha,
            "holdout_error": report.holdout_error,
            "holdout_rmse": report.holdout_rmse,
            "skill": report.skill,
            "slice_rmse": report.slice_rmse,
            "station_rmse": report.station_rmse,
            "columns": report.columns and [asdict(column) for column in report.columns],
            "holdout_rmse_range": report.holdout_rmse_range,
            "outliers": report.outliers,
            "worst_outliers": report.worst_outliers,
            "left_empty": report.left_empty,
            "filled": report.filled,
            "rules": report.rules,
            "stages": [asdict(stage) for stage in report.stages],
            "true_error": report.true_error,
            "seconds": report.seconds,
        },
        "notes": report.notes,
        "warnings": report.warnings,
        "codes": {
            kind: [report.codes[text] for text in getattr(report, kind)]
            for kind in ("notes", "warnings")
        },
    }


def to_json(document: dict[str, Any]) -> str:
    """Strict JSON, with each item of a top-level list or object on a line of its own."""

    def dumps(value: Any) -> str:
        return json.dumps(_plain(value), allow_nan=False)

    def section(value: Any) -> str:
        if isinstance(value, dict) and value:
            lines = [f"{dumps(key)}: {dumps(item)}" for key, item in value.items()]
            return "{\n    " + ",\n    ".join(lines) + "\n  }"
        if isinstance(value, list) and value and isinstance(value[0], dict | str):
            return "[\n    " + ",\n    ".join(map(dumps, value)) + "\n  ]"
        return dumps(value)

    return "{\n" + ",\n".join(f"  {dumps(k)}: {section(v)}" for k, v in document.items()) + "\n}\n"


def read_log(path: Path) -> dict[str, Any]:
    remedy = "Give the .log.json file that `tmac complete` wrote."
    try:
        log = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. {remedy}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not JSON. {remedy}") from error
    kinds = {
        "format_version": int,
        "input": dict,
        "options": dict,
        "iterations": list,
        "result": dict,
    }
    if not isinstance(log, dict) or not all(isinstance(log.get(k), t) for k, t in kinds.items()):
        raise InputError(f"{path} is not a tmac log. {remedy}")
    if log["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {log['format_version']}, and this tmac reads up to "
            f"{FORMAT_VERSION}. Upgrade tmac."
        )
    return log


def logged_requests(log: dict[str, Any], path: Path) -> dict[str, Request]:
    """The `input` of the run that wrote the log at `path`, and each file that it wrote."""
    options, output = log["options"], log.get("output")

    def located(name: str | None) -> Path | None:
        if name is None:
            return None
        beside = Path(os.path.normpath(path.resolve().parent / log.get("directory", ".") / name))
        # A log from standard output, or one that was moved, is no guide to the folder.
        exists = beside.exists() or (beside.name == EACH_FILE and beside.parent.exists())
        return beside if exists and log.get("directory") else Path(name)

    places = located(options.get("coords"))
    inputs = Request(
        path=located(log["input"]["path"]) or path,
        more_paths=tuple(filter(None, map(located, options.get("more_paths") or ()))),
        var=log["input"]["variable"] or options.get("var"),
        ignore_valid_range=bool(options.get("ignore_valid_range")),
        **{name: options.get(name) for name in TABLE_OPTIONS},
        mask=located(options.get("mask")),
        mask_var=options.get("mask_var"),
        invert_mask=bool(options.get("invert_mask")),
        missing_value=markers(options.get("missing_value")),
        kind=tuple(options.get("kind") or ()),
        add_rows=bool(options.get("add_rows")),
        no_add_rows=bool(options.get("no_add_rows")),
        shape=options.get("shape"),
        coords=str(places) if places and places.is_file() else options.get("coords"),
        at=located(options.get("at")),
        truth=located(options.get("truth")),
        truth_var=options.get("truth_var"),
    )
    requests = {"input": inputs}
    written = {name: options.get(name) for name in ("uncertainty", "outlier_mask", "factors")}
    for role, name in (written | {"result": output["path"]} if output else {}).items():
        if file := located(name):
            variable = output["variable"] if role == "result" and output else None
            requests[role] = Request(file, var=variable)
    return requests


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity: those are written as the text that `float` reads back."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Path) or (isinstance(value, float) and not math.isfinite(value)):
        return str(value)
    return value
