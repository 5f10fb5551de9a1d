"""`tmac score`."""

from typing import Any

import click

from tmac_cli.commands import shared
from tmac_cli.commands.terminal import say, show_table
from tmac_cli.errors import InputError, OptionError

_EPILOG = "Example: tmac score filled.npy --truth full.npy --mask omega.npy --max-relerr 0.05"


@click.command("score", cls=shared.Command, epilog=_EPILOG)
@shared.input_options
@shared.input_option("--truth", type=shared.FILE, help="The full tensor.")
@shared.truth_var_option
@shared.input_option(
    "--uncertainty", type=shared.FILE, help="The result's standard errors: report their coverage."
)
@shared.other_option(
    "--max-relerr",
    metavar="X",
    type=click.FloatRange(0),
    help="Exit 3 if the relative error is above X: over the missing entries, given a mask.",
)
@shared.json_option
@click.pass_context
def command(
    context: click.Context, /, max_relerr: float | None, as_json: bool, **values: Any
) -> None:
    """Compare a result with the truth.

    FILE is the result. Entries whose truth is NaN or a --missing-value are skipped.
    """
    if not (values["truth"] or values["truth_var"]):
        raise OptionError("There is nothing to compare with. Give --truth.")

    from tmac_cli.reports.log import to_json
    from tmac_cli.reports.scores import score

    reader = shared.make_reader(values)
    reader.choose()
    errors = values["uncertainty"] and reader.beside(
        values["uncertainty"], None, "The uncertainty", "a file that holds it alone"
    )
    scores = score(reader.problem(), errors)
    for warning in reader.warnings:
        say(f"Warning: {warning}")
    if not scores["all"]["count"]:
        raise InputError("No entry has both a result and a known truth. Check --truth and --var.")
    if as_json:
        click.echo(to_json(scores), nl=False)
    else:
        keys = ("relerr", "rmse", "mape", "psnr", *["coverage"] * bool(errors))
        rows = [
            [
                name,
                *("-" if part[key] is None else f"{part[key]:.4g}" for key in keys),
                f"{part['count']:,}",
            ]
            for name, part in scores.items()
        ]
        show_table([["", *keys, "entries"], *rows])
    if unfilled := scores["all"]["unfilled"]:
        say(
            f"Warning: {unfilled:,} entries with a known truth are not filled, and were not scored."
        )
    judged = "missing" if scores.get("missing", {}).get("count") else "all"
    if max_relerr is not None:
        relerr = scores[judged]["relerr"]
        if relerr is None:  # a truth of zeros
            relerr = float("inf") if scores[judged]["rmse"] else 0.0
        if unfilled or not relerr <= max_relerr:
            cause = (
                "entries are not filled"
                if unfilled
                else f"relerr over {judged} entries is {relerr:.4g}"
            )
            say(f"--max-relerr {max_relerr:g} is not met: {cause}.")
            context.exit(shared.EXIT_UNMET)
