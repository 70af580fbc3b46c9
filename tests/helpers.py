"""Independent computations that several test modules check against."""

import numpy as np
import pyro
import torch
from pyro.infer import Trace_ELBO
from sklearn.metrics import adjusted_rand_score as ari

__all__ = ["ari", "dense_prior", "partitions", "pyro_elbo"]


def partitions(items):
    """Every partition of this many items, as labels in order of first appearance."""
    if items == 0:
        yield ()
        return
    for rest in partitions(items - 1):
        for label in range(max(rest, default=-1) + 2):
            yield (*rest, label)


def canonical(labels):
    seen = {}
    return tuple(seen.setdefault(int(label), len(seen)) for label in labels)


def dense_prior(transition, noise, initial, initial_mean, first):
    """The mean and covariance of a whole path, built from the generative recursion."""
    size, bins = len(transition), len(first)
    response = torch.zeros(bins, size, bins, size, dtype=torch.float64)
    for t in range(bins):
        if not first[t]:
            response[t] = torch.einsum("ij,jsk->isk", transition, response[t - 1].clone())
        response[t, :, t] = torch.eye(size)
    response = response.reshape(bins * size, -1)
    mean = response @ torch.cat([initial_mean * start for start in first])
    return mean, response @ torch.block_diag(*[initial if start else noise for start in first]) @ response.T


def pyro_elbo(pair, draws=60):
    """Pyro's Monte Carlo ELBO of a model and guide, and its standard error."""
    with torch.no_grad(), torch.random.fork_rng():
        pyro.set_rng_seed(0)
        values = [-Trace_ELBO(max_plate_nesting=1).loss(pair.model, pair.guide) for _ in range(draws)]
    return np.mean(values), np.std(values) / draws**0.5
