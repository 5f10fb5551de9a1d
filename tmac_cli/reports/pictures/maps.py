"""A slice of a tensor before and after, with its errors."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import SubFigure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from tmac_cli.core.sources import Array
from tmac_cli.reports.pictures.canvas import WIDTH, mark_logarithmic, printable
from tmac_cli.reports.pictures.slicing import Scale, Slices

# In neither the colour map nor, as a rule, a photograph.
_GAP_COLOUR = (0.86, 0.86, 0.86)
_COLOUR_GAP_COLOUR = (1.0, 0.0, 1.0)


def height_of(slices: Slices) -> float:
    plots = 2 + (slices.truth is not None) + (slices.uncertainty is not None)
    rows, columns = slices.observed.shape[:2]
    return 1.0 + min(4.2, max(2.0, 0.8 * WIDTH / plots * rows / columns))


def draw_slices(figure: SubFigure, slices: Slices) -> None:
    is_colour, (rows, columns) = slices.observed.ndim == 3, slices.observed.shape[:2]
    errors = {} if slices.uncertainty is None else {"Standard error": slices.uncertainty}
    if slices.truth is not None:
        errors["Absolute error"] = np.abs(slices.recovered - slices.truth)
    row = figure.subplots(1, 2 + len(errors), sharex=True, sharey=True)
    aspect = "equal" if 1 / 3 <= rows / columns <= 3 else "auto"
    style = {"interpolation": "nearest", "aspect": aspect}
    _draw_values(figure, row[:2], slices, style)
    if errors:
        _draw_errors(figure, row[2:], errors, style)
    for axes in row:
        _mark(axes.xaxis, slices.scales[1], 4)
        if len(slices.scales[1].label(0)) > 12:
            axes.tick_params("x", labelrotation=15, labelsize=8)
    _mark(row[0].yaxis, slices.scales[0], 7)
    if slices.scales[0].rises:  # so that north is up
        row[0].invert_yaxis()
    keys: list[Any] = [
        Patch(facecolor=_COLOUR_GAP_COLOUR if is_colour else _GAP_COLOUR, edgecolor="gray")
    ]
    labels = [f"missing: {np.isnan(slices.observed).mean():.0%} of {printable(slices.label)}"]
    if count := slices.outliers.shape[1]:
        ring: Any = {"linestyle": "", "marker": "o", "color": "red", "fillstyle": "none"}
        size = max(2, 10 / count**0.2)
        row[0].plot(*slices.outliers[::-1], markersize=size, scalex=False, scaley=False, **ring)
        keys, labels = [*keys, Line2D([], [], **ring)], [*labels, f"outliers: {count:,} here"]
    figure.legend(keys, labels, loc="outside lower center", ncols=2, frameon=False)


def _draw_values(figure: SubFigure, row: Array, slices: Slices, style: dict[str, Any]) -> None:
    is_colour, is_complex = slices.observed.ndim == 3, np.iscomplexobj(slices.recovered)
    shown = {"Observed": slices.observed, "Recovered": slices.recovered}
    shown = {title: np.abs(values) if is_complex else values for title, values in shown.items()}
    is_trusted = np.ones(slices.observed.shape, bool)
    is_trusted[*slices.outliers] = False  # one spike would wash out the whole scale
    finite = np.concatenate([each[np.isfinite(each) & is_trusted] for each in shown.values()])
    finite = finite[finite > 0] if slices.is_logarithmic else finite
    low, high = np.percentile(finite, [0.2, 99.8]) if finite.size else (0.0, 1.0)
    high = high if high > low else low + 1
    colours = matplotlib.colormaps["viridis"].with_extremes(bad=_GAP_COLOUR)
    for axes, (title, values) in zip(row, shown.items(), strict=True):
        if is_colour:
            axes.imshow(_as_picture(values, low, high), **style)
        else:
            norm = "log" if slices.is_logarithmic and low > 0 else "linear"
            image = axes.imshow(values, colours, norm, vmin=low, vmax=high, **style)
        axes.set_title(title)
    if not is_colour:
        label = "magnitude" if is_complex else printable(slices.unit)
        bar = figure.colorbar(image, ax=row, shrink=0.9, label=label)
        if norm == "log":
            mark_logarithmic(bar.ax.yaxis)


def _draw_errors(
    figure: SubFigure, row: Array, errors: dict[str, Array], style: dict[str, Any]
) -> None:
    """On one scale, so that the errors can be held against their estimate."""
    maps = [each.real.mean(axis=2) if each.ndim == 3 else each.real for each in errors.values()]
    known = np.concatenate([each[each > 0] for each in maps])
    top = np.percentile(known, 99) if known.size else 1.0
    heat = matplotlib.colormaps["magma"].with_extremes(bad=_GAP_COLOUR)
    for axes, title, error in zip(row, errors, maps, strict=True):
        image = axes.imshow(error, cmap=heat, vmin=0, vmax=top, **style)
        largest = error[np.isfinite(error)].max(initial=0)
        axes.set_title(f"{title} (up to {largest:.3g})", fontsize="medium")
    figure.colorbar(image, ax=row, shrink=0.9, extend="max")


def _mark(axis: Axis, scale: Scale, most: int) -> None:
    axis.set_label_text(printable(scale.title, 36))
    axis.set_major_locator(MaxNLocator(most, integer=True))
    axis.set_major_formatter(FuncFormatter(lambda at, _: printable(scale.label(round(at)), 20)))


def _as_picture(values: Array, low: float, high: float) -> Array:
    """RGB from 0 to 1. A pixel that lacks only some channels shows the others."""
    for white in (1, 255):
        if low >= -0.1 * white and 0.25 * white < high <= 1.2 * white:
            low, high = 0, white
    picture = np.nan_to_num(np.clip((values - low) / (high - low), 0, 1))
    picture[np.isnan(values).all(axis=2)] = _COLOUR_GAP_COLOUR
    return picture
