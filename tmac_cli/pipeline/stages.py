"""Which stages a job runs, what they need between them, and what each achieved."""

from functools import reduce
from operator import or_
from typing import Any

from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import is_tensor
from tmac_cli.result import Iteration, StageReport
from tmac_cli.solver.auto.mean import Mean
from tmac_cli.solver.auto.outliers.stage import OutlierSearch
from tmac_cli.solver.auto.soft.scheme import SoftRanks
from tmac_cli.solver.estimators.bayesian_cp import BayesianCP
from tmac_cli.solver.estimators.estimator import Estimator
from tmac_cli.solver.estimators.patches import Patches
from tmac_cli.solver.estimators.plain import PlainFills
from tmac_cli.solver.estimators.rows.cycles import Cycles
from tmac_cli.solver.estimators.rows.groups import WithinGroups
from tmac_cli.solver.estimators.rows.like_rows import LikeRows
from tmac_cli.solver.estimators.rows.regression import LinearRegression
from tmac_cli.solver.estimators.rows.seasons import Seasons
from tmac_cli.solver.estimators.smooth_fill import SmoothFill
from tmac_cli.solver.estimators.waves import Waves
from tmac_cli.solver.fitting.fill import Outcome
from tmac_cli.solver.fitting.stage import Needs, Stage
from tmac_cli.solver.lists.components import Components
from tmac_cli.solver.lists.exact import SparseTucker
from tmac_cli.solver.paper.scheme import PaperScheme
from tmac_cli.solver.rivals import RIVALS
from tmac_cli.solver.stacking.level import level_of
from tmac_cli.solver.uncertainty import Uncertainty

Kinds = list[type[Stage[Any]]]
LEVELS: dict[str, list[type[Estimator]]] = {
    "stack": [
        PlainFills,
        LinearRegression,
        WithinGroups,
        Cycles,
        Seasons,
        LikeRows,
        BayesianCP,
        SmoothFill,
    ],
    "waves": [Waves],
    "patches": [Patches],
}
"""The estimators of a level are stacked together, and with the result of the level before."""


def stages_for(options: Options, problem: Problem) -> Kinds:
    first: Kinds = [SparseTucker, SoftRanks, OutlierSearch]
    if not is_tensor(problem.shape):
        first = [SparseTucker if problem.coordinates else Mean]
    auto = [*first, *(level_of(name, *kinds) for name, kinds in LEVELS.items())]
    by_family: dict[str, Kinds] = {
        "auto": auto,
        "paper": [PaperScheme],
        "cp": [Components],
        "tucker": [Components],
    }
    kinds = by_family.get(options.family) or [RIVALS[options.family]]
    return [*kinds, *([Uncertainty] if options.wants_standard_errors else [])]


def needs_of(options: Options, problem: Problem) -> Needs:
    return reduce(or_, (kind.needs(options) for kind in stages_for(options, problem)))


def global_fit(stages: list[Stage[Any]]) -> Stage[Any]:
    return next(each for each in stages if isinstance(each, SoftRanks | Mean))


def stage_reports(history: list[Iteration], outcomes: tuple[Outcome, ...]) -> list[StageReport]:
    """For each stage and each estimator that took a step, and for each plain fill.

    A level takes its share of the result from all the stages before it.
    """
    seconds, errors, before = dict[str, float](), dict[str, float | None](), 0.0
    for row in history:
        seconds[row.stage], before = seconds.get(row.stage, 0.0) + row.seconds - before, row.seconds
        errors.setdefault(row.stage, row.holdout_error)
    weights, left = dict[str, float](), 1.0
    for outcome in reversed(outcomes[1:]):
        shares = {outcome.stage: outcome.weight} if outcome.shares is None else outcome.shares
        weights = {name: left * share * outcome.applied for name, share in shares.items()} | weights
        left *= 1 - outcome.weight * outcome.applied
    if history:
        first = outcomes[0].stage if outcomes else history[0].stage
        weights[first], errors[first] = left, outcomes[0].estimate.relative if outcomes else None
    errors[OutlierSearch.name], reports = None, []
    for name, own in seconds.items():
        plain = [each for each in weights if each not in seconds] if name == PlainFills.name else []
        names = plain or [name]
        share, error = own / len(names), errors[name]
        reports += [StageReport(each, error, weights.get(each, 0.0), share) for each in names]
    return reports
