"""The first stage for sparse data: a Tucker model of low rank, whose ranks are found on the way.

It starts at generous ranks, and drops each direction that is weak beside the misfit. In a grid it
is
kept only if it recovers the tensor. Soft ranks then have nothing to do, and are spared.
"""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from tmac_cli.core.options import Options
from tmac_cli.core.problem import Coordinates
from tmac_cli.core.sources import Array, Box, Shape, box_shape
from tmac_cli.engines.base import ITERATE, OMEGA, Boxes
from tmac_cli.result import StopReason
from tmac_cli.solver.base.blocks import BLOCKS, Block, cut_blocks
from tmac_cli.solver.fitting.run import Run
from tmac_cli.solver.fitting.stage import Needs, Stage, Step
from tmac_cli.solver.lists.cp import CP
from tmac_cli.solver.lists.observed import Observed, in_grid, observed_in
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
        return Needs(centred=True, holdout=True, cleans=True)

    def start(self) -> bool:
        """A list has no other first stage, so there it always takes a step."""
        run, is_list = self.run, bool(self.run.problem.coordinates)
        if run.validation and (is_list or self._suits_grid()):
            self._search()
            # In a list it need only beat the mean, which is 0.
            if self.state.error > (np.mean(run.validation.values**2) if is_list else self._goal):
                self.state.model = None
        return is_list or self.state.model is not None

    def restart(self) -> bool:
        return bool(self.run.problem.coordinates or self.state.model)

    def step(self) -> Step:
        run, state = self.run, self.state
        if not (model := state.model):
            return step_of(run, None, run.observed_norm, StopReason.HOLDOUT)
        observed = self._observed()
        for _ in range(0 if run.validation else 2):
            model = state.model = model.improved(observed, state.error)
        run.engine.map_pieces(
            write_model,
            cut_blocks(run.survey.shape, {}, BLOCKS.entries),
            model,
            run.problem.coordinates,
            self._zero,
            False,
        )
        is_exact, misfit = (
            state.error <= self._goal,
            np.linalg.norm(model.at(observed.index) - observed.values),
        )
        step = step_of(
            run, model.ranks, float(misfit), StopReason.FIT if is_exact else StopReason.HOLDOUT
        )
        return replace(step, fill=replace(run.fill, is_exact=is_exact))

    @property
    def _goal(self) -> float:
        """The true error strays from the held-out one, so it lies below the tolerance."""
        return max((self.run.options.tol / 4) ** 2, _ROUNDING)

    @property
    def _zero(self) -> float:
        """The mean is put back, since taking it out raises every rank by one."""
        return float(self.run.scaling.standard(np.zeros(1))[0].real)

    def _observed(self) -> Observed:
        run = self.run
        found = observed_in(
            run.engine, ITERATE, run.survey.shape, run.problem.coordinates, run.engine.pool
        )
        return replace(found, values=found.values - self._zero)

    def _suits_grid(self) -> bool:
        """Measured data is seldom exactly of low rank, and mostly has an ordered axis."""
        run, options = self.run, self.run.options
        is_tuned = (
            options.r_max or options.alpha or options.square or options.denoise or options.factors
        )
        is_plain = (
            run.engine.dtype.kind != "c"
            and options.tol
            and not is_tuned
            and run.engine.blocks_at_once
        )
        is_sparse = run.survey.sample_ratio <= _MOST_SAMPLE_RATIO and not any(
            map(len, run.survey.empty_slices)
        )
        return bool(is_plain and is_sparse and not any(map(run.is_ordered, range(len(run.modes)))))

    def _search(self) -> None:
        run, everything = self.run, self._observed()
        assert run.validation
        index, shape = in_grid(run.validation.index, run.survey.shape, run.problem.coordinates)
        truth, rng, tried = (
            run.validation.values + 0.0 - self._zero,
            np.random.default_rng(run.options.seed),
            0,
        )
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
            while (
                len(errors) < _MOST_SWEEPS
                and errors[-1] > self._goal / 10
                and time.perf_counter() < run.deadline
            ):
                model = model.improved(observed, errors[-1]).truncated(_weak(errors[-1], observed))
                errors.append(float(np.mean((model.at(index) - truth) ** 2)))
                if errors[-1] < self.state.error:
                    self.state = TuckerState(model, errors[-1])
                if len(errors) > _PATIENCE and errors[-1] > _PROGRESS * errors[-1 - _PATIENCE]:
                    break
            # Higher ranks can help only a model that has used all of its own, and to good effect.
            if (
                self.state.error <= self._goal
                or model.ranks != ranks
                or errors[-1] > 0.7 * truth.var()
            ):
                return


def _weak(error: float, observed: Observed) -> float:
    """A tenth of what a direction would explain of pure noise; near the end, all that is left."""
    return (
        error if error < _NEARLY_EXACT else 0.1 * error * min(observed.shape) / len(observed.values)
    )


def step_of(run: Run, ranks: Shape | None, misfit: float, stop: StopReason | None) -> Step:
    """For a model that has one misfit for all modes."""
    modes = [n for n, length in enumerate(run.survey.shape) if length > 1]
    own = {n: (max(ranks) if run.problem.coordinates else ranks[n]) if ranks else 1 for n in modes}
    return Step(dict.fromkeys(modes, misfit), dict.fromkeys(modes, 1 / len(modes)), own, stop)


def values_in(model: CP | Tucker, box: Box, coordinates: Coordinates | None) -> Array:
    if not coordinates:
        return model.within(box)
    return model.at(tuple(at[box[0]] for at in coordinates.index)).reshape(box_shape(box))


def write_model(
    boxes: Boxes,
    block: Block,
    model: CP | Tucker,
    coordinates: Coordinates | None,
    zero: float,
    on_omega_too: bool,
) -> None:
    values = boxes.read_box(ITERATE, block.inner)
    where = on_omega_too or ~boxes.read_box(OMEGA, block.inner)
    np.copyto(values, values_in(model, block.inner, coordinates) + zero, "same_kind", where)
    boxes.write_box(ITERATE, block.inner, values)
