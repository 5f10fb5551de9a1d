"""Robust refitting: fit again without suspected outliers, and keep that fit if it is better."""

import math
from copy import copy, deepcopy
from dataclasses import dataclass, replace

import numpy as np

from tmac_cli.core.options import Options
from tmac_cli.core.sources import Array, Shape
from tmac_cli.engines.base import FLAGS, ITERATE, OMEGA, Slab
from tmac_cli.result import StopReason
from tmac_cli.solver.auto.outliers import review
from tmac_cli.solver.auto.outliers.settings import OUTLIERS
from tmac_cli.solver.auto.soft.scheme import SoftRanks, SoftState, clear_gaps
from tmac_cli.solver.auto.soft.settings import SOFT
from tmac_cli.solver.base.planes import BEST_FILL, OUTLIER, copy_plane
from tmac_cli.solver.fitting.run import Standing
from tmac_cli.solver.fitting.stage import Needs, Stage, Step
from tmac_cli.solver.prepare.order import measure_roughness
from tmac_cli.solver.prepare.screen import neighbours_of


@dataclass
class OutlierState:
    """The fit that trusted every value, until the two are compared. Its Z is in `BEST_FILL`."""

    soft: SoftState | None = None
    standing: Standing | None = None
    steps: int = 0


class OutlierSearch(Stage[OutlierState]):
    """It steers the soft ranks, the stage before it, through a second search."""

    name = "outliers"
    state_type = OutlierState

    @classmethod
    def needs(cls, options: Options) -> Needs:
        """Ask for a plane to keep the first fit in, unless outliers are to be kept."""
        return Needs(frozenset([] if options.outliers == "keep" else [BEST_FILL]), cleans=True)

    def saved_planes(self) -> set[str]:
        """Return the outliers' flags, and the first fit while the second is under way."""
        planes = {FLAGS} if self.run.standing.has_outliers else set()
        return planes | {BEST_FILL} if self.state.soft else planes

    def start(self) -> bool:
        """Flag the large misfits, and begin a second fit if they hold much of the error."""
        run, engine, soft = self.run, self.run.engine, self._soft
        if run.options.outliers == "keep" or not run.validation or run.standing.is_exact:
            return False
        if len(run.survey.sample.values) < OUTLIERS.fewest_to_review:
            return False
        thresholds = review.measure(run, soft.filters())
        cell = self._cell()
        found = engine.map_slabs(review.count, thresholds, cell)
        # In a small tensor the second fit is quick, and the signs that would spare it are unsure.
        is_small = run.survey.size <= OUTLIERS.small_entries
        neighbours = (math.prod(cell) - 1) * run.survey.sample_ratio
        if not is_small and _lie_together(found, neighbours, run.survey.observed):
            return False
        are_many = found.count and thresholds.share > OUTLIERS.suspect_share
        if not (are_many or found.flagged_energy > OUTLIERS.suspect_energy * found.energy):
            return False
        engine.map_slabs(copy_plane, ITERATE, BEST_FILL)
        self.state = OutlierState(deepcopy(soft.state), copy(run.standing))
        before = run.held_out_errors()
        self._flag(thresholds)
        is_plain = is_small or found.flagged_energy > OUTLIERS.plain_energy * found.energy
        if not (is_plain or self._shows_promise(before, thresholds)):
            self.cut_short()
            return False
        engine.map_slabs(clear_gaps)
        run.standing.roughness = measure_roughness(engine)
        run.standing.has_outliers = True
        soft.state = SoftState()
        return soft.start()

    def step(self) -> Step:
        """Take a step of the second fit, and now and then flag the outliers afresh.

        At its end, go back to the first fit if that did better, or if the outliers are real events.
        """
        state, step = self.state, self._soft.step()
        state.steps += 1
        is_due = state.steps % OUTLIERS.review_every == 0 and state.steps >= SOFT.patience
        if not (step.stop or is_due):
            return step
        thresholds = review.measure(self.run, self._soft.filters())
        self._flag(thresholds)
        assert state.standing
        if step.stop and (
            self._are_events() or not self._is_better(state.standing, step, thresholds)
        ):
            self.cut_short()
            return replace(step, errors=state.standing.errors, stop=StopReason.HOLDOUT)
        if step.stop:
            self.state = OutlierState()
        return step

    def cut_short(self) -> None:
        """Go back to the fit that trusted every value, which at least is finished."""
        if self.state.soft and self.state.standing:
            self._soft.state, self.run.standing = self.state.soft, self.state.standing
            self.state = OutlierState()
            self.run.engine.map_slabs(_trust_again)

    def restart(self, weight: float) -> bool:
        """Take no closing steps, since the soft ranks take them for both stages."""
        return False

    @property
    def _soft(self) -> SoftRanks:
        return next(each for each in self.stages if isinstance(each, SoftRanks))

    def _flag(self, thresholds: review.Thresholds) -> None:
        run = self.run
        run.engine.map_slabs(review.flag, thresholds, run.problem, run.scaling)
        run.unweigh_outliers()

    def _are_events(self) -> bool:
        """Flagged entries whose neighbours are mostly flagged too are a feature of the data."""
        together, pairs = self.run.engine.map_slabs(_flagged_neighbours)
        return any(2 * together[n] > pairs[n] for n in self.run.schema.maybe_ordered)

    def _cell(self) -> Shape:
        """A square that holds a few observations, in a picture or a volume; else one entry."""
        run, shape = self.run, self.run.survey.shape
        sides = [n for n in run.schema.ordered if shape[n] > 4]
        is_spatial = len(sides) > 1 and run.problem.schema.rows is None
        sides = [n for n in sides if n != run.engine.layout.cut][:2] if is_spatial else []
        side = round((OUTLIERS.cell_entries / run.survey.sample_ratio) ** (1 / (len(sides) or 1)))
        return tuple(min(side, length) if n in sides else 1 for n, length in enumerate(shape))

    def _shows_promise(self, errors: Array, thresholds: review.Thresholds) -> bool:
        """A few steps without the suspects tell edges, which the fit needs, from outliers."""
        soft = self._soft
        for age in range(OUTLIERS.promise_steps):
            soft.stepper.step(soft.state.alpha, soft.state.schedule.ridge, age, tune=False)
        before, after = self._on_good_entries(errors, self.run.held_out_errors(), thresholds)
        return bool(after @ after < OUTLIERS.promising * (before @ before))

    def _on_good_entries(
        self, first: Array, second: Array, thresholds: review.Thresholds
    ) -> tuple[Array, Array]:
        """Only an entry that both fits miss counts as an outlier, so a lost real event costs."""
        validation, first, second = self.run.validation, np.abs(first), np.abs(second)
        assert validation
        scales = thresholds.scales(validation.index) * thresholds.held_factor
        # No fit can foresee an outlier, so what the first came halfway to is real.
        good = ~thresholds.exceeded(np.minimum(first, second), scales) | (first < second / 2)
        good &= ~validation.in_empty_slices
        return first[good], second[good]

    def _is_better(self, first: Standing, step: Step, thresholds: review.Thresholds) -> bool:
        assert first.errors is not None and step.errors is not None
        before, after = self._on_good_entries(first.errors, step.errors, thresholds)
        # The sums tell a clean fit from a spoiled one. The squares show a real edge that was lost.
        is_closer = after.sum() < OUTLIERS.worth_excluding * before.sum()
        return bool(is_closer and after @ after < before @ before)


def _lie_together(found: review.Findings, neighbours: float, observed: int) -> bool:
    """Suspects that do are an edge, which the fit blurs. Faults fall apart from one another."""
    share = found.pairs / (found.count * neighbours or 1)  # of a suspect's neighbours
    return share > OUTLIERS.together + found.count / observed


def _flagged_neighbours(slab: Slab) -> Array:
    flags, omega = (slab.layout.outward(slab.plane(name)) for name in (FLAGS, OMEGA))
    return neighbours_of(flags >= OUTLIER, omega | (flags > 0))


def _trust_again(slab: Slab) -> None:
    copy_plane(slab, BEST_FILL, ITERATE)
    slab.edit(OMEGA)[...] |= slab.plane(FLAGS) == OUTLIER
    slab.edit(FLAGS)[...] &= ~np.uint8(OUTLIER)
