"""`tmac synth`."""

from typing import Any

import click

from tmac_cli.commands import shared
from tmac_cli.commands.terminal import say
from tmac_cli.core.parsing import whole_numbers
from tmac_cli.core.sizes import format_shape

_EPILOG = "Example: tmac synth -o full.npy --shape 50,50,50 --rank 10 --kind power-law"


@click.command("synth", cls=shared.Command, epilog=_EPILOG)
@shared.tensor_output_options
@shared.other_option("--shape", metavar="LIST", required=True, help="Such as 50,50,50.")
@shared.other_option("--rank", metavar="LIST", required=True, help="One rank, or one a mode.")
@shared.kind_option
@shared.seed_option
@shared.quiet_option
def command(kind: str, seed: int, quiet: bool, **values: Any) -> None:
    """Make one of the paper's random low-rank tensors."""
    shape, rank = (whole_numbers(name, values[name]) for name in ("shape", "rank"))

    import numpy as np

    from tmac_cli.core.sources import InMemory
    from tmac_cli.experiments.synthetic import check_ranks, random_tensor
    from tmac_cli.formats.base.atomic import Transaction, check_destinations
    from tmac_cli.formats.base.destination import Contents
    from tmac_cli.formats.writing import Output, check_mat_version

    ranks = check_ranks(shape, rank)
    output = Output("--output", values["output"], values["mat_version"])
    name = output.name(values["out_var"])
    check_mat_version(values["mat_version"], output)
    check_destinations({"--output": output.path}, [])
    output.check_fits(Contents(shape, np.dtype(float)))
    tensor = random_tensor(kind, shape, ranks, np.random.default_rng(seed))
    output.check_fits(Contents(shape, tensor.dtype, known=tensor))
    with Transaction() as transaction:
        output.save(transaction, {name: InMemory(tensor)})
        transaction.commit()
    if not quiet:
        say(f"Wrote {output.path}: {kind}, {format_shape(shape)}, ranks {ranks}.")
