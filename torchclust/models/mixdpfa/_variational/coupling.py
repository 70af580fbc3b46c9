"""Closed-form updates of the prior that ties shared loadings to clusters.

In cluster ``k`` a loading is ``gain * N(centre[k], within)``, and ``centre[k] ~ N(0, between)``, axis by axis. With
``n`` members, whose loadings over their gains have the means ``m`` and the variances ``s``,

    variance[k] = 1 / (n / within + 1 / between),       centre[k] = variance[k] * sum(m) / within,
    between = mean(centre^2 + variance),                within = mean((m - centre)^2 + s + variance).

A neuron in no cluster may still load on the factors. Its centre is zero, and all such neurons have one gain.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchclust.models.mixdpfa._variational.divergences import normal_divergence
from torchclust.models.mixdpfa.state import Coupling, State


def penalty(state: State) -> float:
    """What the coupling takes from the bound, beyond the loadings' divergence from their mean prior."""
    if state.coupling is None or state.shared is None:
        return 0.0
    tie = state.coupling
    labels = state.labels
    spread = state.shared.prior_sd[state.shared.n_known :]
    from_centres = (tie.centre_variance[labels[labels >= 0]] / spread**2).sum() / 2
    return float(from_centres + normal_divergence(tie.centre, tie.centre_variance, 0.0, tie.centre_sd**2).sum())


def couple(state: State, gains: Tensor | None = None) -> State:
    """Tie the shared loadings to the state's clusters, with these gains for the neurons that are in one."""
    assert state.shared is not None
    ones = state.neurons.baseline.new_ones(len(state.sizes), state.n_shared)
    placed = state.labels >= 0
    gain_sd = 0.0 if gains is None else float(gains.log().std())
    if not placed.all():
        gains = torch.ones_like(state.neurons.baseline).masked_scatter(
            placed, ones.new_ones(int(placed.sum())) if gains is None else gains
        )
    start = Coupling(0 * ones, ones, ones[0], gain_sd)
    return improve(state._replace(coupling=start, shared=state.shared._replace(gains=gains)), 20)


def improve(state: State, rounds: int = 2) -> State:
    """Update the centres and both scales in turn, given the loadings' posterior."""
    if state.coupling is None or state.shared is None:
        return state
    shared = state.shared
    known = state.shared.n_known
    placed = state.labels >= 0
    labels = state.labels[placed]
    gains = torch.ones_like(state.neurons.baseline) if shared.gains is None else shared.gains
    all_loadings = shared.loadings[:, known:] / gains[:, None]
    all_variances = shared.covariance.diagonal(dim1=1, dim2=2)[:, known:] / gains[:, None] ** 2
    loadings = all_loadings[placed]
    outside = (all_loadings**2 + all_variances)[~placed]
    member = torch.nn.functional.one_hot(labels, len(state.sizes)).double().T
    within = shared.prior_sd[known:] ** 2
    between = state.coupling.centre_sd**2
    for _ in range(rounds):
        variance = 1 / (member.sum(1, keepdim=True) / within + 1 / between)
        centre = variance * (member @ loadings) / within
        between = (centre**2 + variance).mean(0)
        scatter = ((loadings - centre[labels]) ** 2 + all_variances[placed] + variance[labels]).sum(0)
        if len(outside):
            excess = (outside / within).mean()
            gains = torch.where(placed, gains, gains * excess.sqrt())
            outside = outside / excess
        within = (scatter + outside.sum(0)) / len(gains)
    centres = torch.nn.functional.pad(centre, (known, 0, 0, 1))[state.labels]  # the label -1 finds a row of zeros
    shared = shared._replace(
        prior_mean=gains[:, None] * centres,
        prior_sd=torch.cat([shared.prior_sd[:known], within.sqrt()]),
        gains=None if shared.gains is None else gains,
    )
    tie = Coupling(centre, variance, between.sqrt(), state.coupling.gain_sd)
    return state._replace(coupling=tie, shared=shared)
