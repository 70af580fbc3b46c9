"""The prior that ties shared loadings to clusters.

In cluster ``k`` a loading is ``gain * N(centre[k], spread^2)``, and ``centre[k] ~ N(0, between)``, axis by axis. The
gain is the loading's length, so clusters differ in direction. With ``n`` members, whose loadings over their gains have
the means ``m``, the guide's centre has

    variance[k] = 1 / (n / spread^2 + 1 / between),       centre[k] = variance[k] * sum(m) / spread^2.

The spread is not learned: the bound would cut a continuum ever finer as data grow.
"""

from __future__ import annotations

import torch

from torchclust.models.mixdpfa import constants
from torchclust.models.mixdpfa._variational.divergences import normal_divergence
from torchclust.models.mixdpfa.state import Coupling, State

_SHARING = 0.8


def penalty(state: State) -> float:
    """What the coupling takes from the bound, beyond the loadings' divergence from their mean prior."""
    if state.coupling is None or state.shared is None:
        return 0.0
    tie = state.coupling
    labels = state.labels
    spread = state.shared.prior_sd[state.shared.n_known :]
    from_centres = (tie.centre_variance[labels[labels >= 0]] / spread**2).sum() / 2
    return float(from_centres + normal_divergence(tie.centre, tie.centre_variance, 0.0, tie.centre_sd**2).sum())


def couple(state: State, resolution: float) -> State:
    """Set the gains and both scales, for shared loadings that have had the standard prior."""
    shared = state.shared
    assert shared is not None
    known = shared.n_known
    renewal = 1 - shared.process.kernel.decay.flatten() ** 2
    weight = (shared.process.paths.var(0, correction=0) + 1e-8).sqrt() * renewal**constants.SLOW_DISCOUNT
    squares = shared.variances.addcmul(shared.loadings, shared.loadings)[:, known:]
    gains = (squares @ weight**2).sqrt()
    # Beyond the usual number of factors, the scatter over all axes would come to span several populations.
    spread = (
        constants.SPREAD
        * (resolution * min(1, constants.MOST_SHARED / len(weight)) ** _SHARING) ** 0.5
        * gains.median()
        / weight
    )
    gains = gains / gains.median()
    between = (squares / gains[:, None] ** 2).mean(0)
    shared = shared._replace(prior_sd=torch.cat([shared.prior_sd[:known], spread]), gains=gains)
    return improve(state._replace(shared=shared, coupling=Coupling(between[None], between[None], between.sqrt())))


def improve(state: State) -> State:
    """Update the centres, given the loadings' posterior. A neuron in no cluster has the centre zero."""
    if state.coupling is None or state.shared is None:
        return state
    shared = state.shared
    known = shared.n_known
    labels = state.labels
    gains = torch.ones_like(state.neurons.baseline) if shared.gains is None else shared.gains
    member = (labels == torch.arange(len(state.clusters), device=labels.device)[:, None]).double()
    within = shared.prior_sd[known:] ** 2
    variance = 1 / (member.sum(1, keepdim=True) / within + state.coupling.centre_sd**-2)
    centre = variance * (member @ (shared.loadings[:, known:] / gains[:, None])) / within
    prior_mean = gains[:, None] * torch.nn.functional.pad(centre, (known, 0, 0, 1))[labels]
    tie = state.coupling._replace(centre=centre, centre_variance=variance)
    return state._replace(coupling=tie, shared=shared._replace(prior_mean=prior_mean))
