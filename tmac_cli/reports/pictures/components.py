"""The components of --method cp or tucker: a plot for each axis, and a line for each component."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import SubFigure
from matplotlib.ticker import MaxNLocator

from tmac_cli.core.sources import Array

HEIGHT = 3.2
_MOST_SHOWN, _MOST_MARKED = 6, 30


@dataclass(frozen=True)
class Loadings:
    factors: list[Array]
    """For each axis: its indices × the components."""
    weights: Array | None
    """For CP, in which a component is the same on every axis."""


def draw_components(figure: SubFigure, loadings: Loadings) -> None:
    row, weights = figure.subplots(1, len(loadings.factors), squeeze=False)[0], loadings.weights
    lines = []
    for axis, (axes, factor) in enumerate(zip(row, loadings.factors, strict=True)):
        marker = "." if len(factor) <= _MOST_MARKED else ""
        lines.append(axes.plot(factor[:, :_MOST_SHOWN], linewidth=1.2, marker=marker))
        axes.set_title(f"U{axis}: {factor.shape[1]} components", size=10)
        axes.set_xlabel(f"axis {axis}")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.grid(alpha=0.25)
    keys = max(lines, key=len)
    labels = [
        f"{n + 1}" + ("" if weights is None else f" (weight {np.ravel(weights)[n]:.3g})")
        for n in range(len(keys))
    ]
    figure.legend(keys, labels, loc="outside lower center", ncols=_MOST_SHOWN, frameon=False)
