"""Real data that the peers' packages ship, and generated data of any size."""

from pathlib import Path

import numpy as np
import skimage.data
import sklearn.datasets
import statsmodels.datasets
import tensorly.datasets
from scipy.ndimage import gaussian_filter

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


def portrait() -> Array:
    """A part of the astronaut at full resolution: 192×192×3."""
    return skimage.data.astronaut()[20:212, 130:322].astype(float)


def tumours() -> Array:
    """The Wisconsin breast cancer table: 569 samples × 30 measurements in mixed units."""
    return sklearn.datasets.load_breast_cancer().data


def wines() -> Array:
    """178 wines × 13 measurements in mixed units."""
    return sklearn.datasets.load_wine().data


def carbon_dioxide() -> Array:
    """Weekly at Mauna Loa: 2,284×1, with NaN in its real gaps."""
    return statsmodels.datasets.co2.load().data.to_numpy()


def el_nino() -> Array:
    """Monthly sea temperatures: 732×1."""
    return statsmodels.datasets.elnino.load().data.to_numpy()[:, 1:].reshape(-1, 1)


def weather(hours: int = 3000, columns: int = 6) -> Array:
    """Simulated sensors that share a daily cycle and slow fronts, each with a drift of its own."""
    rng, day = np.random.default_rng(0), np.sin(2 * np.pi * np.arange(hours) / 24)
    shared = np.c_[day, np.maximum(day, 0), blobs((hours, 2), (20, 0))]
    own = 0.4 * blobs((columns, hours), (0, 5)).T + 0.1 * rng.standard_normal((hours, columns))
    return shared @ rng.standard_normal((4, columns)) + own


def records(rows: int, columns: int = 10) -> Array:
    """Simulated rows on a curved surface, with noise."""
    rng = np.random.default_rng(0)
    surface = np.sin(rng.standard_normal((rows, 3)) @ rng.standard_normal((3, columns)))
    return surface + 0.1 * rng.standard_normal(surface.shape)


def phantom(shape: Shape = (90, 100, 90)) -> Array:
    """A textured ball with a hard edge."""
    texture, sides = blobs(shape, 3), np.ogrid[tuple(slice(-1, 1, n * 1j) for n in shape)]
    return (sum(side**2 for side in sides) < 0.6 + 0.05 * texture) * (1 + 0.1 * texture)


def pan(shape: Shape) -> Array:
    """A video: a pan across the astronaut."""
    picture = np.pad(skimage.data.astronaut().mean(axis=2), 512, "reflect")
    return np.array([picture[n // 2 :, n:][: shape[1], : shape[2]] for n in range(shape[0])])


def with_outages(truth: Array, length: int) -> Array:
    """A fifth of each column is lost, in runs of that length."""
    runs = hide(np.zeros((-(-len(truth) // length), truth.shape[1])), 0.8)
    return truth + runs.repeat(length, axis=0)[: len(truth)]


def blobs(shape: Shape, widths: float | Shape) -> Array:
    field = gaussian_filter(np.random.default_rng(0).standard_normal(shape), widths)
    return field / field.std()


def without(truth: Array, is_missing: Array) -> Array:
    return np.where(is_missing, np.nan, truth)


def with_outliers(gappy: Array, share: float) -> Array:
    """Some entries get values from anywhere in the data's range."""
    rng = np.random.default_rng(1)
    wild = rng.uniform(np.nanmin(gappy), np.nanmax(gappy), gappy.shape)
    return np.where((rng.random(gappy.shape) < share) & ~np.isnan(gappy), wild, gappy)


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


def write_video(path: Path, shape: Shape) -> None:
    """With outliers and lost frames, so that every stage runs."""
    gappy = with_outliers(hide(pan(shape), 0.3), 0.02)
    gappy[7::20] = np.nan
    np.save(path, gappy)
