"""Two groups of ten neurons, with and without an influence of the first on the second."""

from functools import partial

import numpy as np
from scipy.signal import lfilter

import torchclust as tc

BIN_WIDTH = 0.02
LAG = 3
LABELS = np.repeat([0, 1], 10)


def wander(rng, *shape, decay=0.9):
    noise = rng.normal(size=(*shape[:-1], shape[-1] + 500))
    return lfilter([np.sqrt(1 - decay**2)], [1, -decay], noise)[..., 500:]


def recorded(rng, first, second, **options):
    signals = np.stack([first, second], -2)[..., LABELS, :]
    return tc.Recording(rng.poisson(0.7 * np.exp(rng.uniform(0.4, 0.8, (20, 1)) * signals)), BIN_WIDTH, **options)


def pair(rng, *shape, coupling=0.0):
    driver = wander(rng, *shape[:-1], shape[-1] + LAG)
    return driver[..., LAG:], coupling * driver[..., :-LAG] + np.sqrt(1 - coupling**2) * wander(rng, *shape)


def stimulated(rng, sizes, coupling=0.0, conditions=None):
    """Both groups answer a stimulus, 60 ms apart, with these sizes in the trials."""
    early, late = (sizes[:, None] * np.exp(-0.5 * ((np.arange(50) - peak) / 3) ** 2) for peak in (15, 15 + LAG))
    first, second = pair(rng, len(sizes), 50, coupling=coupling)
    return recorded(rng, first + early, second + late, conditions=conditions)


def in_conditions(rng):
    conditions = rng.permutation(60) % 4
    return stimulated(rng, np.array([-1.0, 0.5, 2, 3])[conditions], conditions=conditions)


def with_covariate(rng):
    stimulus = wander(rng, 3000 + LAG, decay=0.7)
    first, second = pair(rng, 3000)
    return recorded(rng, first + stimulus[LAG:], second + stimulus[:-LAG], covariates=stimulus[None, LAG:])


def drifting(rng):
    time = np.linspace(0, 1, 3000)
    drift = 2 * time - 1 + 0.7 * np.sin(2 * np.pi * (2 * time + rng.random()))
    return recorded(rng, *(signal + drift for signal in pair(rng, 3000)))


def twice(rng):
    response = 1.5 * wander(rng, 1000 + LAG)
    first, second = pair(rng, 2, 1000)
    return recorded(rng, first + response[LAG:], second + response[:-LAG])


UNCOUPLED = {
    "unrelated": lambda rng: recorded(rng, *pair(rng, 3000)),
    "unequal time scales": lambda rng: recorded(rng, wander(rng, 3000, decay=0.99), wander(rng, 3000, decay=0.6)),
    "shared drift": drifting,
    "one stimulus": partial(stimulated, sizes=np.full(60, 2.0)),
    "one stimulus, to which both adapt": partial(stimulated, sizes=np.linspace(3, 1, 60)),
    "four stimuli": in_conditions,
    "one film, shown twice": twice,
    "a stimulus given as a covariate": with_covariate,
}
COMMON_INPUT = {"a stimulus whose effect varies in both": lambda rng: stimulated(rng, rng.normal(2, 1, 60))}
COUPLED = {
    "the first excites": lambda rng: recorded(rng, *pair(rng, 3000, coupling=0.5)),
    "the first inhibits, under a stimulus": partial(stimulated, sizes=np.full(60, 2.0), coupling=-0.5),
}
