"""Small priors to draw from, and the comparison that a joint-distribution test ends with."""

import numpy as np
import torch
from scipy import stats

from torchclust.likelihoods._counts import NegativeBinomial, Poisson
from torchclust.likelihoods._emission import Emission
from torchclust.mcmc._dynamics import Linear

FIRST = np.array([True, False, False, True, False])
TAME = Linear(decay=0.5, precision=4.0, scatter=2.0, freedom=10.0)


def assert_same_law(before, after):
    """Paired differences of each statistic have mean zero, and the kernel did move."""
    difference = np.array(after) - np.array(before)
    assert (np.abs(difference.mean(0)) <= 4 * difference.std(0) / len(difference) ** 0.5).all()
    assert (difference.std(0) > 0.3 * np.std(before, axis=0)).all()


def draw_counts(rng, log_rate, dispersion):
    return rng.poisson(
        np.exp(log_rate) * (1 if dispersion is None else rng.gamma(1 / dispersion, dispersion, log_rate.shape))
    ).astype(float)


def emission_of(alpha, neurons):
    if alpha is None:
        return Emission.initial(Poisson(), neurons, "cpu")
    return Emission(NegativeBinomial(), torch.from_numpy(alpha))


def draw_path(rng, transition, noise):
    path = rng.standard_normal((len(FIRST), len(noise)))
    for t in np.flatnonzero(~FIRST):
        path[t] = transition @ path[t - 1] + np.linalg.cholesky(noise) @ path[t]
    return path


def draw_dynamics(rng, size):
    noise = np.atleast_2d(stats.invwishart.rvs(TAME.freedom + size, TAME.scatter * np.eye(size), random_state=rng))
    return TAME.decay * np.eye(size) + np.linalg.cholesky(noise) @ rng.standard_normal(
        (size, size)
    ) / TAME.precision**0.5, noise
