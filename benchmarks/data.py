"""Real tensors that TensorLy and scikit-image ship, and generated ones of any size."""

from pathlib import Path

import numpy as np
import skimage.data
import tensorly.datasets

from tmac_cli.core.sources import Array, Shape
from tmac_cli.reports.scores import relative_error


def indian_pines() -> Array:
    """Every fourth band: 145×145×50."""
    return np.array(tensorly.datasets.load_indian_pines().tensor[:, :, ::4], float, order="C")


def kinetic() -> Array:
    """Fluorescence, 64×12×10×60, with NaN in its real gaps."""
    found = tensorly.datasets.load_kinetic()
    return np.where(found.missing_values_position, np.nan, found.tensor)


def assay() -> Array:
    """IL-2 responses, 13×4×12×8, with NaN in its real gaps."""
    return np.array(tensorly.datasets.load_IL2data().tensor, float)


def astronaut() -> Array:
    """Every other pixel: 256×256×3."""
    return skimage.data.astronaut()[::2, ::2].astype(float)


def hide(truth: Array, sample_ratio: float, seed: int = 0) -> Array:
    kept = np.random.default_rng(seed).random(truth.shape) < sample_ratio
    return np.where(kept, truth, np.nan)


def error_in_gaps(result: Array, truth: Array, gappy: Array) -> float:
    scored = np.isnan(gappy) & ~np.isnan(truth)
    return relative_error(result[scored], truth[scored])


def write_gappy(path: Path, shape: Shape, sample_ratio: float = 0.3, rank: int = 10) -> None:
    """A low-rank 3-way tensor in double precision, written a slice at a time."""
    rng = np.random.default_rng(0)
    first, second, third = (rng.standard_normal((length, rank)) for length in shape)
    with path.open("wb") as file:
        layout = {"descr": "<f8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, layout)
        for index, weights in enumerate(first):
            file.write(hide(second * weights @ third.T, sample_ratio, index + 1).tobytes())
