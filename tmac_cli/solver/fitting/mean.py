"""The start for a single series, which has no unfolding to factor: its mean."""

from collections.abc import Callable

from tmac_cli.core.options import Options
from tmac_cli.result import StopReason
from tmac_cli.solver.fitting.run import Run
from tmac_cli.solver.fitting.stage import Needs, NoState, Stage, Step


class Mean(Stage[NoState]):
    """The centred Z has it in its gaps already, so one step only reports its error."""

    name = "mean"
    state_type = NoState

    @classmethod
    def needs(cls, options: Options) -> Needs:
        """Ask for what the estimators need: centred, clean data and held-out entries."""
        return Needs(centred=True, holdout=True, cleans=True, order=True)

    def start(self) -> bool:
        """Say that there is a step to take."""
        return True

    def step(self) -> Step:
        """Report the mean's misfit, and stop."""
        return mean_step(self.run)

    def repeater(self) -> Callable[[Run], Step]:
        """Return the same step, which serves any fold."""
        return mean_step


def mean_step(run: Run) -> Step:
    """Report the fit of a run that has its mean in its gaps."""
    axis = run.engine.layout.cut
    return Step({axis: run.observed_norm}, {axis: 1.0}, {axis: 1}, StopReason.HOLDOUT)
