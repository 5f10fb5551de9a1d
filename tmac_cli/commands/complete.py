"""`tmac complete`: its options."""

from typing import Any

import click

from tmac_cli import options as defaults
from tmac_cli.commands import shared
from tmac_cli.commands.shared import FILE, output_option
from tmac_cli.errors import OptionError
from tmac_cli.options import Options

solver_option, resource_option = shared.section("Solver"), shared.section("Resources")

_EPILOG = """LIST is one value for all modes, or one a mode with commas: --r-max 50,50,3.
Axes count from 0.

Exit status: 0 done; 1 bad input or a failure; 2 usage; 3 see --strict; 130 or 143 interrupted.

\b
Examples:
  tmac complete scan.npy -o filled.npy
  tmac complete scan.mat --var B --mask-var Omega -o filled.mat
  tmac complete scan.h5 --mask omega.npy -o filled.h5 \\
      --rank-scheme increase --rank 5 --delta-r 3 --r-max 50 --tol 1e-3
"""


@click.command("complete", cls=shared.Command, epilog=_EPILOG)
@shared.input_options
@solver_option(
    "--rank-scheme",
    metavar="LIST",
    help="auto, or the paper's increase, decrease or fixed, which mix per mode.  [default: auto]",
)
@solver_option("--rank", metavar="LIST", help="Starting or fixed ranks. Alone, it implies fixed.")
@solver_option(
    "--delta-r",
    metavar="LIST",
    help=f"The step of a rising rank. Implies increase.  [default: {defaults.DEFAULT_DELTA_R}]",
)
@solver_option(
    "--r-max",
    metavar="LIST",
    help=f"The highest rank.  [default: none under auto, else {defaults.DEFAULT_R_MAX}]",
)
@solver_option(
    "--r-min", metavar="LIST", help=f"The lowest rank.  [default: {defaults.DEFAULT_R_MIN}]"
)
@solver_option(
    "--alpha-mode",
    type=click.Choice(defaults.ALPHA_MODES),
    default=Options.alpha_mode,
    show_default=True,
    help="dynamic weighs each mode by 1 / its fit.",
)
@solver_option(
    "--alpha", metavar="LIST", help="The modes' weights; 0 leaves one out.  [default: uniform]"
)
@solver_option(
    "--tol",
    metavar="X",
    type=float,
    default=Options.tol,
    show_default=True,
    help="The stopping tolerance; 0 runs to the limit.",
)
@solver_option("--max-iter", metavar="N", type=int, default=Options.max_iter, show_default=True)
@solver_option("--max-time", metavar="SECONDS", type=float, help="[default: none]")
@solver_option(
    "--holdout",
    metavar="FRACTION",
    type=float,
    help="The share of observed entries held out to estimate the error.  "
    f"[default: about {defaults.DEFAULT_HOLDOUT} under auto, else 0]",
)
@solver_option(
    "--smooth",
    metavar="auto|LIST",
    help="Smoothness weight per mode under auto; 0 turns it off.  [default: auto]",
)
@solver_option(
    "--square", is_flag=True, help="Under auto, from order 4: add the most nearly square unfolding."
)
@solver_option(
    "--noise-norm",
    metavar="DELTA",
    type=float,
    help="Let the paper's schemes leave the observed values by this norm.",
)
@solver_option(
    "--method",
    type=click.Choice(defaults.METHODS),
    default=Options.method,
    show_default=True,
    help="TMac, or a rival from the paper.",
)
@solver_option("--seed", metavar="N", type=int, default=Options.seed, show_default=True)
@solver_option(
    "--precision",
    type=click.Choice(defaults.PRECISIONS),
    default=Options.precision,
    show_default=True,
    help="auto takes single unless the data or --tol needs double.",
)
@shared.tensor_output_options
@output_option("--denoise", is_flag=True, help="Write the model at the observed entries too.")
@output_option(
    "--dtype",
    metavar="NAME",
    help="Such as float32 or uint8; integers are rounded and clipped.  "
    "[default: single precision for single-precision input, else double]",
)
@output_option("--clip", metavar="MIN MAX", type=float, nargs=2, help="Bound every value written.")
@output_option("--fill-region", type=FILE, help="Fill only where true; other gaps stay NaN.")
@output_option("--fill-region-var", metavar="NAME", help="The fill region's variable.")
@output_option("--factors", type=FILE, help="Also write each mode's X and Y: .npz, .mat or .h5.")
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
@resource_option(
    "--threads", metavar="N", type=int, help="[default: the CPUs that this process may use]"
)
@resource_option(
    "--memory-limit",
    metavar="SIZE",
    help="Such as 4G or 500M. A job that needs more works from disk.  [default: what is available]",
)
@resource_option(
    "--scratch", metavar="DIR", type=FILE, help="For scratch files.  [default: the output's folder]"
)
@resource_option("--scheduler", metavar="ADDRESS", help="Run on a Dask cluster; local starts one.")
@resource_option(
    "--checkpoint", type=FILE, help="Save the state at intervals, and resume from it if it exists."
)
@resource_option(
    "--checkpoint-every",
    metavar="SECONDS",
    type=click.FloatRange(0),
    help=f"[default: {defaults.DEFAULT_CHECKPOINT_SECONDS:g}]",
)
@click.pass_context
def command(context: click.Context, /, **values: Any) -> None:
    """Fill in the missing entries of a tensor.

    NaN marks the gaps in FILE, and so can a mask or a missing value. With no other option, the
    ranks are chosen automatically and the error is estimated.
    """
    options = Options.parse(**shared.picked(Options, values))
    if values["quiet"] and values["verbose"]:
        raise OptionError("-q and -v contradict each other. Give one of them.")
    if values["checkpoint"] and options.method != "tmac":
        raise OptionError(f"--method {options.method} cannot use --checkpoint. Drop it.")
    if values["checkpoint_every"] is not None and not values["checkpoint"]:
        raise OptionError("--checkpoint-every needs --checkpoint. Give both, or neither.")

    from tmac_cli.commands.completion import Completion

    report = Completion(options, values, context.obj).run()
    if values["strict"] and not report.converged:
        context.exit(shared.EXIT_UNMET)
