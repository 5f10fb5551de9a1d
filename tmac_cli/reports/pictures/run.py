"""The picture of a run: its curves, and its data before and after."""

from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from tmac_cli.core.sizes import format_shape
from tmac_cli.reports.pictures import columns, components, maps, network
from tmac_cli.reports.pictures.canvas import STYLE, WIDTH, printable
from tmac_cli.reports.pictures.curves import draw_curves
from tmac_cli.reports.pictures.slicing import Slices
from tmac_cli.reports.pictures.tracks import Tracks

_CURVES_HEIGHT = 3.3


def title_of(log: dict[str, Any]) -> str:
    described, result = log["input"], log["result"]
    steps = f", {result['iterations']} iterations (stop: {result['stop_reason']})"
    return (
        f"{printable(Path(described['path']).name)}: {format_shape(described['shape'])}, "
        f"{described['sample_ratio']:.1%} observed{steps * bool(log['iterations'])}"
    )


@matplotlib.rc_context(STYLE)
def draw_run(
    log: dict[str, Any],
    data: Slices | Tracks | network.Network | None,
    loadings: components.Loadings | None = None,
) -> Figure:
    """A table's columns come first, since they are what its fills are judged by."""
    parts: list[tuple[float, Any, Any]] = []
    if log["iterations"] or not data:
        parts.append((_CURVES_HEIGHT, draw_curves, log))
    if isinstance(data, Slices):
        parts.append((maps.height_of(data), maps.draw_slices, data))
    elif isinstance(data, network.Network):
        parts.insert(0, (network.HEIGHT, network.draw_network, data))
    elif data and data.each:
        parts.insert(0, (columns.height_of(data), columns.draw_tracks, data))
    if loadings:
        parts.insert(0, (components.HEIGHT, components.draw_components, loadings))
    heights = [height for height, _, _ in parts] or [1.0]
    figure = Figure(figsize=(WIDTH, sum(heights) + 0.3), layout="constrained")
    figure.suptitle(title_of(log))
    places = figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]
    for place, (_, draw, shown) in zip(places, parts, strict=False):
        draw(place, shown)
    return figure
