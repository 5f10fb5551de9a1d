"""What the survey says about whether a problem can be solved, and how well."""

import numpy as np

from tmac_cli.core.columns import listed
from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.core.options import Options
from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import EXACT_INTEGERS
from tmac_cli.errors import InputError
from tmac_cli.solver.prepare.outliers import Outliers
from tmac_cli.solver.prepare.survey import SENTINELS, Survey

_MANY_ZEROS = 0.05
_MANY_SENTINELS = 0.001
_LOW_SAMPLE_RATIO = 0.2
NOTABLE_FIBRE_SHARE = 0.2


def suspected_markers(survey: Survey) -> dict[float, int]:
    """Return the observed values so common that they look like marks for gaps, with counts."""
    least = {0.0: _MANY_ZEROS} | dict.fromkeys(SENTINELS, _MANY_SENTINELS)
    counts = {value: survey.tallies[value] for value in (*SENTINELS, 0.0)}
    return {v: n for v, n in counts.items() if least[v] * survey.observed < n < survey.observed}


def refuse_unusable(problem: Problem, survey: Survey) -> None:
    """Refuse data that cannot be completed as it is marked, such as under an inverted mask."""
    tallies = survey.tallies
    if tallies["marked"] and tallies["hidden_values"] and tallies[0.0] == survey.observed:
        raise InputError(
            "The mask looks inverted: the entries that it marks as observed are all NaN or 0, and "
            "the others hold values. True means observed; add --invert-mask (or drop it)."
        )
    if survey.observed and survey.hidden_values_vary and not survey.std and not tallies["infinite"]:
        raise InputError(
            f"The mask looks inverted: the entries that it marks as observed are all "
            f"{survey.mean:g}, and the others vary. True means observed, where a NumPy masked "
            "array's mask means missing; add --invert-mask (or drop it)."
        )
    if not survey.observed:
        raise InputError(
            "Nothing is observed: every entry is NaN, a missing value or masked out. "
            "Check --var, --mask, --invert-mask and --missing-value."
        )
    if tallies["infinite"]:
        raise InputError(
            f"{tallies['infinite']:,} observed entries are infinite (Inf). Mask them out, or mark "
            "them with --missing-value inf and --missing-value -inf."
        )
    if survey.observed == survey.size and not (problem.mask or _knows_markers(problem)):
        for value, count in suspected_markers(survey).items():
            raise InputError(
                f"Nothing is marked missing, but {count / survey.size:.1%} of the entries are "
                f"{value:g}. If those are the gaps, add --missing-value {value:g}; if they are "
                "real, add --missing-value nan; or give the gaps with --mask."
            )


def _knows_markers(problem: Problem) -> bool:
    """Named columns are each searched for markers of their own."""
    is_named = problem.columns and problem.columns.are_named
    return bool(problem.missing_values or problem.column_markers or is_named)


def refuse_rounding(problem: Problem, survey: Survey, options: Options) -> None:
    """Refuse integers that would not come back as they were, unless the user chose a type."""
    dtype, size = problem.data.dtype, max(-survey.low, survey.high)
    if dtype.kind in "iu" and size >= EXACT_INTEGERS and not (options.dtype or options.denoise):
        raise InputError(
            f"The data holds integers as large as {size:.3g}, which double precision would round. "
            f"Add --dtype {dtype} to get them back exactly, or --dtype float64 to accept that."
        )


def warn_of_input(
    problem: Problem, survey: Survey, options: Options, gross: Outliers, diagnostics: Diagnostics
) -> None:
    """Warn of what looks wrong in the data, or in the options for it."""
    warn = diagnostics.warn
    if count := survey.tallies["marked_nan"]:
        text = f"{count:,} entries that the mask marks observed are NaN: taken as missing."
        warn("nan-under-mask", text)
    if not (survey.gaps or options.save_model):
        warn("nothing-missing", _nothing_missing(problem, options))
    is_left_empty = survey.observed + survey.gaps < problem.data.size
    if problem.region and is_left_empty and not survey.tallies["in_region"]:
        warn(
            "empty-region",
            "The fill region holds no observation, and the gaps outside it stay empty. If it "
            "marks where not to fill, as a land mask does, add --invert-fill-region (or drop it).",
        )
    for value, count in ({} if _knows_markers(problem) else suspected_markers(survey)).items():
        if value and value not in (gross.repeated or ())[:1]:  # that has its own message
            warn(
                "suspected-marker",
                f"{count:,} observed entries are {value:g} and were taken as data. "
                f"If they are gaps, add --missing-value {value:g}.",
            )
    has_fibres = survey.fibre_share(survey.fibre_axis) > NOTABLE_FIBRE_SHARE
    if options.alpha_mode == "dynamic" and (has_fibres or survey.sample_ratio < _LOW_SAMPLE_RATIO):
        cause = "with empty fibres" if has_fibres else "at low sample ratios"
        warn(
            "dynamic-weights",
            f"Dynamic weights often hurt {cause}. Compare with --alpha-mode fixed.",
        )
    if options.clip and (survey.low < options.clip[0] or survey.high > options.clip[1]):
        warn(
            "clipped-observations",
            f"The observed values run from {survey.low:g} to {survey.high:g}, "
            "so --clip changes some of them too.",
        )


def _nothing_missing(problem: Problem, options: Options) -> str:
    columns = problem.columns
    gappy = {n for n in columns.text_keys if np.isnan(columns.keys[n]).any()} if columns else ()
    if columns and (texts := [each.name for each in columns.labels if each.number in gappy]):
        return (
            f"The only gaps are in the text of {listed(texts)}, and stay empty. To fill them, add "
            "--kind COLUMNS=category."
        )
    is_limited = options.max_gap is not None or options.inside_only
    where = " in the fill region" if problem.region else ""
    where = " where gaps are to be filled" if is_limited else where
    written = "denoised" if options.denoise else "unchanged"
    return f"Nothing is missing{where}: the tensor is written {written}."
