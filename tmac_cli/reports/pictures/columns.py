"""A plot for each column of a table: a series along time, or the distribution of records."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import SubFigure
from matplotlib.ticker import MaxNLocator

from tmac_cli.core.axes import shortened
from tmac_cli.core.sources import Array
from tmac_cli.reports.pictures.canvas import mark_logarithmic, printable
from tmac_cli.reports.pictures.tracks import Track, Tracks

_OBSERVED, _FILLED = "#34558b", "#e8590c"
# A longer series gets a second plot, with the steps around its longest gap.
_LEGIBLE_STEPS, _LEAST_MARGIN = 1000, 60
_ACROSS = 3
_UNITS = ("#34558b", "#2b8a3e", "#862e9c", "#0c8599", "#495057")
_LONGEST_LABEL, _LEGEND_LETTERS = 30, 135


def height_of(tracks: Tracks) -> float:
    count = len(tracks.each)
    if tracks.times is None:
        return 0.6 + 2.4 * math.ceil(count / _ACROSS)
    return 0.6 + (2.6 if tracks.units else 1.6) * count


def draw_tracks(figure: SubFigure, tracks: Tracks) -> None:
    count, times = len(tracks.each), tracks.times
    if times is None:
        grid = figure.subplots(math.ceil(count / _ACROSS), min(count, _ACROSS), squeeze=False)
        for axes, track in zip(grid.flat, tracks.each, strict=False):
            _draw_distribution(axes, track)
        for axes in grid.flat[count:]:
            axes.set_visible(False)
    else:
        widths = [2, 1] if len(times) > _LEGIBLE_STEPS and not tracks.units else [1]
        grid = figure.subplots(count, len(widths), squeeze=False, width_ratios=widths)
        for row, track in zip(grid, tracks.each, strict=True):
            for colour, (name, rows) in zip(_UNITS, tracks.units.items(), strict=False):
                _draw_series(row[0], track, times, rows, (printable(name, 24), colour))
            if not tracks.units:
                _draw_series(row[0], track, times, slice(None))
            row[0].set_title(printable(track.title, 44), loc="left", fontweight="bold", size=10)
            row[0].set_title(track.caption, loc="right", size=9)
            if len(row) > 1:
                near = _around_longest_gap(track.fills)
                _draw_series(row[1], track, times, near)
                row[0].axvspan(*times[near][[0, -1]], color="black", alpha=0.1, linewidth=0)
                row[1].set_title("at its longest gap", size=9)
        if times.dtype.kind != "M":
            grid[-1, 0].set_xlabel(printable(tracks.time_name))
    keys: dict[str, Any] = {}
    for axes in grid.flat:
        keys |= dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
    keys = dict(sorted(keys.items()))  # the labels of observations start with a space
    more = f"{tracks.not_shown:,} more were filled: --columns chooses" if tracks.not_shown else None
    labels = [shortened(label, _LONGEST_LABEL) for label in keys]
    # A key takes about eight letters' room beside its label.
    count = _LEGEND_LETTERS // (8 + max(map(len, labels), default=0))
    figure.legend(
        keys.values(), labels, loc="outside lower center", ncols=count, frameon=False, title=more
    )


def _draw_series(
    axes: Axes,
    track: Track,
    all_times: Array,
    span: slice | Array,
    unit: tuple[str, str] | None = None,
) -> None:
    """`unit` has the name and the colour of one of a panel's units."""
    name, colour = unit or ("observed", _OBSERVED)
    times, observed, fills = all_times[span], track.observed[span], track.fills[span]
    is_filled, is_number = ~np.isnan(fills), track.kind == "number"
    both, is_dense = np.where(is_filled, fills, observed), len(times) > _LEGIBLE_STEPS
    # A line between categories, or across north, would show values that are not there.
    style: dict[str, Any] = {"linewidth": (0.5 if is_dense else 1.1) * is_number, "marker": "."}
    style["markersize"] = 1.2 if is_dense else 3
    alone = {"markevery": _is_alone(~np.isnan(observed)).tolist()} if is_number else {}
    # On top, since the line of the fills also runs through the observations beside each gap.
    axes.plot(times, observed, color=colour, label=f" {name}", zorder=3, **style, **alone)
    joined = np.convolve(is_filled, np.ones(3), "full")[1:-1] > 0 if is_number else is_filled
    style["color"] = _FILLED
    if unit:  # among several lines, one that was mostly orange could not be told from the others
        style |= {"color": colour, "linestyle": ":", "markersize": 2 * style["markersize"]}
        style |= {"markerfacecolor": _FILLED, "markeredgecolor": _FILLED}
    axes.plot(
        times,
        np.where(joined, both, np.nan),
        label="filled",
        markevery=is_filled.tolist(),
        **style,
    )
    if track.standard_errors is not None and is_number:
        reach = 2 * np.where(is_filled, track.standard_errors[span], 0)
        lower = both**2 / (both + reach) if track.is_logarithmic else both - reach
        axes.fill_between(
            times,
            np.minimum(both, np.clip(lower, *track.bounds)),
            np.maximum(both, np.clip(both + reach, *track.bounds)),
            joined.tolist(),
            color=_FILLED,
            alpha=0.22,
            linewidth=0,
            label="two standard errors",
        )
    if (is_odd := track.is_outlier[span]).any():
        usual = both[~is_odd & ~np.isnan(both)]
        low, high = usual.min(initial=np.inf), usual.max(initial=-np.inf)
        # One spike would flatten the rest, so it is marked just beyond them.
        marks = both[is_odd].clip(low - (high - low) / 3, high + (high - low) / 3)
        axes.plot(times[is_odd], marks, "o", color="red", fillstyle="none", label="outlier")
        if high > low and (marks != both[is_odd]).any():
            axes.set_ylim(low - (high - low) * 0.45, high + (high - low) * 0.45)
    if track.is_logarithmic:
        axes.set_yscale("log")
        mark_logarithmic(axes.yaxis)
    if track.levels:
        axes.set_yticks(range(len(track.levels)), [printable(each, 14) for each in track.levels])
    if times.dtype.kind == "M":
        locator: Any = AutoDateLocator(minticks=3, maxticks=6 if getattr(span, "stop", None) else 9)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
        axes.xaxis.get_offset_text().set_fontsize(8)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=not (times % 1).any()))
    axes.margins(x=0.01)
    axes.tick_params(labelsize=8)
    axes.grid(alpha=0.25)


def _is_alone(is_there: Array) -> Array:
    """Such points are on no line."""
    return is_there & (np.convolve(is_there, np.ones(3), "full")[1:-1] == 1)


def _around_longest_gap(fills: Array) -> slice:
    edges = np.flatnonzero(np.diff(np.r_[False, ~np.isnan(fills), False])).reshape(-1, 2)
    start, stop = max(edges.tolist(), key=lambda run: run[1] - run[0], default=(0, 0))
    margin = min(max(stop - start, _LEAST_MARGIN), _LEGIBLE_STEPS // 5)
    return slice(max(start - margin, 0), min(stop + margin, start + _LEGIBLE_STEPS // 2))


def _draw_distribution(axes: Axes, track: Track) -> None:
    """As shares, so that few fills can be held against many observations."""
    observed, fills = (each[~np.isnan(each)] for each in (track.observed, track.fills))
    both = np.r_[observed, fills]
    values = np.unique(both)
    if track.kind == "category" or len(values) <= 12:
        observed, fills = (values.searchsorted(each) for each in (observed, fills))
        edges = np.arange(len(values) + 1) - 0.5
        names = [track.levels[int(v)] if track.levels else f"{v:g}" for v in values]
        axes.set_xticks(range(len(values)), [printable(name, 12) for name in names])
    else:
        low, high = np.quantile(both, [0.002, 0.998])
        edges = np.histogram_bin_edges(both, 30, (low, high))
        if track.is_logarithmic and 0 < low < high:
            edges = np.geomspace(low, high, 31)
            axes.set_xscale("log")
            mark_logarithmic(axes.xaxis)
        elif not (observed % 1).any() and high - low < 60:  # a bar for each whole number
            edges = np.arange(round(low), round(high) + 2) - 0.5
    for own, label, colour in ((observed, "observed", _OBSERVED), (fills, "filled", _FILLED)):
        shares = np.histogram(own.clip(edges[0], edges[-1]), edges)[0] / max(len(own), 1) * 100
        is_solid = label == "observed"
        axes.stairs(
            shares,
            edges,
            fill=is_solid,
            color=colour,
            alpha=0.45 if is_solid else 1,
            linewidth=2 * (not is_solid),
            label=label,
        )
    axes.set_title(f"{printable(track.title, 36)}\n{track.caption}", size=9)
    axes.set_ylabel("% of cells", size=8)
    axes.tick_params(labelsize=8)
