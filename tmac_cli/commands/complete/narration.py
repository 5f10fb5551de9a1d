"""`tmac complete`: what it says while it runs, and after."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from tmac_cli.commands.terminal import progress_bar, say
from tmac_cli.core.sizes import format_shape
from tmac_cli.result import Iteration, Report
from tmac_cli.solver.prepare.survey import Survey


@contextmanager
def following(quiet: bool, verbose: bool) -> Iterator[Callable[[Iteration], None]]:
    """A callback that prints a line an iteration, or moves a bar on a terminal."""
    # The number of iterations is not known ahead, so the bar counts and has no end.
    layout = "iteration {n} [{elapsed}, {rate_fmt}]{postfix}"
    with progress_bar(not (quiet or verbose), bar_format=layout) as bar:

        def follow(row: Iteration) -> None:
            if verbose:
                say(f"iteration {row.iteration}: {_state(row)}, {row.seconds:.2f} s")
            elif bar is not None:
                bar.set_postfix_str(_state(row), refresh=False)
                bar.update(row.iteration - bar.n)

        yield follow


def summary(report: Report, survey: Survey, output: Path, log: Path) -> list[str]:
    lines = [
        f"Filled {survey.gaps:,} entries, {survey.gaps / survey.size:.1%} of the "
        f"{format_shape(survey.shape)} tensor."
    ]
    if report.history:
        lines.append(
            f"Stopped after {report.iterations} iterations and {report.seconds:.1f} s, at ranks "
            f"{_ranks(report.ranks)}: {report.stop_reason.explanation}."
        )
    if report.holdout_error is not None:
        lines.append(f"Estimated relative error of the filled entries: {report.holdout_error:.3g}")
    if report.true_error is not None:
        lines.append(f"True relative error of the filled entries: {report.true_error:.3g}")
    return [*lines, f"Wrote {output}" + ("" if str(log) == "-" else f" and {log}")]


def _state(row: Iteration) -> str:
    figures = {
        "fit": row.relative_fit,
        "held-out error": row.holdout_error,
        "true error": row.true_error,
    }
    parts = [f"{name} {value:.3g}" for name, value in figures.items() if value is not None]
    return ", ".join([*parts, f"ranks {_ranks(row.ranks)}"])


def _ranks(ranks: list[int | None]) -> str:
    return ",".join("-" if rank is None else str(rank) for rank in ranks)
