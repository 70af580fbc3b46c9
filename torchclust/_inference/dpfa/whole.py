"""Operations on a whole state: its bound, and one sweep over all of its parts."""

from __future__ import annotations

import math

import torch

from torchclust import _likelihoods as likelihoods
from torchclust._data.counts import Counts
from torchclust._inference.dpfa import ascent, building, coupling
from torchclust._inference.dpfa.ascent import Piece
from torchclust._inference.dpfa.drift import improve_drift, new_drift
from torchclust._inference.dpfa.view import View
from torchclust._inference.smoothing import log_ratio
from torchclust._models.dpfa.state import Neurons, State, Term, background, occam_cost
from torchclust.priors import _Prior


def blank(data: Counts, overdispersed: bool) -> State:
    """Every neuron at its mean rate."""
    ones = torch.ones_like(data.log_mean)
    neurons = Neurons(data.log_mean, 0.01 * ones, 0.2 * ones if overdispersed else None)
    return State(neurons, float(data.log_mean.mean()), (), None, None, None)


def tolerance(data: Counts, rows: int) -> float:
    """The gain per sweep, in nats, below which this many neurons count as converged."""
    return 0.05 + rows * (0.02 + 5e-6 * data.n_bins)


def expected_log_likelihood(data: Counts, state: State) -> float:
    rows, dispersion = torch.arange(data.n_neurons, device=data.device), state.neurons.dispersion
    total = likelihoods.normalizer(likelihoods.Tally(*data.tally), dispersion)
    for span in data.spans(data.n_neurons):
        counts, observed = data.read(slice(None), span)
        mean, variance = background(state, data.covariates, rows, span)
        total += likelihoods.kernel(
            counts, mean, likelihoods.expect(counts, observed, mean, variance, dispersion).rate, dispersion
        )
    return float(total.sum())


def penalty(state: State, prior: _Prior) -> float:
    """The expected log-likelihood minus the bound."""
    total = float(ascent.baseline_divergence(state.neurons, state.baseline_prior).sum()) - prior.log_prob(state.sizes)
    for term in state.terms:
        total += float(ascent.loading_divergence(term).sum()) + float(term.process.divergence)
    if state.drift is not None:
        total += float(state.drift.process.divergence.sum())
    return total + coupling.penalty(state) + occam_cost(state)


def bound(data: Counts, state: State, prior: _Prior) -> float:
    """The evidence lower bound, in nats."""
    value = expected_log_likelihood(data, state) - penalty(state, prior)
    return value if math.isfinite(value) else -math.inf


def with_clusters(state: State, pieces: list[Piece]) -> State:
    neurons = state.neurons
    for piece in pieces:
        neurons = neurons.put(piece.term.rows, piece.neurons)
    return state._replace(neurons=neurons, clusters=tuple(piece.term for piece in pieces))


def with_shared(state: State, piece: Piece) -> State:
    return state._replace(neurons=piece.neurons, shared=piece.term if piece.term.loadings.shape[1] else None)


def shared_piece(data: Counts, state: State) -> tuple[View, Piece]:
    assert state.shared is not None
    view = View(data, state, "shared")
    return view, ascent.measure(view, state.shared, state.neurons)


def sweep_common(data: Counts, state: State, repeats: int, learn: bool = True) -> State:
    """Update the shared term, its prior and the drift."""
    if state.shared is not None:
        piece = ascent.settle(*shared_piece(data, state), repeats, tolerance(data, data.n_neurons) / 4, learn=learn)
        state = coupling.improve(with_shared(state, piece)) if learn else with_shared(state, piece)
    return improve_drift(data, state, learn=learn)


def sweep_cluster(data: Counts, state: State, label: int, repeats: int, learn: bool = True) -> State:
    term = state.clusters[label]
    if state.shared is not None and term.process.size == 0:  # the shared term has updated these neurons already
        return state
    view = View(data, state, "clusters", term.rows)
    piece = ascent.settle(
        view,
        ascent.measure(view, term, state.neurons.take(term.rows)),
        repeats,
        tolerance(data, len(term.rows)) / 4,
        learn=learn,
    )
    clusters = (*state.clusters[:label], piece.term, *state.clusters[label + 1 :])
    return state._replace(neurons=state.neurons.put(term.rows, piece.neurons), clusters=clusters)


def sweep(data: Counts, state: State, repeats: int = 1, learn: bool = True) -> State:
    """Update every part in turn. The bound cannot fall."""
    state = sweep_common(data, state, repeats, learn)
    for label in range(len(state.clusters)):
        state = sweep_cluster(data, state, label, repeats, learn)
    return state


def total_signal(data: Counts, state: State, width: int) -> torch.Tensor:
    """The (neurons, bins) log rate that all latents together explain, plus what they have missed."""
    rows, span = torch.arange(data.n_neurons, device=data.device), slice(0, data.n_bins)
    counts, observed = data.read(slice(None), span)
    weight = likelihoods.expect(
        counts, observed, *background(state, data.covariates, rows, span), state.neurons.dispersion
    ).weight
    total = log_ratio(counts, weight, width)
    for term in state.terms:
        total[term.rows] += building.fitted(term)
    return total - total.mean(1, keepdim=True)


def at_rest(state: State, data: Counts) -> State:
    """The same parameters over other bins, about which the latents know nothing yet."""

    def emptied(term: Term) -> Term:
        return term._replace(process=building.resting(term.process.kernel, data.first, term.process.matern))

    drift = state.drift and new_drift(data, state.drift.process.kernel)
    return state._replace(
        clusters=tuple(map(emptied, state.clusters)), shared=state.shared and emptied(state.shared), drift=drift
    )


def converge(
    data: Counts, state: State, prior: _Prior, rounds: int, learn: bool = True, rival: float = -math.inf
) -> tuple[State, float]:
    """Sweep until the bound stops rising, or clearly cannot reach a rival's; return it with the state."""
    value = -math.inf
    for _ in range(rounds):
        state, before = sweep(data, state, 2, learn), value
        value = bound(data, state, prior)
        if value - before < 2 * tolerance(data, data.n_neurons) or value + 4 * (value - before) < rival:
            break
    return state, value
