"""`tmac plot`."""

import re
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tmac_cli.commands import shared
from tmac_cli.commands.shared import FILE, input_option
from tmac_cli.commands.terminal import say
from tmac_cli.errors import InputError, OptionError

if TYPE_CHECKING:
    from tmac_cli.formats.base.request import Request
    from tmac_cli.reports.slicing import Slices

_EPILOG = "Example: tmac plot filled.log.json -o filled.png --slice 2:40"


@click.command("plot", cls=shared.Command, epilog=_EPILOG)
@click.argument("log_path", metavar="LOG", type=FILE)
@input_option("--input", "path", type=FILE, help="The run's input, if it has moved.")
@input_option("--mask", type=FILE, help="The run's mask, if it has moved.")
@input_option("--result", type=FILE, help="The run's output, if it has moved.")
@input_option("--truth", type=FILE, help="Show the error too.  [default: the run's --truth]")
@shared.truth_var_option
@shared.output_option("-o", "--output", type=FILE, required=True, help=".png, .svg or .pdf.")
@shared.output_option(
    "--slice",
    "cuts",
    metavar="AXIS:INDEX",
    multiple=True,
    help="The slice to show; repeatable.  [default: the middle of all but the first two long axes]",
)
@shared.quiet_option
def command(
    log_path: Path,
    output: Path,
    cuts: tuple[str, ...],
    result: Path | None,
    quiet: bool,
    **moved: Any,
) -> None:
    """Draw a run's fit, errors and ranks, and a slice before and after.

    The log names the files that hold the tensors. Standard errors and outliers are shown too.
    """
    asked = dict(map(_parse_cut, cuts))

    from tmac_cli.formats.base.atomic import check_destinations
    from tmac_cli.formats.base.request import Request
    from tmac_cli.reports import log as runlog
    from tmac_cli.reports import plots

    plots.check_picture_path("--output", output)
    log = runlog.read_log(log_path)
    overrides = {name: value for name, value in moved.items() if value}
    try:
        requests = runlog.logged_requests(log, log_path)
        inputs = requests["input"]
        inputs = replace(inputs, truth_var=None) if moved["truth"] else inputs
        requests |= {"input": replace(inputs, **overrides)} | (
            {"result": Request(result)} if result else {}
        )
        paths = [path for request in requests.values() for path in request.paths]
        check_destinations({"--output": output}, [log_path, *paths])
        try:
            slices = _read_slices(requests, log["result"].get("worst_outliers") or [], asked)
        except InputError as error:
            if asked or overrides or result:
                raise
            slices = None
            say(f"Warning: drawing the curves only. {error}")
        figure = plots.draw_run(log, slices)
    except (KeyError, IndexError, TypeError) as error:
        raise InputError(
            f"{log_path} is not a whole tmac log ({error!r}). Run `tmac complete` again."
        ) from error
    plots.save(figure, output)
    if not quiet:
        say(f"Wrote {output}")


def _parse_cut(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(\d+):(\d+)", text)):
        raise OptionError(f"--slice takes AXIS:INDEX, such as 2:40, not {text!r}.")
    return int(match[1]), int(match[2])


def _read_slices(
    requests: dict[str, "Request"], outliers: list[list[int]], asked: dict[int, int]
) -> "Slices":
    from tmac_cli.reports.slicing import Cut

    if "result" not in requests:
        raise InputError("The run was interrupted and wrote no result. Finish it first.")
    reader = shared.make_reader(asdict(requests["input"]))
    reader.choose()
    problem = reader.problem()
    written = {
        role: reader.written(request.path, request.var, f"The {role}")
        for role, request in requests.items()
        if role == "result" or (role != "input" and request.path.exists())
    }
    worst = outliers[0] if outliers else None
    cut = Cut.choose(problem.shape, asked, problem.data.dtype.kind == "c", worst)
    return cut.slices(problem, written, outliers)
