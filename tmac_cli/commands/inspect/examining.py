"""`tmac inspect`: what it finds in a file, and the options that it would give."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from tmac_cli.commands.inspect.command_line import command_line
from tmac_cli.commands.shared import make_reader
from tmac_cli.core.problem import Problem
from tmac_cli.errors import InputError, ResourceError
from tmac_cli.formats.base.signatures import Head
from tmac_cli.formats.base.variable import Variable
from tmac_cli.formats.inputs import Reader
from tmac_cli.reports import summary

_MOST_SCANNED_ENTRIES = 2**27
_MOST_MASKS_TRIED = 8


def described_model(path: Path) -> dict[str, Any] | None:
    if not Head.read(path).has_hdf5_signature:
        return None
    from tmac_cli.formats.hdf5.states import holds_state
    from tmac_cli.model import Model

    if not holds_state(path, "model"):
        return None
    obstacle = f"It is a saved model. Use it with: tmac complete NEW -o FILLED --model {path}"
    found = {"path": path, "format": "model", "title": "a tmac model", "command": None}
    return found | {"model": Model.load(path).describe(), "obstacle": obstacle}


def examine(values: dict[str, Any], scan: bool) -> dict[str, Any]:
    reader = make_reader(values)
    for _ in range(2):  # once the words for gaps are known, the table may turn out to be long
        advice = reader.catalog().listing.advice
        advice = {k: v for k, v in advice.items() if k == "missing_value" or not values["var"]}
        with suppress(InputError):
            if advice:
                (advised := make_reader(values | advice)).catalog()
                reader, values = advised, values | advice
    catalog = reader.catalog()
    found: dict[str, Any] = {
        "path": catalog.path,
        "format": catalog.format.name,
        "title": catalog.format.title,
        "variables": [
            {"name": v.name or None, "shape": v.shape, "dtype": v.type} for v in catalog.variables
        ],
        **dict.fromkeys(
            ("tensor", "gaps", "values", "roles", "memory_needed", "obstacle", "command")
        ),
    }
    try:
        variable = reader.choose()
    except InputError as error:
        if values["var"] or values["mask"] or values["mask_var"] or values["at"]:
            raise
        return found | {"obstacle": str(error), "notes": []}
    reader.skims = not scan and variable.size > _MOST_SCANNED_ENTRIES
    try:
        found |= _examine_tensor(reader, variable)
    except InputError as error:
        if not catalog.format.is_table or values["mask"]:
            raise
        return found | {"obstacle": str(error), "notes": reader.notes}
    mask = reader.mask_variable
    found["tensor"] = {
        "variable": variable.name or None,
        "shape": variable.shape,
        "dtype": variable.type,
        "mask_variable": (mask.name or None) if mask else None,
        "fill_region_variable": reader.request.fill_region_var,
    }
    told = [note for note in reader.notes if not note.endswith(("as the tensor.", "as the mask."))]
    notes = list(dict.fromkeys(told + reader.warnings))
    # A mark for gaps is put right by the command. Any other obstacle would stop it.
    is_runnable = not found["obstacle"] or found["obstacle"].startswith("Nothing is marked")
    notes += found.pop("guesses", [])
    return found | {"notes": notes, "command": command_line(reader, found) if is_runnable else None}


def _examine_tensor(reader: Reader, variable: Variable) -> dict[str, Any]:
    if reader.skims and not variable.streams:
        return {}
    request, companion = reader.request, None
    if not (request.mask or request.mask_var):  # a mask that was only guessed must prove itself
        companion, reader.mask_variable = reader.mask_variable, None
    try:
        problem = reader.problem()
    except ResourceError as error:
        reader.mask_variable = reader.mask_variable or companion
        return {"obstacle": str(error)}
    if not reader.skims:
        problem = _with_region(reader, problem)
    if companion and companion.name != reader.request.fill_region_var:
        try:
            mask = reader.mask(None, companion, "The mask", request.invert_mask)
            for _ in () if reader.skims else mask.blocks(mask.axis or 0):
                pass
            problem, reader.mask_variable = replace(problem, mask=mask), companion
        except InputError as error:
            reader.notes.append(f"{error} Until then it is not used.")
    found = {"memory_needed": summary.default_memory(problem)}
    return found if reader.skims else found | summary.describe(problem)


def _with_region(reader: Reader, problem: Problem) -> Problem:
    """If a variable beside the tensor is a land mask, the request and the problem gain it."""
    taken = {reader.variable.name, reader.request.mask_var}
    others = [v for v in reader.catalog().variables if v.open and v.name not in taken]
    others = [v for v in others if sum(n > 1 for n in v.shape) > 1 and v.size <= problem.data.size]
    for other in sorted(others, key=lambda v: "mask" not in v.name.lower())[:_MOST_MASKS_TRIED]:
        with suppress(InputError, ResourceError):
            sea = summary.region_sense(problem, reader.mask(None, other, "The fill region"))
            if sea is not None:
                settings: Any = {"fill_region_var": other.name, "invert_fill_region": not sea}
                reader.request = replace(reader.request, **settings)
                reader.notes.append(
                    f"{other.name} looks like a land mask: next to nothing is observed where it "
                    f"is {int(not sea)}. As the fill region, it keeps that part empty."
                )
                return replace(problem, region=reader.mask(None, other, "The fill region", not sea))
    return problem
