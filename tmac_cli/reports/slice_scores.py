"""What papers on cubes and video print: PSNR and SSIM by slice, and the spectral angle."""

import numpy as np
from scipy.ndimage import gaussian_filter

from tmac_cli.core.problem import Problem
from tmac_cli.core.sources import Array, block_ranges
from tmac_cli.errors import OptionError

# The window and the constants of Wang, Bovik, Sheikh and Simoncelli (2004).
_SIGMA, _RADIUS, _K1, _K2 = 1.5, 5, 0.01, 0.03


def slice_scores(problem: Problem, axis: int, peak: float) -> dict[str, float | None]:
    """Means over the slices of `axis`, and over its fibres for the angle, which is in degrees.

    Complex values count by their magnitude. What is undefined or infinite is left out of a mean.
    """
    assert problem.truth
    if axis >= len(problem.shape):
        raise OptionError(f"--per takes an axis from 0 to {len(problem.shape) - 1}, not {axis}.")
    psnr, ssim, sums = [], [], np.zeros((3, *np.delete(problem.shape, axis)))
    with np.errstate(all="ignore"):
        for start, stop in block_ranges(problem.shape, axis):
            blocks = [each.read(axis, start, stop) for each in (problem.data, problem.truth)]
            is_known = problem.usable(blocks[1]) & np.isfinite(blocks[1]) & np.isfinite(blocks[0])
            real = (np.abs(each) if np.iscomplexobj(each) else each for each in blocks)
            scaled = (np.where(is_known, each.astype(float) / peak, np.nan) for each in real)
            for result, truth in zip(*(np.moveaxis(each, axis, 0) for each in scaled), strict=True):
                psnr.append(-10 * np.log10(_finite_mean((result - truth) ** 2) or np.nan))
                ssim.append(_finite_mean(_similarity(result, truth)))
                sums += np.nan_to_num([result * truth, result**2, truth**2])
        angles = np.degrees(np.arccos(np.clip(sums[0] / np.sqrt(sums[1] * sums[2]), -1, 1)))
    found = {"mean_psnr": psnr, "mean_ssim": ssim, "mean_angle": angles}
    return {name: _finite_mean(np.array(each, float)) for name, each in found.items()}


def _similarity(result: Array, truth: Array) -> Array:
    """SSIM in each whole window, for a peak of 1. An axis shorter than a window holds channels."""
    sides = tuple(axis for axis, length in enumerate(truth.shape) if length > 2 * _RADIUS)
    if not sides:
        return np.array([])
    parts = (result, truth, result**2, truth**2, result * truth)
    x, y, xx, yy, xy = (gaussian_filter(p, _SIGMA, radius=_RADIUS, axes=sides) for p in parts)
    luminance = (2 * x * y + _K1**2) / (x**2 + y**2 + _K1**2)
    structure = (2 * (xy - x * y) + _K2**2) / (xx - x**2 + yy - y**2 + _K2**2)
    inside = (slice(_RADIUS, -_RADIUS) if n in sides else slice(None) for n in range(truth.ndim))
    return (luminance * structure)[tuple(inside)]


def _finite_mean(values: Array) -> float | None:
    finite = values[np.isfinite(values)]
    return float(finite.mean()) if finite.size else None
