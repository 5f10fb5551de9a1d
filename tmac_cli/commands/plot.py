"""`tmac plot`."""

import re
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tmac_cli.commands import shared
from tmac_cli.commands.shared import FILE, input_option
from tmac_cli.commands.terminal import say
from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.core.options import Options
from tmac_cli.errors import InputError, OptionError

if TYPE_CHECKING:
    from tmac_cli.formats.base.request import Request
    from tmac_cli.reports.pictures.components import Loadings
    from tmac_cli.reports.pictures.network import Network
    from tmac_cli.reports.pictures.slicing import Slices
    from tmac_cli.reports.pictures.tracks import Choice, Tracks

_EPILOG = """\b
Examples:
  tmac plot filled.log.json -o filled.png --slice 2:40
  tmac plot filled.log.json -o report.html --columns air,wind_* --from 2024-06-01
"""


@click.command("plot", cls=shared.Command, epilog=_EPILOG)
@click.argument("log_path", metavar="LOG", type=FILE)
@input_option("--input", "path", type=FILE, help="The run's input, if it has moved.")
@input_option("--mask", type=FILE, help="The run's mask, if it has moved.")
@input_option("--result", type=FILE, help="The run's output, if it has moved.")
@input_option("--truth", type=FILE, help="Show the error too.  [default: the run's --truth]")
@shared.truth_var_option
@shared.output_option(
    "-o",
    "--output",
    type=FILE,
    required=True,
    help="A picture, .png, .svg or .pdf; or a report, .html.",
)
@shared.output_option(
    "--slice",
    "cuts",
    metavar="AXIS:INDEX",
    multiple=True,
    help="The slice to show; repeatable.  [default: the middle of all but the first two long axes]",
)
@shared.output_option(
    "--columns", metavar="COLUMNS", help="[default: the 8 worst that were filled]"
)
@shared.output_option("--from", "start", metavar="TIME", help="Where a series starts: 2024-06-01.")
@shared.output_option("--to", "end", metavar="TIME", help="Where it ends.")
@shared.quiet_option
def command(
    log_path: Path,
    output: Path,
    cuts: tuple[str, ...],
    columns: str | None,
    start: str | None,
    end: str | None,
    result: Path | None,
    quiet: bool,
    **moved: Any,
) -> None:
    """Draw the fills among the observations, or write a report.

    A table gets a chart for each column, a network maps of its stations, and a tensor a slice
    before and after. The log names the files. Standard errors and outliers are shown too.
    """
    asked = dict(map(_parse_cut, cuts))

    from tmac_cli.formats.base.atomic import check_destinations, replacing
    from tmac_cli.formats.base.request import Request
    from tmac_cli.reports import log as runlog
    from tmac_cli.reports.page import build_page
    from tmac_cli.reports.pictures import canvas
    from tmac_cli.reports.pictures.run import draw_run
    from tmac_cli.reports.pictures.tracks import Choice

    canvas.check_path("--output", output, (*canvas.SUFFIXES, ".html"))
    log = runlog.read_log(log_path)
    overrides = {name: value for name, value in moved.items() if value}
    try:
        requests = runlog.logged_requests(log, log_path)
        inputs = requests["input"]
        inputs = replace(inputs, truth_var=None) if moved["truth"] else inputs
        requests["input"] = replace(inputs, **overrides)
        if result:
            requests["result"] = Request(result)
        paths = [path for request in requests.values() for path in request.paths]
        check_destinations({"--output": output}, [log_path, *paths])
        try:
            data = _read_data(requests, log, asked, Choice(columns, start, end))
        except InputError as error:
            if asked or overrides or result or columns or start or end:
                raise
            data = None
            say(f"Warning: drawing the curves only. {error}")
        figure = draw_run(log, data, _read_loadings(requests, log))
        is_page = output.suffix.lower() == ".html"
        page = build_page(log, canvas.rendered(figure, "png")) if is_page else None
    except (KeyError, IndexError, TypeError) as error:
        raise InputError(
            f"{log_path} is not a whole tmac log ({error!r}). Run `tmac complete` again."
        ) from error
    if page:
        with replacing(output) as file:
            file.write(page.encode())
    else:
        canvas.save(figure, output)
    if not quiet:
        say(f"Wrote {output}")


def _parse_cut(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(\d+):(\d+)", text)):
        raise OptionError(f"--slice takes AXIS:INDEX, such as 2:40, not {text!r}.")
    return int(match[1]), int(match[2])


def _read_data(
    requests: dict[str, "Request"], log: dict[str, Any], asked: dict[int, int], choice: "Choice"
) -> "Slices | Tracks | Network":
    from tmac_cli.inference.roles import with_roles
    from tmac_cli.reports.pictures import tracks
    from tmac_cli.reports.pictures.network import Network
    from tmac_cli.reports.pictures.slicing import Cut

    if "result" not in requests:
        raise InputError("The run was interrupted and wrote no result. Finish it first.")
    reader = shared.make_reader(asdict(requests["input"]))
    if reader.choose().coordinates or requests["input"].at:
        raise InputError("A list of entries has no slice to draw.")
    told = {name: log["options"].get(name) for name in ("time", "unit")}
    placed = reader.placed(reader.problem(), Diagnostics())
    problem, result = with_roles(placed, Options(**told), Diagnostics()), log["result"]
    written = {
        role: reader.written(request.path, request.var, f"The {role}")
        for role, request in requests.items()
        if role == "result" or (role not in ("input", "factors") and request.path.exists())
    }
    is_chosen = any(asdict(choice).values())
    if problem.stations is not None and not (asked or is_chosen):
        return Network.read(problem, reader.dimensions, written, result)
    is_table = tracks.is_table(problem) and not asked and problem.data.dtype.kind != "c"
    if is_table and (is_chosen or not tracks.has_like_columns(problem, result)):
        return tracks.read_tracks(problem, reader.dimensions, written, result, choice)
    if is_chosen:
        raise OptionError(
            "--columns, --from and --to are for a table. Choose a slice with --slice."
        )
    outliers = result.get("worst_outliers") or []
    worst = outliers[0] if outliers else None
    cut = Cut.choose(problem.shape, asked, problem.data.dtype.kind == "c", worst)
    is_logarithmic = tracks.is_logarithmic(result) or log["options"].get("transform") == "log"
    slices = cut.slices(problem, reader.dimensions, written, outliers)
    return replace(slices, is_logarithmic=is_logarithmic)


def _read_loadings(requests: dict[str, "Request"], log: dict[str, Any]) -> "Loadings | None":
    from tmac_cli.formats.opening import read_catalog
    from tmac_cli.reports.pictures.components import Loadings

    if log["options"].get("method") not in ("cp", "tucker"):
        return None
    if "factors" not in requests or not requests["factors"].path.exists():
        say("Warning: the components are drawn from the file of --factors, and there is none.")
        return None
    variables = read_catalog(requests["factors"].path).variables
    arrays = {each.name: each.open().load() for each in variables if each.open}
    factors = [arrays[f"U{axis}"] for axis in range(len(arrays) - 1)]
    return Loadings([each.reshape(len(each), -1) for each in factors], arrays.get("weights"))
