"""A standard error for every filled entry, from a log-linear fit of the held-out errors' sizes.

The inputs describe an entry's surroundings: how much the fill varies there, how large it is, and
how much is observed nearby. What they leave unexplained in each slice becomes a factor for it.
"""

import math
from dataclasses import dataclass

import numpy as np

from tmac_cli.core.options import Options
from tmac_cli.core.sources import Array, Index, along
from tmac_cli.engines.base import ITERATE, OMEGA, Boxes, Slab
from tmac_cli.errors import InputError
from tmac_cli.solver.base.blocks import BLOCKS, Block, cut_blocks
from tmac_cli.solver.base.planes import STANDARD_ERRORS
from tmac_cli.solver.fitting.fill import Fill
from tmac_cli.solver.fitting.stage import Ending, Needs, Stage, Step

_COVERAGE = 0.95
_DOUBT = 0.5
_NEAR, _MIDDLE, _FAR = 1, 4, 12
_FIT_STEPS = 12
# With fewer independent gaps, a slice's errors say more of those gaps than of the slice.
_FEWEST_CELLS = 12
# The ridge on the standardized inputs, and a slice's prior, both in independent probes.
_RIDGE, _SLICE_PRIOR = 3.0, 15.0


@dataclass
class ErrorModel:
    floor: float
    """A variation in the fill that is too small to matter."""
    zero: complex
    """The z from which a value's size is measured."""
    lows: Array
    highs: Array
    """Of the inputs at the probes. Beyond them the model does not extrapolate."""
    coefficients: Array
    """The last is the constant."""
    slice_effects: list[Array]
    rmse: float
    """The estimate that held when it was fitted."""


@dataclass
class UncertaintyState:
    model: ErrorModel | None = None


class Uncertainty(Stage[UncertaintyState]):
    name = "uncertainty"
    state_type = UncertaintyState

    @classmethod
    def needs(cls, options: Options) -> Needs:
        return Needs(
            frozenset([STANDARD_ERRORS]), holdout=True, order=True, block_entries=BLOCKS.entries
        )

    def start(self) -> bool:
        return False

    def restart(self) -> bool:
        return False

    def step(self) -> Step:
        raise AssertionError("it has no iterations")

    def prepare(self) -> None:
        if not self.run.validation:
            raise InputError(
                "There are too few observations to hold any out, and standard errors come from "
                "held-out entries. Drop --uncertainty and --max-uncertainty."
            )

    def end_trial(self) -> Fill:
        if self.run.fill.errors is not None:
            self.state.model = self._fit()
        return self.run.fill

    def finish(self) -> Ending:
        run = self.run
        model, estimate = self.state.model, run.fill.estimate
        assert estimate and estimate.rmse is not None
        if not model:  # a checkpoint of an earlier release, with no iteration left to fit one
            run.engine.map_slabs(_set_all, run.scaling.length_inward(estimate.rmse or 0.0))
            return Ending(("Every gap has the same standard error. Raise --max-iter to fit them.",))
        # A limit may have cut off a stage that the model counted on.
        factor = estimate.rmse / model.rmse if model.rmse else 1.0
        zero = model.zero - run.fill.shift
        run.engine.map_pieces(_predict, self._blocks(), self._axes(), model, zero, factor)
        return Ending()

    def _axes(self) -> list[int]:
        return [n for n in range(len(self.run.modes)) if self.run.is_ordered(n)]

    def _blocks(self) -> list[Block]:
        return cut_blocks(self.run.survey.shape, dict.fromkeys(self._axes(), _FAR), BLOCKS.entries)

    def _fit(self) -> ErrorModel:
        run, validation, errors = self.run, self.run.validation, self.run.fill.errors
        assert validation and errors is not None
        rms = max(math.sqrt(run.fill.mean_square(errors)), 1e-12)
        zero = run.scaling.standard(
            np.array(run.survey.low if run.survey.low >= 0 else run.survey.mean)
        ).item()
        located = {
            block.number: (block, *block.locate(validation.index)) for block in self._blocks()
        }
        chosen = np.concatenate([own for _, own, _ in located.values()])
        pieces = [(block, where) for block, own, where in located.values() if len(own)]
        found = run.engine.map_pieces(_describe, pieces, run.fill.plane, self._axes(), rms, zero)
        inputs = np.concatenate(found)[np.argsort(chosen)]
        sizes = np.maximum(np.abs(errors), 1e-3 * rms)
        weights = np.sqrt(run.fill.weights)
        weights /= weights.mean()
        volumes = validation.spans.prod(axis=0, dtype=float)
        counts = weights / volumes**0.25
        trust = _RIDGE * max(1.0, counts.sum() / validation.cells)
        prior = _expected_slopes(len(self._axes()), inputs.shape[1])
        coefficients = _regress(inputs, sizes, counts, prior, trust)
        logs = inputs @ coefficients[:-1] + coefficients[-1]
        effects, held_out = _slice_effects(
            sizes / np.exp(logs),
            weights * validation.spans / volumes * min(1, validation.cells / _FEWEST_CELLS) ** 2,
            validation.index,
            run.survey.shape,
        )
        ratios = sizes / np.exp(logs + held_out)
        order = np.argsort(ratios)
        enough = np.cumsum(run.fill.weights[order]).searchsorted(_COVERAGE * run.fill.weights.sum())
        # With few gaps to learn from, the size of the error is itself unsure.
        widening = 1 + _DOUBT / math.sqrt(max(validation.cells, 6))
        coefficients[-1] += math.log(widening * ratios[order[enough]] / 2)
        rmse = run.fill.outcomes[-1].estimate.rmse or 0.0
        return ErrorModel(
            rms, zero + run.fill.shift, inputs.min(0), inputs.max(0), coefficients, effects, rmse
        )


def _inputs(
    boxes: Boxes, block: Block, plane: str, axes: list[int], floor: float, zero: complex
) -> list[Array]:
    from scipy.ndimage import uniform_filter

    def nearby(values: Array, radius: int) -> Array:
        found = uniform_filter(values.astype(np.float32), 2 * radius + 1, axes=tuple(axes))
        return np.maximum(found, 0)

    fill, observed = (boxes.read_box(name, block.outer) for name in (plane, OMEGA))
    inputs = [np.abs(fill - zero) + floor]
    for axis in axes:
        steps, length = np.abs(np.diff(fill, axis=axis)), fill.shape[axis]
        variation = np.zeros(fill.shape, np.float32)
        variation[along(axis, 1, length)] = steps
        variation[along(axis, 0, length - 1)] += steps
        inputs += [nearby(variation, radius) + floor / 10 for radius in (_NEAR, _MIDDLE)]
    for radius in (_NEAR, _MIDDLE, _FAR) if axes else ():
        inputs.append(nearby(observed, radius) + 0.03)
    for axis in (n for n, length in enumerate(fill.shape) if length > 1):
        inputs.append(
            np.broadcast_to(observed.mean(axis, np.float32, keepdims=True) + 0.03, fill.shape)
        )
    return inputs


def _describe(
    boxes: Boxes,
    piece: tuple[Block, Index],
    plane: str,
    axes: list[int],
    floor: float,
    zero: complex,
) -> Array:
    """The block's held-out entries × inputs."""
    block, where = piece
    return np.log(
        [each[where] for each in _inputs(boxes, block, plane, axes, floor, zero)], dtype=float
    ).T


def _predict(
    boxes: Boxes, block: Block, axes: list[int], model: ErrorModel, zero: complex, factor: float
) -> None:
    logs = model.coefficients[-1] + sum(
        np.ix_(*(e[s] for e, s in zip(model.slice_effects, block.inner, strict=True)))
    )
    inputs = _inputs(boxes, block, ITERATE, axes, model.floor, zero)
    for each, low, high, coefficient in zip(
        inputs, model.lows, model.highs, model.coefficients, strict=False
    ):
        logs += coefficient * np.clip(np.log(each[block.own]), low, high)
    boxes.write_box(STANDARD_ERRORS, block.inner, factor * np.exp(logs))


def _set_all(slab: Slab, value: float) -> None:
    slab.edit(STANDARD_ERRORS)[...] = value


def _expected_slopes(axes: int, count: int) -> Array:
    """In the order of `_inputs`. Errors grow with the value, its variation and the gap's size."""
    slopes = [0.5, *[0.2 / max(axes, 1)] * 2 * axes, *[-0.15] * 3 * bool(axes)]
    return np.pad(slopes, (0, count - len(slopes)))


def _regress(inputs: Array, sizes: Array, weights: Array, prior: Array, trust: float) -> Array:
    """The coefficients of log(mean size), by Fisher scoring for an exponential distribution.

    They are drawn toward `prior` as if by `trust` more probes.
    """
    centre, spread = inputs.mean(axis=0), inputs.std(axis=0) + 1e-3
    design = np.column_stack([(inputs - centre) / spread, np.ones(len(sizes))])
    ridge = np.r_[np.full(len(centre), trust), 1e-9]
    expected = np.r_[prior * spread, 0]
    information = design.T @ (weights[:, None] * design) + np.diag(ridge)
    fitted = np.linalg.solve(information, design.T @ (weights * np.log(sizes)) + ridge * expected)
    for _ in range(_FIT_STEPS):
        surprise = np.minimum(sizes / np.exp(design @ fitted), 10) - 1
        fitted += 0.7 * np.linalg.solve(
            information, design.T @ (weights * surprise) - ridge * (fitted - expected)
        )
    slopes = fitted[:-1] / spread
    return np.r_[slopes, fitted[-1] - slopes @ centre]


def _slice_effects(
    ratios: Array, weights: Array, index: Index, shape: tuple[int, ...]
) -> tuple[list[Array], Array]:
    """Each slice's logarithmic factor; and each entry's sum of them, found without that entry.

    `weights` is axes × entries: those of one gap within a slice count once between them.
    """
    effects, held_out, ratios = [], np.zeros(len(ratios)), np.minimum(ratios, 10)
    for at, length, own in zip(index, shape, weights, strict=True):
        totals, counts = (np.bincount(at, w, length) + _SLICE_PRIOR for w in (own * ratios, own))
        effects.append(np.log(totals / counts))
        others = np.log((totals[at] - own * ratios) / (counts[at] - own))
        held_out, ratios = held_out + others, ratios / np.exp(others)
    return effects, held_out
