"""The whole of a fit, on one screen. The other methods take it too, with no estimators."""

from tmac_cli.solver.ensemble.applying import Member, apply
from tmac_cli.solver.ensemble.folds import folds_of
from tmac_cli.solver.ensemble.trials import Trials
from tmac_cli.solver.ensemble.verdict import Verdict
from tmac_cli.solver.estimators.bayesian_cp import BayesianCP
from tmac_cli.solver.estimators.estimator import Data, Estimator
from tmac_cli.solver.estimators.kriging.estimator import Kriging
from tmac_cli.solver.estimators.patches import Patches
from tmac_cli.solver.estimators.plain import PlainFills
from tmac_cli.solver.estimators.rows.cycles import Cycles
from tmac_cli.solver.estimators.rows.groups import WithinGroups
from tmac_cli.solver.estimators.rows.like_rows import LikeRows
from tmac_cli.solver.estimators.rows.seasons import Seasons
from tmac_cli.solver.estimators.smooth_fill import SmoothFill
from tmac_cli.solver.estimators.waves import Waves
from tmac_cli.solver.global_fit import GlobalFit
from tmac_cli.solver.monitor import Monitor

ESTIMATORS: list[type[Estimator]] = [
    PlainFills,
    WithinGroups,
    Cycles,
    Seasons,
    LikeRows,
    BayesianCP,
    SmoothFill,
    Kriging,
    Waves,
    Patches,
]
VERDICT = "verdict"
"""The name of the cross-validation's result, among the finished units of work."""


def solve(fit: GlobalFit, kinds: list[type[Estimator]], monitor: Monitor) -> None:
    """Fill the gaps of a run that has its first fold held out."""
    run = fit.run
    fit.search(monitor)
    if not run.held_out:
        return
    verdict = monitor.once(VERDICT, Verdict, lambda: cross_validate(fit, kinds, monitor))
    fit.take_in_all_data(monitor, len(verdict.sizes) > 1, verdict.weight_left)
    data = Data(run)
    fitted = (Member(each.estimator.fit(data), each.weights) for each in verdict.members)
    apply(fitted, data, monitor)


def cross_validate(fit: GlobalFit, kinds: list[type[Estimator]], monitor: Monitor) -> Verdict:
    """Try each estimator on every fold, and stack them all with the global fit."""
    run = fit.run
    kinds = [each for each in kinds if run.has_more_to_gain and each.applies(Data(run))]
    trials = Trials(folds_of(run, fit.repeater if kinds else None), run.column_spreads)
    for kind in kinds:
        trials.make(kind, monitor)
    return Verdict.of(trials)
