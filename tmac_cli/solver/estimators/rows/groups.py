"""Rows that belong together: the firms of a panel, the species of a survey, the users of a list.

There are five candidates. Each column takes the way of grouping that predicts it best.

- A linear mixed model: a regression on the other columns, with a shrunk effect for each group.
- The group's mean, and a straight line along time within the group.
- That line, corrected by how the other columns and the other groups departed from their own lines.
- The same for logarithms, where a column is positive, so that each group is on its own scale.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from tmac_cli.core.lines import Neighbours
from tmac_cli.core.schema import Groups
from tmac_cli.core.sources import Array, Shape
from tmac_cli.solver.estimators.estimator import Data, Estimator, Judge, Piece
from tmac_cli.solver.estimators.rows.table import as_blocks, as_rows, moments

_SWEEPS = 8
# With more columns, the others are left out of the regressions, whose cost is their square.
_MOST_COLUMNS = 40
_RIDGE = 2.0


@dataclass(frozen=True)
class WithinGroups(Estimator):
    name = "groups"
    stored_as = "rounds zeros has_lines is_panel"

    zeros: Array
    has_lines: bool
    """False if the order of the rows means nothing."""
    is_panel: bool

    @classmethod
    def applies(cls, data: Data) -> bool:
        """Accept data whose rows fall into groups."""
        return data.schema.groups is not None

    @classmethod
    def choose(cls, data: Data, judge: Judge) -> Self:
        """Take all five candidates, or for a list the mixed model alone."""
        return cls(1, data.zeros, not data.coordinates, data.schema.is_panel)

    def margins(self, shape: Shape) -> dict[int, int]:
        """Keep the table whole, since a group's rows may lie anywhere."""
        return dict(enumerate(shape))

    def for_new_data(self, data: Data) -> Self | None:
        """Keep it for a panel alone, since a record's fill must not depend on other new rows."""
        return self if self.is_panel else None

    def predict(self, piece: Piece) -> Array:
        """Fill each column by the linear mixed model, and by the lines within its groups."""
        values, known = as_rows(piece.values, 0).astype(float), as_rows(piece.known, 0)
        fills = np.array([values] * (5 if self.has_lines else 1))
        if (groups := piece.groups) is None:
            return as_blocks(list(fills), piece.values, 0)
        columns = np.flatnonzero(~known.all(axis=0) & (known.sum(axis=0) > 2))
        for column in columns.tolist():
            fills[0, :, column] = _mixed_model(values, known[:, column], column, groups)
        if self.has_lines:
            values = np.where(known, values, fills[0])  # for a group with no observation
            count = 1 if self.is_panel else len(groups.codes)
            ways = [Neighbours.within(groups, way, known) for way in range(count)]
            best = np.argmin([_line_errors(each, values, known) for each in ways], axis=0)
            for way in np.unique(best[columns]):
                own = columns[best[columns] == way]
                fills[1:, :, own] = self._along_lines(values, known, own, ways[way], groups, way)
        # A regression on a value that is far out must not take the fill far out too.
        low, high = values.min(axis=0), values.max(axis=0)
        fills = fills.clip(1.25 * low - high / 4, 1.25 * high - low / 4)
        return as_blocks(list(fills), piece.values, 0)

    def _along_lines(
        self,
        values: Array,
        known: Array,
        columns: Array,
        near: Neighbours,
        groups: Groups,
        way: int,
    ) -> Array:
        """The last four candidates × rows × `columns`."""
        lines = near.line(values)
        filled = np.where(known, values, lines)
        heights = filled - self.zeros
        is_positive: Any = (heights > 0).all(axis=0)
        logs = np.where(is_positive, np.log(np.where(is_positive, heights, 1)), filled)
        plain, logged = (
            np.transpose([_corrected(each, known[:, n], n, near, groups, way) for n in columns])
            for each in (filled, logs)
        )
        undone = np.exp(np.minimum(logged, 700)) + self.zeros[columns]
        logged = np.where(is_positive[columns], undone, logged)
        means = [_group_means(values[:, n], known[:, n], groups.codes[way]) for n in columns]
        return np.array([np.transpose(means), lines[:, columns], plain, logged])


def _line_errors(near: Neighbours, values: Array, known: Array) -> Array:
    """Each column's squared leave-one-out error. A row that is alone in its group gets the mean."""
    is_alone = near.before == np.arange(len(values))[:, None]
    lines = np.where(is_alone, moments(values, known)[0], near.line(values))
    return ((lines - values) ** 2 * known).sum(axis=0)


def _group_means(values: Array, known: Array, codes: Array) -> Array:
    """A group with no observation keeps the fill so far."""
    counts = np.bincount(codes, known)[codes]
    sums = np.bincount(codes, values * known)[codes]
    return np.where(counts, sums / np.maximum(counts, 1), values)


def _mixed_model(values: Array, known: Array, column: int, groups: Groups) -> Array:
    """By backfitting: first the regression, then the groupings from the strongest down."""
    others = _other_columns(values, column)
    others = others if groups.covariates is None else np.c_[others, groups.covariates]
    mean, inputs = values[known, column].mean(), others - others[known].mean(axis=0)
    target, seen = values[known, column] - mean, inputs[known]
    codes = [(each, each[known], each.max() + 1) for each in groups.codes]
    codes.sort(key=lambda code: -np.var(_shrunk_means(target, *code[1:])[code[1]]))
    effects, rest = [np.zeros(count) for *_, count in codes], target.copy()
    slopes = np.zeros(inputs.shape[1])
    for sweep in range(_SWEEPS):
        for effect, (_, own, count) in zip(effects, codes, strict=True) if sweep else ():
            rest += effect[own]
            effect[:] = _shrunk_means(rest, own, count)
            rest -= effect[own]
        rest += seen @ slopes
        slopes = _ridge_fit(seen, rest)
        rest -= seen @ slopes
    of_groups = sum(effect[code[0]] for effect, code in zip(effects, codes, strict=True))
    return mean + inputs @ slopes + of_groups


def _other_columns(values: Array, column: int) -> Array:
    return np.delete(values, column, axis=1) if values.shape[1] <= _MOST_COLUMNS else values[:, :0]


def _shrunk_means(values: Array, codes: Array, count: int) -> Array:
    """The best linear unbiased prediction of each group's effect, with variances by moments."""
    sizes, sums = np.bincount(codes, minlength=count), np.bincount(codes, values, count)
    means, present = sums / np.maximum(sizes, 1), np.count_nonzero(sizes)
    within = np.sum((values - means[codes]) ** 2) / max(len(values) - int(present), 1)
    between = max(float(sums @ means - within * present) / len(values), 0) * (len(values) > present)
    return sums * between / (sizes * between + within + 1e-300)


def _corrected(
    values: Array, known: Array, column: int, near: Neighbours, groups: Groups, way: int
) -> Array:
    """One column's line, plus a regression of its misses on those of the other series' lines."""
    before, after, share = near.before[:, column], near.after[:, column], near.share[:, [column]]
    target, units = values[:, column], groups.codes[way]
    course = _common_course(target, known, units, groups.times)
    series = np.c_[target, _other_columns(values, column), course, groups.times]
    departures = series - series[before] - share * (series[after] - series[before])
    line = target - departures[:, 0]
    level, trend = _own_trend(target, known, units, groups.times, line)
    inputs = np.c_[departures[:, 1:], level - line, trend - line]
    has_line, is_end = before != np.arange(len(values)), before == after
    usable = known & has_line
    common = inputs @ _ridge_fit(inputs[usable], departures[usable, 0])
    # Beyond a group's last observation, its trend matters far more than it does between two.
    for kind in (is_end, ~is_end):
        rows = usable & kind
        own = _ridge_fit(inputs[rows], (departures[:, 0] - common)[rows], 5 * _RIDGE)
        common[kind] += inputs[kind] @ own
    return np.where(has_line, line + common, target)


def _common_course(values: Array, known: Array, units: Array, times: Array) -> Array:
    """The running total of the mean step that the other units took at each time."""
    order, course = np.lexsort((times, units)), np.empty(len(values))
    is_step = np.r_[False, known[order][1:] & known[order][:-1] & (np.diff(units[order]) == 0)]
    steps = np.diff(values[order], prepend=0) * is_step
    when = np.unique(times, return_inverse=True)[1][order]
    others = np.bincount(when, steps)[when] - steps
    course[order] = np.cumsum(others / np.maximum(np.bincount(when, is_step)[when] - is_step, 1))
    return course


def _own_trend(
    values: Array, known: Array, units: Array, times: Array, default: Array
) -> tuple[Array, Array]:
    """The mean and the least-squares line of each row's unit, both without the row itself."""
    t = (times - times.mean()) / (times.std() or 1)
    terms = (each * known for each in (1, t, t * t, values, t * values))
    count, t_sum, tt_sum, y_sum, ty_sum = (np.bincount(units, each)[units] - each for each in terms)
    t_mean = t_sum / np.maximum(count, 1)
    level = np.where(count > 0, y_sum / np.maximum(count, 1), default)
    spread = tt_sum - t_sum * t_mean
    slope = (ty_sum - t_mean * y_sum) / np.where((count > 2) & (spread > 1e-9), spread, np.inf)
    return level, level + slope * (t - t_mean)


def _ridge_fit(inputs: Array, targets: Array, rows: float = _RIDGE) -> Array:
    """Least squares, with each input shrunk as if by so many more rows that show no effect."""
    gram = inputs.T @ inputs
    ridge = rows * (1 + len(gram) / 4) * gram.diagonal() / max(len(inputs), 1) + 1e-12
    return np.linalg.solve(gram + np.diag(ridge), inputs.T @ targets)
