"""Neurons whose timing is arbitrary, with the habits of real units. Each function takes a generator."""

import numpy as np
from scipy.signal import lfilter

from tests.models.mixdpfa.cases import paths

NEURONS, BINS = 24, 1000


def _spikes(rng, drive):
    return rng.poisson(np.exp(rng.normal(-0.5, 0.4, (NEURONS, 1)) + drive))


def steady(rng):
    return _spikes(rng, np.zeros(BINS))


def wandering(rng):
    return _spikes(rng, 0.7 * paths(rng, NEURONS, BINS, (2, 40)))


def drifting(rng):
    return _spikes(rng, rng.normal(0, 0.04, (NEURONS, BINS)).cumsum(1))


def fading(rng):
    return _spikes(rng, -rng.uniform(0.5, 3, (NEURONS, 1)) * np.linspace(0, 1, BINS))


def lost(rng):
    return _spikes(rng, -5.0 * (np.arange(BINS) > rng.uniform(0.2, 1, (NEURONS, 1)) * BINS))


def bursting(rng):
    return rng.poisson(0.05 + lfilter([4], [1, -0.85], rng.random((NEURONS, BINS)) < 0.004))


def rhythmic(rng):
    return _spikes(rng, np.sin(rng.uniform(0, 7, (NEURONS, 1)) + rng.normal(0.3, 0.07, (NEURONS, BINS)).cumsum(1)))


def knocked(rng):
    return steady(rng) + 10 * (np.arange(BINS) == rng.integers(BINS))


KINDS = [steady, wandering, drifting, fading, lost, bursting, rhythmic, knocked]
