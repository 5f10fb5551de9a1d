"""`complete()`: arrays in, a `Result` out."""

from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from os import PathLike
from typing import Any

from numpy.typing import ArrayLike, DTypeLike

from tmac_cli.core.options import COMPANIONS, DECLARATIONS, Options
from tmac_cli.core.parsing import markers
from tmac_cli.formats.arrays import array_problem, labels_of, table_of_places
from tmac_cli.formats.coordinates import with_places
from tmac_cli.formats.labelled import ListOfEntries
from tmac_cli.model import Model
from tmac_cli.pipeline.job import Job
from tmac_cli.result import Iteration, Result

Ints = int | Sequence[int] | None
Floats = float | Sequence[float] | None
ByColumns = str | Sequence[str] | Mapping[Any, Any] | None


def complete(
    array: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    invert_mask: bool = False,
    missing_value: Floats | ByColumns = None,
    kind: ByColumns = None,
    bounds: ByColumns | tuple[float | None, float | None] = None,
    round: int | str | None = None,
    rules: str | None = None,
    max_gap: int | str | timedelta | None = None,
    inside_only: bool = False,
    add_rows: bool = False,
    at: Any = None,
    filled_mask: bool = False,
    fold: str | Sequence[int] | None = None,
    time: str | int | None = None,
    unit: str | int | Sequence[str | int] | None = None,
    wrap: str | Ints = None,
    coords: Any = None,
    method: str | None = None,
    nonnegative: bool = False,
    rank_scheme: str | Sequence[str] | None = None,
    rank: Ints = None,
    delta_r: Ints = None,
    r_max: Ints = None,
    r_min: Ints = None,
    alpha_mode: str | None = None,
    alpha: Floats = None,
    tol: float | None = None,
    max_iter: int | None = None,
    max_time: float | None = None,
    holdout: float | None = None,
    smooth: str | Floats = None,
    patches: str | Ints = None,
    outliers: str | None = None,
    standardize: str | int | None = None,
    transform: ByColumns = None,
    square: bool = False,
    noise_norm: float | None = None,
    seed: int | None = None,
    precision: str | None = None,
    denoise: bool = False,
    dtype: DTypeLike | None = None,
    clip: Sequence[float] | None = None,
    fill_region: ArrayLike | None = None,
    invert_fill_region: bool = False,
    uncertainty: bool = False,
    max_uncertainty: float | None = None,
    draws: int | None = None,
    outlier_mask: bool = False,
    factors: bool = False,
    save_model: bool = False,
    model_axis: int | None = None,
    model: Model | str | PathLike[str] | None = None,
    truth: ArrayLike | None = None,
    threads: int | None = None,
    memory_limit: int | str | None = None,
    scratch: str | PathLike[str] | None = None,
    callback: Callable[[Iteration], object] | None = None,
) -> Result:
    """Fill in the missing entries of a tensor.

    The keywords are the options of `tmac complete`, and None takes the command's default.
    Nothing is printed, and the arguments are left unchanged.

    Parameters
    ----------
    array
        Real or complex. NaN and, in a masked array, masked entries are missing. For an xarray
        `DataArray` or a pandas `DataFrame`, `Result.labelled` has the answer in the same form.
    mask
        True or 1 where the entry is observed.
    invert_mask
        The mask marks the missing entries.
    missing_value
        One or more values that mean missing too; or a dict from columns to such values.
    kind, bounds, transform
        "COLUMNS=VALUE", a list of such, or a dict: {"wind": "angle"}, {"humidity": (0, 100)},
        {"mass": "log"}. A value alone is for all columns.
    round
        The decimal places of the fills.
    rules
        "auto" makes the fills keep the identities, orders and steps that the observations keep,
        which `Result.rules` lists. "off" does not.
    max_gap, inside_only
        Leave NaN in runs longer than so many steps, or than "6h"; and in gaps that touch an edge.
    add_rows
        Add the rows that a `DataFrame`'s even time step lacks.
    at
        Makes a SciPy `coo_array` a list, in which what is not stored is missing. The result has
        only these entries: another `coo_array`'s, or a tuple of indices, or entries × axes.
    filled_mask
        Also return which entries were filled.
    fold
        (axis, period): solve with that axis split in two, such as days × hours.
    time, unit, wrap
        The column or axis of the time; those that tell a panel's units apart; a periodic axis.
        "none" turns a guess off.
    coords
        Where the stations are, for kriging: a `DataFrame` or a file with a row for each,
        or the names of the input's own coordinates. "none" ignores those.
    method
        "tmac", or a rival from the paper: "matcomp", "falrtc", "squaredeal" or "square-lmafit".
        "cp" and "tucker" fit that model alone, for its components.
    nonnegative
        For "cp": no component has a negative entry.
    rank_scheme
        "auto", or the paper's "increase", "decrease" or "fixed", which mix per mode.
    rank, delta_r, r_max, r_min
        The starting ranks, their step and their bounds: one for all modes, or one a mode.
    alpha_mode, alpha
        "fixed" or "dynamic", and the modes' weights. A weight of 0 leaves a mode out.
    tol, max_iter, max_time
        When to stop. A `tol` of 0 runs to a limit; `max_time` is in seconds.
    holdout
        The share of observed entries held out to estimate the error.
    smooth
        "auto", or the smoothness weight of each mode. 0 turns smoothing off.
    patches
        "auto", "off", or a patch's extent along each axis.
    outliers
        "exclude" leaves them out of the fit, "replace" fills them too, and "keep" trusts them.
    standardize
        "auto", "none", or the axis whose slices each get their own centre and spread.
    square
        From order 4, also use the most nearly square unfolding.
    noise_norm
        Let the paper's schemes leave the observed values by this norm.
    seed
        The same seed gives the same result.
    precision
        "auto", "single" or "double".
    denoise
        Return the model at the observed entries too.
    dtype, clip
        The result's type, and the least and greatest value that it may hold.
    fill_region, invert_fill_region
        Fill only where this is true or, if inverted, false. Other gaps stay NaN.
    uncertainty, max_uncertainty
        Also return each fill's standard error; leave NaN where it is above the maximum.
    draws
        Also return so many plausible completions, in `Result.draws`, for multiple imputation.
    outlier_mask
        Also return which entries were taken as outliers.
    factors
        Also return each mode's Xₙ and Yₙ, in `Result.factors`.
    save_model, model_axis
        Also return what was learned, in `Result.model`, for new data along that axis.
    model
        A `Model`, or its file: fill the array with it, and fit nothing.
    truth
        The full tensor, to record the true error. It never steers the solver.
    threads, memory_limit, scratch
        A job that needs more memory than the limit, such as "4G", works in the folder `scratch`.
    callback
        Called with an `Iteration` after each one.

    Raises
    ------
    TmacError
        With a message that names the cause and the remedy.

    References
    ----------
    Y. Xu, R. Hao, W. Yin and Z. Su, "Parallel matrix factorization for low-rank tensor
    completion", Algorithm 1.
    """
    keywords = {name: value for name, value in locals().items() if name in DECLARATIONS}
    places = table_of_places(coords)
    keywords["coords"] = places if isinstance(places, str | None) else str(places.path)
    options = Options.parse(**keywords)
    gaps = markers(missing_value)
    learned = (model if isinstance(model, Model) else Model.load(model)).learned if model else None
    kinds = learned.kinds if learned else options.kind
    labels = labels_of(array, gaps, kinds, add_rows) if at is None else ListOfEntries(array, at)
    masks = (mask, invert_mask, fill_region, invert_fill_region)
    problem = array_problem(labels, *masks, truth, gaps, options.standardize)
    problem = with_places(problem, labels.dimensions, places, labels.diagnostics)
    with Job(problem, options, learned, diagnostics=labels.diagnostics) as job:
        job.prepare()
        report = job.solve(callback)
        asked = [name for name in COMPANIONS if getattr(options, name)]
        arrays = {name: getattr(job.outputs, name).load() for name in ("tensor", *asked)}
        drawn = [job.outputs.draw(number).load() for number in range(options.draws or 0)]
        fitted = Model(job.learned(report)) if save_model else None
    shown: dict[str, Any] = {
        name: labels.shown(each, arrays["tensor"]) for name, each in arrays.items()
    }
    labelled = labels.labelled(arrays["tensor"], job.levels)
    drawn = [
        labels.shown(each, each) if labelled is None else labels.labelled(each, job.levels)
        for each in drawn
    ]
    return Result(
        **vars(report),
        **shown,
        factors=job.factors.for_python() if job.factors else None,
        model=fitted,
        labelled=labelled,
        draws=drawn or None,
    )
