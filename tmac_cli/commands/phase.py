"""`tmac phase`."""

import math
from pathlib import Path
from typing import Any

import click

from tmac_cli.commands import shared
from tmac_cli.commands.shared import FILE, other_option
from tmac_cli.commands.terminal import progress_bar, say
from tmac_cli.core.options import METHODS, RANK_SCHEMES, Options
from tmac_cli.core.parsing import indices, real_numbers, whole_numbers
from tmac_cli.errors import OptionError

panel_option = shared.section("Panels (repeat an option for more of them)")

# By order: the paper's length of an axis, and a coarser grid over its range of ranks.
_SIZES = {3: 50, 4: 20}
_RANKS = {3: "5,11,17,23,29,35", 4: "4,6,8,10,12"}
_PAPER_TOL = 1e-5

_EPILOG = """\b
Examples:
  tmac phase -o phase.json --plot phase.png --method tmac --method falrtc
  tmac phase -o modes.json --order 4 --rank-scheme fixed --modes 0 --modes 0,1,2,3
"""


@click.command("phase", cls=shared.Command, epilog=_EPILOG)
@shared.output_option("-o", "--output", type=FILE, required=True, help="The JSON results.")
@shared.output_option("--plot", type=FILE, help="Also draw the panels: .png, .svg or .pdf.")
@panel_option("--method", type=click.Choice(METHODS), multiple=True, help="[default: tmac]")
@panel_option(
    "--rank-scheme",
    type=click.Choice(RANK_SCHEMES),
    multiple=True,
    help="For true rank r, fixed takes r, increase starts at 0.75r, and decrease at 1.25r.  "
    "[default: the method's]",
)
@panel_option("--modes", metavar="LIST", multiple=True, help="Use only these modes, such as 0,1.")
@shared.kind_option
@other_option("--order", type=click.Choice(list(_SIZES)), help="[default: 3]")
@other_option("--shape", metavar="LIST", help="[default: 50 an axis at order 3, and 20 at order 4]")
@other_option("--ranks", metavar="LIST", help=f"[default: {_RANKS[3]}; at order 4, {_RANKS[4]}]")
@other_option("--sample-ratios", metavar="LIST", default="0.1,0.3,0.5,0.7,0.9", show_default=True)
@other_option("--trials", metavar="N", type=click.IntRange(1), default=5, show_default=True)
@other_option("--tol", metavar="X", type=float, default=_PAPER_TOL, show_default=True)
@other_option("--max-iter", metavar="N", type=int, default=Options.max_iter, show_default=True)
@other_option("--threads", metavar="N", type=int, help="Trials at once.  [default: the CPUs]")
@shared.seed_option
@shared.quiet_option
def command(output: Path, plot: Path | None, order: int | None, quiet: bool, **values: Any) -> None:
    """Run the paper's phase-transition experiment.

    For each rank and sample ratio, count the random tensors recovered to a relative error of 1e-2.
    """
    options = Options.parse(**{n: values[n] for n in ("tol", "max_iter", "threads", "seed")})
    shape = whole_numbers("shape", values["shape"]) if values["shape"] else None
    if shape and order not in (None, len(shape)):
        raise OptionError(
            f"--shape has {len(shape)} axes and --order is {order}. Give one of them."
        )
    shape = shape or (_SIZES[order or 3],) * (order or 3)
    usual = whole_numbers("ranks", _RANKS[4 if len(shape) > 3 else 3])
    default_ranks = [rank for rank in usual if rank < min(shape)]
    subsets = [indices("modes", text) for text in values["modes"]]

    from tmac_cli.engines.machine import usable_cpus
    from tmac_cli.experiments.phase import Experiment, make_panels
    from tmac_cli.formats.base.atomic import check_destinations, replacing
    from tmac_cli.reports.log import to_json

    if plot:
        from tmac_cli.reports.pictures import canvas
        from tmac_cli.reports.pictures.phase import draw_phase

        canvas.check_path("--plot", plot)
    experiment = Experiment(
        kind=values["kind"],
        shape=shape,
        ranks=sorted(set(whole_numbers("ranks", values["ranks"] or default_ranks or 1))),
        sample_ratios=sorted(set(real_numbers("sample_ratios", values["sample_ratios"]))),
        trials=values["trials"],
        seed=options.seed,
        tol=options.tol,
        max_iter=options.max_iter,
        panels=make_panels(
            values["method"] or (Options.method,), values["rank_scheme"], subsets, len(shape)
        ),
    )
    check_destinations({"--output": output, "--plot": plot}, [])
    with progress_bar(not quiet, total=math.prod(experiment.grid), unit="trial") as bar:
        threads = options.threads or usable_cpus()
        document = experiment.run(threads, lambda: bar is None or bar.update())
    with replacing(output) as file:
        file.write(to_json(document).encode())
    if plot:
        canvas.save(draw_phase(document), plot)
    if not quiet:
        for panel in document["panels"]:
            say(f"{panel['label']}: {panel['mean_success_rate']:.0%} of the trials succeeded")
        say(f"Wrote {output}" + (f" and {plot}" if plot else ""))
