"""The fitted model Σ αₙ foldₙ(XₙYₙ): its factors, and its values everywhere."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from tmac_cli.core.sources import Array
from tmac_cli.engines.base import ITERATE, OMEGA, Engine, Slab
from tmac_cli.solver.base.planes import PROPOSAL, clear_plane
from tmac_cli.solver.base.products import adjoint, multiply
from tmac_cli.solver.fitting.settings import ModeSettings
from tmac_cli.solver.prepare.scaling import Scaling


@dataclass(frozen=True)
class Model:
    """Xₙ = `bases[n]` · diag(`gains[n]`) and Yₙ = `bases[n]`ᴴ Z₍ₙ₎, for the engine's present Z."""

    alpha: dict[int, float]
    bases: dict[int, Array]
    gains: dict[int, Array]

    def replace_iterate(self, engine: Engine, keeps_gaps: bool = False) -> None:
        """Overwrite Z with the model: on Ω and, unless `keeps_gaps`, in the gaps too."""
        lefts = {
            mode: (self.alpha[mode] * basis * self.gains[mode]).astype(engine.dtype)
            for mode, basis in self.bases.items()
        }
        cut = engine.layout.cut
        engine.map_slabs(clear_plane, PROPOSAL)
        if cut in lefts:
            engine.map_strips(_rebuild_strip, lefts[cut], self.bases[cut], into=PROPOSAL)
        engine.map_slabs(_rebuild_slab, lefts, self.bases, keeps_gaps)

    def factors(self, engine: Engine, scaling: Scaling) -> "Factors":
        """Return each Xₙ (Iₙ × rₙ), and Yₙ with rₙ along axis n, in the user's units."""
        layout, factors = engine.layout, {}
        for mode, basis in self.bases.items():
            if mode == layout.cut:
                inner = engine.project(adjoint(basis)).copy()
            else:
                inner = np.concatenate(engine.map_slabs(_project_slab, mode, basis))
            lengths = [basis.shape[1] if a == mode else layout.shape[a] for a in layout.order]
            right = inner.reshape(lengths).transpose(np.argsort(layout.order))
            factors[mode] = scaling.factors_outward(basis * self.gains[mode], right, mode)
        return UnfoldingFactors(factors)


def unfold(tensor: Array, mode: int, fortran: bool = False) -> Array:
    """Return a mode's unfolding, with its columns in NumPy's order or else in MATLAB's."""
    moved = np.moveaxis(tensor, mode, 0)
    return moved.reshape((len(moved), -1), order="F" if fortran else "C")


class Factors(Protocol):
    """What --factors gives."""

    def for_python(self) -> dict[Any, Any]:
        """Return the factors as `Result.factors` has them."""

    def for_file(self, alpha: list[float], is_matlab: bool) -> dict[str, Array]:
        """Return the factors as --factors writes them."""


@dataclass(frozen=True)
class UnfoldingFactors:
    pairs: dict[int, tuple[Array, Array]]
    """Each mode's Xₙ, and Yₙ as a tensor."""

    def for_python(self) -> dict[Any, Any]:
        """Return each mode's Xₙ and Yₙ by its number."""
        return {n: (left, unfold(right, n)) for n, (left, right) in self.pairs.items()}

    def for_file(self, alpha: list[float], is_matlab: bool) -> dict[str, Array]:
        """Return the weights and each Xₙ and Yₙ by name."""
        arrays = {"alpha": np.array(alpha)}
        for mode, (left, right) in self.pairs.items():
            arrays |= {f"X{mode}": left, f"Y{mode}": unfold(right, mode, is_matlab)}
        return arrays


def _rebuild(view: Array, left: Array, basis: Array) -> Array:
    return multiply(left, multiply(adjoint(basis), view, "right"), "product")


def _rebuild_strip(strip: Array, _: int, left: Array, basis: Array) -> tuple[Array, None]:
    return _rebuild(strip[None], left, basis)[0], None


def _rebuild_slab(
    slab: Slab, lefts: dict[int, Array], bases: dict[int, Array], keeps_gaps: bool
) -> None:
    for rows in slab.tile_rows():
        tile, total = slab.edit(ITERATE)[rows], slab.plane(PROPOSAL)[rows].copy()
        for mode, left in lefts.items():
            unfolding = slab.layout.unfoldings[mode]
            if not unfolding.is_cut:
                total += _rebuild(unfolding.view(tile), left, bases[mode]).reshape(tile.shape)
        np.copyto(tile, total, where=slab.plane(OMEGA)[rows] if keeps_gaps else True)


def _project_slab(slab: Slab, mode: int, basis: Array) -> list[Array]:
    view = slab.layout.unfoldings[mode].view(slab.plane(ITERATE))
    return [multiply(adjoint(basis), view, "right").flatten()]


def constant_model(engine: Engine, modes: list[ModeSettings]) -> Model:
    """Return the model of a tensor that is all offset."""
    alpha = {n: mode.alpha for n, mode in enumerate(modes) if mode.alpha}
    bases = {n: np.empty((engine.layout.shape[n], 0), engine.dtype) for n in alpha}
    return Model(alpha, bases, {n: np.empty(0) for n in alpha})
