"""`tmac complete`: its options. Those that `complete()` shares are declared in `core.options`."""

from collections.abc import Callable
from typing import Any

import click

from tmac_cli.commands import shared
from tmac_cli.commands.shared import FILE, output_option
from tmac_cli.core import parsing
from tmac_cli.core.options import DECLARATIONS, DEFAULT_CHECKPOINT_SECONDS, Options
from tmac_cli.errors import OptionError

resource_option = shared.section("Resources")

_LEADING = (
    "output",
    "var",
    "mask",
    "missing_value",
    "keys",
    "fill_region",
    "uncertainty",
    "max_time",
)
_EPILOG = """LIST is one value for all modes, or one a mode with commas: --r-max 50,50,3.
COLUMNS is names, numbers or globs, with commas: air,wind_*. Axes and COLUMNS count from 0.

Exit status: 0 done; 1 bad input or a failure; 2 usage; 3 see --strict; 129, 130 or 143 interrupted.

\b
Examples:
  tmac complete scan.npy -o filled.npy
  tmac complete scan.mat --var B --mask-var Omega -o filled.mat
  tmac complete readings.csv --keys time,station --var celsius -o filled.csv
  tmac complete photo.png --mask scratches.png --invert-mask -o mended.png
  tmac complete scan.h5 --mask omega.npy -o filled.h5 \\
      --rank-scheme increase --rank 5 --delta-r 3 --r-max 50 --tol 1e-3
"""


def _declared(name: str) -> Callable[[Any], Any]:
    """The Click option for one of `Options`. Its own parser, not Click, checks the value."""
    declaration, default = DECLARATIONS[name], getattr(Options, name)
    settings: dict[str, Any] = {"metavar": declaration.metavar}
    if declaration.metavar in ("FILE", "DIR"):
        settings["type"] = FILE
    elif declaration.parse is parsing.switch:
        settings["is_flag"] = True
    elif isinstance(declaration.parse, parsing.Choice):
        settings["type"] = click.Choice(declaration.parse.words)
    else:
        settings["nargs"] = len((declaration.metavar or "").split())
    settings["multiple"] = declaration.repeats
    shown = declaration.shown_default or (None if isinstance(default, bool) else default)
    text = declaration.help + ("" if shown is None else f"  [default: {shown}]")
    return shared.section(declaration.section)(parsing.flag(name), help=text, **settings)


def _section(title: str) -> Callable[[Any], Any]:
    return shared.together(*(_declared(n) for n, d in DECLARATIONS.items() if d.section == title))


@click.command("complete", cls=shared.Command, epilog=_EPILOG, leading=_LEADING)
@shared.input_options
@click.argument("more_paths", metavar="[FILE]...", type=FILE, nargs=-1)
@_section("Input")
@_section("Roles")
@_section("Columns")
@_section("What is filled")
@shared.section("What is filled")(
    "--add-rows", is_flag=True, help="Add the rows that a wide table's even time step lacks."
)
@_section("Solver")
@shared.tensor_output_options
@_section("Output")
@output_option("--fill-region", type=FILE, help="Fill only where true; other gaps stay NaN.")
@output_option("--fill-region-var", metavar="NAME", help="The fill region's variable.")
@output_option("--invert-fill-region", is_flag=True, help="The region marks where not to fill.")
@output_option(
    "--log",
    type=FILE,
    help="The JSON log; - is standard output.  [default: the output's name with .log.json]",
)
@output_option("--truth", type=FILE, help="Log the true error. It never steers the solver.")
@output_option("--truth-var", metavar="NAME", help="The truth's variable.")
@output_option("--strict", is_flag=True, help="Exit 3 when a limit, not convergence, ends the run.")
@output_option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
@output_option("-v", "--verbose", is_flag=True, help="Print a line for each iteration.")
@_section("A model to use again")
@shared.section("A model to use again")(
    "--model", type=FILE, help="Fill the input with a saved model, and fit nothing."
)
@_section("Resources")
@resource_option(
    "--checkpoint", type=FILE, help="Save the state at intervals, and resume from it if it exists."
)
@resource_option(
    "--checkpoint-every",
    metavar="SECONDS",
    type=click.FloatRange(0),
    help=f"[default: {DEFAULT_CHECKPOINT_SECONDS:g}]",
)
@click.pass_context
def command(context: click.Context, /, **values: Any) -> None:
    """Fill in the missing entries of a tensor.

    FILE is an array, a table, an image or a volume. NaN or an empty cell marks a gap, and so can
    a mask or a missing value. Nothing needs tuning, and the error is estimated. Several files are
    stacked, and come back in -o FOLDER/.

    `tmac inspect FILE` prints the command for your file.
    """
    wanted = {name: bool(values[name]) for name, d in DECLARATIONS.items() if d.metavar == "FILE"}
    options = Options.parse(**shared.picked(Options, values) | wanted)
    if values["quiet"] and values["verbose"]:
        raise OptionError("-q and -v contradict each other. Give one of them.")
    if values["checkpoint"] and options.method != "tmac":
        raise OptionError(f"--method {options.method} cannot use --checkpoint. Drop it.")
    if values["model"] and values["checkpoint"]:
        raise OptionError("--model fits nothing, so it cannot use --checkpoint. Drop it.")
    if values["checkpoint_every"] is not None and not values["checkpoint"]:
        raise OptionError("--checkpoint-every needs --checkpoint. Give both, or neither.")

    from tmac_cli.commands.complete.delivery import Delivery
    from tmac_cli.commands.complete.pipeline import Pipeline

    delivery = Delivery(values, options.dtype)
    with delivery.folder_made():
        report = Pipeline(options, values, delivery, context.obj).run(context.meta["command"])
    if values["strict"] and not report.converged:
        context.exit(shared.EXIT_UNMET)
