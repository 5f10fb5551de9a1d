"""Which stages a job runs, what they need between them, and what each achieved."""

from functools import reduce
from operator import or_
from typing import Any

from tmac_cli.core.options import Options
from tmac_cli.core.sources import Shape, is_tensor
from tmac_cli.result import Iteration, StageReport
from tmac_cli.solver.auto.mean import Mean
from tmac_cli.solver.auto.outliers.stage import OutlierSearch
from tmac_cli.solver.auto.refine.driver import driving
from tmac_cli.solver.auto.refine.patches import Patches
from tmac_cli.solver.auto.refine.refiner import Refiner
from tmac_cli.solver.auto.refine.rows.cycles import Cycles
from tmac_cli.solver.auto.refine.rows.like_rows import LikeRows
from tmac_cli.solver.auto.refine.smooth_fill import SmoothFill
from tmac_cli.solver.auto.soft.scheme import SoftRanks
from tmac_cli.solver.fitting.fill import Outcome
from tmac_cli.solver.fitting.stage import Needs, Stage
from tmac_cli.solver.paper.scheme import PaperScheme
from tmac_cli.solver.rivals import RIVALS
from tmac_cli.solver.uncertainty import Uncertainty

Kinds = list[type[Stage[Any]]]

REFINERS: list[type[Refiner]] = [
    Cycles,
    LikeRows,
    SmoothFill,
    Patches,
]


def stages_for(options: Options, shape: Shape) -> Kinds:
    first: Kinds = [SoftRanks, OutlierSearch] if is_tensor(shape) else [Mean]
    auto = [*first, *map(driving, REFINERS)]
    by_family: dict[str, Kinds] = {"auto": auto, "paper": [PaperScheme]}
    kinds = by_family.get(options.family) or [RIVALS[options.family]]
    return [*kinds, *([Uncertainty] if options.wants_standard_errors else [])]


def needs_of(options: Options, shape: Shape) -> Needs:
    return reduce(or_, (kind.needs(options) for kind in stages_for(options, shape)))


def stage_reports(history: list[Iteration], outcomes: tuple[Outcome, ...]) -> list[StageReport]:
    """For each stage that took a step. A blend takes its share from all the stages before it."""
    seconds, before = dict[str, float](), 0.0
    for row in history:
        seconds[row.stage], before = seconds.get(row.stage, 0.0) + row.seconds - before, row.seconds
    by_name, reports, left = {each.stage: each for each in outcomes}, [], 1.0
    for name in reversed(seconds):
        outcome = by_name.get(name)
        share = outcome.weight * outcome.applied if outcome else name == history[0].stage
        error = outcome.estimate.relative if outcome else None
        reports.append(StageReport(name, error, left * share, seconds[name]))
        left -= left * share
    return reports[::-1]
