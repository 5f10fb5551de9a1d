"""The small samples of neighbouring entries to which a covariance is fitted."""

from itertools import cycle, islice

import numpy as np

from tmac_cli.core.sources import Array, Box, Index, distinct
from tmac_cli.engines.pool import split
from tmac_cli.solver.estimators.kriging.covariance import LIKELIHOOD, Aspect, Covariance
from tmac_cli.solver.prepare.survey import Sample


def fit_to(aspects: list[Aspect], parts: list[Sample], seed: int) -> Covariance:
    """Fit to neighbourhoods from each part in turn. Few observations are all used, each once."""
    parts = [each for each in parts if len(each.values)]
    if sum(len(each.values) for each in parts) <= LIKELIHOOD.size * LIKELIHOOD.samples / 2:
        samples = [run for each in parts for run in _runs(each)]
    else:
        rng, turns = np.random.default_rng(seed), islice(cycle(parts), LIKELIHOOD.samples)
        samples = [_neighbourhood(aspects, each, rng) for each in turns]
    return Covariance.fit(aspects, samples)


def entries_of(values: Array, box: Box) -> Sample:
    """Return the entries of a block that are not NaN, by their index in the tensor."""
    index = np.nonzero(~np.isnan(values))
    return Sample(in_tensor(index, box), values[index].astype(float))


def in_tensor(index: Index, box: Box) -> Index:
    """Turn an index into a block into one into the tensor."""
    return tuple(at + side.start for at, side in zip(index, box, strict=True))


def _runs(entries: Sample) -> list[Sample]:
    count = round(len(entries.values) / LIKELIHOOD.size / 1.3) or 1
    return [entries.subset(slice(*run)) for run in split(0, len(entries.values), count)]


def _neighbourhood(aspects: list[Aspect], entries: Sample, rng: np.random.Generator) -> Sample:
    """Draw entries around a random one: most of them near it in every aspect, and some far off."""
    count = len(entries.values)
    centre, blur = rng.integers(count), rng.uniform(0.4, 1.4)
    reach = np.zeros(count)
    for aspect in {tuple(each.axes): each for each in reversed(aspects)}.values():
        first, which = distinct(tuple(entries.index[n] for n in aspect.axes))
        points = aspect.locate(entries.subset(first).index)
        distances = aspect.distances(points[which[[centre]]], points)[0]
        distances[which[centre]] = 0
        ranks = np.argsort(np.argsort(distances * rng.lognormal(0, blur, len(first))))
        # Places on a surface need more slices than those on a line to reach as far.
        reach = np.maximum(
            reach, (ranks + rng.random(len(first)))[which] ** (1 / min(points.shape[1], 1.6))
        )
    return entries.subset(np.argsort(reach, kind="stable")[: LIKELIHOOD.size])
