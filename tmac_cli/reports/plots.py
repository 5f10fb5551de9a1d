"""Pictures. This is the only module that imports matplotlib, and it needs no display."""

import math
import warnings
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from tmac_cli.core.sizes import format_shape
from tmac_cli.core.sources import Array
from tmac_cli.errors import OptionError, missing_extra
from tmac_cli.formats.base.atomic import replacing
from tmac_cli.reports.slicing import Slices

try:
    import matplotlib
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch
    from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
except ImportError as error:
    raise missing_extra("Drawing", "matplotlib", "plot") from error

_SUFFIXES = (".png", ".svg", ".pdf")
_WIDTH, _DOTS_PER_INCH = 12.0, 110
# In neither the colour map nor, as a rule, a photograph.
_GAP_COLOUR = (0.86, 0.86, 0.86)
_COLOUR_GAP_COLOUR = (1.0, 0.0, 1.0)
_STAGE_COLOURS = {"outliers": "tab:red", "smooth fill": "tab:green", "patches": "tab:orange"}
_LINE_STYLES = ("-", "--", "-.", ":")
_STYLE: Any = {"text.parse_math": False, "text.usetex": False, "svg.fonttype": "none"}


def check_picture_path(option: str, path: Path) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise OptionError(
            f"The suffix of {option} {path} names no picture format. "
            f"End it in one of {', '.join(_SUFFIXES)}."
        )


def save(figure: Figure, path: Path) -> None:
    with replacing(path) as file, matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # such as a glyph of a file's name that the font lacks
        figure.savefig(file, format=path.suffix.lower()[1:], dpi=_DOTS_PER_INCH)


@matplotlib.rc_context(_STYLE)
def draw_run(log: dict[str, Any], slices: Slices | None) -> Figure:
    """The curves of a log, above the slices if there are any."""
    heights = [3.3]
    if slices:
        panels = 2 + (slices.truth is not None) + (slices.uncertainty is not None)
        rows, columns = slices.observed.shape[:2]
        heights.append(1.0 + min(4.2, max(2.0, 0.8 * _WIDTH / panels * rows / columns)))
    figure = Figure(figsize=(_WIDTH, sum(heights) + 0.3), layout="constrained")
    described, result = log["input"], log["result"]
    name = _printable(Path(described["path"]).name)
    figure.suptitle(
        f"{name}: {format_shape(described['shape'])}, {described['sample_ratio']:.1%} observed, "
        f"{result['iterations']} iterations (stop: {result['stop_reason']})"
    )
    parts = figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]
    _draw_curves(parts[0], log["iterations"])
    if slices:
        _draw_slices(parts[1], slices)
    return figure


@matplotlib.rc_context(_STYLE)
def draw_phase(experiment: dict[str, Any]) -> Figure:
    """The paper's panels: white where every trial succeeded, black where none did."""
    panels, ranks, ratios = (experiment[key] for key in ("panels", "ranks", "sample_ratios"))
    rows = math.ceil(len(panels) / 4)
    columns = math.ceil(len(panels) / rows)
    figure = Figure(figsize=(max(5.2, 3.0 * columns + 1), 3.0 * rows + 0.9), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, sharex=True, sharey=True).reshape(-1)
    for axes, panel in zip(grid, panels, strict=False):
        rates = np.transpose(panel["success_rate"])
        edges = (_cell_edges(ranks, 0.5), _cell_edges(ratios, 0.025))
        mesh = axes.pcolormesh(*edges, rates, cmap="gray", vmin=0, vmax=1)
        (curve,) = axes.plot(ranks, experiment["degrees_of_freedom"], color="tab:red", marker=".")
        axes.set(title=panel["label"], xlabel="rank", ylabel="sample ratio", xticks=ranks)
        axes.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
        axes.label_outer()
    for axes in grid[len(panels) :]:
        axes.set_visible(False)
    figure.colorbar(mesh, ax=grid, label="success rate", shrink=0.9)
    figure.legend(
        [curve], ["degrees of freedom / entries"], loc="outside lower center", frameon=False
    )
    figure.suptitle(
        f"{experiment['kind']} {format_shape(experiment['shape'])}, "
        f"{experiment['trials']} trials a cell"
    )
    return figure


def _cell_edges(centres: list[float], lone_half_width: float) -> Array:
    values = np.array(centres, float)
    halves = np.diff(values) / 2 if len(values) > 1 else np.array([lone_half_width])
    return np.concatenate([values[:1] - halves[0], values[:-1] + halves, values[-1:] + halves[-1]])


def _draw_curves(figure: SubFigure, rows: list[dict[str, Any]]) -> None:
    fit, errors, ranks = figure.subplots(1, 3)
    numbers = [row["iteration"] for row in rows]

    def draw(axes: Axes, values: list[Any], label: str, **style: Any) -> None:
        if any(values):
            shown = [math.nan if value is None else value for value in values]
            axes.plot(numbers, shown, label=label, marker="." * (len(rows) < 20), **style)

    for mode in range(len(rows[0]["fit"]) if rows else 0):
        style = {"color": f"C{mode}", "linestyle": _LINE_STYLES[mode % len(_LINE_STYLES)]}
        draw(fit, [row["fit"][mode] for row in rows], f"mode {mode}", **style)
        draw(
            ranks,
            [row["ranks"][mode] for row in rows],
            f"mode {mode}",
            drawstyle="steps-post",
            **style,
        )
    draw(errors, [row["holdout_error"] for row in rows], "held-out estimate", color="tab:purple")
    draw(errors, [row["true_error"] for row in rows], "true", color="black", linestyle="--")

    for stage, own in groupby(rows, lambda row: row.get("stage")):
        if stage in _STAGE_COLOURS:
            span = [row["iteration"] for row in own]
            label = None if stage in errors.get_legend_handles_labels()[1] else stage
            errors.axvspan(
                span[0] - 0.5,
                span[-1] + 0.5,
                color=_STAGE_COLOURS[stage],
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


def _logarithmic(axes: Axes) -> None:
    """With plain numbers: the usual labels are mathtext, which is off so that names stay text."""
    low, high = axes.dataLim.intervaly
    if high > 4 * low:
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())


def _draw_slices(figure: SubFigure, slices: Slices) -> None:
    is_colour, is_complex = slices.observed.ndim == 3, np.iscomplexobj(slices.recovered)
    shown = {"Observed": slices.observed, "Recovered": slices.recovered}
    shown = {title: np.abs(values) if is_complex else values for title, values in shown.items()}
    is_trusted = np.ones(slices.observed.shape, bool)
    is_trusted[*slices.outliers] = False  # one spike would wash out the whole scale
    finite = np.concatenate([each[np.isfinite(each) & is_trusted] for each in shown.values()])
    low, high = np.percentile(finite, [0.2, 99.8]) if finite.size else (0.0, 1.0)
    high = high if high > low else low + 1
    sizes = {"Standard error": slices.uncertainty}
    if slices.truth is not None:
        sizes["Absolute error"] = np.abs(slices.recovered - slices.truth)
    errors = {title: values for title, values in sizes.items() if values is not None}
    row = figure.subplots(1, 2 + len(errors), sharex=True, sharey=True)
    rows, columns = slices.observed.shape[:2]
    style: Any = {
        "interpolation": "nearest",
        "aspect": "equal" if 1 / 3 <= rows / columns <= 3 else "auto",
    }
    colours = matplotlib.colormaps["viridis"].with_extremes(bad=_GAP_COLOUR)
    for axes, (title, values) in zip(row, shown.items(), strict=False):
        if is_colour:
            axes.imshow(_as_picture(values, low, high), **style)
        else:
            image = axes.imshow(values, cmap=colours, vmin=low, vmax=high, **style)
        axes.set_title(title)
    if not is_colour:
        figure.colorbar(image, ax=row[:2], shrink=0.9, label="magnitude" if is_complex else "")
    # One scale for both, so that the errors can be held against their estimate.
    errors = {
        title: each.real.mean(axis=2) if is_colour else each.real for title, each in errors.items()
    }
    known = np.concatenate([[], *(each[each > 0] for each in errors.values())])
    top = np.percentile(known, 99) if known.size else 1.0
    heat = matplotlib.colormaps["magma"].with_extremes(bad=_GAP_COLOUR)
    for axes, (title, error) in zip(row[2:], errors.items(), strict=True):
        image = axes.imshow(error, cmap=heat, vmin=0, vmax=top, **style)
        axes.set_title(
            f"{title} (up to {error[np.isfinite(error)].max(initial=0):.3g})", fontsize="medium"
        )
    if errors:
        figure.colorbar(image, ax=row[2:], shrink=0.9, extend="max")
    for axes in row:
        axes.set_xlabel(_printable(slices.axes[1]))
    row[0].set_ylabel(_printable(slices.axes[0]))
    keys: list[Any] = [
        Patch(facecolor=_COLOUR_GAP_COLOUR if is_colour else _GAP_COLOUR, edgecolor="gray")
    ]
    labels = [f"missing: {np.isnan(slices.observed).mean():.0%} of {slices.label}"]
    if count := slices.outliers.shape[1]:
        ring: Any = {"linestyle": "", "marker": "o", "color": "red", "fillstyle": "none"}
        size = max(2, 10 / count**0.2)
        row[0].plot(*slices.outliers[::-1], markersize=size, scalex=False, scaley=False, **ring)
        keys, labels = [*keys, Line2D([], [], **ring)], [*labels, f"outliers: {count:,} here"]
    figure.legend(keys, labels, loc="outside lower center", ncols=2, frameon=False)


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def _as_picture(values: Array, low: float, high: float) -> Array:
    """RGB from 0 to 1. A pixel that lacks only some channels shows the others."""
    for white in (1, 255):
        if low >= -0.1 * white and 0.25 * white < high <= 1.2 * white:
            low, high = 0, white
    picture = np.nan_to_num(np.clip((values - low) / (high - low), 0, 1))
    picture[np.isnan(values).all(axis=2)] = _COLOUR_GAP_COLOUR
    return picture
