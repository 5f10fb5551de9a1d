"""The gaps that stay empty: runs longer than --max-gap, and with --inside-only those at an edge."""

from dataclasses import replace

import numpy as np

from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.rows import Rows
from tmac_cli.core.sources import Array, InMemory, nearest_observations, on_axis
from tmac_cli.errors import OptionError

# A shorter axis, such as colour, holds channels, and has no edge.
_SHORTEST_SIDE = 5


def with_gaps_left(problem: Problem, options: Options) -> Problem:
    """Return the problem with a fill region that omits the gaps that are to stay empty."""
    if options.max_gap is None and not options.inside_only:
        return problem
    schema, cut = problem.schema, problem.data.axis or 0
    parts = [observed for _, observed in problem.blocks()]
    axis = schema.rows if schema.time is None else schema.time
    rows = Rows.of(schema, axis or 0, problem.shape[axis or 0])
    observed = rows.onto_grid(np.concatenate(parts, cut), False)
    left = np.zeros(observed.shape, bool)
    sides = [n for n, length in enumerate(observed.shape) if length >= _SHORTEST_SIDE]
    sides = [n for n in sides if n not in (axis, schema.variable, *schema.unordered)]
    # A tensor with a time and no map is a bundle of series, whose edges are their two ends.
    is_map = axis is None or (axis != schema.rows and _has_maps(problem, options, sides))
    if axis is not None:
        left |= _along_time(problem, options, rows, observed, not is_map)
    elif options.max_gap is not None:
        raise OptionError("--max-gap counts along time, and there is none. Give --time AXIS.")
    if options.inside_only and is_map:
        left |= _is_outside(observed, sides)
    region = ~rows.off_grid(left & ~observed)
    region = region & problem.region.load() if problem.region else region
    return replace(problem, region=InMemory(region))


def _has_maps(problem: Problem, options: Options, sides: list[int]) -> bool:
    """Whether the axes beside the time are space: as the file says, or as dates on them suggest."""
    schema = problem.schema
    is_from_file = options.time is None and schema.time in problem.axes.names
    return len(sides) > 1 and bool(schema.space or is_from_file or options.max_gap is not None)


def _along_time(
    problem: Problem, options: Options, rows: Rows, observed: Array, has_ends: bool
) -> Array:
    """The gaps of the grid that are left. In a panel, each unit is a series of its own."""
    schema, axis, count = problem.schema, rows.axis, rows.count
    first, last = np.zeros(count, int), np.full(count, count - 1)
    if schema.groups and schema.is_panel:
        units = rows.onto_grid(schema.groups.codes[0], 0)
        first, last = units.searchsorted(units), units.searchsorted(units, "right") - 1
    first, last = (on_axis(each, axis, observed.ndim) for each in (first, last))
    before, after = nearest_observations(observed, axis)
    before, after = np.maximum(before, first - 1), np.minimum(after, last + 1)
    left = ((before < first) | (after > last)) & (options.inside_only and has_ends)
    if isinstance(options.max_gap, str):
        seconds = _seconds(problem, rows)
        step = abs(float(np.median(np.diff(seconds))))
        span = np.abs(seconds[np.minimum(after, last)] - seconds[np.maximum(before, first)])
        span = span + step * (1 * (before < first) + (after > last))
        # A tenth of a step allows for stamps that are a little late.
        return left | (span - 1.1 * step > float(options.max_gap[:-1]))
    return left if options.max_gap is None else left | (after - before - 1 > options.max_gap)


def _seconds(problem: Problem, rows: Rows) -> Array:
    axis, stamps = problem.axes[rows.axis], problem.schema.stamps
    if stamps is not None:
        on_grid = rows.onto_grid(stamps, stamps[0]) if rows.stamps is None else rows.stamps
        axis = replace(axis, coordinates=on_grid)
    if (seconds := axis.in_seconds()) is None:
        raise OptionError(
            "--max-gap is a duration, and the data has no dates. Give a count of steps."
        )
    return seconds


def _is_outside(observed: Array, sides: list[int]) -> Array:
    """The gaps that a path of gaps joins to the edge, within each map or volume."""
    from scipy.ndimage import binary_fill_holes

    neighbours = np.zeros((3,) * observed.ndim, bool)
    for axis in sides:
        neighbours[tuple(slice(None) if n == axis else 1 for n in range(observed.ndim))] = True
    return ~binary_fill_holes(observed, neighbours)
