"""`tmac inspect`."""

import shlex
from typing import TYPE_CHECKING, Any

import click

from tmac_cli.commands import shared
from tmac_cli.commands.terminal import show, show_table
from tmac_cli.core.parsing import flag
from tmac_cli.core.sizes import format_shape, format_size
from tmac_cli.errors import InputError, ResourceError

if TYPE_CHECKING:
    from tmac_cli.formats.inputs import Reader
    from tmac_cli.formats.variable import Variable

_MOST_SCANNED_ENTRIES = 2**27
_MOST_LISTED = 40
_SUFFIXES = {"npy": ".npy", "npz": ".npz", "hdf5": ".h5", "netcdf3": ".nc"}


@click.command("inspect", cls=shared.Command, epilog="Example: tmac inspect scan.mat")
@shared.input_options
@shared.other_option("--scan", is_flag=True, help="Count the gaps even in a huge tensor.")
@shared.json_option
def command(as_json: bool, scan: bool, **values: Any) -> None:
    """Show a file's variables, its gaps, and how to complete it."""
    from tmac_cli.reports.log import to_json

    reader = shared.make_reader(values)
    catalog = reader.catalog()
    found = {
        "path": catalog.path,
        "format": catalog.format,
        "variables": [
            {"name": v.name or None, "shape": v.shape, "dtype": v.type} for v in catalog.variables
        ],
        **dict.fromkeys(("tensor", "gaps", "memory_needed", "obstacle", "command")),
    }
    try:
        variable = reader.choose()
    except InputError as error:
        if values["var"] or values["mask"] or values["mask_var"]:
            raise
        found["obstacle"] = str(error)
    else:
        found |= _examine(reader, variable, scan)
    if as_json:
        click.echo(to_json(found), nl=False)
    else:
        _show(found)


def _examine(reader: "Reader", variable: "Variable", scan: bool) -> dict[str, Any]:
    from tmac_cli.reports.summary import default_memory, describe_gaps

    mask = reader.mask_variable
    found: dict[str, Any] = {
        "tensor": {
            "variable": variable.name or None,
            "shape": variable.shape,
            "dtype": variable.type,
            "mask_variable": (mask.name or None) if mask else None,
        }
    }
    scan = scan or variable.size <= _MOST_SCANNED_ENTRIES
    markers = []
    try:
        problem = reader.problem(variable) if scan or variable.streams else None
    except ResourceError as error:
        found["obstacle"], problem = str(error), None
    if problem:
        found["memory_needed"] = default_memory(problem)
    if problem and scan:
        found["gaps"] = gaps = describe_gaps(problem)
        found["obstacle"] = gaps.pop("obstacle")
        # Zeros are often real, so they are suggested only when nothing else marks a gap.
        suspects = [suspect["value"] for suspect in gaps["suspected_missing_values"]]
        markers = [value for value in suspects if value] or ([] if gaps["missing"] else suspects)
    return found | {"command": _command_line(reader, variable, markers)}


def _command_line(reader: "Reader", variable: "Variable", markers: list[float]) -> str:
    request, mask = reader.request, reader.mask_variable
    suffix = _SUFFIXES.get(reader.catalog().format, ".mat")
    suffix = ".nc" if request.path.suffix.lower() == ".nc" else suffix
    named = {
        "var": variable.name,
        "mask": request.mask,
        "mask_var": mask and mask.name,
    }
    words = [_not_an_option(str(request.path))]
    for name, value in named.items():
        words += [flag(name), str(value)] if value else []
    words += ["--invert-mask"] * request.invert_mask
    for marker in (*request.missing_value, *markers):
        words += ["--missing-value", repr(marker).removesuffix(".0")]
    words += ["-o", _not_an_option(f"{request.path.stem}_filled{suffix}")]
    return " ".join(["tmac complete", *map(_quoted, words)])


def _not_an_option(path: str) -> str:
    return f"./{path}" if path.startswith("-") else path


def _quoted(word: str) -> str:
    """For a shell, with no raw control characters for the terminal."""
    if word.isprintable():
        return shlex.quote(word)
    return "$'" + "".join(f"\\x{byte:02x}" for byte in word.encode(errors="surrogateescape")) + "'"


def _show(found: dict[str, Any]) -> None:
    tensor, variables = found["tensor"] or {}, found["variables"]
    roles = {tensor.get("mask_variable") or "": "mask", tensor.get("variable", ""): "tensor"}
    show(f"{found['path']} ({found['format']})")
    listed = sorted(variables, key=lambda v: v["name"] not in roles)[:_MOST_LISTED]
    show_table(
        [
            [
                "",
                v["name"] or "(array)",
                format_shape(v["shape"]),
                v["dtype"],
                roles.get(v["name"], ""),
            ]
            for v in listed
        ]
    )
    if len(variables) > len(listed):
        show(f"  and {len(variables) - len(listed):,} more; --json lists them all")
    show()
    rows = _gap_rows(found["gaps"]) if found["gaps"] else []
    if tensor and not found["gaps"]:
        rows.append(["Missing", "not counted, because the tensor is huge; --scan counts"])
    if found["memory_needed"]:
        rows.append(
            [
                "Memory",
                f"about {format_size(found['memory_needed'])}; with less, it works from disk",
            ]
        )
    show_table(rows + ([["Note", found["obstacle"]]] if found["obstacle"] else []))
    if found["command"]:
        show()
        show(found["command"])


def _gap_rows(gaps: dict[str, Any]) -> list[list[str]]:
    from tmac_cli.core.axes import Axes

    extents = format_shape(gaps["gap_extents"])
    pattern = {
        "none": "",
        "random": ", scattered",
        "slices": ", mostly in whole slices",
        "fibers": f", mostly in whole fibres (a typical gap is {extents})",
        "blocks": f", in blocks (a typical gap is {extents})",
    }[gaps["pattern"]]
    rows = [["Missing", f"{gaps['missing']:,} entries ({gaps['missing_share']:.1%}){pattern}"]]
    if gaps["range"]:
        rows.append(["Values", "{:.6g} to {:.6g}".format(*gaps["range"])])
    for suspect in gaps["suspected_missing_values"]:
        share = suspect["count"] / gaps["observed"]
        rows.append(
            ["Suspect", f"{share:.1%} of the observed entries are {suspect['value']:g}: gaps?"]
        )
    slices = [f"axis {n} at {Axes().slices(n, e)}" for n, e in enumerate(gaps["empty_slices"]) if e]
    fibres = [f"{count:,} along axis {n}" for n, count in enumerate(gaps["empty_fibres"]) if count]
    return [
        *rows,
        ["Empty slices", "; ".join(slices) or "none"],
        ["Empty fibres", ", ".join(fibres) or "none"],
    ]
