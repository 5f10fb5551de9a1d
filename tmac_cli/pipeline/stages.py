"""What a job needs for its stages and estimators, and what each of them achieved."""

from functools import reduce
from operator import or_

from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.result import Iteration, StageReport
from tmac_cli.solver.auto.outliers.stage import OutlierSearch
from tmac_cli.solver.base.planes import BEST_FILL, STANDARD_ERRORS
from tmac_cli.solver.ensemble.verdict import Verdict
from tmac_cli.solver.fitting.stage import Needs
from tmac_cli.solver.global_fit import stages_for


def needs_of(options: Options, problem: Problem) -> Needs:
    """Return all that the stages, the estimators and the standard errors need between them."""
    needs = reduce(or_, (kind.needs(options) for kind in stages_for(options, problem)))
    if options.family == "auto":
        needs |= Needs(frozenset([BEST_FILL]))
    if options.wants_standard_errors:
        needs |= Needs(frozenset([STANDARD_ERRORS]), holdout=True, order=True)
    return needs


def stage_reports(
    history: list[Iteration], verdict: Verdict | None, applied: dict[str, float]
) -> list[StageReport]:
    """Return one report for each stage and each estimator that took a step, and each plain fill."""
    seconds, errors, before = dict[str, float](), dict[str, float | None](), 0.0
    for row in history:
        seconds[row.stage] = seconds.get(row.stage, 0.0) + row.seconds - before
        errors[row.stage] = row.holdout_error or errors.get(row.stage)
        before = row.seconds
    weights = verdict.shares(applied) if verdict else {}
    if history:
        first = history[0].stage
        weights[first] = max(0.0, 1 - sum(weights.values()))
        errors[first] = errors.pop(OutlierSearch.name, errors[first])
    reports = []
    for stage, own in seconds.items():
        names = dict.fromkeys(verdict.names.get(stage, [stage]) if verdict else [stage])
        error, share = errors.get(stage), own / len(names)
        reports += [StageReport(name, error, weights.get(name, 0.0), share) for name in names]
    return reports
