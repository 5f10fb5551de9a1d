"""Run suites: each prints Markdown tables, and keeps them and its pictures in one folder."""

import platform
from pathlib import Path

import click
import numpy as np

from benchmarks import (
    accuracy,
    constants,
    draws,
    iteration,
    kriging,
    lists,
    paper,
    pictures,
    scaling,
    waves,
    whole_runs,
)
from tmac_cli.engines.machine import usable_cpus

SUITES = {
    "iteration": iteration.run,
    "accuracy": accuracy.run,
    "constants": constants.run,
    "growth": scaling.growth,
    "stages": scaling.stages,
    "profile": whole_runs.profile,
    "tables": whole_runs.tables,
    "lists": lists.run,
    "waves": waves.run,
    "kriging": kriging.run,
    "network": kriging.large_network,
    "draws": draws.run,
    "engines": scaling.engines,
    "large": scaling.large,
    "phase": paper.phase,
    "convergence": paper.convergence,
    "pictures": pictures.run,
    "square": paper.square,
}


@click.command()
@click.argument("suites", nargs=-1, type=click.Choice(list(SUITES)))
@click.option("--video", type=click.Path(exists=True, path_type=Path), help="escalator_data.mat")
@click.option(
    "--ratings",
    type=click.Path(exists=True, path_type=Path),
    help="For lists: a CSV file whose first columns are user, item and rating.",
)
@click.option("--folder", type=click.Path(path_type=Path), default="build/bench")
def main(suites: tuple[str, ...], video: Path | None, ratings: Path | None, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    click.echo(f"{platform.machine()}, {usable_cpus()} CPUs, NumPy {np.__version__}\n")
    runs = {name: SUITES[name](folder) for name in suites}
    runs |= {"lists": lists.run(folder, ratings)} if ratings else {}
    for name, lines in (runs | ({"video": paper.video(video)} if video else {})).items():
        with (folder / f"{name}.md").open("w", buffering=1) as file:
            for line in lines:
                click.echo(line)
                click.echo(line, file)
        click.echo()


if __name__ == "__main__":
    main()
