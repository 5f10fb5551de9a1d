"""A run's fit, errors and ranks at each iteration."""

import math
from itertools import groupby
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.ticker import LogLocator, MaxNLocator

from tmac_cli.reports.pictures.canvas import mark_logarithmic
from tmac_cli.result import NOTABLE_WEIGHT

_STAGE_COLOURS = ("tab:red", "tab:blue", "tab:brown", "tab:green", "tab:orange", "tab:cyan")
_LINE_STYLES = ("-", "--", "-.", ":")


def draw_curves(figure: SubFigure, log: dict[str, Any]) -> None:
    fit, errors, ranks = figure.subplots(1, 3)
    rows, stages = log["iterations"], log["result"].get("stages")
    numbers = [row["iteration"] for row in rows]

    def draw(axes: Axes, values: list[Any], label: str, **style: Any) -> None:
        if any(values):
            shown = [math.nan if value is None else value for value in values]
            axes.plot(numbers, shown, label=label, marker="." * (len(rows) < 20), **style)

    for mode in range(len(rows[0]["fit"]) if rows else 0):
        style = {"color": f"C{mode}", "linestyle": _LINE_STYLES[mode % len(_LINE_STYLES)]}
        draw(fit, [row["fit"][mode] for row in rows], f"mode {mode}", **style)
        steps = [row["ranks"][mode] for row in rows]
        draw(ranks, steps, f"mode {mode}", drawstyle="steps-post", **style)
    draw(errors, [row["holdout_error"] for row in rows], "held-out estimate", color="tab:purple")
    draw(errors, [row["true_error"] for row in rows], "true", color="black", linestyle="--")

    later = list(dict.fromkeys(row.get("stage") for row in rows))[1:]
    colours = dict(zip(later, _STAGE_COLOURS, strict=False))
    for stage, own in groupby(rows, lambda row: row.get("stage")):
        if stage in colours:
            span = [row["iteration"] for row in own]
            label = None if stage in errors.get_legend_handles_labels()[1] else stage
            errors.axvspan(
                span[0] - 0.5,
                span[-1] + 0.5,
                color=colours[stage],
                alpha=0.25,
                linewidth=0,
                label=label,
            )

    titles = ("Fit on the observed entries", "Relative error in the gaps", "Ranks")
    for axes, title in zip((fit, errors, ranks), titles, strict=True):
        axes.set_title(title)
        if not axes.lines:
            hint = "Not measured:\nuse --holdout or --truth" if rows else "No iterations"
            axes.text(0.5, 0.5, hint, ha="center", va="center", color="gray")
            axes.set(xticks=[], yticks=[])
            continue
        axes.set_xlabel("iteration")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        axes.grid(alpha=0.25)
        axes.legend(frameon=False, fontsize="small")
        if axes is ranks:
            axes.set_ylim(bottom=0)
            axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
        else:
            _logarithmic(axes)
    # The fit and the ranks are those of the global fit alone.
    if stages and stages[0]["weight"] < NOTABLE_WEIGHT:
        fit.set_visible(False)
        ranks.set_visible(False)
        errors.set_subplotspec(errors.get_gridspec()[:])


def _logarithmic(axes: Axes) -> None:
    """With plain numbers: the usual labels are mathtext, which is off so that names stay text."""
    low, high = axes.dataLim.intervaly
    if high > 4 * low:
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        mark_logarithmic(axes.yaxis)
