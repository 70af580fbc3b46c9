"""From a fitted state to what is reported."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchclust.data._counts import Counts, first_bins
from torchclust.dynamics._chains import Dynamics, Moments, Potentials, smooth
from torchclust.models.mixplds.state import State, log_rate_moments


def reordered(state: State, order: np.ndarray) -> State:
    groups = torch.from_numpy(order)
    index = torch.cat([torch.arange(state.blocks[m].start, state.blocks[m].stop) for m in order])

    def both(matrices: Tensor) -> Tensor:
        return matrices[..., index, :][..., index]

    old = state.dynamics
    dynamics = Dynamics(both(old.transition), both(old.noise), both(old.initial), old.initial_mean[:, index])
    potentials = Potentials(both(state.potentials.precision), state.potentials.shift[..., index])
    moments = Moments(
        state.moments.mean[..., index],
        both(state.moments.covariance),
        both(state.moments.lagged),
        state.moments.log_normalizer,
    )
    dims = tuple(state.dims[m] for m in order)
    responsibilities = state.responsibilities[:, groups]
    return State(
        dims,
        dynamics,
        state.loadings[:, index],
        state.baselines[:, groups],
        state.baseline_prior,
        responsibilities,
        potentials,
        moments,
        state.emission,
    )


def given(state: State, potentials: Potentials, first: Tensor) -> State:
    """The same parameters, with the latents that these potentials give."""
    if not sum(state.dims):
        moments = Moments(potentials.shift, potentials.precision, potentials.precision, potentials.shift.new_zeros(1))
        return state._replace(potentials=potentials, moments=moments)
    return state._replace(potentials=potentials, moments=smooth(state.dynamics, potentials, first))


def at_rest(state: State, first: Tensor) -> State:
    """The same parameters over other bins, about which the latents know nothing yet."""
    zeros = state.loadings.new_zeros(1, len(first), state.loadings.shape[1])
    return given(state, Potentials(torch.diag_embed(zeros), zeros), first)


def on_all_bins(state: State, data: Counts) -> State:
    """Extend the latents over the bins that the fit skipped, where they follow their dynamics alone."""
    if data.n_bins == data.recording.n_bins:
        return state
    return given(state, Potentials(*map(data.spread, state.potentials)), first_bins(data.store.lengths))


def rates(state: State, columns: Tensor, offsets: Tensor | float = 0.0) -> Tensor:
    """The (neurons, columns) expected counts, averaged over each neuron's possible groups."""
    mean = state.moments.mean[0, columns]
    covariance = state.moments.covariance[0, columns]
    parts = (
        log_rate_moments(state.loadings[:, b], state.baselines[:, m, None] + offsets, mean[:, b], covariance[:, b, b])
        for m, b in enumerate(state.blocks)
    )
    return torch.stack(
        [state.responsibilities[:, m, None] * state.emission.predict(*part) for m, part in enumerate(parts)]
    ).sum(0)


def latent_covariance(state: State) -> Tensor:
    """Of the latents over time."""
    centred = state.moments.mean[0] - state.moments.mean[0].mean(0)
    return centred.T @ centred / len(centred) + state.moments.covariance[0].mean(0)


def basis(state: State, nonnegative: bool) -> Tensor:
    """The map to reported latents: unit variance, strongest first, uncorrelated unless loadings are nonnegative."""
    covariance = latent_covariance(state)
    maps = []
    for label, block in enumerate(state.blocks):
        own = covariance[block, block]
        root = torch.diag(own.diagonal().sqrt()) if nonnegative else torch.linalg.cholesky(own)
        loadings = state.loadings[state.labels == label, block] @ root
        if nonnegative:
            axes = torch.eye(len(own)).double()[:, loadings.norm(dim=0).argsort(descending=True)]
        else:
            axes = torch.linalg.eigh(loadings.T @ loadings).eigenvectors.flip(1)
            axes = axes * torch.where((loadings @ axes).sum(0) < 0, -1.0, 1.0)
        maps.append(axes.T @ torch.linalg.inv(root))
    return torch.block_diag(*maps)
