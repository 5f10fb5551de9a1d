"""A network: maps of its stations by the share filled and the error, and a few of its series."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from matplotlib.figure import SubFigure

from tmac_cli.core.places import Places
from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import Array, Source
from tmac_cli.formats.base.variable import Dimension
from tmac_cli.reports.pictures.canvas import printable
from tmac_cli.reports.pictures.columns import draw_tracks
from tmac_cli.reports.pictures.tracks import Track, Tracks, times_along

HEIGHT = 7.2
_SERIES = 4


@dataclass(frozen=True)
class Network:
    """Arrays have an item for each station."""

    places: Places
    shares: Array
    """Of its entries that were filled."""
    errors: Array
    error_name: str
    shown: dict[int, str]
    """The stations whose series are drawn, with their labels."""
    tracks: Tracks

    @classmethod
    def read(
        cls,
        problem: Problem,
        dimensions: list[Dimension],
        written: dict[str, Source],
        result: dict[str, Any],
    ) -> Self:
        """`written` has the run's files by role, and `result` is its log's."""
        axis, shape = problem.stations or 0, problem.shape
        others = sorted(set(range(len(shape))) - {axis}, key=lambda n: -shape[n])
        time = problem.schema.time if problem.schema.time in others else others[0]
        dimension = dimensions[time] if dimensions else Dimension("")
        stamps = problem.schema.stamps if time == problem.schema.rows else None
        times = times_along(dimension, shape[time]) if stamps is None else stamps
        order = np.argsort(times, kind="stable")

        def arranged(values: Array) -> Array:
            """Stations × any other axes × times."""
            moved = np.moveaxis(values.real.astype(float), (axis, time), (0, -1))
            return moved.reshape(shape[axis], -1, shape[time])[..., order]

        observed = arranged(problem.load())
        found = {role: arranged(source.load()) for role, source in written.items()}
        fills = np.where(np.isnan(observed), found["result"], np.nan)
        counts = (~np.isnan(fills)).sum(axis=2)
        name, errors = "Estimated error", np.array(result.get("station_rmse") or np.nan, float)
        if problem.truth:
            squares = np.nansum((fills - arranged(problem.truth.load())) ** 2, axis=(1, 2))
            name, errors = "True error", np.sqrt(squares / np.maximum(counts.sum(axis=1), 1))
        errors = np.where(counts.any(axis=1), errors, np.nan)
        shown, tracks = {}, []
        for station in _spread_over(counts.sum(axis=1)):
            own = (station, counts[station].argmax())
            shown[station] = problem.axes[axis].label(station)
            caption = f"{counts[own]:,} filled"
            bars = found["uncertainty"][own] if "uncertainty" in found else None
            parts = (observed[own], fills[own], bars, np.zeros(shape[time], bool))
            tracks.append(Track(shown[station], caption, "number", (), *parts))
        places = problem.axes[axis].places
        assert places
        series = Tracks(tracks, times[order], dimension.name or f"axis {time}", 0)
        unit = f" ({problem.unit})" * bool(problem.unit)
        return cls(places, counts.mean(axis=1) / shape[time], errors, name + unit, shown, series)


def draw_network(figure: SubFigure, network: Network) -> None:
    """Draw the two maps on the left, and the series on the right."""
    left, right = figure.subfigures(1, 2, False, width_ratios=[2, 3])[0]
    places, east = network.places, network.places.east
    if places.is_on_sphere and np.ptp(east[east == east] % 360) < np.ptp(east[east == east]) - 1:
        east = east % 360  # it lies across the date line
    maps = [("Filled (%)", 100 * network.shares, "viridis")]
    maps += [(network.error_name, network.errors, "magma_r")] * bool((network.errors > -1).any())
    size = np.clip(3000 / len(east), 4, 60)
    for axes, (title, values, colours) in zip(left.subplots(2), maps, strict=False):
        axes.scatter(east, places.north, size, "white", edgecolors="gray", linewidths=0.6)
        dots = axes.scatter(east, places.north, size * 0.8, values, cmap=colours, linewidths=0)
        left.colorbar(dots, ax=axes, shrink=0.9)
        axes.set_title(printable(title, 44), size=10)
        axes.set(xlabel=printable(places.names[0], 30), ylabel=printable(places.names[1], 30))
        stretch = np.cos(np.radians(np.nanmean(places.north))) if places.is_on_sphere else 1
        axes.set_aspect(1 / max(stretch, 0.1), "datalim")
        for station, label in network.shown.items():
            at, beside = (east[station], places.north[station]), (4, 4)
            axes.annotate(printable(label, 14), at, beside, textcoords="offset points", size=8)
    for axes in left.axes[len(maps) : 2]:
        axes.set_visible(False)
    if network.tracks.each:
        draw_tracks(right, network.tracks)


def _spread_over(counts: Array) -> list[int]:
    """A few of the stations with fills, from the one with most down to a typical one."""
    ranked = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    last = max((len(ranked) - 1) // 2, min(len(ranked), _SERIES) - 1)
    return ranked[np.unique(np.linspace(0, last, min(len(ranked), _SERIES)).astype(int))].tolist()
