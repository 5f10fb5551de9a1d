"""The picture of `tmac phase`."""

import math
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from tmac_cli.core.sizes import format_shape
from tmac_cli.core.sources import Array
from tmac_cli.reports.pictures.canvas import STYLE


@matplotlib.rc_context(STYLE)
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
    label = "degrees of freedom / entries"
    figure.legend([curve], [label], loc="outside lower center", frameon=False)
    figure.suptitle(
        f"{experiment['kind']} {format_shape(experiment['shape'])}, "
        f"{experiment['trials']} trials a cell"
    )
    return figure


def _cell_edges(centres: list[float], lone_half_width: float) -> Array:
    values = np.array(centres, float)
    halves = np.diff(values) / 2 if len(values) > 1 else np.array([lone_half_width])
    return np.concatenate([values[:1] - halves[0], values[:-1] + halves, values[-1:] + halves[-1]])
