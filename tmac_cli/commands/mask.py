"""`tmac mask`."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from tmac_cli.commands import shared
from tmac_cli.commands.terminal import say
from tmac_cli.core.options import Options
from tmac_cli.core.parsing import real_numbers, whole_numbers
from tmac_cli.errors import OptionError

pattern_option = shared.section("Pattern")

_EPILOG = "Example: tmac mask full.npy -o gappy.npy --sample-ratio 0.3 --mask-out omega.npy"


@click.command("mask", cls=shared.Command, epilog=_EPILOG)
@shared.input_options
@pattern_option("--sample-ratio", metavar="X", type=float, required=True, help="The share to keep.")
@pattern_option(
    "--pattern",
    type=click.Choice(["random", "fibers", "blocks"]),
    default="random",
    show_default=True,
)
@pattern_option(
    "--axis",
    metavar="N",
    type=int,
    help="The axis that fibres, or blocks, run all the way along.  [default for fibers: the last]",
)
@pattern_option("--block-size", metavar="LIST", help="[default: a tenth of each axis]")
@pattern_option(
    "--noise",
    metavar="SIGMA",
    type=float,
    help="Add the paper's Gaussian noise, whose largest entry is SIGMA times the data's.",
)
@shared.tensor_output_options
@shared.output_option("--mask-out", type=shared.FILE, help="Also write the mask: true is observed.")
@shared.seed_option
@shared.quiet_option
def command(sample_ratio: float, noise: float | None, mask_out: Path | None, **values: Any) -> None:
    """Hide entries as NaN, for trials.

    Entries that were already missing stay so.
    """
    if not 0 < sample_ratio <= 1:
        raise OptionError(f"--sample-ratio is a share above 0 and up to 1, not {sample_ratio}.")
    sigma = real_numbers("noise", noise or 0)[0]
    block = values["block_size"] and whole_numbers("block_size", values["block_size"])

    import numpy as np

    from tmac_cli.core.sources import InMemory
    from tmac_cli.experiments.sampling import cell_shape, hide_entries
    from tmac_cli.formats.base.atomic import Transaction, check_destinations
    from tmac_cli.formats.base.destination import Contents
    from tmac_cli.formats.writing import Output, check_mat_version
    from tmac_cli.solver.fitting.settings import output_dtype

    output = Output("--output", values["output"], values["mat_version"])
    companion = partial(Output, mat_version=values["mat_version"], is_companion=True)
    mask_output = companion("--mask-out", mask_out) if mask_out else None
    check_mat_version(values["mat_version"], output, mask_output)
    reader = shared.make_reader(values)
    check_destinations({"--output": output.path, "--mask-out": mask_out}, reader.request.paths)
    variable = reader.choose()
    name = output.name(values["out_var"], variable.name)
    cell = cell_shape(variable.shape, values["pattern"], values["axis"], block)
    problem = reader.problem()
    dtype = output_dtype(Options(), problem)
    rng = np.random.default_rng(values["seed"])
    tensor, kept = hide_entries(problem, dtype, sample_ratio, cell, sigma, rng)
    files = [(output, name, tensor), *([(mask_output, "mask", kept)] if mask_output else [])]
    with Transaction() as transaction:
        for destination, own_name, array in files:
            destination.inherit(reader.catalog(), variable, reader.dimensions)
            has_gaps = array is tensor and not kept.all()
            destination.check_fits(Contents(array.shape, array.dtype, has_gaps, array[kept]))
            destination.save(transaction, {own_name: InMemory(array)})
        reader.check_unchanged()
        transaction.commit()
    for warning in reader.warnings + [each for file in files for each in file[0].warnings]:
        say(f"Warning: {warning}")
    if not values["quiet"]:
        say(f"Wrote {output.path}, with {kept.mean():.1%} of its {kept.size:,} entries observed.")
