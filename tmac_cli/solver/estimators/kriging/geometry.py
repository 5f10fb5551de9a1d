"""The aspects of a tensor: the ways in which its entries can be apart."""

import numpy as np

from tmac_cli.core.places import role_of
from tmac_cli.core.sources import Array
from tmac_cli.solver.estimators.estimator import Data
from tmac_cli.solver.estimators.kriging.covariance import Aspect

# A network with more stations is kriged from neighbours, since its matrices would be too large.
_MOST_STATIONS = 3000


def of_grid(data: Data, by_index: bool = False) -> list[Aspect]:
    """Return an aspect for each axis, and one for the stations' heights; none if too many."""
    aspects = []
    for axis in (n for n, length in enumerate(data.shape) if length > 1):
        places, steps = data.axes[axis].places, data.axes[axis].uneven_steps()
        if places is None:
            points = {} if steps is None or by_index else {axis: steps[:, None]}
            is_ordered = axis not in (*data.schema.unordered, data.schema.variable)
            aspects.append(Aspect([axis], points, is_ordered=is_ordered))
        elif data.shape[axis] > _MOST_STATIONS:
            return []
        else:
            aspects.append(Aspect([axis], {axis: places.points}))
            aspects += (
                [] if places.heights is None else [Aspect([axis], {axis: places.heights[:, None]})]
            )
    return aspects


def of_surface(data: Data) -> Aspect | None:
    """Return the one distance across a set of points or a map, if the tensor has either."""
    for axis, each in data.axes.each.items():
        if each.places:
            return Aspect([axis], {axis: each.places.points})
    schema = data.schema
    axes = [n for n in schema.space if data.shape[n] > 2]
    if len(axes) != 2:  # the two longest ordered axes stand in, as in a picture or a video
        ordered = [n for n in data.ordered if n not in (schema.time, schema.rows)]
        axes = sorted(
            sorted(
                ordered, key=lambda n: data.roughness[n].neighbours if n in data.roughness else 0
            )[:2]
        )
        return Aspect(axes, {}) if len(axes) == 2 and schema.rows is None else None
    points = {n: at[:, None] * 1.0 for n in axes if (at := _coordinates(data, n)) is not None}
    roles = {role_of(data.axes[n].name, {"units": data.axes[n].unit}): n for n in points}
    if roles.keys() == {"lat", "lon"} and np.abs(points[roles["lat"]]).max() <= 90:
        return Aspect([roles["lat"], roles["lon"]], points, is_on_sphere=True)
    is_one_unit = len(points) == 2 and data.axes[axes[0]].unit == data.axes[axes[1]].unit
    return Aspect(axes, points if is_one_unit else {})


def _coordinates(data: Data, axis: int) -> Array | None:
    values = None if data.options.coords == "none" else data.axes[axis].coordinates
    return (
        values
        if values is not None and values.dtype.kind in "iuf" and np.isfinite(values).all()
        else None
    )
