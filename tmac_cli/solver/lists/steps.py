"""What the stages that fit a CP or a Tucker model share: reading Ω, writing Z, and reporting."""

import numpy as np

from tmac_cli.core.problem import Coordinates
from tmac_cli.core.sources import Shape
from tmac_cli.engines.base import ITERATE, OMEGA, Boxes
from tmac_cli.result import StopReason
from tmac_cli.solver.base.blocks import BLOCKS, Block, cut_blocks
from tmac_cli.solver.fitting.run import Run
from tmac_cli.solver.fitting.stage import Step
from tmac_cli.solver.lists.cp import CP
from tmac_cli.solver.lists.tucker import Tucker


def write_model(run: Run, model: CP | Tucker, zero: float, on_omega_too: bool) -> None:
    """Set Z to the model plus `zero`: in the gaps, and perhaps on Ω."""
    blocks = cut_blocks(run.survey.shape, {}, BLOCKS.entries)
    run.engine.map_pieces(_write, blocks, (model, zero), run.problem.coordinates, on_omega_too)


def step_of(run: Run, ranks: Shape | None, misfit: float, stop: StopReason | None) -> Step:
    """Report a step of a model that has one misfit for all modes."""
    modes = [n for n, length in enumerate(run.survey.shape) if length > 1]
    own = {n: (max(ranks) if run.problem.coordinates else ranks[n]) if ranks else 1 for n in modes}
    return Step(dict.fromkeys(modes, misfit), dict.fromkeys(modes, 1 / len(modes)), own, stop)


def _write(
    boxes: Boxes, block: Block, fit: tuple[CP | Tucker, float], at: Coordinates | None, is_all: bool
) -> None:
    (model, zero), box = fit, block.inner
    values = boxes.read_box(ITERATE, box)
    new = model.at(tuple(each[box[0]] for each in at.solved.index)) if at else model.within(box)
    where = is_all or ~boxes.read_box(OMEGA, box)
    np.copyto(values, new.reshape(values.shape) + zero, "same_kind", where)
    boxes.write_box(ITERATE, box, values)
