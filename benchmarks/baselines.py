"""What users run today, as a process: INPUT OUTPUT METHOD [SETTING]."""

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def _started(gappy: Array) -> tuple[Array, Array]:
    mask = ~np.isnan(gappy)
    return np.where(mask, gappy, np.nanmean(gappy)), mask


def cp(gappy: Array, rank: float) -> Array:
    """TensorLy's masked decompositions run at their default limits, with the mean in the gaps."""
    import tensorly
    from tensorly.decomposition import parafac

    start, mask = _started(gappy)
    found = parafac(start, int(rank), mask=mask, init="random", random_state=0)
    return tensorly.cp_to_tensor(found)


def tucker(gappy: Array, rank: float) -> Array:
    import tensorly
    from tensorly.decomposition import tucker

    (start, mask), ranks = _started(gappy), [min(int(rank), n) for n in gappy.shape]
    return tensorly.tucker_to_tensor(tucker(start, ranks, mask=mask, init="random", random_state=0))


def robust_pca(gappy: Array, weight: float) -> Array:
    """`weight` is that of the sparse part. The data is scaled, as the method's steps assume."""
    from tensorly.decomposition import robust_pca

    (start, mask), spread = _started(gappy), np.nanstd(gappy)
    return spread * robust_pca(start / spread, mask, reg_E=weight, verbose=0)[0]


def biharmonic(gappy: Array) -> Array:
    """Each band is a picture."""
    from skimage.restoration import inpaint_biharmonic

    bands = np.moveaxis(gappy, -1, 0)
    return np.dstack([inpaint_biharmonic(np.nan_to_num(band), np.isnan(band)) for band in bands])


def frequency_selective(gappy: Array, best: float = 0) -> Array:
    """OpenCV's, for pictures of 8 bits. It takes a pixel as missing if any colour is."""
    import cv2

    seen = np.uint8(255) * ~np.isnan(gappy).any(axis=2)
    picture = np.ascontiguousarray(np.nan_to_num(gappy)[..., ::-1], np.uint8)
    filled = np.zeros_like(picture)
    way = cv2.xphoto.INPAINT_FSR_BEST if best else cv2.xphoto.INPAINT_FSR_FAST
    cv2.xphoto.inpaint(picture, seen, filled, way)
    return filled[..., ::-1].astype(float)


def iterative(gappy: Array) -> Array:
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    return IterativeImputer(random_state=0).fit_transform(gappy)


def neighbours(gappy: Array, count: float) -> Array:
    """On standardized columns, since distances need that."""
    from sklearn.impute import KNNImputer

    centre, spread = np.nanmean(gappy, axis=0), np.nanstd(gappy, axis=0)
    imputer = KNNImputer(n_neighbors=int(count))
    return centre + spread * imputer.fit_transform((gappy - centre) / spread)


def interpolation(gappy: Array) -> Array:
    """The mean of linear interpolation along each axis."""

    def along(fibre: Array) -> Array:
        known = np.flatnonzero(~np.isnan(fibre))
        return np.interp(np.arange(len(fibre)), known, fibre[known]) if len(known) else fibre

    axes = [axis for axis, length in enumerate(gappy.shape) if length > 3]
    guesses = np.ma.masked_invalid([np.apply_along_axis(along, axis, gappy) for axis in axes])
    return guesses.mean(axis=0).filled(np.nanmean(gappy))


if __name__ == "__main__":
    source, target, method, *settings = sys.argv[1:]
    np.save(target, globals()[method](np.load(source), *map(float, settings)))
