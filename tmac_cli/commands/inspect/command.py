"""`tmac inspect`: its options."""

from typing import Any

import click

from tmac_cli.commands import shared
from tmac_cli.commands.inspect.display import display, display_model


@click.command("inspect", cls=shared.Command, epilog="Example: tmac inspect scan.mat")
@shared.input_options
@shared.other_option("--scan", is_flag=True, help="Count the gaps even in a huge tensor.")
@shared.json_option
def command(as_json: bool, scan: bool, **values: Any) -> None:
    """Show a file's variables, its gaps, and how to complete it."""
    from tmac_cli.commands.inspect.examining import described_model, examine
    from tmac_cli.reports.log import to_json

    found = described_model(values["path"]) or examine(values, scan)
    if as_json:
        click.echo(to_json(found), nl=False)
    else:
        (display_model if "model" in found else display)(found)
