"""Placing neurons in a part that has been fitted without them, over the same bins. Its latents stay as they are."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torchclust.data._counts import Counts
from torchclust.models.mixdpfa._variational import bursts, coupling, directions, own, scores, whole
from torchclust.models.mixdpfa._variational.directions import Loadings, Placement
from torchclust.models.mixdpfa._variational.view import View
from torchclust.models.mixdpfa.state import State, Term

_STEPS = 2


def loose(fitted: State) -> Term:
    """A part's shared term, under a prior that does not know the populations."""
    assert fitted.shared is not None
    known = fitted.shared.n_known
    sd = fitted.shared.prior_sd
    if fitted.coupling is not None:
        sd = torch.cat([sd[:known], (sd[known:] ** 2 + fitted.coupling.centre_sd**2).sqrt()])
    return fitted.shared._replace(prior_mean=0 * fitted.shared.prior_mean[:1], prior_sd=sd)


def placement(data: Counts, found: Loadings, fitted: State) -> Placement:
    """Of loadings in a part's graded populations."""
    assert fitted.shared is not None and fitted.coupling is not None
    scale = directions.factor_moments(data, fitted).diagonal().sqrt()
    centres = np.tile((fitted.coupling.centre * scale).cpu().numpy(), (data.n_neurons, 1, 1))
    widening = np.tile(1 + 1 / np.array(fitted.sizes), (data.n_neurons, 1))
    spread = (fitted.shared.prior_sd[fitted.shared.n_known :] * scale).cpu().numpy()
    return Placement(found, centres, widening, spread, (0.0, fitted.coupling.gain_sd))


def _unplaced(data: Counts, fitted: State) -> State:
    """Neurons in no cluster yet, with the part's shared term and drift."""
    neurons = fitted.neurons
    state = whole.blank(data, neurons.emission.likelihood, neurons.bursts is not None)
    state = state._replace(baseline_prior=fitted.baseline_prior)
    if fitted.shared is not None:
        shared, neurons = scores.adopt(View(data, state, "shared"), loose(fitted), state.neurons, _STEPS, True)
        state = state._replace(shared=shared, neurons=neurons)
    return state


def _with_fluctuations(data: Counts, state: State, fitted: State) -> State:
    """Drift, where the part has it. Bursts would have much the same long segments, so only where it has not."""
    if fitted.drift is not None:
        return whole.improve_drift(data, state._replace(drift=own.new_drift(data)), steps=2)
    view = View(data, state, "nothing")
    return state._replace(neurons=bursts.reconsidered(view, whole.bare_term(data, view.rows), state.neurons)[1])


def _in_clusters(data: Counts, state: State, fitted: State, labels: Tensor) -> State:
    """The result has a term for each of the part's clusters, perhaps without rows."""
    clusters = []
    neurons = state.neurons
    for label, cluster in enumerate(fitted.clusters):
        rows = (labels == label).nonzero()[:, 0]
        if len(rows) and cluster.process.size:
            view = View(data, state, "clusters", rows)
            term, members = scores.adopt(view, cluster, state.neurons.take(rows), _STEPS, True)
            neurons = neurons.put([rows], [members])
        else:
            term = cluster.take(torch.zeros_like(rows))._replace(rows=rows)
        clusters.append(term)
    return state._replace(neurons=neurons, clusters=tuple(clusters))


def joined(data: Counts, fitted: State, log_weights: Tensor, clear: Tensor) -> tuple[State, Tensor]:
    """Return the newcomers' state and their (neurons, clusters) memberships, from such log prior weights.

    Those that are not ``clear`` members of a graded block load on its factors, but are in no cluster.
    """
    state = _unplaced(data, fitted)
    if fitted.coupling is None:
        view = View(data, state, "clusters")
        table = scores.assignment_scores(view, fitted.clusters, state.neurons, log_weights > -math.inf) + log_weights
        state = _in_clusters(data, state, fitted, table.argmax(1))
        return _with_fluctuations(data, state, fitted), table.softmax(1)
    state = _with_fluctuations(data, state, fitted)
    placed = placement(data, directions.loadings(data, state, exact=False), fitted)
    table = log_weights + torch.from_numpy(placed.log_evidence).to(data.device)
    chance = table.softmax(1)
    state = _in_clusters(data, state, fitted, torch.where(clear, table.argmax(1), -1))
    if fitted.coupling.gain_sd or not clear.all():
        assert state.shared is not None
        log_gains = (chance * torch.from_numpy(placed.log_gain[..., 0]).to(data.device)).sum(1)
        state = state._replace(shared=state.shared._replace(gains=(log_gains * clear).exp()))
    return state, chance


def united(fitted: State, newcomers: list[State]) -> State:
    """One state, with the newcomers' rows after the part's."""
    states = fitted, *newcomers
    starts = np.cumsum([0, *(len(state.neurons.baseline) for state in states)]).tolist()

    def term(terms: list[Term]) -> Term:
        added = [each._replace(rows=each.rows + start) for each, start in zip(terms[1:], starts[1:], strict=False)]
        return terms[0].without_guests().followed_by(*added).hosting(terms[0].only_guests())

    shared = [state.shared for state in states if state.shared is not None]
    drifts = [state.drift for state in states if state.drift is not None]
    state = fitted._replace(
        neurons=fitted.neurons.followed_by(*(state.neurons for state in newcomers)),
        clusters=tuple(term(list(terms)) for terms in zip(*(state.clusters for state in states), strict=True)),
        shared=term(shared) if shared else None,
        drift=drifts[0].followed_by(*drifts[1:])._replace(active=None) if drifts else None,
    )
    return coupling.improve(state)
