"""`tmac score`."""

import csv
import io
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tmac_cli.commands import shared
from tmac_cli.commands.terminal import say, show_table
from tmac_cli.core.options import Options
from tmac_cli.errors import InputError, OptionError

if TYPE_CHECKING:
    from tmac_cli.formats.inputs import Reader

_EPILOG = """\b
Examples:
  tmac score filled.npy --truth full.npy --mask omega.npy --max-relerr 0.05
  tmac score ours.mat theirs.mat --truth cube.mat --per 2 --csv table.csv
"""
Scores = dict[str, dict[str, Any]]


@click.command("score", cls=shared.Command, epilog=_EPILOG)
@shared.input_options
@click.argument("more_results", metavar="[FILE]...", nargs=-1, type=shared.FILE)
@shared.input_option("--truth", type=shared.FILE, help="The full tensor.")
@shared.truth_var_option
@shared.input_option(
    "--uncertainty", type=shared.FILE, help="The result's standard errors: report their coverage."
)
@shared.other_option(
    "--kind",
    metavar="[COLUMNS=]KIND",
    multiple=True,
    help="An angle or radians errs the short way round, a category by 0 or 1, and a label is "
    "skipped; repeatable.",
)
@shared.other_option(
    "--per",
    metavar="AXIS",
    type=click.IntRange(0),
    help="Add the mean PSNR and SSIM of this axis's slices, and the mean spectral angle along it.",
)
@shared.other_option(
    "--max-relerr",
    metavar="X",
    type=click.FloatRange(0),
    help="Exit 3 if the relative error is above X: over the missing entries, given a mask.",
)
@shared.other_option("--csv", "csv_path", type=shared.FILE, help="Write the table to a file too.")
@shared.json_option
@click.pass_context
def command(
    context: click.Context,
    /,
    max_relerr: float | None,
    csv_path: Path | None,
    as_json: bool,
    **values: Any,
) -> None:
    """Compare results with the truth.

    Each FILE is a result. Entries whose truth is NaN or a --missing-value are skipped.
    """
    paths = [values["path"], *values["more_results"]]
    if not (values["truth"] or values["truth_var"]):
        raise OptionError("There is nothing to compare with. Give --truth.")
    if values["uncertainty"] and len(paths) > 1:
        raise OptionError("--uncertainty belongs to one result. Score each on its own.")
    values["kind"] = Options.parse(kind=values["kind"]).kind or ()

    from tmac_cli.formats.base.atomic import check_destinations, replacing
    from tmac_cli.reports.log import to_json

    if csv_path:
        others = (values[name] for name in ("truth", "mask", "uncertainty", "at"))
        check_destinations({"--csv": csv_path}, [*paths, *filter(None, others)])
    results = {str(path): _scores_of(values | {"path": path}) for path in paths}
    keys = [key for key in results[str(paths[0])]["all"] if key not in ("count", "unfilled")]
    if csv_path:
        with replacing(csv_path) as file:
            file.write(_as_csv(results, [*keys, "count", "unfilled"]))
    if as_json:
        click.echo(to_json(results if len(paths) > 1 else results[str(paths[0])]), nl=False)
    else:
        _show(results, keys)
    causes = [_unmet(name, scores, max_relerr, len(paths) > 1) for name, scores in results.items()]
    if any(causes):
        context.exit(shared.EXIT_UNMET)


def _scores_of(values: dict[str, Any]) -> Scores:
    from tmac_cli.reports.scores import score

    reader = shared.make_reader(values)
    if not (values["at"] or values["no_add_rows"]) and _are_lists(reader):
        reader.request = replace(reader.request, at=values["truth"])
    reader.choose()
    errors = values["uncertainty"] and reader.beside(
        values["uncertainty"], None, "The uncertainty", "a file that holds it alone"
    )
    scores = score(reader.problem(), errors, values["kind"], values["per"])
    for warning in reader.warnings:
        say(f"Warning: {warning}")
    if not scores["all"]["count"]:
        raise InputError("No entry has both a result and a known truth. Check --truth and --var.")
    return scores


def _are_lists(reader: "Reader") -> bool:
    """Then only the truth's entries are looked at, since the grid may be too large to hold."""
    paths = (reader.request.path, reader.request.truth)
    return all(path and reader.catalog(path).format.module == "lists.text" for path in paths)


def _show(results: dict[str, Scores], keys: list[str]) -> None:
    rows = []
    for name, scores in results.items():
        for part, figures in scores.items():
            cells = ("-" if figures.get(key) is None else f"{figures[key]:.4g}" for key in keys)
            title = f"{name}: {part}" if len(results) > 1 else part
            rows.append([title, *cells, f"{figures['count']:,}"])
    show_table([["", *keys, "entries"], *rows])


def _as_csv(results: dict[str, Scores], keys: list[str]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["result", "entries", *keys])
    for name, scores in results.items():
        # A spreadsheet would run a name such as =1+1.npy as a formula.
        safe = f"./{name}" if name.startswith(tuple("=+-@\t\r")) else name
        writer.writerows([safe, part, *map(each.get, keys)] for part, each in scores.items())
    return text.getvalue().encode(errors="backslashreplace")


def _unmet(name: str, scores: Scores, max_relerr: float | None, is_named: bool) -> bool:
    """Say what a result lacks, and whether that fails --max-relerr."""
    where = f" in {name}" * is_named
    if unfilled := scores["all"]["unfilled"]:
        say(
            f"Warning: {unfilled:,} entries with a known truth are not filled{where}, and were not "
            "scored."
        )
    judged = "missing" if scores.get("missing", {}).get("count") else "all"
    if (relerr := scores[judged]["relerr"]) is None:  # a truth of zeros
        relerr = float("inf") if scores[judged]["rmse"] else 0.0
    if max_relerr is None or (relerr <= max_relerr and not unfilled):
        return False
    excess = f"relerr over {judged} entries is {relerr:.4g}"
    cause = "entries are not filled" if unfilled else excess
    say(f"--max-relerr {max_relerr:g} is not met{where}: {cause}.")
    return True
