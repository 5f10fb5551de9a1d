"""Options that several commands take, and help that is arranged in sections."""

import glob
import os
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from tmac_cli.core import parsing, shell
from tmac_cli.core.options import Options
from tmac_cli.formats.registry import EACH_FILE, SUFFIXES, format_for_output

if TYPE_CHECKING:
    from tmac_cli.formats.inputs import Reader

F = TypeVar("F", bound=Callable[..., Any])

# Readability is checked on use, so that a bad path is bad input (1) and not bad usage (2).
FILE = click.Path(path_type=Path, readable=False)


class _OutputPath(click.Path):
    def convert(self, value: Any, *context: Any) -> Any:
        path = Path(os.fsdecode(super().convert(value, *context)))
        is_folder = str(value).endswith(("/", os.sep)) and not format_for_output(path)
        return path / EACH_FILE if is_folder else path


KINDS = ("gaussian", "uniform", "power-law")
EXIT_UNMET = 3


class _Option(click.Option):
    def __init__(self, *args: Any, section: str, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.section = section


class Command(click.Command):
    def __init__(self, *args: Any, leading: tuple[str, ...] = (), **kwargs: Any) -> None:
        """The options named in `leading` get a section of their own, at the top of the help."""
        super().__init__(*args, **kwargs)
        self._leading = leading

    def parse_args(self, context: click.Context, args: list[str]) -> list[str]:
        context.meta["command"] = shell.joined(["tmac", str(self.name), *args])
        rest = super().parse_args(context, args)
        _expand_inputs(context.params)
        return rest

    def format_options(self, context: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        others = {parameter.name: parameter for parameter in self.get_params(context)}
        for parameter in (*map(others.pop, self._leading), *others.values()):
            if isinstance(parameter, click.Option) and (row := parameter.get_help_record(context)):
                title = getattr(parameter, "section", "Options")
                title = "Most runs need only these" if parameter.name in self._leading else title
                sections.setdefault(title, []).append(row)
        for title, rows in sections.items():
            with formatter.section(title):
                formatter.write_dl(rows, col_max=26)


def _expand_inputs(values: dict[str, Any]) -> None:
    """Match the inputs' names against the files, as the shells of Windows do not."""
    if not values.get("path"):
        return
    paths = []
    for path in (values["path"], *values.get("more_paths", ())):
        found = [] if os.path.lexists(path) else glob.glob(str(path))  # noqa: PTH207
        paths += sorted(map(Path, found)) or [path]
    if "more_paths" in values:
        values["path"], values["more_paths"] = paths[0], tuple(paths[1:])
    elif len(paths) == 1:
        values["path"] = paths[0]


def section(title: str) -> Callable[..., Callable[[F], F]]:
    """Like `click.option`, for one section of the help."""

    def option(*names: str, **settings: Any) -> Callable[[F], F]:
        if settings.get("type") is FILE:
            settings.setdefault("metavar", "FILE")
        return click.option(*names, cls=_Option, section=title, **settings)

    return option


def together(*decorators: Callable[[Any], Any]) -> Callable[[F], F]:
    def apply(function: F) -> F:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


input_option, output_option, other_option = section("Input"), section("Output"), section("Options")

input_options = together(
    click.argument("path", metavar="FILE", type=FILE),
    input_option(
        "--var",
        metavar="NAME",
        help="The variable, such as s.field, C{1} or group/name; or several, or a table's columns. "
        "Not needed when only one can be meant.",
    ),
    input_option("--mask", type=FILE, help="The mask: true or 1 means observed."),
    input_option(
        "--mask-var", metavar="NAME", help="The mask's variable; without --mask, in the input file."
    ),
    input_option("--invert-mask", is_flag=True, help="The mask marks the missing entries."),
    input_option(
        "--missing-value",
        metavar="[COLUMNS=]X",
        multiple=True,
        callback=lambda _context, _option, given: parsing.markers(given),
        help="This value or text means missing too; repeatable.",
    ),
    input_option(
        "--ignore-valid-range", is_flag=True, help="Take values outside a file's range as data."
    ),
    input_option(
        "--keys", metavar="LIST", help="The columns that index a long table, one an axis."
    ),
    input_option(
        "--shape",
        metavar="LIST",
        help="The sizes of a list of entries.  [default: its largest indices]",
    ),
    input_option(
        "--at", type=FILE, help="Of a list, write only the entries that FILE names, in its order."
    ),
    input_option(
        "--no-add-rows",
        is_flag=True,
        help="Of a long table or a list, fill only the rows that it has.",
    ),
    input_option(
        "--header/--no-header", default=None, help="Whether a table has one.  [default: guessed]"
    ),
    input_option(
        "--decimal",
        type=click.Choice(["point", "comma"]),
        help="Needed only if a table is unclear.",
    ),
    input_option(
        "--date-order", type=click.Choice(["dmy", "mdy"]), help="For keys such as 01/02/2024."
    ),
    input_option(
        "--sheet", metavar="NAME", help="Of a workbook.  [default: the one with the most numbers]"
    ),
)
tensor_output_options = together(
    output_option(
        "-o",
        "--output",
        type=_OutputPath(readable=False),
        metavar="FILE",
        required=True,
        help=f"The format follows the suffix: {', '.join(SUFFIXES)}.",
    ),
    output_option("--out-var", metavar="NAME", help="[default: the input's name, else tensor]"),
    output_option(
        "--mat-version",
        type=click.Choice(["5", "7.3"]),
        help="[default: 5 while the tensor fits in it]",
    ),
)
truth_var_option = input_option(
    "--truth-var", metavar="NAME", help="The truth's variable; without --truth, in the input file."
)
json_option = other_option("--json", "as_json", is_flag=True, help="Print JSON.")
quiet_option = other_option("-q", "--quiet", is_flag=True, help="Print no summary.")
seed_option = other_option(
    "--seed", metavar="N", type=click.IntRange(0), default=Options.seed, show_default=True
)
kind_option = other_option(
    "--kind", type=click.Choice(KINDS), default=KINDS[0], show_default=True, help="The family."
)


def picked(kind: type[Any], values: dict[str, Any]) -> dict[str, Any]:
    """The values that are fields of a dataclass."""
    return {field.name: values[field.name] for field in fields(kind) if field.name in values}


def make_reader(values: dict[str, Any], memory_limit: int | None = None) -> "Reader":
    """A reader for the input options among a command's values."""
    from tmac_cli.engines.machine import memory_ceiling, resident_memory
    from tmac_cli.formats.base.request import Request
    from tmac_cli.formats.inputs import Reader

    room = (memory_limit or memory_ceiling()) - resident_memory()
    return Reader(Request(**picked(Request, values)), room)
