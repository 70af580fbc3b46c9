"""Neurons that take part in more than one separate population. A regression proposes them, and the bound decides."""

from __future__ import annotations

import torch
from torch import Tensor

from torchclust.data._counts import Counts
from torchclust.models.mixdpfa import _rules as rules
from torchclust.models.mixdpfa._variational import ascent, building, bursts, overlap, proposals, whole
from torchclust.models.mixdpfa._variational.fitting import Fitter
from torchclust.models.mixdpfa._variational.separate import Separate, Standing
from torchclust.models.mixdpfa._variational.settings import Settings
from torchclust.models.mixdpfa.state import State, Term


def _hosting(cluster: Term, rows: Tensor) -> Term:
    """Add guests, who start with half of the average resident's free loadings."""
    typical = cluster.loadings.mean(0)
    loadings = torch.where(cluster.prior_sd > 0, typical / 2, typical).expand(len(rows), -1)
    return cluster.hosting(cluster.take(torch.zeros_like(rows))._replace(rows=rows, loadings=loadings))


def _pruned(data: Counts, state: State, label: int) -> State:
    """A cluster may have spent a factor on what its members now get as guests elsewhere."""
    term = state.clusters[label]
    view = whole.cluster_view(data, state, label)
    piece = bursts.renewed(view, ascent.measure(view, term, state.neurons.take(term.rows)))
    piece = building.prune(view, piece, whole.tolerance(data, len(term.rows)))
    return whole.with_cluster(state, label, piece._replace(term=piece.term._replace(guests=term.guests)))


def admitted(data: Counts, state: State, settings: Settings, dependent: Tensor) -> State:
    """The state with guests, if they raise its bound. Only (neurons, clusters) pairs that are ``dependent`` can be."""
    proposed = dependent & (state.labels[:, None] != torch.arange(len(state.clusters), device=dependent.device))
    if proposed.any():
        proposed &= overlap.second_weights(data, state.labels, len(state.clusters)) > 0
    if not proposed.any():
        return state
    clusters = [_hosting(cluster, proposed[:, k].nonzero()[:, 0]) for k, cluster in enumerate(state.clusters)]
    trial = whole.converge(data, state._replace(clusters=tuple(clusters)), 3)[0]
    if settings.latent_dim is None:
        for label in state.labels[proposed.any(1)].unique().tolist():
            trial = _pruned(data, trial, label)
    trial, bound = whole.converge(data, trial, 4)
    return trial if bound > whole.bound(data, state) else state


def with_overlaps_apart(search: Separate, standing: Standing) -> Standing:
    """Split the clusters that are two populations, held together only by a few neurons that follow both.

    The search cannot, because such a split pays only with the guests. Those are left for later.
    """
    data = search.data
    fitter = Fitter(search.data, standing.state, search.settings)
    for cluster in standing.state.clusters:
        side = proposals.unrelated_halves(cluster.loadings, cluster.process.paths)
        if side is None:
            continue
        state = standing.state
        halves = [fitter.regrouped(cluster, rows, state.neurons) for rows in (cluster.rows[side], cluster.rows[~side])]
        others = tuple(other for other in state.clusters if other is not cluster)
        split = whole.with_clusters(state, halves)
        split = split._replace(clusters=others + split.clusters)
        dependent = torch.zeros(data.n_neurons, len(split.clusters), dtype=torch.bool, device=data.device)
        dependent[cluster.rows, -2:] = True
        hosted = admitted(data, split, search.settings, dependent)
        # Halves that follow a shared factor are not unrelated, whatever their own latents do.
        allowance = 0.0 if hosted is split or state.n_shared else rules.OVERLAP_ALLOWANCE * len(cluster.rows)
        if search.score(Standing(*whole.converge(data, hosted, 4))) + allowance > search.score(standing):
            standing = standing._replace(state=split, bound=whole.bound(data, split))
    return standing
