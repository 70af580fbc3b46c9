"""Gibbs sweeps over the labels of a Gaussian mixture with unit spread, with the centres integrated out."""

from __future__ import annotations

import math

import numpy as np

from torchclust._utils.jit import (
    Double1,
    Double2,
    Double3,
    Whole1,
    compiled,
    inlined,
)

_HOPELESS = 16.0  # nats; Gumbel noise makes up for so many once in ten million draws


@inlined
def _gumbel(key: np.uint64, item: int, cluster: int) -> float:
    """Noise that depends on these three alone, so that chains on nearly equal data stay together (SplitMix64)."""
    x = key + np.uint64((item << 24) + cluster) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    x ^= x >> np.uint64(31)
    return -math.log(-math.log((np.float64(x >> np.uint64(12)) + 0.5) / 2.0**52))


@inlined
def _refresh(k: int, tallies: Double2, centre_prior: Double1, offset: float, predictive: Double3) -> None:
    """A cluster's predictive mean and precision; and after the latter, its log weight less half its log volume."""
    volume = 1.0
    for j in range(len(centre_prior)):
        centre_variance = centre_prior[j] / (tallies[k, 0] * centre_prior[j] + 1)
        predictive[k, 0, j] = centre_variance * tallies[k, 1 + j]
        predictive[k, 1, j] = 1 / (1 + centre_variance)
        volume *= 1 + centre_variance
    weight = tallies[k, 0] + offset if tallies[k, 0] > 0.5 else 1.0
    predictive[k, 1, len(centre_prior)] = math.log(weight / math.sqrt(volume))


@inlined
def _count(k: int, tallies: Double2, loadings: Double2, i: int, sign: float) -> None:
    tallies[k, 0] += sign
    for j in range(loadings.shape[1]):
        tallies[k, 1 + j] += sign * loadings[i, j]


@compiled
def relabel(
    loadings: Double2, labels: Whole1, centre_prior: Double1, opening: Double1, offset: float, seed: int
) -> Double2:
    """One sweep, in place. Returns each cluster's tally: its size, and then the sum of its loadings.

    A loading is ``N(centre, 1)`` and a centre ``N(0, centre_prior)``. ``opening[k]`` is the log weight of
    a new cluster beside k others. Each sweep needs a new random ``seed``.
    """
    size = len(centre_prior)
    tallies = np.zeros((len(opening), 1 + size))
    predictive = np.empty((len(opening), 2, 1 + size))
    for i in range(len(labels)):
        _count(labels[i], tallies, loadings, i, 1.0)
    occupied = 0
    for k in range(len(opening)):
        _refresh(k, tallies, centre_prior, offset, predictive)
        occupied += tallies[k, 0] > 0.5
    for i in range(len(labels)):
        _count(labels[i], tallies, loadings, i, -1.0)
        _refresh(labels[i], tallies, centre_prior, offset, predictive)
        occupied -= tallies[labels[i], 0] < 0.5
        best = -np.inf
        seen_empty = False
        for k in range(len(opening)):
            empty = tallies[k, 0] < 0.5
            if empty and seen_empty:
                continue
            seen_empty |= empty
            distance = 0.0
            for j in range(size):
                deviation = loadings[i, j] - predictive[k, 0, j]
                distance += deviation * deviation * predictive[k, 1, j]
            score = predictive[k, 1, size] - distance / 2 + (opening[occupied] if empty else 0.0)
            if score > best - _HOPELESS:
                score += _gumbel(np.uint64(seed), i, k)
                if score > best:
                    best = score
                    labels[i] = k
        occupied += tallies[labels[i], 0] < 0.5
        _count(labels[i], tallies, loadings, i, 1.0)
        _refresh(labels[i], tallies, centre_prior, offset, predictive)
    return tallies
