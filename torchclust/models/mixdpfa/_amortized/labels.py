"""The update of the guide's labels on all the data.

The optimal ``q(label)`` is the softmax of the expected log weight under the sticks, plus the neuron's log-likelihood in
each cluster. The plain expectation of that would hold every neuron where it is, since it has shaped its own cluster's
latents and has loadings for no other. So the loadings are integrated out, and the neuron's part in the latents is left
out, as in the search. The number of clusters, the blocks and the independent neurons stay as the search left them.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torchclust.data._counts import Counts
from torchclust.models.mixdpfa._variational import coupling, directions, whole
from torchclust.models.mixdpfa._variational.fitting import Fitter
from torchclust.models.mixdpfa._variational.placing import Placing
from torchclust.models.mixdpfa._variational.scope import Scope
from torchclust.models.mixdpfa._variational.settings import Settings
from torchclust.models.mixdpfa.state import State


def open_places(state: State, allowed: Tensor, settings: Settings) -> Tensor:
    """A (neurons, clusters) mask. ``allowed`` holds the blocks that the test against shifts leaves open to each."""
    labels = state.labels
    own = labels[:, None] == torch.arange(len(state.clusters), device=labels.device)
    if settings.frozen or len(state.clusters) < 2:
        return own
    if state.coupling is not None:
        return own | (labels >= 0)[:, None]
    weights = Scope(allowed).log_weights(labels, len(state.clusters), settings.prior)
    result = weights[:, :-1].isfinite()
    for cluster in state.clusters:  # a guest follows two clusters, which scores for one label cannot weigh
        result[cluster.only_guests().rows] = False
    return result | own


def _without_guests(state: State) -> State:
    return state._replace(clusters=tuple(cluster.without_guests() for cluster in state.clusters))


def membership(data: Counts, state: State, log_weights: Tensor, settings: Settings) -> Tensor:
    """From (neurons, clusters) log prior weights, minus infinity where closed. An independent neuron's row is zero."""
    placed = state.labels >= 0
    if state.coupling is None:
        state = _without_guests(state)
        prior = torch.nn.functional.pad(log_weights, (0, 1), value=-math.inf)
        scope = Scope.unlimited(data.n_neurons, data.device)
        return Placing(Fitter(data, state, settings), state, scope, prior).membership()[:, :-1]
    found = directions.loadings(data, state).take(np.flatnonzero(placed.cpu().numpy()))
    labels = state.labels[placed].cpu().numpy()
    chance = directions.memberships(found, labels, log_weights[placed].cpu().numpy(), frozen=False)[0]
    return torch.zeros_like(log_weights).index_put_((placed,), torch.from_numpy(chance).to(data.device))


def tenable(old: Tensor, new: Tensor) -> Tensor:
    """The new labels, but for the moves that would leave a cluster with fewer than two neurons."""
    while True:
        sizes = torch.bincount(new + 1, minlength=int(old.max()) + 2)
        undone = (new != old) & (sizes[old + 1] < 2)
        if not undone.any():
            return new
        new = torch.where(undone, old, new)


def moved(data: Counts, state: State, labels: Tensor, settings: Settings) -> State:
    """Refit the clusters whose members have changed."""
    old = state.labels
    changed = labels != old
    if not changed.any():
        return state
    guests = [cluster.only_guests() for cluster in state.clusters]
    state = _without_guests(state)
    fitter = Fitter(data, state, settings)
    for label in torch.cat([old[changed], labels[changed]]).unique().tolist():
        term = state.clusters[label]
        piece = fitter.regrouped(term, (labels == label).nonzero()[:, 0], state.neurons, prune=False)
        state = whole.with_cluster(state, label, piece)
    clusters = tuple(cluster.hosting(own) for cluster, own in zip(state.clusters, guests, strict=True))
    return coupling.improve(state._replace(clusters=clusters))
