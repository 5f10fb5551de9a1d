"""`complete()`: arrays in, a `Result` out."""

from collections.abc import Callable, Sequence
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from tmac_cli.errors import InputError, OptionError
from tmac_cli.job import Job
from tmac_cli.masks import as_mask, fit_shape
from tmac_cli.options import Options
from tmac_cli.problem import Problem, check_tensor
from tmac_cli.result import Iteration, Result
from tmac_cli.solver.model import unfold
from tmac_cli.sources import InMemory, Source

Ints = int | Sequence[int] | None
Floats = float | Sequence[float] | None


def complete(
    array: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    invert_mask: bool = False,
    missing_value: Floats = None,
    method: str | None = None,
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
    square: bool = False,
    noise_norm: float | None = None,
    seed: int | None = None,
    precision: str | None = None,
    denoise: bool = False,
    dtype: DTypeLike | None = None,
    clip: Sequence[float] | None = None,
    fill_region: ArrayLike | None = None,
    factors: bool = False,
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
        Real or complex, with at least two axes longer than 1. NaN and, in a masked array,
        masked entries are missing.
    mask
        True or 1 where the entry is observed.
    factors
        Also return each mode's Xₙ and Yₙ, in `Result.factors`.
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
    keywords = {name: value for name, value in locals().items() if hasattr(Options, name)}
    options = Options.parse(**keywords)
    data = _source(array, "The array", np.nan)
    check_tensor(data.shape, "The array")
    if invert_mask and mask is None:
        raise OptionError("invert_mask needs a mask. Give one, or drop it.")

    def optional(values: ArrayLike | None, label: str, invert: bool = False) -> Source | None:
        if values is None:
            return None
        return as_mask(_source(values, label, invert), data.shape, label, invert)

    known = None if truth is None else _source(truth, "The truth", np.nan)
    problem = Problem(
        data=data,
        mask=optional(mask, "The mask", invert_mask),
        missing_values=_missing_values(missing_value),
        region=optional(fill_region, "The fill region"),
        truth=known and fit_shape(known, data.shape, "The truth"),
    )
    with Job(problem, options) as job:
        job.prepare()
        report = job.solve(callback)
        tensor = job.tensor.load()
    pairs = job.factors and {n: (x, unfold(y, n)) for n, (x, y) in job.factors.items()}
    return Result(**vars(report), tensor=tensor, factors=pairs)


def _source(values: ArrayLike, label: str, for_masked: Any) -> Source:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{label} is not a rectangular array ({error}). Pad it.") from error
    if array.dtype.kind not in "biufc":
        raise InputError(f"{label} has type {array.dtype}. Convert it to numbers.")
    if np.ma.is_masked(values):
        array = np.where(np.ma.asarray(values).mask, for_masked, array)
    return InMemory(array)


def _missing_values(values: Floats) -> tuple[float, ...]:
    try:
        return () if values is None else tuple(np.asarray(values, float).reshape(-1).tolist())
    except (TypeError, ValueError) as error:
        raise OptionError(f"missing_value takes real numbers, not {values!r}.") from error
