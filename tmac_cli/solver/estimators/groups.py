"""Groups of like patches, and each group's filter. Groups of one size can share a batch."""

import math

import numpy as np

from tmac_cli.core.sources import Array, Shape
from tmac_cli.solver.estimators.patch_settings import PATCHES

_SAMPLED_PATCHES = 256


def tile_corners(shape: Shape, patch: Shape, tilings: int, rng: np.random.Generator) -> Array:
    """Return patches × axes. Each tiling is a grid from an offset of its own.

    Its patches abut, but at the edges, where those that would stick out are moved in and overlap.
    """
    offsets = [np.resize(rng.permutation(n), tilings) if n > 1 else [0] * tilings for n in patch]
    corners = []
    for own in zip(*offsets, strict=True):
        starts = [
            np.unique(np.clip(np.arange(-offset, length, extent), 0, length - extent))
            for length, extent, offset in zip(shape, patch, own, strict=True)
        ]
        corners.append(np.stack(np.meshgrid(*starts, indexing="ij"), -1).reshape(-1, len(shape)))
    return np.concatenate(corners)


def principal_directions(patches: Array) -> tuple[Array, float]:
    """Return the columns that turn a patch into its features, and the patches' RMS spread.

    The first direction is mostly brightness, which says little about structure, so it is damped.
    """
    centred = patches - patches.mean(axis=0)
    covariance = centred.conj().T @ centred / len(centred)
    # Two steps of subspace iteration find the leading directions well enough to group by.
    basis = centred[:: max(1, len(centred) // (2 * PATCHES.features))].conj().T
    for _ in range(2):
        basis = np.linalg.qr(covariance @ basis)[0]
    vectors = np.linalg.eigh(basis.conj().T @ covariance @ basis)[1]
    directions = basis @ vectors[:, -PATCHES.features :]
    directions[:, -1] *= PATCHES.brightness_weight
    return directions, math.sqrt(max(float(np.trace(covariance).real), 1e-30))


def split_into_groups(features: Array, size: float, rng: np.random.Generator) -> Array:
    """Return groups × members, by halving each group along its main direction."""
    count = 2 ** max(0, math.floor(math.log2(len(features) / size)))
    repeated = rng.integers(len(features), size=-len(features) % count)
    members = np.r_[np.arange(len(features)), repeated][None]
    while len(members) < count:
        own = features.take(members, axis=0)
        some = own[:, :: math.ceil(own.shape[1] / _SAMPLED_PATCHES)]
        some = some - some.mean(axis=1, keepdims=True)
        power = some.swapaxes(1, 2) @ some
        for _ in range(3):
            power /= np.trace(power, axis1=1, axis2=2)[:, None, None] + 1e-30
            power = power @ power
        # Its longest row has a sign that does not depend on those of the features.
        longest = np.einsum("gii->gi", power).argmax(axis=1)
        along = (own @ power[np.arange(len(power)), longest, :, None])[..., 0]
        along *= np.where(along[:, :1] < along.mean(axis=1, keepdims=True), 1, -1)
        halves = np.take_along_axis(members, np.argpartition(along, along.shape[1] // 2), axis=1)
        members = np.sort(halves.reshape(2 * len(members), -1), axis=1)
    return members


def group_filters(centred: Array, ridge: float) -> Array:
    """Return (I + G/λ)⁻¹ for each group's covariance G. `centred` is groups × members × entries."""
    gram = centred.conj().swapaxes(1, 2) @ centred
    scaled = gram.astype(np.result_type(gram, np.float64))
    scaled /= centred.shape[1] * ridge
    diagonal = np.einsum("gii->gi", scaled)
    # Rounding can make G slightly indefinite, by a share of its trace.
    diagonal += 1 + 4 * np.finfo(gram.dtype).eps * diagonal.sum(axis=1, keepdims=True)
    inverse = _invert_lower(np.linalg.cholesky(scaled).astype(gram.dtype))
    return inverse.conj().swapaxes(1, 2) @ inverse


def _invert_lower(lower: Array) -> Array:
    """By halves, in batched products: several times faster than `np.linalg.inv`."""
    count, size = lower.shape[:2]
    if size == 1:
        return 1 / lower
    half = size // 2
    if size % 2:  # the two halves must be of one size, to share a batch
        first = _invert_lower(lower[:, :-1, :-1])
        half, second = size - 1, 1 / lower[:, -1:, -1:]
    else:
        both = _invert_lower(np.concatenate([lower[:, :half, :half], lower[:, half:, half:]]))
        first, second = both[:count], both[count:]
    inverse = np.zeros_like(lower)
    inverse[:, :half, :half], inverse[:, half:, half:] = first, second
    inverse[:, half:, :half] = -second @ (lower[:, half:, :half] @ first)
    return inverse
