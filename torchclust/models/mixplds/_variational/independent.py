"""The neurons in no group: constant rates, held as one more group that has no latents."""

from __future__ import annotations

import torch

from torchclust.data._counts import Counts
from torchclust.dynamics._chains import Dynamics, Moments, Potentials
from torchclust.likelihoods import Likelihood
from torchclust.likelihoods._emission import Emission
from torchclust.models.mixplds._variational import em
from torchclust.models.mixplds._variational.coefficients import Data
from torchclust.models.mixplds._variational.groups import Fit
from torchclust.models.mixplds.state import State
from torchclust.priors import FiniteDirichlet

_ROUNDS = 10


def fitted(counts: Counts, likelihood: Likelihood, baseline_prior: float) -> Fit:
    """The test of dependence has set these neurons apart, so the partition's prior has no part in their bound."""
    data = Data.of(counts)
    vectors = counts.log_mean.new_zeros(1, counts.n_bins, 0)
    matrices = torch.diag_embed(vectors)
    state = State(
        dims=(0,),
        dynamics=Dynamics(matrices[:, 0], matrices[:, 0], matrices[:, 0], vectors[:, 0]),
        loadings=vectors.new_zeros(counts.n_neurons, 0),
        baselines=counts.log_mean[:, None],
        baseline_prior=baseline_prior,
        responsibilities=vectors.new_ones(counts.n_neurons, 1),
        potentials=Potentials(matrices, vectors),
        moments=Moments(vectors, matrices, matrices, vectors.new_zeros(1)),
        emission=Emission.initial(likelihood, counts.n_neurons, counts.device),
    )
    certain = FiniteDirichlet(1)
    for _ in range(_ROUNDS):
        state = em.iterate(data, state, certain, nonnegative=False, relabel=False)
    return Fit(state, em.bound(data, state, certain))
