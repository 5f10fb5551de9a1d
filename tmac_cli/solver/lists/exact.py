"""The first stage for sparse data: a Tucker model of low rank, whose ranks are found on the way.

It starts at generous ranks, and drops each direction that is weak beside the misfit. In a grid it
is kept only if it recovers the tensor. Soft ranks then have nothing to do, and are spared.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tmac_cli.core.options import Options
from tmac_cli.result import StopReason
from tmac_cli.solver.fitting.mean import mean_step
from tmac_cli.solver.fitting.run import Run
from tmac_cli.solver.fitting.stage import Needs, Stage, Step
from tmac_cli.solver.lists.observed import Observed, in_grid, observed_in
from tmac_cli.solver.lists.steps import step_of, write_model
from tmac_cli.solver.lists.tucker import LARGEST_CORE, Tucker, parameters, ranks_up_to

_MOST_SAMPLE_RATIO = 0.15
_FIRST_RANKS = (7, 12)
# The search uses at most the first count of entries for each parameter, and needs the second.
_ENOUGH, _FEWEST = 12, 1.8
_START = 12
_MOST_SWEEPS, _PATIENCE = 80, 5
# In `_PATIENCE` sweeps the held-out mean square must fall to this share, or the search is given up.
_PROGRESS = 0.85
# Single precision leaves this mean square in the data itself.
_ROUNDING = 1e-12
_NEARLY_EXACT = 1e-3


@dataclass
class TuckerState:
    model: Tucker | None = None
    error: float = 1.0
    """The mean square at the held-out entries."""


class SparseTucker(Stage[TuckerState]):
    name = "tucker"
    state_type = TuckerState

    @classmethod
    def needs(cls, options: Options) -> Needs:
        """Ask for centred, clean data and held-out entries."""
        return Needs(centred=True, holdout=True, cleans=True)

    def start(self) -> bool:
        """Search for an exact fit.

        A list has no other first stage, so there it always takes a step.
        """
        run, is_list = self.run, bool(self.run.problem.coordinates)
        if run.validation and (is_list or self._suits_grid()):
            self._search()
            # In a list it need only beat the mean, which is 0.
            if self.state.error > (np.mean(run.validation.values**2) if is_list else self._goal):
                self.state.model = None
        return is_list or self.state.model is not None

    def restart(self, weight: float) -> bool:
        """Take a closing step for a list, or if a model was kept."""
        return bool(self.run.problem.coordinates or self.state.model)

    def repeater(self) -> Callable[[Run], Step] | None:
        """Return the mean's step, for a list that has no model.

        Held-out entries steer the search for a model, so that cannot be repeated on other folds.
        """
        return mean_step if self.run.problem.coordinates and not self.state.model else None

    def step(self) -> Step:
        """Write the Tucker model into the gaps, after two more sweeps if all of Ω is back."""
        run, state = self.run, self.state
        if not (model := state.model):
            return step_of(run, None, run.observed_norm, StopReason.HOLDOUT)
        observed = self._observed()
        for _ in range(0 if run.validation else 2):
            model = state.model = model.improved(observed, state.error)
        write_model(run, model, self._zero, on_omega_too=False)
        is_exact = state.error <= self._goal
        misfit = np.linalg.norm(model.at(observed.index) - observed.values)
        stop = StopReason.FIT if is_exact else StopReason.HOLDOUT
        run.standing.is_exact = is_exact
        return step_of(run, model.ranks, float(misfit), stop)

    @property
    def _goal(self) -> float:
        """The true error strays from the held-out one, so it lies below the tolerance."""
        return max((self.run.options.tol / 4) ** 2, _ROUNDING)

    @property
    def _zero(self) -> float:
        """The mean is put back, since taking it out raises every rank by one."""
        return float(self.run.scaling.standard(np.zeros(1))[0].real)

    def _observed(self) -> Observed:
        found = observed_in(self.run.engine, self.run.problem.coordinates)
        return replace(found, values=found.values - self._zero)

    def _suits_grid(self) -> bool:
        """Measured data is seldom exactly of low rank, and mostly has an ordered axis."""
        run, options = self.run, self.run.options
        is_tuned = options.r_max or options.alpha or options.square
        is_tuned = is_tuned or options.denoise or options.factors or not options.tol
        is_plain = run.engine.dtype.kind != "c" and not is_tuned and run.engine.blocks_at_once
        has_empty_slices = any(map(len, run.survey.empty_slices))
        is_sparse = run.survey.sample_ratio <= _MOST_SAMPLE_RATIO and not has_empty_slices
        return bool(is_plain and is_sparse and not run.schema.ordered)

    def _search(self) -> None:
        run, everything = self.run, self._observed()
        assert run.validation
        index, shape = in_grid(run.validation.index, run.survey.shape, run.problem.coordinates)
        truth = run.validation.values + 0.0 - self._zero
        rng = np.random.default_rng(run.options.seed)
        tried = 0
        count, self.state.error = len(everything.values), math.inf
        for most in _FIRST_RANKS if len(shape) > 1 else ():
            while most and (
                math.prod(ranks := ranks_up_to(shape, most)) > LARGEST_CORE
                or _FEWEST * parameters(shape, ranks) > count
            ):
                most -= 1
            if most <= tried:
                return
            # The start needs entries that share a fibre, and their count goes with the grid's root.
            least = max(200 * max(shape), _START * math.sqrt(math.prod(map(float, shape))))
            share = max(_ENOUGH * parameters(shape, ranks), least) / count
            observed, tried = everything.subset(rng.random(count) < share), most
            model, errors = Tucker.start(observed, ranks, rng), [float(np.mean(truth**2))]
            while len(errors) < _MOST_SWEEPS and time.perf_counter() < run.deadline:
                if errors[-1] <= self._goal / 10:
                    break
                model = model.improved(observed, errors[-1]).truncated(_weak(errors[-1], observed))
                errors.append(float(np.mean((model.at(index) - truth) ** 2)))
                if errors[-1] < self.state.error:
                    self.state = TuckerState(model, errors[-1])
                if len(errors) > _PATIENCE and errors[-1] > _PROGRESS * errors[-1 - _PATIENCE]:
                    break
            # Higher ranks can help only a model that has used all of its own, and to good effect.
            is_useful = model.ranks == ranks and errors[-1] <= 0.7 * truth.var()
            if self.state.error <= self._goal or not is_useful:
                return


def _weak(error: float, observed: Observed) -> float:
    """A tenth of what a direction would explain of pure noise; near the end, all that is left."""
    of_noise = 0.1 * error * min(observed.shape) / len(observed.values)
    return error if error < _NEARLY_EXACT else of_noise
