"""Closed-form updates of the prior that ties shared loadings to clusters."""

from __future__ import annotations

import torch

from torchclust._inference.dpfa.ascent import normal_divergence
from torchclust._models.dpfa.state import Coupling, State


def penalty(state: State) -> float:
    """What the coupling takes from the bound, beyond the loadings' divergence from their mean prior."""
    if state.coupling is None or state.shared is None:
        return 0.0
    (centre, variance, reach), spread = state.coupling, state.shared.prior_sd[state.shared.n_known :]
    return float(
        (variance[state.labels] / spread**2).sum() / 2 + normal_divergence(centre, variance, 0.0, reach**2).sum()
    )


def couple(state: State) -> State:
    """Tie the shared loadings to the state's clusters."""
    ones = state.neurons.baseline.new_ones(len(state.sizes), state.n_shared)
    return improve(state._replace(coupling=Coupling(0 * ones, ones, ones[0])), 20)


def improve(state: State, rounds: int = 2) -> State:
    """Update the centres and both scales in turn, given the loadings' posterior."""
    if state.coupling is None or state.shared is None:
        return state
    shared, labels, known = state.shared, state.labels, state.shared.n_known
    loadings, doubt = shared.loadings[:, known:], shared.covariance.diagonal(dim1=1, dim2=2)[:, known:]
    member = torch.nn.functional.one_hot(labels, len(state.sizes)).double().T
    within, between = shared.prior_sd[known:] ** 2, state.coupling.reach**2
    for _ in range(rounds):
        variance = 1 / (member.sum(1, keepdim=True) / within + 1 / between)
        centre = variance * (member @ loadings) / within
        between = (centre**2 + variance).mean(0)
        within = ((loadings - centre[labels]) ** 2 + doubt + variance[labels]).mean(0)
    prior_mean = torch.nn.functional.pad(centre[labels], (known, 0))
    shared = shared._replace(prior_mean=prior_mean, prior_sd=torch.cat([shared.prior_sd[:known], within.sqrt()]))
    return state._replace(coupling=Coupling(centre, variance, between.sqrt()), shared=shared)
