"""The global fit: the stages that improve the whole tensor at once, an iteration at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any

from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import is_tensor
from tmac_cli.solver.auto.outliers.stage import OutlierSearch
from tmac_cli.solver.auto.soft.scheme import SoftRanks
from tmac_cli.solver.fitting.mean import Mean
from tmac_cli.solver.fitting.run import Run
from tmac_cli.solver.fitting.stage import Stage, Step
from tmac_cli.solver.lists.components import Components
from tmac_cli.solver.lists.exact import SparseTucker
from tmac_cli.solver.monitor import Monitor
from tmac_cli.solver.paper.scheme import PaperScheme
from tmac_cli.solver.rivals import RIVALS

Kinds = list[type[Stage[Any]]]


def stages_for(options: Options, problem: Problem) -> Kinds:
    """Return the stages of the method that the options ask for, in their order."""
    auto: Kinds = [SparseTucker, SoftRanks, OutlierSearch]
    if not is_tensor(problem.shape):
        auto = [SparseTucker if problem.coordinates else Mean]
    by_family: dict[str, Kinds] = {
        "auto": auto,
        "paper": [PaperScheme],
        "cp": [Components],
        "tucker": [Components],
    }
    return by_family.get(options.family) or [RIVALS[options.family]]


class GlobalFit:
    """Soft ranks by default; or else the paper's scheme, a rival or a model of components."""

    def __init__(self, run: Run, kinds: Kinds) -> None:
        self.run = run
        self.stages: list[Stage[Any]] = []
        for kind in kinds:
            self.stages.append(kind(run, self.stages))
            self.stages[-1].prepare()

    def search(self, monitor: Monitor) -> None:
        """Take each stage's steps. The held-out entries, if any, steer them."""
        for stage in self.stages:
            monitor.steps(stage, stage.name, stage.start)

    @property
    def repeater(self) -> Callable[[Run], Step] | None:
        """Return a function that fits any fold afresh as the search chose, if there is one."""
        if self.run.standing.is_exact:
            return None
        return next(filter(None, (stage.repeater() for stage in self.stages)), None)

    def take_in_all_data(self, monitor: Monitor, afresh: bool, weight: float) -> None:
        """Put the held-out entries back, and fit again.

        Small data is fitted `afresh`, exactly as each fold was. Large data goes on from its one
        fold, which is the only warm start. `weight` is this fit's share in the result.
        """
        run, repeat = self.run, self.repeater

        def fit_afresh() -> bool:
            assert repeat
            return bool(
                monitor.step(
                    monitor.progress.history[0].stage, partial(_with_all_data, repeat, run)
                )
            )

        if afresh:
            monitor.once("fit afresh", bool, fit_afresh)
            return
        if run.validation:
            run.restore_observed()
        for stage in self.stages:
            monitor.steps(stage, f"{stage.name} again", partial(stage.restart, weight))


def _with_all_data(repeat: Callable[[Run], Step], run: Run) -> Step:
    run.restore_observed()
    return repeat(run)
