"""Algorithm 1 of Xu, Hao, Yin and Su, with fixed, increasing or decreasing ranks."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tmac_cli.solver.model import Model
from tmac_cli.solver.products import adjoint, orthonormal, random_columns
from tmac_cli.solver.ranks import directions_before_gap, no_gap_warning, progress_is_slow
from tmac_cli.solver.run import Scheme, Step
from tmac_cli.solver.stopping import relative_change, relative_fit, stop_reason
from tmac_cli.solver.sweep import Sweep, step_back, sweep_slab
from tmac_cli.solver.weights import choose_alpha
from tmac_cli.sources import Array

# Below this Σ Iₙrₙ², waking the threads takes longer than the factorizations.
_LEAST_SHARED_WORK = 2**20


@dataclass
class PaperScheme(Scheme):
    """Dicts are by mode, and leave out modes of weight 0."""

    ranks: dict[int, int] = field(default_factory=dict)
    bases: dict[int, Array] = field(default_factory=dict)
    """Uₙ: rₙ columns for the model, then random ones that become its next if the rank grows."""
    fits: dict[int, float] = field(default_factory=dict)
    seeking_gap: list[int] = field(default_factory=list)
    ranks_moved: bool = False
    sweeps: int = 0
    last_bases: dict[int, Array] = field(default_factory=dict)
    last_alpha: dict[int, float] = field(default_factory=dict)

    def start(self) -> None:
        modes, engine = self.run.modes, self.run.engine
        self.ranks = {n: mode.rank for n, mode in enumerate(modes) if mode.alpha}
        self.seeking_gap = [n for n in self.ranks if modes[n].scheme == "decrease"]
        # The first Yₙ is a random combination of the rows of Z₍ₙ₎.
        self.bases = {
            n: orthonormal(self._random(n, rank)).astype(engine.dtype)
            for n, rank in self.ranks.items()
            if n in self._informative() or n in self.seeking_gap
        }
        self._renew_bases(self._take_lefts(engine.map_slabs(sweep_slab, self._plan({}))))

    def step(self) -> Step:
        run, options = self.run, self.run.options
        given = {n: run.modes[n].alpha for n in self._informative()}
        alpha = choose_alpha(given, self.fits, options.alpha_mode == "dynamic")
        ranks = dict(self.ranks)
        if self._model_is_wanted:
            self.last_alpha = alpha
            self.last_bases = {n: self.bases[n][:, : ranks[n]] for n in alpha}
        sums = self._sweep(alpha)

        fits = {n: math.sqrt(sums["fit", n]) for n in alpha}
        lefts = self._take_lefts(sums)
        self._raise_ranks(fits)
        self._lower_ranks(lefts, sums)
        settled = not self.ranks_moved and ranks == self.ranks
        change = relative_change(self.fits, fits) if settled else None
        stop = stop_reason(relative_fit(fits, alpha, run.observed_norm), change, options.tol)
        self.fits, self.ranks_moved = fits, ranks != self.ranks
        self._renew_bases(lefts)
        return Step(fits, alpha, ranks, stop)

    def take_back_held_out(self) -> None:
        self.ranks_moved = True  # the fits are about to jump, as they do after a change of rank

    def finish(self) -> Model | None:
        run = self.run
        if self.seeking_gap:
            run.warnings.append(no_gap_warning(self.seeking_gap))
        if not self._model_is_wanted:
            return None
        run.engine.map_slabs(step_back)
        gains = {n: np.ones(basis.shape[1]) for n, basis in self.last_bases.items()}
        return Model(self.last_alpha, self.last_bases, gains)

    @property
    def _model_is_wanted(self) -> bool:
        return self.run.options.denoise or self.run.options.factors

    def _informative(self) -> list[int]:
        """A mode at full rank fits anything, so it stays out of the weights and the tests."""
        return [n for n, rank in self.ranks.items() if rank < self._full_rank(n)]

    def _full_rank(self, mode: int) -> int:
        return self.run.engine.layout.unfoldings[mode].full_rank

    def _sweep(self, alpha: dict[int, float]) -> dict[Any, Any]:
        run, sweep = self.run, self._plan(alpha)
        if run.options.noise_norm:
            trial = run.engine.map_slabs(sweep_slab, replace(sweep, slack=0.0, trial=True))
            allowed = run.options.noise_norm / run.scaling.scale
            sweep = replace(sweep, slack=allowed / max(allowed, math.sqrt(trial["misfit"])))
        sums = run.engine.map_slabs(sweep_slab, sweep)
        if run.engine.layout.cut in self.seeking_gap and sweep.cut_right is not None:
            sums["gram", run.engine.layout.cut] = sweep.cut_right @ adjoint(sweep.cut_right)
        return sums

    def _plan(self, alpha: dict[int, float]) -> Sweep:
        engine = self.run.engine
        cut, bases = engine.layout.cut, self.bases
        return Sweep(
            adjoints={n: np.ascontiguousarray(adjoint(bases[n])) for n in bases if n != cut},
            lefts={n: weight * bases[n][:, : self.ranks[n]] for n, weight in alpha.items()},
            alpha=alpha,
            cut_right=engine.project(adjoint(bases[cut])) if cut in bases else None,
            grams=frozenset(self.seeking_gap),
            keep_previous=self._model_is_wanted,
        )

    def _take_lefts(self, sums: dict[Any, Any]) -> dict[int, Array]:
        """Each Xₙ, removed from the sums, since a long mode's is large."""
        lefts = {n: sums.pop(("left", n)) for n in self.bases}
        cut = self.run.engine.layout.cut
        return {n: np.concatenate(left) if n == cut else left for n, left in lefts.items()}

    def _raise_ranks(self, fits: dict[int, float]) -> None:
        for n in sorted(fits.keys() & self.fits.keys()):
            if self.run.modes[n].scheme == "increase" and progress_is_slow(self.fits[n], fits[n]):
                ceiling = self._full_rank(n) - (self._informative() == [n])
                self.ranks[n] = min(self.bases[n].shape[1], ceiling)

    def _lower_ranks(self, lefts: dict[int, Array], sums: dict[Any, Any]) -> None:
        run = self.run
        for n in list(self.seeking_gap):
            kept = directions_before_gap(sums["gram", n], run.modes[n].r_min, run.variance)
            if kept is not None:
                self.ranks[n], lefts[n] = kept.shape[1], lefts[n] @ kept
                # Once only: the true singular values have gaps of their own.
                self.seeking_gap.remove(n)

    def _renew_bases(self, lefts: dict[int, Array]) -> None:
        """Uses up `lefts`."""
        self.sweeps += 1
        self.bases = {}  # freed first, since a long mode's is large

        def renew(n: int) -> Array:
            mode, rank = self.run.modes[n], self.ranks[n]
            spare = min(mode.delta_r, mode.r_max - rank) if mode.scheme == "increase" else 0
            return orthonormal(np.hstack([lefts.pop(n)[:, :rank], self._random(n, spare)]))

        wanted = sorted({*self._informative(), *self.seeking_gap})
        work = sum(lefts[n].size * self.ranks[n] for n in wanted)
        if work < _LEAST_SHARED_WORK:
            self.bases = {n: renew(n) for n in wanted}
        else:
            self.bases = self.run.engine.pool.each(renew, wanted)

    def _random(self, mode: int, count: int) -> Array:
        run = self.run
        seed = run.seed(mode, self.sweeps)
        return random_columns(run.survey.shape[mode], count, run.engine.dtype, *seed)
