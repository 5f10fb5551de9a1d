"""Older checkpoints and models, in the form of today's. Nothing else knows of their versions.

A change to what a checkpoint or a model stores needs a new version, a step here, and files in
tests/stored. Old field names are spelt out, so that they do not follow changes to the classes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tmac_cli.core.problem import wide_dtype
from tmac_cli.core.schema import Groups, Quantity
from tmac_cli.core.sources import Array, Computed, Mapped, Source, block_index
from tmac_cli.core.state import StateError
from tmac_cli.solver.base.blocks import BLOCKS, cut_blocks
from tmac_cli.solver.base.planes import GAPS, OUTLIER
from tmac_cli.solver.ensemble.applying import Blend, Member
from tmac_cli.solver.ensemble.subspaces import Start, accuracy_for
from tmac_cli.solver.estimators.estimator import Estimator, Piece, Reader
from tmac_cli.solver.estimators.rows.cycles import Cycles
from tmac_cli.solver.estimators.rows.like_rows import LikeRows
from tmac_cli.solver.estimators.rows.mixtures import Mixture
from tmac_cli.solver.estimators.rows.table import as_blocks, as_rows, interpolated
from tmac_cli.solver.fitting.run import Run
from tmac_cli.solver.prepare.scaling import Scaling
from tmac_cli.solver.prepare.survey import Survey
from tmac_cli.solver.prepare.units import Units
from tmac_cli.transforms.encoding import Encoding

CHECKPOINT_VERSION = 7
MODEL_VERSION = 3
Plain = dict[str, Any]
# The rule by which old models chose among their estimators on a new stretch of a series.
_CHECKED_SHARE, _BREAKDOWN = 0.15, 10


def checkpoint(version: int, state: Plain, run: Run, survey: Survey) -> Plain:
    """Return a checkpoint's state as this release writes it.

    An older one keeps its history. The paper's schemes go on from their factors. The default keeps
    its fill and its estimate, which stand until it has been fitted again. `survey` is of the run's
    problem, before it was cleaned.
    """
    if version == CHECKPOINT_VERSION:
        return state
    try:
        if version == 6:
            return _from_version_6(state, run)
        for step in (_from_version_1, _from_version_2)[version - 1 :]:
            state = step(state)
        return _from_version_3_to_5(state, state.get("first_version", version), run, survey)
    except (KeyError, TypeError, ValueError) as error:
        raise StateError(f"it is no state of version {version} ({error!r})") from error


def _was_wrongly_prepared(run: Run, version: int) -> bool:
    """If so, the checkpoint's fill is wrong, and in other units than this run's."""
    preparation, options = run.preparation, run.options
    leaves_out = options.outliers != "keep"
    is_judged = options.standardize == "auto" or (options.standardize == "none" and leaves_out)
    saw_mixed_units = preparation.only_seems_mixed and is_judged
    left_most_out = preparation.keeps_far_majority and leaves_out and version < 6
    return version > 1 and (saw_mixed_units or left_most_out)


def _started_again(state: Plain) -> Plain:
    """Only its identity and its history are kept."""
    progress = state["progress"] | {"finished": {}, "running": None}
    empty: Plain = {"standing": None, "is_restored": False, "stages": {}, "planes": {}}
    return empty | {"identity": state["identity"], "progress": progress, "inherited": None}


def _from_version_1(state: Plain) -> Plain:
    """It had one scheme, stored as its attributes."""
    name = "soft ranks" if "course" in state["scheme"] else "paper"
    progress = state["progress"]
    progress["history"] = [row | {"stage": name} for row in progress["history"]]
    progress["stage_has_begun"] = not progress["stop"]
    outcome = {"estimate": {"relative": progress["holdout_error"]}, "weight": 1, "applied": 1}
    run = {"shift": state["shift"], "best_plane": "iterate", "outcomes": [outcome]}
    return state | {
        "identity": {"data": state["data"], "options": state["options"]},
        "run": run | {"began_in_version_1": True, "has_outliers": False},
        "stages": {name: state["scheme"]},
    }


def _from_version_2(state: Plain) -> Plain:
    run, progress, stages = state["run"], state["progress"], state["stages"]
    if first_fit := stages.pop("outliers", {}).get("trusting"):  # the refit was not yet judged
        run = first_fit["run"] | {"best_plane": "spare"}
    if "paper" in stages:
        stages["paper"] |= {"is_exact": progress["stop"] == "fit", "cut_was_undone": False}
    if "second" in state["planes"]:
        state["planes"]["work"] = state["planes"]["second"]
    options = state["identity"]["options"]
    options["transform"] = ["log"] if options.get("transform") == "log" else None
    progress["running"] = progress["stage_has_begun"] or None
    first_version = 1 if run["began_in_version_1"] else 2
    return state | {"fill": run | {"plane": run["best_plane"]}, "first_version": first_version}


def _from_version_3_to_5(state: Plain, first_version: int, run: Run, survey: Survey) -> Plain:
    fill, old, planes = state["fill"], state["progress"], state["planes"]
    if first_fit := (state["stages"].get("outliers") or {}).get("first"):
        fill = first_fit | {"plane": "best fill"}
    estimates = [
        each["estimate"] for each in fill["outcomes"] if each["weight"] and each["applied"] == 1
    ]
    last = estimates[-1] if estimates else {}
    names = {"holdout_error": "relative", "holdout_rmse": "rmse", "skill": "skill"}
    inherited: Plain = {"figures": {new: last.get(key) for new, key in names.items()}}
    inherited |= {"fill": None, "is_over": False}
    kept = {"history": old["history"], "fits": old["fits"], "stop": old["stop"] or "fit"}
    new = _started_again(state | {"progress": kept})
    if _was_wrongly_prepared(run, first_version):
        return new
    new["inherited"] = inherited
    if paper := state["stages"].get("paper"):
        # Before version 5, other entries were held out.
        is_same = first_version == 5 or old["held_out_restored"] or not fill["outcomes"]
        own = {name: planes[name] for name in planes.keys() & {"work"}}
        own["iterate" if is_same else GAPS] = planes["iterate"]
        new["progress"]["finished"] = {"paper": old["running"] is not None}
        return new | {
            "is_restored": old["held_out_restored"],
            "stages": {"paper": paper},
            "planes": own,
        }
    # Version 1 neither left outliers out nor standardized.
    scaling = run.first_scaling if first_version > 1 else Scaling.choose(survey, Units(), True)
    inherited["fill"] = _outward(
        planes[fill["plane"]], scaling.shifted(fill["shift"]), run.engine.layout.cut
    )
    if fill["has_outliers"]:
        inherited["outliers"] = Mapped(planes["flags"], lambda flags: flags >= OUTLIER, bool)
    options = run.options
    wants_more = options.wants_standard_errors or options.denoise or options.factors
    inherited["is_over"] = old["running"] is None and not wants_more
    return new


def _from_version_6(state: Plain, run: Run) -> Plain:
    """Its fields are today's. It gave hard ranks to a table with an unseen label too."""
    has_unseen_label = run.problem.encoded and run.problem.encoded.has_unseen_label
    is_wrong = _was_wrongly_prepared(run, 6) or has_unseen_label
    return _started_again(state) if is_wrong else state


def _outward(plane: Source, scaling: Scaling, axis: int) -> Source:
    def read(start: int, stop: int) -> Array:
        return scaling.outward(
            plane.read(axis, start, stop), block_index(plane.shape, axis, start, stop)
        )

    return Computed(read, plane.shape, wide_dtype(plane.dtype), axis)


def model(version: int, state: Plain) -> Plain:
    """Return a saved model's state as this release writes it."""
    if version == MODEL_VERSION:
        return state
    try:
        surroundings, axis = state["error_model"]["surroundings"], state["axis"]
        subspaces = state.pop("subspaces") | {"type": "subspaces", "axis": axis}
        subspaces["accuracy"] = accuracy_for(surroundings["long_axis"] is not None)
        chain = []
        for estimator, shares in state.pop("refiners"):
            estimator.pop("starts_afresh", None)
            if estimator["type"] == "cycles":
                estimator["type"] = "cycles and lines"
            if estimator["type"] == "regression":
                estimator |= {"is_rough": False, "mixtures": [], "regressions": []}
            chain.append({"estimator": estimator, "weights": shares[..., 1:]})
        start = {"type": "chain", "subspaces": subspaces, "chain": chain}
        start |= {"rows": surroundings["long_axis"], "is_series": axis in surroundings["ordered"]}
        start |= {"column_axis": state["column_axis"], "quantities": state["quantities"]}
        return state | {"start": start, "members": []}
    except (KeyError, TypeError, ValueError) as error:
        raise StateError(f"it is no model of version {version} ({error!r})") from error


@dataclass(frozen=True)
class CyclesAndLines(Cycles):
    """They had straight lines as a fourth candidate."""

    name = "cycles and lines"

    def predict(self, piece: Piece) -> Array:
        """Fill as the release that stored it did."""
        rows = (as_rows(each, self.axis) for each in (piece.values, piece.known))
        lines = as_blocks([interpolated(*rows)], piece.values, self.axis)
        return np.concatenate([super().predict(piece), lines])


@dataclass(frozen=True)
class LinearRegression(LikeRows):
    """Each column's conditional mean under one Gaussian, for each of two ridges."""

    name = "regression"
    stored_as = (
        "rounds axis is_rough scale mixtures sample sample_known regressions regressed_on "
        "means spreads gaussians"
    )

    means: Array | None = None
    spreads: Array | None = None
    gaussians: list[Mixture] = field(default_factory=list)

    def predict(self, piece: Piece) -> Array:
        """Fill as the release that stored it did."""
        rows, known = (as_rows(each, self.axis) for each in (piece.values, piece.known))
        values = (rows - self.means) / self.spreads
        fills = [each.fill(values, known) * self.spreads + self.means for each in self.gaussians]
        return as_blocks(fills, piece.values, self.axis)


@dataclass(frozen=True)
class Chain(Start):
    """A model of version 1 or 2, in which each estimator refined the fill before it."""

    name = "chain"
    stored_as = "subspaces chain rows is_series column_axis quantities"

    subspaces: Start
    chain: list[Member]
    rows: int | None
    is_series: bool
    column_axis: int | None
    quantities: list[Quantity]

    @property
    def estimators(self) -> list[Estimator]:
        """Return the estimators, in the order in which they run."""
        return [each.estimator for each in self.chain]

    def fill(self, values: Array, groups: Groups | None, seed: int) -> Array:
        """Refine the subspaces' fill by each member in turn."""
        best = self.subspaces.fill(values, groups, seed)
        for member in self._harmless(values, groups, seed) if self.is_series else self.chain:
            best = self._refined(best, ~np.isnan(values), member, groups, seed)
        return best

    def _harmless(self, values: Array, groups: Groups | None, seed: int) -> Iterator[Member]:
        """Those that help at hidden cells. The plain ones and the next need only not fail."""
        is_hidden = self._hidden(np.isnan(values), seed) & ~np.isnan(values)
        rest = np.where(is_hidden, np.nan, values)
        best, has_own_fill = self.subspaces.fill(rest, groups, seed), False
        for member in self.chain:
            refined = self._refined(best, ~np.isnan(rest), member, groups, seed)
            before, after = (np.linalg.norm((each - values)[is_hidden]) for each in (best, refined))
            if after < before if has_own_fill else after <= _BREAKDOWN * before:
                has_own_fill |= member.estimator.name not in ("plain fills", "regression")
                best = refined
                yield member

    def _hidden(self, is_gap: Array, seed: int) -> Array:
        """The gaps, mirrored in time, and a few scattered cells."""
        encoding, rng = Encoding(self.quantities), np.random.default_rng(seed)
        axis, time, shape = self.column_axis, self.rows or int(self.column_axis == 0), is_gap.shape
        if axis is None and len(encoding.owners) == 1:
            is_gap = is_gap[..., None]
        axis = is_gap.ndim - 1 if axis is None else axis
        cells = np.moveaxis(is_gap, axis, -1).take(
            [each.start for each in encoding.parts], -1, mode="clip"
        )
        scattered = rng.random(cells.shape) < _CHECKED_SHARE / 2
        gaps = np.flip(np.moveaxis(cells, time - (axis < time), -1), -1)
        runs = np.cumsum(np.diff(gaps, prepend=False) & gaps).reshape(gaps.shape)
        gaps &= rng.random(runs.max() + 1)[runs] * gaps.mean() < _CHECKED_SHARE
        hidden = np.moveaxis(gaps, -1, time - (axis < time)) | scattered
        hidden = hidden[..., encoding.owners] & (encoding.leaders >= 0)
        return np.moveaxis(hidden, -1, axis).reshape(shape)

    def _refined(
        self, best: Array, known: Array, member: Member, groups: Groups | None, seed: int
    ) -> Array:
        shape, estimator, axes = best.shape, member.estimator, range(best.ndim)
        if not estimator.suits(shape):
            return best
        empty = [np.flatnonzero(~known.any(tuple(set(axes) - {n}))) for n in axes]
        empty = [each if self.rows in (None, n) else each[:0] for n, each in enumerate(empty)]
        blend, refined = (
            Blend(member, Reader(0, seed, groups), shape, self.rows, empty),
            best.copy(),
        )
        for block in cut_blocks(shape, estimator.margins(shape), BLOCKS.entries):
            rng, box = np.random.default_rng([seed, block.number]), block.outer
            candidates = estimator.predict(
                Piece(best[box].copy(), known[box].copy(), box, rng, groups)
            )
            refined[block.inner] += blend.change(
                candidates[:, *block.own], best[block.inner], block.inner
            )
        return np.where(known, best, refined)
