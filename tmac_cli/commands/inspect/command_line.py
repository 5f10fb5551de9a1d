"""`tmac inspect`: the `tmac complete` line with which it ends."""

from dataclasses import asdict
from typing import Any

from tmac_cli.core import shell
from tmac_cli.core.parsing import flag
from tmac_cli.formats import registry
from tmac_cli.formats.inputs import Reader


def command_line(reader: Reader, found: dict[str, Any]) -> str:
    request, mask = reader.request, reader.mask_variable
    options: dict[str, Any] = asdict(request) | {
        "var": reader.variable.name or request.var,
        "mask_var": mask and mask.name,
        "missing_value": (*request.missing_value, *_markers(found["gaps"])),
        "no_header": request.header is False,
    }
    words = [_not_an_option(str(options.pop("path")))]
    for name, value in options.items():
        if name == "missing_value":
            for each in value:
                words += [
                    flag(name),
                    each if isinstance(each, str) else repr(each).removesuffix(".0"),
                ]
        elif value:
            words += [flag(name)] if value is True else [flag(name), str(value)]
    suffixes, suffix = reader.catalog().format.suffixes, registry.suffix_of(request.path)
    suffix = suffix if suffix in (*suffixes, ".nc") else suffixes[0]
    suffix = ".png" if suffix in (".jpg", ".jpeg") else suffix  # JPEG would change every pixel
    words += ["-o", _not_an_option(f"{registry.stem_of(request.path)}_filled{suffix}")]
    return shell.joined(["tmac", "complete", *words])


def _markers(gaps: dict[str, Any] | None) -> list[float | str]:
    """Zeros are often real, so they are suggested only when nothing else marks a gap."""
    suspects = gaps["suspected_missing_values"] if gaps else []
    has_gaps = gaps and gaps["missing"]
    chosen = [each for each in suspects if each["value"]] or ([] if has_gaps else suspects)
    return [word for each in chosen for word in each.get("arguments", [each["value"]])]


def _not_an_option(path: str) -> str:
    return f"./{path}" if path.startswith("-") else path
