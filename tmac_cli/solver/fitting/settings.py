"""The options, resolved for one tensor."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from tmac_cli.core import options as defaults
from tmac_cli.core.options import Options
from tmac_cli.core.parsing import per_mode
from tmac_cli.core.problem import Problem, wide_dtype
from tmac_cli.core.sizes import format_shape
from tmac_cli.core.sources import Shape, is_tensor
from tmac_cli.errors import InputError, OptionError
from tmac_cli.solver.prepare.survey import Survey

# Uncentred data whose spread is a smaller share of its size loses it in single precision.
_LEAST_RELATIVE_SPREAD = 1e-3
_LARGEST_PATCH = 1024


@dataclass(frozen=True)
class ModeSettings:
    scheme: str
    rank: int
    """Where the rank starts."""
    delta_r: int
    r_min: int
    r_max: int
    alpha: float
    smooth: float | None
    """None leaves it to the held-out error."""


def resolve_modes(options: Options, shape: Shape, is_list: bool = False) -> list[ModeSettings]:
    """Return each mode's settings, or refuse options that do not suit the shape."""
    size = math.prod(shape)
    modes = resolve_ranks(options, [min(length, size // length) for length in shape])
    if options.square and sum(length > 1 for length in shape) < 4:
        raise OptionError("--square needs a tensor of order 4 or more. Drop it.")
    if isinstance(options.standardize, int) and options.standardize >= len(shape):
        raise OptionError(f"--standardize takes an axis from 0 to {len(shape) - 1}, auto or none.")
    if isinstance(options.patches, tuple):
        patch = math.prod(map(min, per_mode("patches", options.patches, len(shape)), shape))
        if not 1 < patch <= _LARGEST_PATCH:
            raise OptionError(
                f"A patch takes 2 to {_LARGEST_PATCH:,} entries, and --patches has {patch:,}."
            )
    if is_list:
        is_plain = options.family == "auto" and not (options.factors or options.denoise)
        if not (is_plain or options.family in ("cp", "tucker")):
            raise OptionError(
                "A list is solved under auto, or with --method cp or tucker, which alone give "
                "--factors and --denoise. Choose one of those, or complete the whole grid."
            )
    elif not is_tensor(shape):
        if options.family != "auto" or options.factors or options.denoise:
            raise InputError(
                f"The data is a vector ({format_shape(shape)}), which has no factors. Drop "
                "--method, the rank options, --factors and --denoise, to fill it as a series."
            )
    elif not any(mode.alpha for mode in modes):
        raise OptionError("--alpha weighs only axes of length 1. Give a weight to a longer one.")
    if options.family == "paper":
        _refuse_full_ranks(modes, shape)
    return modes


def resolve_ranks(options: Options, full_ranks: list[int]) -> list[ModeSettings]:
    """Return the settings for matrices whose ranks can reach `full_ranks`."""

    def spread(name: str, default: Any = None) -> list[Any]:
        values = getattr(options, name)
        values = (default,) if values in (None, "auto") else values
        # A matrix method's lists are known to repeat one value.
        return per_mode(name, values if len(full_ranks) > 1 else values[:1], len(full_ranks))

    schemes = spread("rank_scheme", (*options.schemes, "auto")[0])
    weights = [a * (full > 1) for a, full in zip(spread("alpha", 1.0), full_ranks, strict=True)]
    weights = [weight / (max(weights) or 1) for weight in weights]
    modes = []
    for mode, (scheme, full) in enumerate(zip(schemes, full_ranks, strict=True)):
        rank, r_min, r_max = (spread(name)[mode] for name in ("rank", "r_min", "r_max"))
        given = [value for value in (r_min, rank, r_max) if value]
        if scheme != "fixed" and given != sorted(given):
            raise OptionError(
                f"Mode {mode} needs --r-min ≤ --rank ≤ --r-max, but was given "
                f"{', '.join(map(str, given))} in that order. Change one of them."
            )
        r_min = r_min or defaults.DEFAULT_R_MIN
        if scheme == "fixed":
            r_min = r_max = rank
        r_max = r_max or (full if scheme == "auto" else max(defaults.DEFAULT_R_MAX, *given, 0))
        start = min(r_max, 3 * full // 4) if scheme == "decrease" else defaults.DEFAULT_START_RANK
        modes.append(
            ModeSettings(
                scheme=scheme,
                rank=min(rank or max(start, r_min), full),
                delta_r=spread("delta_r", defaults.DEFAULT_DELTA_R)[mode],
                r_min=min(r_min, full),
                r_max=min(r_max, full),
                alpha=weights[mode] / (sum(weights) or 1),
                smooth=spread("smooth")[mode],
            )
        )
    return modes


def with_cleaning(options: Options, by_default: bool) -> Options:
    """Return the options with `outliers` and `standardize` decided."""
    outliers, standardize = ("exclude", "auto") if by_default else ("keep", "none")
    standardize = standardize if options.standardize is None else options.standardize  # type: ignore[assignment]
    return replace(options, outliers=options.outliers or outliers, standardize=standardize)


def working_dtype(options: Options, problem: Problem, uncentred: Survey | None) -> np.dtype[Any]:
    """Return the precision of the iteration. Give the survey if the data is to keep its mean."""
    double = options.precision == "double"
    if options.precision == "auto":
        drowned = bool(uncentred and 0 < uncentred.std < _LEAST_RELATIVE_SPREAD * uncentred.rms)
        double = 0 < options.tol < defaults.SINGLE_PRECISION_TOL or drowned
    single = np.complex64 if problem.data.dtype.kind == "c" else np.float32
    return wide_dtype(problem.data.dtype) if double else np.dtype(single)


def cause_of_gaps(options: Options, problem: Problem) -> str | None:
    """Return an option that may leave some gaps empty."""
    causes = {
        "--max-uncertainty": options.max_uncertainty is not None,
        "--max-gap": options.max_gap is not None,
        "--inside-only": options.inside_only,
        "--fill-region": problem.region is not None,
    }
    return next((name for name, is_given in causes.items() if is_given), None)


def output_dtype(options: Options, problem: Problem) -> np.dtype[Any]:
    """Return the type of the result, or refuse one that cannot hold it."""
    source = problem.data.dtype
    default = source if source.name in ("float32", "complex64") else wide_dtype(source)
    dtype = np.dtype(options.dtype or default)
    if source.kind == "c" and dtype.kind != "c":
        raise InputError(
            f"The data is complex, and --dtype {dtype} would drop its imaginary parts. "
            "Use complex64 or complex128."
        )
    if source.kind == "c" and options.clip and np.isfinite(options.clip).any():
        raise InputError("The data is complex, so it has no order to clip by. Drop --clip.")
    needs_order = options.bounds or options.kind or options.round not in (None, "off")
    if source.kind == "c" and needs_order:
        raise OptionError("The data is complex. Drop --bounds, --kind and --round.")
    if (cause := cause_of_gaps(options, problem)) and dtype.kind in "iu":
        raise OptionError(
            f"{cause} leaves NaN in some gaps, which --dtype {dtype} cannot hold. "
            "Use a floating-point type."
        )
    return dtype


def as_logged(options: Options, modes: list[ModeSettings]) -> dict[str, Any]:
    """Return the options with their per-mode values filled in, or None where none applies."""

    def listed(name: str, *schemes: str) -> list[Any] | None:
        values = [getattr(mode, name) if mode.scheme in schemes else None for mode in modes]
        return values if options.schemes and any(v is not None for v in values) else None

    return asdict(options) | {
        "rank_scheme": listed("scheme", *defaults.RANK_SCHEMES),
        "rank": listed("rank", *defaults.PAPER_SCHEMES),
        "delta_r": listed("delta_r", "increase"),
        "r_min": listed("r_min", "increase", "decrease"),
        "r_max": listed("r_max", "auto", "increase", "decrease"),
        "alpha": [mode.alpha for mode in modes] if options.method in ("tmac", "falrtc") else None,
        "transform": logged_transform(options),
        "patches": (options.patches or "auto") if "auto" in options.schemes else None,
        "smooth": (listed("smooth", "auto") or "auto") if "auto" in options.schemes else None,
    }


def logged_transform(options: Options) -> str | tuple[str, ...]:
    """Return --transform as the log has it: one word, as long as it is for all columns."""
    given = options.transform or ("none",)
    return given[0] if len(given) == 1 and "=" not in given[0] else given


def _refuse_full_ranks(modes: list[ModeSettings], shape: Shape) -> None:
    size = math.prod(shape)
    pairs = zip(modes, shape, strict=True)
    if not any(mode.alpha and mode.rank < min(length, size // length) for mode, length in pairs):
        raise InputError(
            f"With ranks {[mode.rank for mode in modes]} for shape {shape}, every weighted mode "
            "has full rank, fits any values exactly and fills nothing. Lower --rank."
        )
