"""From the input as it is to values that can be fitted: in common units, without gross outliers."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import Array, block_index, block_ranges
from tmac_cli.errors import InputError
from tmac_cli.solver.prepare.outliers import Outliers
from tmac_cli.solver.prepare.screen import Screen, find_screen, stray_markers
from tmac_cli.solver.prepare.survey import Survey
from tmac_cli.solver.prepare.surveying import take_survey
from tmac_cli.solver.prepare.units import Jump, SliceQuantiles, Units, jumps_in


@dataclass(frozen=True)
class Prepared(Problem):
    """A problem that reads in common units, and to which what the screen catches is missing."""

    units: Units = field(default_factory=Units)
    screen: Screen = field(default_factory=Screen)

    def read(self, axis: int, start: int, stop: int) -> tuple[Array, Array]:
        """Return a block in common units, and where it is observed and no gross outlier."""
        values, observed = self.read_input(axis, start, stop)
        index = block_index(self.shape, axis, start, stop)
        if self.screen:
            observed &= ~self.screen.catches(values, index)
        return self.units.inward(values, index), observed

    def read_input(self, axis: int, start: int, stop: int) -> tuple[Array, Array]:
        """Return the block as the user gave it."""
        return super().read(axis, start, stop)


@dataclass(frozen=True)
class Preparation:
    problem: Prepared
    survey: Survey
    """Of `problem`."""
    is_non_negative: Array
    """Of the good observations: one answer, or one for each standardized slice."""
    gross: Outliers
    """Found, whether or not they are left out."""
    mixed: tuple[int, Jump] | None
    """Found, whether or not that axis is standardized."""
    only_seems_mixed: bool = False
    """Whether the axis with the largest jump in scale was passed over, since gaps explain it."""

    @property
    def keeps_far_majority(self) -> bool:
        """Say whether most observations lie far from the rest, and so were kept as data."""
        return not self.problem.screen and self.gross.are_most_of(self.survey.observed)


def prepare(
    problem: Problem,
    survey: Survey,
    cut: int,
    add_up: Callable[..., Any],
    options: Options,
) -> Preparation:
    """Screen out gross outliers, and choose the units. `cut` and `add_up` are `take_survey`'s."""
    is_logarithmic, standardize = options.takes_logarithms, options.standardize
    if is_logarithmic:
        _refuse_non_positive(problem, survey)
    axis = standardize if isinstance(standardize, int) else None
    markers, units = stray_markers(survey.sample, axis is not None), Units(is_logarithmic)
    sample = survey.sample.subset(~np.isin(survey.sample.values, markers))
    sample = replace(sample, values=units.inward(sample.values, sample.index))
    quantiles = SliceQuantiles.along_each_axis(sample, problem.shape)
    jumps = jumps_in(quantiles, problem.schema.space)
    real = ((n, jump) for n, jump in jumps if not jump.is_due_to_gaps(sample, problem.shape, n))
    mixed = next(real, None)
    only_seems_mixed = bool(jumps) and not (mixed and mixed[0] == jumps[0][0])
    axis = mixed[0] if mixed and standardize == "auto" else axis
    # Outliers are judged within their own slice's units, even if the solver is not to use them.
    judged = mixed[0] if mixed and axis is None else axis
    rough = units if judged is None else quantiles[judged].as_units(judged, is_logarithmic)
    screened = rough if judged is None else quantiles[judged].for_outliers(rough)
    start = Screen(markers, screened, encoded=problem.encoded)
    screen, gross = find_screen(problem, survey, start, cut, add_up)
    screen = Screen() if options.outliers == "keep" else screen
    prepared = Prepared(**vars(problem), units=units, screen=screen)

    is_non_negative = None
    if axis is not None:
        measure = partial(_slice_sums, replace(prepared, units=rough), axis, cut)
        *sums, negatives = add_up(measure, block_ranges(problem.shape, cut))
        prepared = replace(prepared, units=_standardized(rough, axis, *sums))
        is_non_negative = negatives == 0
    if prepared.screen or not prepared.units.is_plain:
        survey = take_survey(prepared, cut, add_up)
    if is_non_negative is None:
        is_non_negative = np.array([is_logarithmic or survey.low >= 0])
    return Preparation(prepared, survey, is_non_negative, gross, mixed, only_seems_mixed)


def _refuse_non_positive(problem: Problem, survey: Survey) -> None:
    if problem.data.dtype.kind == "c":
        raise InputError("The data is complex, and --transform log needs positive values. Drop it.")
    if survey.low <= 0:
        raise InputError(
            f"--transform log needs positive values, and the least observed one is {survey.low:g}. "
            "If such values mark gaps, name them with --missing-value; otherwise drop --transform."
        )


def _slice_sums(problem: Prepared, axis: int, cut: int, rows: tuple[int, int]) -> tuple[Array, ...]:
    """For each slice: its count, sum, sum of squares, and count of negative observations."""
    values, observed = problem.read(cut, *rows)
    index = block_index(problem.shape, cut, *rows)[axis]
    slices, known = np.broadcast_to(index, observed.shape)[observed], values[observed]

    def total(weights: Array | None) -> Array:
        return np.bincount(slices, weights, problem.shape[axis])

    sums = total(known.real) + 1j * total(known.imag) if np.iscomplexobj(known) else total(known)
    negative = problem.data.read(cut, *rows)[observed].real < 0
    return total(None), sums, total(np.abs(known) ** 2), total(negative)


def _standardized(rough: Units, axis: int, counts: Array, sums: Array, squares: Array) -> Units:
    """Each slice's mean and deviation, from sums in `rough` units, which cannot overflow."""
    occupied = np.flatnonzero(counts)
    means = sums / np.maximum(counts, 1)
    squares = squares / np.maximum(counts, 1)
    variances = squares - np.abs(means) ** 2
    variances[variances < 1e-14 * squares] = 0  # rounding, in a constant slice
    centres, spreads = rough.centres + rough.spreads * means, rough.spreads * np.sqrt(variances)
    # An empty slice has no units of its own, and gets those of the next one.
    nearest = occupied[np.minimum(occupied.searchsorted(np.arange(len(counts))), len(occupied) - 1)]
    return Units(rough.is_logarithmic, axis, centres[nearest], spreads[nearest])
