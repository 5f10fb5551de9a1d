"""The gaps that stay empty: runs longer than --max-gap, and with --inside-only those at an edge."""

from dataclasses import replace

import numpy as np

from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import Array, InMemory, block_ranges, on_axis
from tmac_cli.errors import OptionError

# A shorter axis, such as colour, holds channels, and has no edge.
_SHORTEST_SIDE = 5


def with_gaps_left(problem: Problem, options: Options) -> Problem:
    """With a fill region that leaves them out. It takes a byte of memory for each entry."""
    if options.max_gap is None and not options.inside_only:
        return problem
    cut, axis = problem.data.axis or 0, problem.axes.time_axis
    parts = [problem.read(cut, *rows)[1] for rows in block_ranges(problem.shape, cut)]
    seconds = None if axis is None else problem.axes.in_seconds(axis)
    is_series = problem.long_axis is not None and axis in (None, problem.long_axis)
    region = ~left_empty(np.concatenate(parts, cut), options, axis, seconds, is_series)
    return replace(
        problem, region=InMemory(region & problem.region.load() if problem.region else region)
    )


def left_empty(
    observed: Array, options: Options, axis: int | None, seconds: Array | None, is_series: bool
) -> Array:
    """`axis` is time, if there is any, and `seconds` its coordinates, if they are known."""
    left = np.zeros(observed.shape, bool)
    if options.max_gap is not None or is_series:
        along = int(np.argmax(observed.shape)) if axis is None else axis
        before, after = nearest_observations(observed, along)
        if options.max_gap is not None:
            left |= _is_too_long(before, after, options.max_gap, seconds)
        if options.inside_only and is_series:
            left |= (before < 0) | (after == observed.shape[along])
    if options.inside_only and not is_series:
        left |= _is_outside(observed, axis)
    return left & ~observed


def nearest_observations(observed: Array, axis: int) -> tuple[Array, Array]:
    """Their indices on each side: -1, or the axis's length, where there is none."""
    length = observed.shape[axis]
    index = on_axis(np.arange(length, dtype=np.int32), axis, observed.ndim)
    before = np.maximum.accumulate(np.where(observed, index, -1), axis)
    backward = np.flip(np.where(observed, index, length), axis)
    return before, np.flip(np.minimum.accumulate(backward, axis), axis)


def _is_too_long(before: Array, after: Array, most: int | str, seconds: Array | None) -> Array:
    if isinstance(most, int):
        return after - before - 1 > most
    if seconds is None:
        raise OptionError(
            "--max-gap is a duration, and the data has no dates. Give a count of steps."
        )
    step = float(np.median(np.diff(seconds)))
    times = np.r_[seconds[0] - step, seconds, seconds[-1] + step]
    # A tenth of a step allows for stamps that are a little late.
    return np.abs(times[after + 1] - times[before + 1]) - 1.1 * abs(step) > float(most[:-1])


def _is_outside(observed: Array, time_axis: int | None) -> Array:
    """The gaps that a path of gaps joins to the edge, within each map or volume."""
    from scipy.ndimage import binary_fill_holes

    sides = [
        n for n, length in enumerate(observed.shape) if length >= _SHORTEST_SIDE and n != time_axis
    ]
    neighbours = np.zeros((3,) * observed.ndim, bool)
    for axis in sides:
        neighbours[tuple(slice(None) if n == axis else 1 for n in range(observed.ndim))] = True
    return ~binary_fill_holes(observed, neighbours)
