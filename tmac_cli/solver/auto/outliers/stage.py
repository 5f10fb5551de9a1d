"""The stage that fits again without suspected outliers, and keeps that fit if it is better."""

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from tmac_cli.core.options import Options
from tmac_cli.core.sources import Array
from tmac_cli.engines.base import FLAGS, ITERATE, OMEGA, Slab
from tmac_cli.result import StopReason
from tmac_cli.solver.auto import constants
from tmac_cli.solver.auto.outliers import review
from tmac_cli.solver.auto.soft.scheme import SoftRanks, SoftState
from tmac_cli.solver.prepare.loading import OUTLIER, SECOND, SPARE, clear_second, copy_plane
from tmac_cli.solver.run import RunState
from tmac_cli.solver.stage import Needs, Stage, Step


@dataclass
class Trusting:
    """The fit that trusted every value. Its Z is in `SPARE`."""

    soft: SoftState
    run: RunState


@dataclass
class OutlierState:
    trusting: Trusting | None = None
    """Set while the second fit runs."""
    steps: int = 0


class OutlierSearch(Stage[OutlierState]):
    name = "outliers"
    state_type = OutlierState

    @classmethod
    def needs(cls, options: Options) -> Needs:
        return Needs(frozenset([] if options.outliers == "keep" else [SPARE]), cleans=True)

    def saved_planes(self) -> set[str]:
        flags = {FLAGS} if self.run.state.has_outliers else set()
        return flags | ({SPARE} if self.state.trusting else set())

    @property
    def _soft(self) -> SoftRanks:
        return cast(SoftRanks, self.earlier[0])

    def start(self) -> bool:
        run, engine, soft = self.run, self.run.engine, self._soft
        if run.options.outliers == "keep" or not run.probes or run.state.is_exact:
            return False
        if len(run.survey.sample.values) < constants.FEWEST_TO_REVIEW:
            return False
        thresholds = review.measure(run, soft.filters())
        found = engine.map_slabs(review.count, thresholds)
        are_many = found.count and thresholds.share > constants.SUSPECT_SHARE
        if not (are_many or found.flagged_energy > constants.SUSPECT_ENERGY * found.energy):
            return False
        self.state.trusting = Trusting(deepcopy(soft.state), deepcopy(run.state))
        engine.map_slabs(copy_plane, ITERATE, SPARE)
        before = run.probe_errors()
        self._flag(thresholds)
        is_plain = found.flagged_energy > constants.PLAIN_ENERGY * found.energy
        if not (is_plain or self._shows_promise(before, thresholds)):
            self._go_back(Step())
            return False
        engine.map_slabs(_clear_gaps)
        run.measure_order()
        soft.state, run.state.has_outliers = SoftState(), True
        return soft.start()

    def step(self) -> Step:
        state, step = self.state, self._soft.step()
        state.steps += 1
        is_due = state.steps % constants.REVIEW_EVERY == 0 and state.steps >= constants.PATIENCE
        if state.trusting and step.stop:
            thresholds = self._review()
            if not self._is_better(step, thresholds):
                return self._go_back(step)
            state.trusting = None
        elif is_due and not step.stop:
            self._review()
        return step

    def restart(self) -> bool:
        """It takes over the closing steps, since the entries that come back need a review too."""
        return self.run.state.has_outliers

    def end_trial(self) -> None:
        if self.state.trusting:  # a limit came first, and the earlier fit at least is finished
            step = self._go_back(Step())
            assert step.errors is not None
            self.run.record_fit(self._soft.name, step.errors)

    def _review(self) -> review.Thresholds:
        thresholds = review.measure(self.run, self._soft.filters())
        self._flag(thresholds)
        return thresholds

    def _flag(self, thresholds: review.Thresholds) -> None:
        run = self.run
        run.engine.map_slabs(review.flag, thresholds, run.problem, run.scaling)
        run.reweigh()

    def _shows_promise(self, errors: Array, thresholds: review.Thresholds) -> bool:
        """A few steps without the suspects tell edges, which the fit needs, from outliers."""
        state = self._soft.state
        for age in range(constants.PROMISE_STEPS):
            move = self._soft.stepper.step(state.alpha, state.course.ridge, age, tune=False)
        assert move.errors is not None
        before, after = self._on_good_probes(errors, move.errors, thresholds)
        return bool(after @ after < constants.PROMISING * (before @ before))

    def _on_good_probes(
        self, first: Array, second: Array, thresholds: review.Thresholds
    ) -> tuple[Array, Array]:
        """Only a probe that both fits miss counts as an outlier, so a lost real event costs."""
        probes, first, second = self.run.probes, np.abs(first), np.abs(second)
        assert probes
        scales = thresholds.scales(probes.index) * thresholds.held_factor
        # No fit can foresee an outlier, so what the first came halfway to is real.
        good = ~thresholds.exceeded(np.minimum(first, second), scales) | (first < second / 2)
        good &= ~probes.in_empty_slices
        return first[good], second[good]

    def _is_better(self, step: Step, thresholds: review.Thresholds) -> bool:
        trusting = self.state.trusting
        assert trusting and trusting.run.errors is not None and step.errors is not None
        before, after = self._on_good_probes(trusting.run.errors, step.errors, thresholds)
        # The sums tell a clean fit from a spoiled one. The squares show a real edge that was lost.
        is_closer = after.sum() < constants.WORTH_EXCLUDING * before.sum()
        return bool(is_closer and after @ after < before @ before)

    def _go_back(self, step: Step) -> Step:
        run, trusting = self.run, self.state.trusting
        assert trusting
        self._soft.state, run.state, self.state.trusting = trusting.soft, trusting.run, None
        run.engine.map_slabs(_trust_again)
        run.engine.map_slabs(clear_second)
        run.reweigh()
        return replace(step, errors=run.state.errors, stop=StopReason.HOLDOUT)


def _clear_gaps(slab: Slab) -> None:
    slab.edit(ITERATE)[...] *= slab.plane(OMEGA)
    slab.edit(SECOND)[...] = 0


def _trust_again(slab: Slab) -> None:
    copy_plane(slab, SPARE, ITERATE)
    slab.edit(OMEGA)[...] |= slab.plane(FLAGS) == OUTLIER
    slab.edit(FLAGS)[...] &= ~np.uint8(OUTLIER)
