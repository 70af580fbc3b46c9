"""Starting mixPLDS's sampler from the variational fit, and reading its results."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchclust._utils.types import Plain
from torchclust.base._population_sampling import Posterior, aligned
from torchclust.dynamics import Matern32
from torchclust.dynamics._chains import Moments
from torchclust.dynamics._chains.types import Dynamics
from torchclust.inference._engine import finished
from torchclust.mcmc._chains import Chains
from torchclust.mcmc._populations import Options
from torchclust.models.mixplds._results import Details, read
from torchclust.models.mixplds._variational import em
from torchclust.models.mixplds._variational.engine import DualVariational
from torchclust.models.mixplds.sampler import GroupProposer, PLDSSampler, as_cluster

OPTIONS = {
    "latents": ("laplace", "polya-gamma"),
    "noise": ("block", "full", "diagonal"),
    "dynamics": ("linear", "matern"),
}


def samplers(start: DualVariational, chosen: dict[str, Plain], fixed_number: bool) -> list[PLDSSampler]:
    settings = start.settings
    state = start.progress.state
    assert state is not None
    options = Options(
        prior=settings.prior,
        frozen=settings.frozen,
        fixed_number=fixed_number,
        exact_latents=chosen["latents"] == "polya-gamma",
        dynamics=Matern32() if chosen["dynamics"] == "matern" else None,
        noise=chosen["noise"],
    )
    # A given start may hold several groups in one, and then says little about their dimension.
    is_guess = settings.start is not None and not settings.frozen and not settings.latent_dim
    size = min(2, max(state.dims)) if is_guess else max(state.dims)
    proposer = None if settings.frozen else GroupProposer(start.starter, size, settings.prior)
    clusters = [as_cluster(state, label) for label in range(len(state.dims))]
    labels = state.labels.numpy()
    return [
        PLDSSampler(start.full, options, proposer, state.emission, size, labels, clusters)
        for _ in range(chosen["chains"])
    ]


def _sampled_dynamics(latents: list[np.ndarray], basis: Tensor, first: Tensor) -> Dynamics:
    """Those that the aligned samples imply."""
    paths = torch.from_numpy(np.concatenate(latents, axis=1)).double().mT @ torch.linalg.inv(basis).T
    mean = paths.mean(0)
    deviation = (paths - mean) / len(paths) ** 0.5
    covariance, lagged = (torch.einsum("sti,stj->tij", deviation, deviation.roll(-lag, 1)) for lag in (0, 1))
    lagged = lagged * ~first.roll(-1)[:, None, None]
    return em.best_dynamics(Moments(mean[None], covariance[None], lagged[None], mean.new_zeros(1)), first)


def details(chains: Chains[DualVariational], labels: np.ndarray) -> Details:
    """A variational fit to the sampled partition gives the frame in which the samples are reported."""
    sampler = chains.samplers[0]
    assert isinstance(sampler, PLDSSampler)
    data = chains.start.full
    settings = replace(chains.start.settings, start=labels, frozen=True, n_clusters=None, latent_dim=sampler.size)
    found = read(finished(DualVariational(data, settings)))[1]
    everyone = (found.state.loadings @ torch.linalg.inv(found.basis)).numpy()
    members = [np.flatnonzero(labels == label) for label in range(len(found.state.dims))]
    loadings = [everyone[rows, block] for rows, block in zip(members, found.state.blocks, strict=True)]
    latents, rates = aligned(sampler, chains.snapshots(), members, loadings, shared=False)
    state = found.state._replace(dynamics=_sampled_dynamics(latents, found.basis, data.first))
    levels = np.split((found.basis @ state.moments.mean[0].mean(0)).numpy()[:, None], len(loadings))
    shifted = tuple((draws + level).astype(np.float32) for draws, level in zip(latents, levels, strict=True))
    return found._replace(state=state, posterior=Posterior(data.bins, shifted, rates))
