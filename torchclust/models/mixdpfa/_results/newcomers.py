"""Where neurons belong that were left out of a fit, but recorded over the same bins."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchclust.data._counts import Counts
from torchclust.models.mixdpfa._variational import ascent, bursts, directions, joining, scores, whole
from torchclust.models.mixdpfa._variational.divergences import loading_divergence
from torchclust.models.mixdpfa._variational.view import View
from torchclust.models.mixdpfa.state import Part, State, Term
from torchclust.priors import PartitionPrior

_STEPS = 8


def _adopted(data: Counts, state: State, term: Term, part: str) -> tuple[State, Term]:
    """Fit the neurons to a term's latents, and let them take up bursts."""
    view = View(data, state, part)
    term, neurons = scores.adopt(view, term, state.neurons, _STEPS, learn_emission=True)
    term, neurons = bursts.reconsidered(view, term, neurons)
    return state._replace(neurons=neurons), term


def _bounds(data: Counts, state: State, term: Term) -> Tensor:
    """Each neuron's bound in one cluster, beside the shared term that it has adopted."""
    state, term = _adopted(data, state, term, "clusters")
    bounds = ascent.bounds_given_latents(View(data, state, "clusters"), term, state.neurons)
    return bounds if state.shared is None else bounds - loading_divergence(state.shared)


def _with_shared(data: Counts, bare: State, fitted: State) -> State:
    """Load on a part's shared factors, under a prior that does not know the populations."""
    if fitted.shared is None:
        return bare
    state, term = _adopted(data, bare, joining.loose(fitted), "shared")
    return state._replace(shared=term)


def _graded_gain(data: Counts, state: State, fitted: State) -> Tensor:
    """What the (neurons, clusters) evidence gains if a population's prior on the loadings replaces the loose one."""
    assert state.shared is not None and fitted.shared is not None and fitted.coupling is not None
    found = directions.loadings(data, state)
    known = fitted.shared.n_known
    scale = directions.factor_moments(data, state).diagonal().sqrt().numpy()
    loose = state.shared.prior_sd[known:].numpy() * scale
    narrowing = found.precision * loose * loose[:, None] + np.eye(len(loose))
    shift = found.shift * loose
    before = (shift * np.linalg.solve(narrowing, shift[..., None])[..., 0]).sum(1) - np.linalg.slogdet(narrowing)[1]
    return torch.from_numpy(joining.placement(data, found, fitted).log_evidence - before[:, None] / 2)


def log_weights(parts: Sequence[Part], data: Counts, prior: PartitionPrior) -> Tensor:
    """The (neurons, populations + 1) unnormalised log posterior, with independence last."""
    states = [part.state for part in parts]
    emission = max((state.neurons.emission for state in states), key=lambda each: each.n_parameters)
    bare = whole.blank(data, emission.likelihood, states[0].neurons.bursts is not None)
    bare = bare._replace(baseline_prior=states[0].baseline_prior)
    columns = []
    for fitted in (state for state in states if state.clusters):
        state = _with_shared(data, bare, fitted)
        table = torch.stack([_bounds(data, state, cluster) for cluster in fitted.clusters], 1)
        table += 0 if fitted.coupling is None else _graded_gain(data, state, fitted)
        columns.append(table + (torch.tensor(fitted.sizes) + prior.join_offset).log())
    independent = sum(int((state.labels < 0).sum()) for state in states)
    covariates_only = next((state for state in states if not state.has_latents), bare)
    alone = _bounds(data, _with_shared(data, bare, covariates_only), whole.bare_term(data, bare.labels[:1] + 1))
    return torch.cat([*columns, (alone + torch.tensor(independent).log())[:, None]], 1)
