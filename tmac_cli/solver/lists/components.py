"""--method cp and --method tucker: one model whose components can be read."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from tmac_cli.core.options import Options
from tmac_cli.core.parsing import per_mode
from tmac_cli.core.sources import Array, Shape
from tmac_cli.errors import InputError, OptionError
from tmac_cli.result import StopReason
from tmac_cli.solver.fitting.stage import Ending, Needs, NoState, Stage, Step
from tmac_cli.solver.lists.cp import CP
from tmac_cli.solver.lists.observed import Observed, in_grid, observed_in
from tmac_cli.solver.lists.steps import step_of, write_model
from tmac_cli.solver.lists.tucker import LARGEST_CORE, Tucker, ranks_up_to

_STARTS, _SWEEPS_OF_A_START = 4, 25
_MOST_SWEEPS, _MOST_RANK = 400, 30
# Beyond this, a rank that the observations cannot determine is refused, as it would run for hours.
_MOST_IDLE_RANK = 100
# The search ends after so many ranks that are no better.
_PATIENCE = 2
# Two components whose congruence is below this cancel each other, and mean nothing apart.
_DEGENERATE = -0.85
_REPEATED = 0.9
_SWEEPS_TO_REVIVE = 6
Fitted = TypeVar("Fitted", CP, Tucker)


@dataclass(frozen=True)
class NamedFactors:
    arrays: dict[str, Array]

    def for_python(self) -> dict[Any, Any]:
        """Return the arrays by name."""
        return self.arrays

    def for_file(self, alpha: list[float], is_matlab: bool) -> dict[str, Array]:
        """Return the arrays by name. The Tensor Toolbox takes the weights as a column."""
        return {k: v[:, None] if is_matlab and v.ndim == 1 else v for k, v in self.arrays.items()}


class Components(Stage[NoState]):
    """A step is one whole fit: of each rank in turn, then of the chosen one to all entries."""

    name = "components"
    state_type = NoState
    _model: CP | Tucker

    @classmethod
    def needs(cls, options: Options) -> Needs:
        """Ask for held-out entries, which choose the rank, and for the tensor in memory."""
        return Needs(holdout=True, whole_arrays=12)

    def prepare(self) -> None:
        """Refuse complex data, and ranks that cannot be chosen or fitted."""
        run = self.run
        self._shape = (
            run.problem.coordinates.solved.shape if run.problem.coordinates else run.survey.shape
        )
        # The values are not centred, so a large mean leaves their spread far below 1.
        self._variance = (run.survey.std / run.scaling.length_outward(1)) ** 2
        self._negligible = run.options.tol**2 * self._variance
        self._tried: list[tuple[CP | Tucker, Array]] = []
        if run.engine.dtype.kind == "c":
            raise InputError(f"--method {run.options.method} is for real data. Use --method tmac.")
        if not (run.validation or run.options.rank):
            raise InputError("Held-out entries choose the rank, and there are none. Give --rank.")
        if run.options.method == "tucker" and math.prod(self._ranks(1)) > LARGEST_CORE:
            raise OptionError(f"A core may have {LARGEST_CORE:,} entries. Lower --rank.")
        rank = self._ranks(1)[0]
        if run.options.method == "cp" and rank > max(
            _MOST_IDLE_RANK, run.survey.observed / sum(self._shape)
        ):
            raise OptionError(
                f"{rank:,} components are more than the observations determine. Lower --rank."
            )

    def start(self) -> bool:
        """Say that there is a step to take."""
        return True

    def step(self) -> Step:
        """Fit a model of the next rank by alternating least squares.

        The smallest model that is as good as any on the held-out entries is kept.
        """
        run, is_done = self.run, True
        observed = observed_in(run.engine, run.problem.coordinates)
        if run.validation:
            index = in_grid(run.validation.index, run.survey.shape, run.problem.coordinates)[0]
            model = self._fitted(observed, self._ranks(len(self._tried) + 1))
            squares = run.standing.weights * (model.at(index) - run.validation.values) ** 2
            self._tried.append((model, squares))
            chosen, following = self._smallest_as_good(), self._ranks(len(self._tried) + 1)
            is_too_large = isinstance(model, Tucker) and math.prod(following) > LARGEST_CORE
            is_spent = len(self._tried) > min(chosen + _PATIENCE, _MOST_RANK)
            is_done = following == model.ranks or is_too_large or is_spent
            self._model = self._tried[chosen][0]
        else:
            ranks = self._model.ranks if self._tried else self._ranks(1)
            self._model = self._fitted(observed, ranks)
        write_model(run, self._model, 0.0, on_omega_too=False)
        misfit = math.sqrt(_misfit(self._model, observed) * len(observed.values))
        return step_of(run, self._model.ranks, misfit, StopReason.STALLED if is_done else None)

    def finish(self) -> Ending:
        """Hand over the components, and warn of any that are dead or cancel each other."""
        run, model = self.run, self._model
        if run.options.denoise:
            write_model(run, self._model, 0.0, on_omega_too=True)
        if isinstance(model, CP) and model.congruences(model).min() < _DEGENERATE:
            run.diagnostics.warn(
                "degenerate",
                "Two components nearly cancel each other, so they cannot be read one by one. Lower "
                "--rank, or add --nonnegative.",
            )
        if isinstance(model, CP) and (dead := np.count_nonzero(model.is_dead)):
            text = (
                f"The data has no use for {dead} of the {model.ranks[0]} components. Lower --rank."
            )
            run.diagnostics.warn("dead-components", text)
        scale = run.scaling.length_outward(1)
        factors = NamedFactors(model.arrays(scale)) if run.options.factors else None
        return Ending(factors=factors, options={"rank": list(model.ranks)})

    def _ranks(self, most: int) -> Shape:
        options, order = self.run.options, len(self._shape)
        if options.method == "cp":
            return (options.rank[0] if options.rank else most,) * order
        given = per_mode("rank", options.rank or (most,), order)
        return tuple(map(min, given, ranks_up_to(self._shape, max(given))))

    def _smallest_as_good(self) -> int:
        """The first fit that is within a standard error, or within the tolerance, of the best."""
        squares = np.array([each for _, each in self._tried])
        excess = squares - squares[squares.mean(axis=1).argmin()]
        allowed = excess.std(axis=1) / math.sqrt(excess.shape[1]) + 100 * self._negligible
        return int(np.argmax(excess.mean(axis=1) <= allowed))

    def _fitted(self, observed: Observed, ranks: Shape) -> CP | Tucker:
        options = self.run.options
        rng = np.random.default_rng(options.seed)
        if options.method == "tucker":
            return self._converged(Tucker.start(observed, ranks, rng), observed, _MOST_SWEEPS // 4)
        starts = (CP.start(observed, ranks[0], rng, options.nonnegative) for _ in range(_STARTS))
        misfit = partial(_misfit, observed=observed)
        early = sorted(
            (self._converged(m, observed, _SWEEPS_OF_A_START) for m in starts), key=misfit
        )
        if self.run.validation:
            return self._converged(early[0], observed, _MOST_SWEEPS // 4)
        # The estimate is of the fit that was validated, so no worse one may take its place.
        early[:0] = [self._model] if self._tried else []  # type: ignore[list-item]
        finished = (self._converged(each, observed, _MOST_SWEEPS) for each in early[:2])
        best, second = sorted(finished, key=misfit)
        if best.congruences(second).max(axis=1).min() < _REPEATED:
            self.run.diagnostics.warn(
                "unstable-components",
                "The two best starts end at different components, so do not rely on the weaker "
                "ones. A lower --rank may repeat.",
            )
        return best

    def _converged(self, model: Fitted, observed: Observed, sweeps: int) -> Fitted:
        misfit = min(_misfit(model, observed), 0.1 * self._variance)
        tol = self.run.options.tol
        for sweep in range(sweeps):
            if (
                isinstance(model, CP)
                and sweep % _SWEEPS_TO_REVIVE == _SWEEPS_TO_REVIVE - 1 < sweeps - sweep
            ):
                model = model.revived(misfit, np.random.default_rng(sweep))
            model = model.improved(observed, misfit)
            last, misfit = misfit, _misfit(model, observed)
            if sweep and (
                abs(last - misfit) < tol * misfit / 10 or misfit < self._negligible / 100
            ):
                break
        return model


def _misfit(model: CP | Tucker, observed: Observed) -> float:
    return float(np.mean((model.at(observed.index) - observed.values) ** 2))
