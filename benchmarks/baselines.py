"""What users run today, as a process: INPUT OUTPUT METHOD [SETTING]."""

import sys
import warnings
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
    return tensorly.tucker_to_tensor(tucker(start, ranks, mask=mask, random_state=0))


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


def frequency_selective(gappy: Array) -> Array:
    """OpenCV's, for pictures of 8 bits. It takes a pixel as missing if any colour is."""
    import cv2

    seen = np.uint8(255) * ~np.isnan(gappy).any(axis=2)
    picture = np.ascontiguousarray(np.nan_to_num(gappy)[..., ::-1], np.uint8)
    filled = np.zeros_like(picture)
    cv2.xphoto.inpaint(picture, seen, filled, cv2.xphoto.INPAINT_FSR_FAST)
    return filled[..., ::-1].astype(float)


def _on_one_scale(imputer: Any, gappy: Array) -> Array:
    """Distances and penalties need standardized columns."""
    centre, spread = np.nanmean(gappy, axis=0), np.nanstd(gappy, axis=0)
    return centre + spread * imputer.fit_transform((gappy - centre) / spread)


def iterative(gappy: Array, **settings: Any) -> Array:
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    with warnings.catch_warnings(action="ignore"):
        return _on_one_scale(IterativeImputer(**{"random_state": 0} | settings), gappy)


def missforest(gappy: Array) -> Array:
    from sklearn.ensemble import ExtraTreesRegressor

    trees = ExtraTreesRegressor(100, n_jobs=-1, random_state=0)
    return iterative(gappy, estimator=trees, max_iter=5)


def neighbours(gappy: Array, count: float) -> Array:
    from sklearn.impute import KNNImputer

    return _on_one_scale(KNNImputer(n_neighbors=int(count), weights="distance"), gappy)


def interpolation(gappy: Array, axis: float) -> Array:
    """Straight lines along one axis. Fibres with no observation go along the next axes."""

    def along(fibre: Array) -> Array:
        known = np.flatnonzero(~np.isnan(fibre))
        return np.interp(np.arange(len(fibre)), known, fibre[known]) if len(known) else fibre

    for turn in range(gappy.ndim):
        if np.isnan(gappy).any():
            gappy = np.apply_along_axis(along, (int(axis) + turn) % gappy.ndim, gappy)
    return gappy


def state_space(gappy: Array, period: float) -> Array:
    """For each column: a drifting level, an autoregression and a season, by maximum likelihood."""
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    def smoothed(series: Array) -> Array:
        season = [{"period": period, "harmonics": 4}]
        model = UnobservedComponents(series, "lldtrend", freq_seasonal=season, autoregressive=1)
        states = model.fit(disp=False, maxiter=200).smoothed_state
        return np.where(np.isnan(series), model["design"][0] @ states, series)

    with warnings.catch_warnings(action="ignore"):
        return np.apply_along_axis(smoothed, 0, gappy)


if __name__ == "__main__":
    source, target, method, *settings = sys.argv[1:]
    np.save(target, globals()[method](np.load(source), *map(float, settings)))
