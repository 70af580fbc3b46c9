"""From a fitted state to what is reported: all bins, the paper's constraints, rates, and new data."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchclust._chains import Potentials
from torchclust._chains.process import infer
from torchclust._data.counts import Counts, first_bins
from torchclust._inference.dpfa import building, scores, whole
from torchclust._inference.dpfa.view import View
from torchclust._likelihoods import predicted_rate
from torchclust._models.dpfa.state import State, Term, background
from torchclust.priors import _Prior


def reordered(state: State, order: np.ndarray) -> State:
    index, coupling = torch.from_numpy(order), state.coupling
    if coupling is not None:
        coupling = coupling._replace(centre=coupling.centre[index], centre_variance=coupling.centre_variance[index])
    return state._replace(clusters=tuple(state.clusters[k] for k in order), coupling=coupling)


def on_all_bins(state: State, data: Counts) -> State:
    """Extend the latents over the bins that the fit skipped, where they follow their dynamics alone."""
    if data.n_bins == data.recording.n_bins:
        return state
    bins, first = torch.from_numpy(data.bins), first_bins(data.recording._lengths)

    def extended(term: Term) -> Term:
        old = term.process
        if old.size == 0:
            return term._replace(process=building.resting(old.kernel, first, old.matern))
        return term._replace(
            process=infer(old.kernel, Potentials(*map(data.spread, old.potentials)), first, old.matern)
        )

    nearest = torch.searchsorted(bins, torch.arange(len(first))).clamp(max=len(bins) - 1)
    drift = state.drift and state.drift._replace(segment=state.drift.segment[nearest])
    return state._replace(
        clusters=tuple(map(extended, state.clusters)), shared=state.shared and extended(state.shared), drift=drift
    )


def rates(state: State, covariates: Tensor, columns: Tensor) -> Tensor:
    """The (neurons, columns) expected counts."""
    mean, variance = background(state, covariates, torch.arange(len(state.labels)), columns)
    return predicted_rate(mean, variance)


class Frame(NamedTuple):
    """The linear map from a term's latents to the reported ones."""

    level: Tensor  # (latents,): subtracted, so that each has mean zero over time
    order: Tensor  # the population baseline first, then factors by falling variance
    sign: Tensor  # such that each factor's loadings sum to a positive number


def frame(term: Term) -> Frame:
    order = building.strengths(term).argsort(descending=True, stable=True)
    total = term.loadings[:, term.n_known :].sum(0)[order]
    return Frame(term.process.mean[0].mean(0), order, torch.where(total < 0, -1.0, 1.0).double())


def paths(term: Term, fixed: Frame) -> tuple[Tensor, Tensor]:
    """The reported (latents, bins) means and variances."""
    mean, variance = term.process.mean[0] - fixed.level, term.process.covariance[0].diagonal(dim1=1, dim2=2)
    return (mean[:, fixed.order] * fixed.sign).T, variance[:, fixed.order].T


def cluster_paths(state: State, frames: tuple[Frame, ...]) -> list[tuple[Tensor, Tensor]]:
    """Each cluster's latents. Where the shared factors drive it, that drive is part of its population baseline."""
    result = []
    for label, cluster in enumerate(state.clusters):
        mean, variance = paths(cluster, frames[label])
        if len(mean) == 0:
            mean, variance = mean.new_zeros(2, 1, mean.shape[1])
        if state.coupling is not None and state.shared is not None:
            centre, shared = state.coupling.centre[label], state.shared.process
            centred = shared.mean[0] - frames[-1].level
            mean[0] += centred @ centre
            variance[0] += shared.covariance[0] @ centre @ centre + centred**2 @ state.coupling.centre_variance[label]
        result.append((mean, variance))
    return result


def infer_latents(state: State, data: Counts, prior: _Prior) -> State:
    """Infer the latents of other bins by iteration, with every parameter held still."""
    return whole.converge(data, whole.at_rest(state, data), prior, 20, learn=False)[0]


def newcomer_scores(state: State, data: Counts, prior: _Prior) -> Tensor:
    """The (neurons, clusters) log posterior weights of other neurons, recorded over the fit's own bins."""
    bare = whole.blank(data, state.neurons.dispersion is not None)._replace(baseline_prior=state.baseline_prior)
    table = torch.tensor([size + prior._join_offset for size in state.sizes]).double().log().repeat(data.n_neurons, 1)
    if state.shared is not None:
        view, known = View(data, bare, "shared"), state.shared.n_known
        loose = (
            state.shared.prior_sd
            if state.coupling is None
            else torch.cat(
                [state.shared.prior_sd[:known], (state.shared.prior_sd[known:] ** 2 + state.coupling.reach**2).sqrt()]
            )
        )
        term, neurons, _ = scores.adopt(
            view,
            state.shared._replace(prior_mean=0 * state.shared.prior_mean, prior_sd=loose),
            bare.neurons,
            10,
            dispersion=True,
        )
        bare = bare._replace(shared=term, neurons=neurons)
        if state.coupling is not None:
            precision = torch.linalg.inv(term.covariance[:, known:, known:])
            shift = (precision @ term.loadings[:, known:, None])[..., 0]
            table += _under_centres(precision - torch.diag(loose[known:] ** -2), shift, state)
    view = View(data, bare, "clusters")
    if bare.shared is None and bare.neurons.dispersion is not None:  # take the least dispersion that any cluster needs
        fits = [
            scores.adopt(view, cluster, bare.neurons, 6, dispersion=True)[1].dispersion for cluster in state.clusters
        ]
        bare = bare._replace(neurons=bare.neurons._replace(dispersion=torch.stack(fits).amin(0)))  # type: ignore[arg-type]
    return table + scores.assignment_scores(view, state.clusters, bare.neurons, members=False)


def _under_centres(precision: Tensor, shift: Tensor, state: State) -> Tensor:
    """The (neurons, clusters) log integral of each neuron's potential under each cluster's prior on loadings."""
    assert state.coupling is not None and state.shared is not None
    variance, centre = (
        state.shared.prior_sd[state.shared.n_known :] ** 2 + state.coupling.centre_variance,
        state.coupling.centre,
    )
    joint, pull = precision[:, None] + torch.diag_embed(1 / variance), shift[:, None] + centre / variance
    return (
        (pull * torch.linalg.solve(joint, pull[..., None])[..., 0]).sum(2)
        - torch.logdet(joint)
        - (centre**2 / variance + variance.log()).sum(1)
    ) / 2
