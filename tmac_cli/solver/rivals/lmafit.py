"""LMaFit: Wen, Yin and Zhang's successive over-relaxation for min ‖P_Ω(XY − M)‖."""

import math
from dataclasses import replace

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.solver.base.products import (
    adjoint,
    gather,
    orthonormal,
    random_columns,
    safe_norm,
    squared_norm,
    widened,
)
from tmac_cli.solver.fitting.settings import as_logged, resolve_ranks
from tmac_cli.solver.fitting.stage import Ending, Step
from tmac_cli.solver.paper.ranks import directions_before_gap, no_gap_warning, progress_is_slow
from tmac_cli.solver.paper.stopping import relative_change, stop_reason
from tmac_cli.solver.rivals.dense import DenseScheme, fold, row_axes, unfold

# Over-relax further when a step leaves more than this share of the residual.
_SLOW_RATIO = 0.7
# Without --r-max, the rank stops where each parameter still has this many observations.
_OBSERVATIONS_PER_PARAMETER = 2


class LMaFit(DenseScheme):
    """`model` is XY = `left` · `right` with an orthonormal `left`; `residual` is M − XY on Ω."""

    def start(self) -> bool:
        """Choose the unfolding and its ranks, and draw a random Y."""
        super().start()
        options, survey = self.run.options, self.run.survey
        self.axes = row_axes(options.method, survey.shape)
        self.model = np.zeros_like(unfold(self.tensor, self.axes))
        # At full rank any values fit, and nothing is filled.
        self.settings = resolve_ranks(options, [max(1, min(self.model.shape) - 1)])[0]
        if options.r_max is None and self.settings.scheme == "increase":
            affordable = survey.observed // (_OBSERVATIONS_PER_PARAMETER * sum(self.model.shape))
            r_max = min(self.settings.r_max, max(affordable, self.settings.rank))
            self.settings = replace(self.settings, r_max=r_max)
        self.seeking_gap = self.settings.scheme == "decrease"
        self.steps = 0
        self.right = self._random_rows(self.settings.rank)
        self._stale = True
        return True

    def step(self) -> Step:
        """Take one over-relaxed step of alternating least squares, and adjust the rank."""
        run = self.run
        if self._stale:
            self._read_observed()
        self.steps += 1
        rank, before = len(self.right), self.fit
        self._over_relax()
        self.tensor[...] = fold(self.model, self.axes, run.survey.shape)
        np.copyto(self.tensor, self._data, where=self._observed)
        self._adjust_rank(before)
        change = relative_change({0: before}, {0: self.fit}) if len(self.right) == rank else None
        stop = stop_reason(self.fit / run.observed_norm, change, run.options.tol)
        return Step(
            fits=dict.fromkeys(self.axes, self.fit),
            alpha=dict.fromkeys(self.axes, 1 / len(self.axes)),
            ranks=dict.fromkeys(self.axes, rank),
            stop=stop,
            user_fits=dict.fromkeys(self.axes, safe_norm(self.residual * self._slopes)),
        )

    def restart(self, weight: float) -> bool:
        """Have the next step read Ω again, now that the held-out entries are back."""
        self._stale = True
        return True

    def finish(self) -> Ending:
        """Write XY on Ω too under --denoise, and give the log the ranks that were used."""
        if self.run.options.denoise:
            self.tensor[...] = fold(self.model, self.axes, self.run.survey.shape)
        logged = as_logged(self.run.options, [self.settings])
        if self.seeking_gap:
            self.run.diagnostics.warn("unsure-ranks", no_gap_warning(list(self.axes)))
        names = ("rank_scheme", "rank", "delta_r", "r_min", "r_max")
        return Ending(options={name: logged[name] for name in names})

    def _read_observed(self) -> None:
        self._observed, self._data = self.observed(), self.tensor.copy(order="K")
        self.positions = np.flatnonzero(unfold(self._observed, self.axes))
        self.known = gather(unfold(self._data, self.axes), self.positions)
        slopes = self.slopes()
        self._slopes = 1 if slopes is None else gather(unfold(slopes, self.axes), self.positions)
        self.residual = self.known - gather(self.model, self.positions)
        self.fit = math.sqrt(squared_norm(widened(self.residual)))
        self.weight, self.increment, self._stale = 1.0, 1.0, False

    def _over_relax(self) -> None:
        """One step from XY + ω·residual; a step that does not help is redone with ω = 1."""
        fitted = self.known - self.residual
        while True:
            self.model.reshape(-1)[self.positions] = fitted + self.weight * self.residual
            left = orthonormal(self.model @ adjoint(self.right))
            right = adjoint(left) @ self.model
            model = left @ right
            residual = self.known - gather(model, self.positions)
            fit = math.sqrt(squared_norm(widened(residual)))
            if fit < self.fit or self.weight == 1:
                break
            self.increment, self.weight = 0.1 * max(self.weight - 1, self.increment), 1.0
        if fit >= _SLOW_RATIO * self.fit:
            self.increment = max(self.increment, 0.25 * (self.weight - 1))
            self.weight += self.increment
        self.model, self.right, self.residual, self.fit = model, right, residual, fit

    def _adjust_rank(self, fit_before: float) -> None:
        settings, run = self.settings, self.run
        if settings.scheme == "increase" and progress_is_slow(fit_before, self.fit):
            if more := min(settings.delta_r, settings.r_max - len(self.right)):
                self.right = np.vstack([self.right, self._random_rows(more)])
        elif self.seeking_gap:
            gram = self.right @ adjoint(self.right)
            if (kept := directions_before_gap(gram, settings.r_min, run.variance)) is not None:
                self.right, self.seeking_gap = adjoint(kept) @ self.right, False

    def _random_rows(self, count: int) -> Array:
        seed = (self.run.options.seed, self.steps)
        return random_columns(count, self.model.shape[1], self.model.dtype, *seed)
