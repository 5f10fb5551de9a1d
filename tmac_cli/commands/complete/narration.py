"""`tmac complete`: what it says while it runs, and after."""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from tmac_cli.commands.terminal import progress_bar, say, table_lines
from tmac_cli.core.sizes import format_shape
from tmac_cli.pipeline.column_findings import error_text, worst_first
from tmac_cli.pipeline.job import Job
from tmac_cli.result import NOTABLE_WEIGHT, Iteration, Report, StageReport

_MOST_COLUMNS = 12
_REDRAW_SECONDS = 0.2


@contextmanager
def following(job: Job, quiet: bool, verbose: bool) -> Iterator[Callable[[Iteration], None]]:
    """A callback that prints a line an iteration. On a terminal, a line shows the running stage."""
    # The number of iterations is not known ahead, so the line counts and has no end.
    layout, done = "{desc} [{elapsed}]", threading.Event()
    with progress_bar(not (quiet or verbose), bar_format=layout, desc="iteration 1") as bar:

        def redraw() -> None:
            # By the clock, since one iteration of a later stage can take minutes.
            while not done.wait(_REDRAW_SECONDS):
                history = job.solver.progress.history
                figures = f", {_figures(history[-1])}" if history else ""
                bar.set_description_str(
                    f"iteration {len(history) + 1}: "
                    f"{job.solver.progress.running or 'finishing'}{figures}"
                )

        def follow(row: Iteration) -> None:
            if verbose:
                say(f"iteration {row.iteration}: {row.stage}, {_figures(row)}, {row.seconds:.2f} s")

        if bar is not None:
            (drawer := threading.Thread(target=redraw, daemon=True)).start()
        try:
            yield follow
        finally:
            done.set()
            if bar is not None:
                drawer.join()


def summary(report: Report, job: Job, written: list[Path]) -> list[str]:
    data, filled = job.given.data, report.filled
    listed = job.given.coordinates
    share = "" if listed else f", {filled / data.size:.1%}"
    shape = format_shape(listed.shape if listed else data.shape)
    noun = "entry" if filled == 1 else "entries"
    lines = [*report.notes, f"Filled {filled:,} {noun}{share} of the {shape} tensor."]
    if job.options.max_uncertainty is not None:
        lines.append(
            f"Left {report.left_empty:,} gaps empty: their standard error is above "
            f"{job.options.max_uncertainty:g}."
        )
    if report.history:
        # A table's ranks also count the indicators that stand for its text.
        is_idle = report.stages and report.stages[0].weight < NOTABLE_WEIGHT
        has_ranks = not (listed or is_idle or (job.coding and job.options.family == "auto"))
        ranks = f", at ranks {_ranks(report.ranks)}" * has_ranks
        lines.append(
            f"Stopped after {report.iterations} iterations and {report.seconds:.1f} s{ranks}: "
            f"{report.stop_reason.explanation}."
        )
    lines += _gains(report.stages) + _estimate(report, job.given.unit) + _columns(report)
    if report.true_error is not None:
        lines.append(f"True relative error of the filled entries: {report.true_error:.3g}")
    *others, last = map(str, written)
    return [*lines, f"Wrote {', '.join(others)} and {last}" if others else f"Wrote {last}"]


def _gains(stages: list[StageReport]) -> list[str]:
    """What the fill is made of, if it is more than the first stage."""
    used = sorted(
        (each for each in stages if each.weight >= NOTABLE_WEIGHT), key=lambda each: -each.weight
    )
    parts = ", ".join(f"{each.name} {each.weight:.0%}" for each in used)
    is_mixed = used and used != stages[:1]
    return [f"Weights in the fill, chosen on held-out entries: {parts}."] if is_mixed else []


def _estimate(report: Report, unit: str) -> list[str]:
    # One figure for columns in different units would be that of the largest.
    if report.holdout_error is None or (report.columns and not _is_one_scale(report)):
        return []
    lines = [f"Estimated relative error of the filled entries: {report.holdout_error:.3g}"]
    if report.holdout_rmse is not None and report.skill is not None:
        size = f"{report.holdout_rmse:.3g} {unit}".strip()
        share = math.sqrt(1 - report.skill)
        lines.append(
            f"That is a typical error of {size}, {_percent(share)} of the error of filling in the "
            f"mean (skill {report.skill:.3f})."
        )
    if report.holdout_rmse_range:
        lines.append(
            "That estimate is uncertain, since it rests on a few held-out entries, or the gaps lie "
            "far from them: it may be from {:.3g} to {:.3g}.".format(*report.holdout_rmse_range)
        )
    return lines


def _is_one_scale(report: Report) -> bool:
    kinds = {each.kind for each in report.columns or () if each.filled}
    return report.options["standardize"] == "none" and kinds == {"number"}


def _columns(report: Report) -> list[str]:
    """A short table of those that were filled, the worst first."""
    if not (columns := worst_first(report.columns or [])):
        return []
    rows = [["column", "kind", "filled", "typical error", "of the plain fill"]]
    for each in columns[:_MOST_COLUMNS]:
        errors = (error_text(each.kind, error) for error in (each.holdout_rmse, each.baseline_rmse))
        rows.append([each.name, each.kind, f"{each.filled:,}", *errors])
    not_shown = len(columns) - _MOST_COLUMNS
    more = [f"  The log has {not_shown:,} more."] if not_shown > 0 else []
    return [f"  {line}" for line in table_lines(rows)] + more


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else "under 1%"


def _figures(row: Iteration) -> str:
    figures = {
        "fit": row.relative_fit,
        "held-out error": row.holdout_error,
        "true error": row.true_error,
    }
    parts = [f"{name} {value:.3g}" for name, value in figures.items() if value is not None]
    return ", ".join([*parts, f"ranks {_ranks(row.ranks)}"])


def _ranks(ranks: list[int | None]) -> str:
    return ",".join("-" if rank is None else str(rank) for rank in ranks)
