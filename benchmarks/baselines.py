"""What users run today, as a process: INPUT OUTPUT tucker|cp|interpolation [RANK]."""

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray


def decomposed(gappy: NDArray[Any], method: str, rank: int) -> NDArray[Any]:
    """TensorLy's masked decomposition at its default limits, with the mean in the gaps."""
    import tensorly
    from tensorly.decomposition import parafac, tucker

    mask = ~np.isnan(gappy)
    start = np.where(mask, gappy, np.nanmean(gappy))
    if method == "cp":
        return tensorly.cp_to_tensor(parafac(start, rank, mask=mask, init="random", random_state=0))
    ranks = [min(rank, length) for length in gappy.shape]
    return tensorly.tucker_to_tensor(tucker(start, ranks, mask=mask, init="random", random_state=0))


def interpolated(gappy: NDArray[Any]) -> NDArray[Any]:
    """The mean of linear interpolation along each axis."""

    def along(fibre: NDArray[Any]) -> NDArray[Any]:
        known = np.flatnonzero(~np.isnan(fibre))
        return np.interp(np.arange(len(fibre)), known, fibre[known]) if len(known) else fibre

    axes = [axis for axis, length in enumerate(gappy.shape) if length > 3]
    guesses = np.ma.masked_invalid([np.apply_along_axis(along, axis, gappy) for axis in axes])
    return guesses.mean(axis=0).filled(np.nanmean(gappy))


if __name__ == "__main__":
    source, target, method, *rank = sys.argv[1:]
    data = np.load(source)
    np.save(target, decomposed(data, method, int(rank[0])) if rank else interpolated(data))
