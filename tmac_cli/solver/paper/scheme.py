"""Algorithm 1 of Xu, Hao, Yin and Su, with fixed, increasing or decreasing ranks."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from tmac_cli.core.options import Options
from tmac_cli.core.sources import Array
from tmac_cli.engines.base import ITERATE
from tmac_cli.engines.layout import Unfolding
from tmac_cli.result import StopReason
from tmac_cli.solver.base.planes import DATA, PREVIOUS, copy_plane
from tmac_cli.solver.base.products import adjoint, orthonormal, random_columns
from tmac_cli.solver.fitting.model import Model
from tmac_cli.solver.fitting.stage import Ending, Needs, Stage, Step
from tmac_cli.solver.paper.ranks import (
    UNSURE_RANKS,
    directions_before_gap,
    misfit_is_one_direction,
    no_gap_warning,
    progress_is_slow,
)
from tmac_cli.solver.paper.stopping import relative_change, relative_fit, stop_reason
from tmac_cli.solver.paper.sweep import Sweep, SweepSums, sweep_slab
from tmac_cli.solver.paper.weights import choose_alpha

# Below this Σ Iₙrₙ², waking the threads takes longer than the factorizations.
_LEAST_SHARED_WORK = 2**20


@dataclass
class PaperState:
    """Dicts are by mode, and leave out modes of weight 0."""

    ranks: dict[int, int] = field(default_factory=dict)
    bases: dict[int, Array] = field(default_factory=dict)
    """Uₙ: rₙ columns for the model, then those that become its next if the rank grows. After a cut
    there is one, which converges to the strongest direction that the model leaves out."""
    fits: dict[int, float] = field(default_factory=dict)
    seeking_gap: list[int] = field(default_factory=list)
    ranks_moved: bool = False
    sweeps: int = 0
    cut_was_undone: bool = False
    is_exact: bool = False
    """Whether it met --tol at a steady pace, with no cut undone, as the right ranks do."""
    last_bases: dict[int, Array] = field(default_factory=dict)
    last_alpha: dict[int, float] = field(default_factory=dict)


class PaperScheme(Stage[PaperState]):
    name = "paper"
    state_type = PaperState

    @classmethod
    def needs(cls, options: Options) -> Needs:
        """Ask for the last Z if the model is wanted, and for the data under --noise-norm."""
        previous = frozenset([PREVIOUS] if options.denoise or options.factors else [])
        return Needs(previous | frozenset([DATA] if options.noise_norm else []))

    @classmethod
    def matrix_entries(cls, unfolding: Unfolding, r_max: int, threads: int) -> int:
        """Count the entries of a mode's factors, with their working copies."""
        return r_max * (unfolding.others * unfolding.is_cut + unfolding.size * (6 + threads))

    def saved_planes(self) -> set[str]:
        """Return the last Z, if the model is to be formed from it."""
        return {PREVIOUS} if self._model_is_wanted else set()

    def start(self) -> bool:
        """Draw a random Yₙ for each mode, and take Uₙ = qr(Z₍ₙ₎Yₙᴴ)."""
        state, modes, engine = self.state, self.run.modes, self.run.engine
        state.ranks = {n: mode.rank for n, mode in enumerate(modes) if mode.alpha}
        state.seeking_gap = [n for n in state.ranks if modes[n].scheme == "decrease"]
        # The first Yₙ is a random combination of the rows of Z₍ₙ₎.
        wanted = [n for n in state.ranks if n in self._informative() or n in state.seeking_gap]
        starts = {n: orthonormal(self._random(n, state.ranks[n])) for n in wanted}
        state.bases = {n: basis.astype(engine.dtype) for n, basis in starts.items()}
        self._renew_bases(self._take_lefts(engine.map_slabs(sweep_slab, self._plan({}))))
        return True

    def step(self) -> Step:
        """Set Yₙ = UₙᴴZ₍ₙ₎ and Z = Σ αₙ foldₙ(UₙYₙ) off Ω; then adjust the ranks, and renew Uₙ."""
        state, run, options = self.state, self.run, self.run.options
        given = {n: run.modes[n].alpha for n in self._informative()}
        alpha = choose_alpha(given, state.fits, options.alpha_mode == "dynamic")
        ranks = dict(state.ranks)
        if self._model_is_wanted:
            state.last_alpha = alpha
            state.last_bases = {n: state.bases[n][:, : ranks[n]] for n in alpha}
        sums = self._sweep(alpha)

        fits = {n: math.sqrt(sums.fits[n]) for n in alpha}
        lefts = self._take_lefts(sums)
        self._raise_ranks(fits)
        self._lower_ranks(lefts, sums)
        settled = not state.ranks_moved and ranks == state.ranks
        change = relative_change(state.fits, fits) if settled else None
        stop = stop_reason(relative_fit(fits, alpha, run.observed_norm), change, options.tol)
        if stop == StopReason.STALLED and self._undo_deep_cuts(lefts, fits):
            stop, state.cut_was_undone = None, True
        is_slow = progress_is_slow(sum(state.fits.values()), sum(fits.values()))
        state.is_exact = stop == StopReason.FIT and not (is_slow or state.cut_was_undone)
        state.fits, state.ranks_moved = fits, ranks != state.ranks
        self._renew_bases(lefts)
        user_fits = {n: math.sqrt(fit) for n, fit in sums.user_fits.items()}
        return Step(fits, alpha, ranks, stop, user_fits=user_fits)

    def restart(self, weight: float) -> bool:
        """Go on from the same factors, now that the held-out entries are back."""
        # The fits are about to jump, as they do after a change of rank.
        self.state.ranks_moved = True
        return True

    def finish(self) -> Ending:
        """Form the model Σ αₙ foldₙ(UₙYₙ) if it is wanted, and warn of unsure ranks."""
        state, run, factors = self.state, self.run, None
        if self._model_is_wanted:
            run.engine.map_slabs(copy_plane, PREVIOUS, ITERATE)  # the Z that the bases came from
            gains = {n: np.ones(basis.shape[1]) for n, basis in state.last_bases.items()}
            model = Model(state.last_alpha, state.last_bases, gains)
            factors = model.factors(run.engine, run.scaling) if run.options.factors else None
            model.replace_iterate(run.engine)  # off Ω, this is the last Z again
        warnings = (no_gap_warning(state.seeking_gap),) if state.seeking_gap else ()
        if "decrease" in run.options.schemes and not (warnings or state.is_exact or run.held_out):
            warnings = (UNSURE_RANKS,)
        run.diagnostics.warn("unsure-ranks", *warnings)
        return Ending(factors=factors)

    @property
    def _model_is_wanted(self) -> bool:
        return self.run.options.denoise or self.run.options.factors

    def _informative(self) -> list[int]:
        """A mode at full rank fits anything, so it stays out of the weights and the tests."""
        return [n for n, rank in self.state.ranks.items() if rank < self._full_rank(n)]

    def _full_rank(self, mode: int) -> int:
        return self.run.engine.layout.unfoldings[mode].full_rank

    def _sweep(self, alpha: dict[int, float]) -> SweepSums:
        run, sweep = self.run, self._plan(alpha)
        if run.options.noise_norm:
            trial = run.engine.map_slabs(sweep_slab, replace(sweep, slack=0.0, trial=True))
            allowed = run.scaling.length_inward(run.options.noise_norm)
            sweep = replace(sweep, slack=allowed / max(allowed, math.sqrt(trial.misfit)))
        sums = run.engine.map_slabs(sweep_slab, sweep)
        if run.engine.layout.cut in self.state.seeking_gap and sweep.cut_right is not None:
            sums.grams[run.engine.layout.cut] = sweep.cut_right @ adjoint(sweep.cut_right)
        return sums

    def _plan(self, alpha: dict[int, float]) -> Sweep:
        state, engine = self.state, self.run.engine
        cut, bases = engine.layout.cut, state.bases
        return Sweep(
            adjoints={n: np.ascontiguousarray(adjoint(bases[n])) for n in bases if n != cut},
            lefts={n: weight * bases[n][:, : state.ranks[n]] for n, weight in alpha.items()},
            alpha=alpha,
            cut_right=engine.project(adjoint(bases[cut])) if cut in bases else None,
            grams=frozenset(state.seeking_gap),
            keep_previous=self._model_is_wanted,
            scaling=self.run.scaling,
        )

    def _take_lefts(self, sums: SweepSums) -> dict[int, Array]:
        """Each Xₙ, removed from the sums, since a long mode's is large."""
        lefts = {n: sums.lefts.pop(n) for n in self.state.bases}
        cut = self.run.engine.layout.cut
        return {n: np.concatenate(left) if n == cut else left for n, left in lefts.items()}

    def _raise_ranks(self, fits: dict[int, float]) -> None:
        state = self.state
        for n in sorted(fits.keys() & state.fits.keys()):
            if self.run.modes[n].scheme == "increase" and progress_is_slow(state.fits[n], fits[n]):
                ceiling = self._full_rank(n) - (self._informative() == [n])
                state.ranks[n] = min(state.bases[n].shape[1], ceiling)

    def _lower_ranks(self, lefts: dict[int, Array], sums: SweepSums) -> None:
        state, run = self.state, self.run
        for n in list(state.seeking_gap):
            kept = directions_before_gap(sums.grams[n], run.modes[n].r_min, run.variance)
            if kept is not None:
                state.ranks[n], lefts[n] = kept.shape[1], lefts[n] @ kept
                # Once only: the true singular values have gaps of their own.
                state.seeking_gap.remove(n)

    def _was_cut(self, mode: int) -> bool:
        settings, rank = self.run.modes[mode], self.state.ranks[mode]
        highest = min(settings.rank, self._full_rank(mode) - 1)
        return settings.scheme == "decrease" and rank < highest

    def _undo_deep_cuts(self, lefts: dict[int, Array], fits: dict[int, float]) -> bool:
        """Give a rank back where the misfit is mostly one direction, which the gap had hidden."""
        state, ranks = self.state, dict(self.state.ranks)
        for n in filter(self._was_cut, fits):
            if (rank := ranks[n]) < state.bases[n].shape[1]:
                energy = float(np.vdot(state.bases[n][:, rank], lefts[n][:, rank]).real)
                unfolding = self.run.engine.layout.unfoldings[n]
                state.ranks[n] += misfit_is_one_direction(energy, fits[n], rank, unfolding)
        return ranks != state.ranks

    def _renew_bases(self, lefts: dict[int, Array]) -> None:
        """Uses up `lefts`."""
        state = self.state
        state.sweeps += 1
        state.bases = {}  # freed first, since a long mode's is large

        def renew(n: int) -> Array:
            mode, rank = self.run.modes[n], state.ranks[n]
            spare = min(mode.delta_r, mode.r_max - rank) if mode.scheme == "increase" else 0
            left = lefts.pop(n)[:, : rank + self._was_cut(n)]
            spare = spare or rank + self._was_cut(n) - left.shape[1]
            return orthonormal(np.hstack([left, self._random(n, spare)]))

        wanted = sorted({*self._informative(), *state.seeking_gap})
        work = sum(lefts[n].size * state.ranks[n] for n in wanted)
        if work < _LEAST_SHARED_WORK:
            state.bases = {n: renew(n) for n in wanted}
        else:
            state.bases = self.run.engine.pool.each(renew, wanted)

    def _random(self, mode: int, count: int) -> Array:
        run = self.run
        seed = run.seed(mode, self.state.sweeps)
        return random_columns(run.survey.shape[mode], count, run.engine.dtype, *seed)
