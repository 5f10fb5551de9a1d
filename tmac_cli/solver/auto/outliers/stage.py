"""Robust refitting: fit again without suspected outliers, and keep that fit if it is better."""

import math
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from tmac_cli.core.options import Options
from tmac_cli.core.sources import Array, Shape
from tmac_cli.engines.base import FLAGS, ITERATE, OMEGA, Slab
from tmac_cli.result import StopReason
from tmac_cli.solver.auto.outliers import review
from tmac_cli.solver.auto.outliers.settings import OUTLIERS
from tmac_cli.solver.auto.soft.scheme import SoftRanks, SoftState
from tmac_cli.solver.auto.soft.settings import SOFT
from tmac_cli.solver.base.planes import BEST_FILL, MOMENTUM, OUTLIER, clear_plane, copy_plane
from tmac_cli.solver.fitting.fill import Fill
from tmac_cli.solver.fitting.run import Run
from tmac_cli.solver.fitting.stage import Ending, Needs, Stage, Step


@dataclass
class OutlierState:
    refit: SoftState | None = None
    """The fit without the suspects."""
    first: Fill | None = None
    """The fit that trusted every value, until the two are compared. Its Z is in `BEST_FILL`."""
    steps: int = 0


class OutlierSearch(Stage[OutlierState]):
    name = "outliers"
    state_type = OutlierState

    @classmethod
    def needs(cls, options: Options) -> Needs:
        return Needs(frozenset([] if options.outliers == "keep" else [BEST_FILL]), cleans=True)

    @property
    def fit_name(self) -> str:
        return SoftRanks.name

    def saved_planes(self) -> set[str]:
        if not self.state.refit:
            return set()
        return {FLAGS, BEST_FILL} if self.state.first else {FLAGS}

    def start(self) -> bool:
        run, engine, first = self.run, self.run.engine, self.stages[self.stages.index(self) - 1]
        if run.options.outliers == "keep" or not run.validation or run.fill.is_exact:
            return False
        if len(run.survey.sample.values) < OUTLIERS.fewest_to_review:
            return False
        assert isinstance(first, SoftRanks)
        thresholds = review.measure(run, first.filters())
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
        before, flagged = run.held_out_errors(), _flagged(run, thresholds)
        is_plain = is_small or found.flagged_energy > OUTLIERS.plain_energy * found.energy
        if not (is_plain or self._shows_promise(flagged, first.state, before, thresholds)):
            self._go_back()
            return False
        engine.map_slabs(_clear_gaps)
        self.state.first, self.state.refit = run.fill, SoftState()
        return True

    def step(self) -> Step:
        state, run = self.state, self.run
        if not state.steps:
            run = run.having(replace(run.with_order_measured(), has_outliers=True))
            run = run.having(run.with_outliers_unweighted())
            self.refit(run).start()
        step, state.steps = self.refit(run).step(), state.steps + 1
        assert step.fill
        is_due = state.steps % OUTLIERS.review_every == 0 and state.steps >= SOFT.patience
        if not (state.first if step.stop else is_due):
            return step
        run = run.having(step.fill)
        thresholds = review.measure(run, self.refit(run).filters())
        step = replace(step, fill=_flagged(run, thresholds).fill)
        if step.stop and (first := state.first):
            state.first = None
            if not self._is_better(first, step, thresholds):
                self._go_back()
                return replace(step, errors=first.errors, stop=StopReason.HOLDOUT, fill=first)
        return step

    def end_trial(self) -> Fill:
        if not (first := self.state.first):
            return self.run.fill
        self._go_back()  # a limit came first, and the earlier fit at least is finished
        return first

    def take_back_held_out(self) -> None:
        if self.state.refit:
            self.refit(self.run).take_back_held_out()

    def restart(self) -> bool:
        """It takes the closing steps, since the entries that come back need a review too."""
        return self.run.fill.has_outliers

    def finish(self) -> Ending:
        return self.refit(self.run).leave_result() if self.run.fill.has_outliers else Ending()

    def _cell(self) -> Shape:
        """A square that holds a few observations, in a picture or a volume; else one entry."""
        run, shape = self.run, self.run.survey.shape
        sides = [n for n, length in enumerate(shape) if length > 4 and run.is_ordered(n)]
        is_spatial = len(sides) > 1 and run.problem.schema.rows is None
        sides = [n for n in sides if n != run.engine.layout.cut][:2] if is_spatial else []
        side = round((OUTLIERS.cell_entries / run.survey.sample_ratio) ** (1 / (len(sides) or 1)))
        return tuple(min(side, length) if n in sides else 1 for n, length in enumerate(shape))

    def refit(self, run: Run) -> SoftRanks:
        assert self.state.refit
        fit = SoftRanks(run, [])
        fit.state = self.state.refit
        return fit

    def _shows_promise(
        self, run: Run, first: SoftState, errors: Array, thresholds: review.Thresholds
    ) -> bool:
        """A few steps without the suspects tell edges, which the fit needs, from outliers."""
        self.state.refit = state = deepcopy(first)
        for age in range(OUTLIERS.promise_steps):
            move = self.refit(run).stepper.step(state.alpha, state.schedule.ridge, age, tune=False)
            run = move.run
        assert move.errors is not None
        before, after = self._on_good_entries(errors, move.errors, thresholds)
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

    def _is_better(self, first: Fill, step: Step, thresholds: review.Thresholds) -> bool:
        assert first.errors is not None and step.errors is not None
        before, after = self._on_good_entries(first.errors, step.errors, thresholds)
        # The sums tell a clean fit from a spoiled one. The squares show a real edge that was lost.
        is_closer = after.sum() < OUTLIERS.worth_excluding * before.sum()
        return bool(is_closer and after @ after < before @ before)

    def _go_back(self) -> None:
        self.state.refit = self.state.first = None
        self.run.engine.map_slabs(_trust_again)
        self.run.engine.map_slabs(clear_plane, MOMENTUM)


def _lie_together(found: review.Findings, neighbours: float, observed: int) -> bool:
    """Suspects that do are an edge, which the fit blurs. Faults fall apart from one another."""
    share = found.pairs / (found.count * neighbours or 1)  # of a suspect's neighbours
    return share > OUTLIERS.together + found.count / observed


def _flagged(run: Run, thresholds: review.Thresholds) -> Run:
    run.engine.map_slabs(review.flag, thresholds, run.problem, run.scaling)
    return run.having(run.with_outliers_unweighted())


def _clear_gaps(slab: Slab) -> None:
    slab.edit(ITERATE)[...] *= slab.plane(OMEGA)
    slab.edit(MOMENTUM)[...] = 0


def _trust_again(slab: Slab) -> None:
    copy_plane(slab, BEST_FILL, ITERATE)
    slab.edit(OMEGA)[...] |= slab.plane(FLAGS) == OUTLIER
    slab.edit(FLAGS)[...] &= ~np.uint8(OUTLIER)
